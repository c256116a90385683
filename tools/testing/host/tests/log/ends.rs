// SPDX-License-Identifier: GPL-2.0

//! An unreadable end of the log is never made final unasked.

use super::{reattach, salvage, soil, DISCS};
use optiblk_core::{
    base::units::{DiscSector, PointNumber, Sectors, Span},
    device::Drive,
    error::Error,
    layout::common::Options,
    ops::{revert::revert, seal::seal},
};
use optiblk_sim::{Damage, Quirk};
use optiblk_testing::{pattern, Kind, Model, Op, Rig, TestHost, Volume, MIB};

const SECTORS: u32 = 2000;

fn accepting(rig: &Rig) -> Volume {
    let options = Options {
        accept_loss: true,
        buffer_sectors: Sectors(1024),
        ..Options::default()
    };
    Volume::open(rig, &options).unwrap()
}

/// A detached disc with the marks "october" and "november". Returns the contents at both, and the
/// end of the recording.
fn two_months(kind: Kind) -> (Rig, [Model; 2], u32) {
    let rig = Rig::formatted(kind, 64 * MIB, SECTORS);
    let mut model = Model::new(SECTORS);
    let months = [("october", 0), ("november", 700)].map(|(name, start)| {
        let mut volume = rig.attach().unwrap();
        model.run(&mut volume, &[Op::Write(start, 900)]).unwrap();
        volume.mark(name).unwrap();
        volume.close().unwrap();
        model.clone()
    });
    let end = rig.attach().unwrap().status().end.0;

    (rig, months, end)
}

fn kinds() -> impl Iterator<Item = Kind> {
    DISCS.into_iter().chain([Kind::Disk])
}

#[test]
fn a_rotten_end_either_loses_nothing_or_opens_read_only() {
    for kind in kinds() {
        let (base, [_, november], end) = two_months(kind);

        for damage in [Damage::Unreadable, Damage::Corrupt] {
            // A disk that loses power keeps any part of a write, so wrong bytes prove nothing there.
            if (kind, damage) == (Kind::Disk, Damage::Corrupt) {
                continue;
            }
            for rot in (16..=160).step_by(16).chain([512, 900]) {
                let rig = base.copy();
                rig.damage(end - rot, rot, damage);
                let mut volume = rig.attach().unwrap();

                if volume.status().condition.read_only.is_none() {
                    assert!(rot <= 64, "{kind:?}: writable with {rot} {damage:?}");
                    assert_eq!(volume.status().point.number.0, 4, "{kind:?} {rot}");
                    november.check(&mut volume);
                } else {
                    assert_eq!(volume.status().condition.read_only, Some(Error::DamagedEnd));
                }
            }
        }
    }
}

#[test]
fn nothing_is_written_over_a_dirty_end_and_cleaning_brings_all_back() {
    for kind in DISCS {
        let (rig, [_, november], end) = two_months(kind);
        let written = rig.stats().sectors_written;
        soil(&rig, end - 512..end);

        let mut volume = rig.attach().unwrap();
        let status = volume.status();
        let notice = status.outline().notice.unwrap().to_string();
        assert!(notice.contains("'october'"), "{notice}");
        let refusal = volume.zero(0, 1).unwrap_err().to_string();
        assert!(refusal.find("clean") < refusal.find("--accept-loss"));
        volume.close().unwrap();
        assert!(seal::<TestHost>(&mut rig.device(), false).is_err());
        assert!(revert::<TestHost>(&mut rig.device(), PointNumber(2), false).is_err());

        assert_eq!(rig.stats().sectors_written, written);
        soil(&rig, 0..0);
        november.check(&mut rig.attach().unwrap());
    }
}

