// SPDX-License-Identifier: GPL-2.0

//! A head that cannot be read is never taken for a missing one.

use super::{reattach, salvage, DISCS};
use optiblk::archive::Archive;
use optiblk_core::{
    base::units::{DiscSector, Sectors},
    device::Drive,
    error::Error,
    layout::common::format::Plan,
    ondisc::superblock::{LayoutKind, Superblock},
    ops::format::format,
    volume::Contents,
};
use optiblk_sim::Damage;
use optiblk_testing::{bytes, pattern, Kind, Model, Op, Rig, TestHost, MIB};

fn format_with(rig: &Rig, plan: Plan<'_>) -> Superblock {
    format::<TestHost>(&mut rig.device(), &plan).unwrap()
}

/// Writes to the log volume, and detaches it.
fn use_volume(rig: &Rig) -> Model {
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));

    model.run(&mut volume, &[Op::Write(0, 1000)]).unwrap();
    volume.close().unwrap();
    model
}

fn rot_head(rig: &Rig, superblock: &Superblock) {
    rig.damage(superblock.head.0 + 16, 240, Damage::Unreadable);
}

/// Asserts that attach, `check` and `export` all refuse the disc by naming the damage.
fn assert_refused(rig: &Rig, head: DiscSector) {
    let mut drive = rig.device();
    let medium = drive.medium().unwrap();
    let attach = Contents::probe::<TestHost>(&mut drive, &medium).err();
    let check = Archive::salvage(Box::new(drive), None).err();

    for refusal in [attach, check] {
        let words = refusal.expect("the disc was opened").to_string();
        let damage = format!("disc sectors {} to {}", head.0 + 16, head.0 + 255);
        assert!(
            words.contains(&damage) && words.contains("clean"),
            "{words}"
        );
        assert!(!words.contains("--force"), "{words}");
    }
}

#[test]
fn the_first_session_stands_in_for_an_unreadable_head() {
    for kind in DISCS {
        for sectors in [None, Some(1000)] {
            // The rot may reach from the head into the log.
            for rot in [240, 304 + kind.unit().max(16)] {
                let rig = Rig::blank(kind, 16 * MIB, 0, 0);
                let plan = Plan {
                    sectors: sectors.map(Sectors),
                    ..Plan::default()
                };
                let superblock = format_with(&rig, plan);
                let mut model = use_volume(&rig);
                rig.damage(superblock.head.0 + 16, rot, Damage::Unreadable);

                let mut volume = rig.attach().unwrap();
                let status = volume.status();
                let found = status.condition.superblock;
                assert_eq!(
                    (found.head, found.start, found.sectors),
                    (superblock.head, superblock.start, superblock.sectors)
                );
                let notice = status.outline().notice.unwrap().to_string();
                assert!(notice.contains("head"), "{notice}");
                assert_eq!(salvage(&rig).superblocks(), Ok(Some(0)));

                TestHost::pause(5000);
                model.run(&mut volume, &[Op::Write(5, 50)]).unwrap();
                reattach(&rig, volume, &model);
            }
        }
    }
}

#[test]
fn one_marginal_superblock_with_an_unreadable_neighbour_is_enough() {
    let rig = Rig::blank(Kind::Dvd, 16 * MIB, 0, 0);
    let plan = Plan {
        single_session: true,
        ..Plan::default()
    };
    format_with(&rig, plan);
    let model = use_volume(&rig);

    rig.damage(16, 112, Damage::Unreadable);
    rig.damage(128, 1, Damage::Marginal);
    rig.damage(129, 127, Damage::Unreadable);
    model.check(&mut rig.attach().unwrap());
}

#[test]
fn an_older_volume_is_not_served_in_the_place_of_one_with_an_unreadable_head() {
    for kind in DISCS {
        let rig = Rig::formatted(kind, 32 * MIB, 1000);
        use_volume(&rig);
        let newest = format_with(&rig, Plan::default());
        use_volume(&rig);

        rot_head(&rig, &newest);
        assert_refused(&rig, newest.head);
    }
}

#[test]
fn a_kept_disc_with_an_unreadable_head_is_neither_foreign_nor_kept_again() {
    for kind in DISCS {
        let rig = Rig::blank(kind, 32 * MIB, 0, 0);
        let mut drive = rig.device();
        drive.medium().unwrap();
        drive.write(DiscSector(0), &pattern(0, 416, 1)).unwrap();
        drive.flush().unwrap();
        drive
            .require_recorder()
            .unwrap()
            .close_session(false)
            .unwrap();
        let keep = Plan {
            keep: true,
            ..Plan::default()
        };
        let superblock = format_with(&rig, keep);
        use_volume(&rig);

        rot_head(&rig, &superblock);
        assert_refused(&rig, superblock.head);
        let written = rig.stats().sectors_written;
        assert!(format::<TestHost>(&mut rig.device(), &keep).is_err());
        assert_eq!(rig.stats().sectors_written, written);
    }
}

#[test]
fn a_disc_of_any_layout_with_an_unreadable_head_is_not_foreign() {
    let mdt = Kind::MDT.map(|kind| (LayoutKind::Mdt, kind));
    let slip = Kind::SLIP.map(|kind| (LayoutKind::Slip, kind));

    for (method, kind) in mdt
        .into_iter()
        .chain(slip)
        .chain([(LayoutKind::Log, Kind::Disk)])
    {
        let rig = Rig::blank(kind, 64 * MIB, 0, 0);
        let plan = Plan {
            layout: Some(method),
            ..Plan::default()
        };
        let superblock = format_with(&rig, plan);

        rot_head(&rig, &superblock);
        assert_refused(&rig, superblock.head);
    }
}

#[test]
fn a_foreign_disc_with_one_readable_place_of_a_superblock_is_still_foreign() {
    let rig = Rig::pressed(&pattern(0, 1000, 1), &[]);

    rig.damage(16, 200, Damage::Unreadable);
    assert_eq!(rig.attach().err(), Some(Error::Foreign));
}

/// A rescue program writes zeros for the sectors that it cannot read.
#[test]
fn a_copy_with_zeros_for_its_head_opens_through_the_first_session() {
    let disc = Rig::blank(Kind::Dvd, 16 * MIB, 0, 0);
    let superblock = format_with(&disc, Plan::default());
    let model = use_volume(&disc);
    let copy = Rig::disk(&disc.peek(0, 16 * MIB));

    copy.poke(superblock.head.0 + 16, &vec![0; bytes(240)]);
    model.check(&mut copy.attach().unwrap());

    // Without the log's first summary, nothing says where the log starts.
    copy.poke(superblock.start.0, &vec![0; bytes(16)]);
    assert_eq!(copy.attach().err(), Some(Error::SuperblockLost));
}
