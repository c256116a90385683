// SPDX-License-Identifier: GPL-2.0

//! A power cut at every command of a publish.

use super::*;
use optiblk_core::error::Error;

/// The volume is whole after each cut, and another publish succeeds.
fn cut_at_every_command(kind: Kind, quirks: &[Quirk], seal: bool) {
    let (base, mut model) = written(kind, 0, 0);
    let (base, mut tree) = (base.with_quirks(quirks), empty_tree());

    add(&mut tree, 0, "file", file(&[(Some(10), 40), (None, 2)]));
    try_publish(&base, &tree, false).unwrap();
    change(&base, &mut model, &[Op::Write(20, 5), Op::Flush]);
    let files = expected(&tree, &model);

    for cut in 0.. {
        let (rig, mut model, case) = (
            base.copy(),
            model.clone(),
            format!("{kind:?} {quirks:?} {cut}"),
        );
        let copy = rig.copy();
        let mut archive = Archive::open(Box::new(copy.device()), &Options::default()).unwrap();
        let optiblk_core::volume::Status::Log(status) = archive.status() else {
            panic!("no log")
        };
        let state = State {
            volume: status.condition.superblock.id(),
            point: status.point.number,
            tree: &tree,
            placement: &archive.placement().unwrap(),
        };

        rig.cut_power(cut);
        let is_finished = publish::<TestHost>(
            &mut rig.device(),
            &state,
            ending(seal),
            false,
            &mut |_, _| {},
        )
        .is_ok();

        rig.power_cycle();
        if rig.stats().sectors_written == base.stats().sectors_written && !is_finished {
            continue;
        }
        let mut volume = rig
            .attach()
            .unwrap_or_else(|error| panic!("{case}: {error}"));

        model.check(&mut volume);
        assert_ne!(
            volume.status().condition.read_only,
            Some(Error::DamagedEnd),
            "{case}"
        );
        drop(volume);
        if !is_finished
            && rig.device().medium().unwrap().access == optiblk_core::device::Access::Sequential
        {
            try_publish(&rig, &tree, seal).unwrap_or_else(|error| panic!("{case}: {error}"));
        }
        assert_shows(&rig, &files);
        if !seal {
            change(&rig, &mut model, &[Op::Write(0, 3), Op::Flush]);
        }
        model.check(&mut rig.attach().unwrap());
        assert_eq!(rig.stats().violations, 0, "{case}");
        if is_finished {
            return;
        }
    }
}

#[test]
fn a_publish_on_a_bd_r_can_be_repeated_after_a_cut_at_any_command() {
    cut_at_every_command(Kind::BluRay, &[], false);
}

#[test]
fn a_publish_on_a_cd_r_whose_track_a_cut_damages_can_be_repeated() {
    cut_at_every_command(CD_R, &[Quirk::Fragile], false);
}

#[test]
fn a_seal_with_a_publish_can_be_repeated_after_a_cut_at_any_command() {
    cut_at_every_command(Kind::Dvd, &[], true);
}