#[test]
fn rot_in_the_last_commit_of_a_disc_that_was_not_detached_opens_read_only() {
    for kind in kinds() {
        let rig = Rig::formatted(kind, 64 * MIB, SECTORS);
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(SECTORS));
        model
            .run(&mut volume, &[Op::Write(0, 700), Op::Flush])
            .unwrap();
        rig.damage(volume.status().end.0 - 600, 500, Damage::Unreadable);
        rig.power_cycle();

        let status = rig.attach().unwrap().status();
        assert_eq!(
            status.condition.read_only,
            Some(Error::DamagedEnd),
            "{kind:?}"
        );
    }
}

#[test]
fn one_power_cut_in_any_drive_never_needs_accept_loss() {
    use Quirk::*;
    let drives = [
        &[][..],
        &[LinkGaps],
        &[LinkGaps, Fragile, MildDamage],
        &[ClosingFlush],
        &[BlankEnd],
    ];
    let ops = [Op::Write(0, 3), Op::Flush, Op::Write(9, 70), Op::Flush];

    for (kind, quirks) in DISCS.into_iter().flat_map(|kind| drives.map(|q| (kind, q))) {
        let blank = Rig::blank(kind, 64 * MIB, 0, 0).with_quirks(quirks);
        let base = blank.format(Some(100));

        // Before its first commit, nothing shows that a drive with a damaged track leaves links.
        if quirks.contains(&MildDamage) {
            Model::new(100)
                .run(&mut base.attach().unwrap(), &ops[..2])
                .unwrap();
        }
        for commands in 0..60 {
            let rig = base.copy();
            let mut volume = rig.attach().unwrap();
            rig.cut_power(commands);
            let _ = Model::new(100).run(&mut volume, &ops);
            rig.power_cycle();

            let read_only = rig.attach().unwrap().status().condition.read_only;
            assert_eq!(read_only, None, "{kind:?} {quirks:?}, cut {commands}");
        }
    }
}

#[test]
fn check_lists_an_unreadable_end() {
    for kind in [Kind::Dvd, Kind::BluRay, Kind::Disk] {
        let (rig, _, end) = two_months(kind);
        rig.damage(end - 512, 512, Damage::Unreadable);

        let found = salvage(&rig).check(&mut |_, _| ()).unwrap();
        assert_eq!(
            found.unreadable,
            [Span::at(DiscSector(end - 512), Sectors(512))]
        );
    }
}

#[test]
fn two_neighbouring_summaries_may_rot_anywhere_before_the_end_of_a_detached_log() {
    for kind in [Kind::Dvd, Kind::BluRay, Kind::Disk] {
        let base = Rig::formatted(kind, 64 * MIB, 100);
        let (mut volume, mut model) = (base.attach().unwrap(), Model::new(100));
        let start = volume.status().end.0;
        for sector in 0..10 {
            model
                .run(&mut volume, &[Op::Write(sector, 1), Op::Flush])
                .unwrap();
        }
        volume.close().unwrap();

        for first in 0..9 {
            let (rig, mut model) = (base.copy(), model.clone());
            let unit = kind.unit();
            rig.damage(start + first * unit, 2 * unit, Damage::Unreadable);

            let mut volume = rig.attach().unwrap();
            assert_eq!(volume.status().condition.read_only, None);
            assert_eq!(model.check_damaged(&mut volume), 2);
        }
    }
}

#[test]
fn an_accepted_loss_is_reported_for_good() {
    for kind in kinds() {
        let (rig, _, end) = two_months(kind);
        rig.damage(end - 512, 512, Damage::Unreadable);
        assert_eq!(salvage(&rig).accepted_losses(), Ok(vec![]));

        let (mut volume, mut model) = (accepting(&rig), Model::new(SECTORS));
        model.skip_versions(1);
        // Enough for mapping records to take over from the summaries, and to be merged.
        let ops = [Op::Write(0, SECTORS), Op::Flush].repeat(10);
        model.run(&mut volume, &ops).unwrap();
        assert_eq!(
            reattach(&rig, volume, &model).status().condition.read_only,
            None
        );

        let losses = salvage(&rig).accepted_losses().unwrap();
        let lost = Span::at(DiscSector(end - 512), Sectors(512));
        assert_eq!(losses.len(), 1, "{kind:?}");
        assert!(losses[0]
            .sectors
            .iter()
            .any(|run| run.intersect(lost) == lost));
    }
}

