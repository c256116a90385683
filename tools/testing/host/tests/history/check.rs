// SPDX-License-Identifier: GPL-2.0

//! Checking a whole disc.

use super::{
    export::{layouts, position, written},
    *,
};
use optiblk_core::{
    base::units::DiscSector,
    device::Drive,
    layout::common::{format::Plan, survey::Use},
    ondisc::superblock::LayoutKind,
    ops::format::format,
};
use optiblk_sim::Damage;

#[test]
fn defects_that_were_worked_around_are_no_damage() {
    for (layout, kind) in layouts() {
        let (rig, _) = written(layout, kind, 20_000, &workload(4, SECTORS, 100));
        let found = check(&rig);
        assert_eq!(
            (found.damaged, found.history),
            (vec![], vec![]),
            "{layout:?} on {kind:?}"
        );
        assert_eq!(
            check(&written(layout, kind, 0, &workload(4, SECTORS, 100)).0),
            Findings::default(),
            "{layout:?} on {kind:?}"
        );
    }
    KINDS
        .into_iter()
        .for_each(|kind| assert_eq!(check(&Story::random(kind, 5).rig).history, []));
}

#[test]
fn damage_to_an_earlier_version_is_told_from_damage_to_the_volume() {
    for (layout, kind) in layouts().filter(|&(layout, _)| layout != LayoutKind::Mdt) {
        for damage in [Damage::Unreadable, Damage::Corrupt] {
            let (rig, _) = written(
                layout,
                kind,
                0,
                &[Op::Write(0, 600), Op::Flush, Op::Write(0, 600)],
            );
            let at = position(&rig, 300, 1);
            rig.damage(at, 1, damage);
            let found = check(&rig);
            let history = numbers(&found.history, |at| at.0);
            assert!(
                history.contains(&at) && history.len() <= 32 && found.damaged.is_empty(),
                "{layout:?} {kind:?} {found:?}"
            );
            assert_eq!(found.unreadable.is_empty(), damage == Damage::Corrupt);
        }
    }
}

#[test]
fn a_summary_that_has_become_zeros_is_found() {
    let story = Story::random(Kind::Disk, 5);
    let at = points(&story.rig)[7].0.end.0 - 1;
    story.rig.poke(at, &[0; 2048]);
    assert_eq!(
        check(&story.rig),
        Findings {
            history: vec![Span::at(DiscSector(at), Sectors::ONE)],
            ..Findings::default()
        }
    );
}

#[test]
fn a_check_reads_the_disc_in_one_pass() {
    let ops = Vec::from_iter((0..4000).map(|index| {
        if index % 50 == 49 {
            Op::Flush
        } else {
            Op::Write(index * 617 % 997, 2)
        }
    }));
    for (layout, kind) in [
        (LayoutKind::Log, Kind::Dvd),
        (LayoutKind::Mdt, Kind::MDT[3]),
        (LayoutKind::Slip, Kind::SLIP[0]),
    ] {
        let (rig, _) = written(layout, kind, 0, &ops);
        let mut archive = archive(&rig, None);
        let plan = archive.plan().unwrap();
        let areas = plan.within(Span::new(DiscSector(0), plan.end()));
        let recorded: u32 = areas
            .filter(|(_, purpose)| *purpose <= Use::Spared)
            .map(|(area, _)| area.len().0)
            .sum();
        let before = rig.stats();
        archive.check(&mut |_, _| ()).unwrap();
        assert!(
            rig.stats().seeks - before.seeks <= 8,
            "{layout:?}: {}",
            rig.stats().seeks - before.seeks
        );
        assert!(
            (rig.stats().sectors_read - before.sectors_read).abs_diff(recorded.into()) <= 320,
            "{layout:?}"
        );
    }
}

#[test]
fn a_kept_recording_is_point_1_and_is_checked_after_it_is_overwritten() {
    for kind in KINDS.into_iter().filter(|&kind| kind != Kind::Disk) {
        let (rig, mut model) = (Rig::blank(kind, 64 * MIB, 0, 0), Model::new(SECTORS));
        let mut drive = rig.device();
        drive.medium().unwrap();
        drive
            .write(DiscSector(0), &model.assume(0, 416))
            .and_then(|()| drive.flush())
            .unwrap();
        drive
            .require_recorder()
            .unwrap()
            .close_session(false)
            .unwrap();
        let plan = Plan {
            keep: true,
            sectors: Some(Sectors(SECTORS)),
            ..Plan::default()
        };
        format::<TestHost>(&mut rig.device(), &plan).unwrap();
        let mut volume = rig.attach().unwrap();
        volume.zero(100, 200).and_then(|()| volume.close()).unwrap();
        assert_eq!(
            (points(&rig)[0].1.as_str(), check(&rig)),
            ("kept", Findings::default())
        );
        model.check(&mut attach_at(&rig, 1).unwrap());
        rig.damage(160, 16, Damage::Unreadable);
        assert_eq!(
            check(&rig).history,
            [Span::at(DiscSector(160), Sectors(16))]
        );
    }
}

#[test]
fn records_that_attach_does_not_need_are_verified_too() {
    let story = Story::random(Kind::Disk, 5);
    let first = records(&story.rig, b'M')[0];
    let mut sector = story.rig.peek(first, 1);
    sector[40] ^= 1;
    story.rig.poke(first, &sector);
    story.rig.poke(64, &[0; 2048]);
    assert_eq!(
        check(&story.rig).history,
        [Span::at(DiscSector(first), Sectors::ONE)]
    );
    assert_eq!(archive(&story.rig, None).superblocks(), Ok(Some(6)));
}