#[test]
fn no_power_cut_makes_a_loss_final_without_its_record() {
    for kind in kinds() {
        let (base, _, end) = two_months(kind);
        base.damage(end - 512, 512, Damage::Unreadable);

        for commands in 0.. {
            let rig = base.copy();
            let mut volume = accepting(&rig);
            rig.cut_power(commands);
            let written = Model::new(SECTORS).run(&mut volume, &[Op::Write(0, SECTORS)]);
            rig.power_cycle();

            let recorded = salvage(&rig).accepted_losses().unwrap().len();
            let read_only = rig.attach().unwrap().status().condition.read_only;
            assert!(recorded == 1 || read_only.is_some(), "{kind:?} {commands}");
            if written.is_ok() {
                assert_eq!(recorded, 1);
                break;
            }
        }
    }
}

#[test]
fn forcing_a_seal_or_a_revert_records_the_loss_too() {
    let (sealed, [october, _], end) = two_months(Kind::Dvd);
    sealed.damage(end - 512, 512, Damage::Unreadable);
    let reverted = sealed.copy();

    seal::<TestHost>(&mut sealed.device(), true).unwrap();
    revert::<TestHost>(&mut reverted.device(), PointNumber(2), true).unwrap();
    october.check(&mut reverted.attach().unwrap());
    for rig in [sealed, reverted] {
        assert_eq!(salvage(&rig).accepted_losses().unwrap().len(), 1);
    }
}

#[test]
fn check_names_the_newest_mark_whose_sectors_all_read() {
    let (base, _, end) = two_months(Kind::Dvd);
    let holding = |sector, version| {
        let data = pattern(sector, 1, version);
        (0..end).find(|&at| base.peek(at, 1) == data).unwrap()
    };
    let cases = [
        (end - 512, 512, Some("october")),
        (holding(1000, 2), 1, Some("october")),
        // November has overwritten the first of these sectors, and still has the second.
        (holding(800, 1), 1, Some("november")),
        (holding(100, 1), 1, None),
    ];

    for (start, len, wanted) in cases {
        for damage in [Damage::Unreadable, Damage::Corrupt] {
            let rig = base.copy();
            rig.damage(start, len, damage);
            let mut archive = salvage(&rig);
            let found = archive.check(&mut |_, _| ()).unwrap();
            let mark = archive.newest_whole_mark(&found).unwrap();

            assert_eq!(mark.as_ref().map(|mark| mark.1.as_str()), wanted, "{start}");
        }
    }
}

#[test]
fn a_defect_in_the_padding_of_a_closed_cd_track_is_no_torn_end() {
    let base = Rig::blank(super::CD_R, 64 * MIB, 0, 1)
        .with_quirks(&[Quirk::ClosingFlush])
        .format(Some(SECTORS));
    let (mut volume, mut model) = (base.attach().unwrap(), Model::new(SECTORS));
    model.run(&mut volume, &[Op::Write(0, 3)]).unwrap();
    volume.close().unwrap();
    let recorded = base.device().medium().unwrap().recorded.0;
    let unit = (recorded - 100) / 16 * 16;

    // Without its last sector, a unit may have been a summary.
    for (offset, dropped) in [(0, 0), (7, 0), (14, 0), (15, 16)] {
        let rig = base.copy();
        rig.damage(unit + offset, 1, Damage::Unreadable);
        let mut volume = rig.attach().unwrap();

        assert_eq!(
            volume.status().condition.recovery.dropped,
            Sectors(dropped),
            "{offset}"
        );
        model.check(&mut volume);
    }
}
