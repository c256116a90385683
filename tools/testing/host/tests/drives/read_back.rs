// SPDX-License-Identifier: GPL-2.0

//! Verification reads the disc, whatever the drive makes of FUA.

use super::*;
use optiblk_core::device::{sense::Sense, DriveError};
use optiblk_testing::{Log, Mdt};

const WITHOUT_FUA: [Quirk; 2] = [Quirk::IgnoreFua, Quirk::RefuseFua];
const SMALL_COMMIT: [Op; 2] = [Op::Write(700, 3), Op::Flush];

/// The earlier writes: none, so that the disc has nothing else to read, and more than the drive's buffer.
const HISTORIES: [&[Op]; 2] = [
    &[],
    &[
        Op::Write(0, 700),
        Op::Write(300, 700),
        Op::Flush,
        Op::Write(0, 900),
        Op::Flush,
    ],
];

#[test]
fn a_weak_sector_in_a_small_commit_of_a_log_is_caught_without_fua() {
    for (kind, quirk) in SEQUENTIAL
        .into_iter()
        .flat_map(|kind| WITHOUT_FUA.map(|quirk| (kind, quirk)))
    {
        for history in HISTORIES {
            let rig = formatted(kind, &[quirk]);
            let (mut volume, mut model) = attach::<Log>(&rig);

            model.run(&mut volume, history).unwrap();
            for _ in 0..3 {
                let failed_reads = rig.stats().failed_reads;

                rig.damage(volume.status().end.0, 32, Damage::Weak);
                model.run(&mut volume, &SMALL_COMMIT).unwrap();
                assert!(rig.stats().failed_reads > failed_reads, "{kind:?} {quirk}");
            }
            reattach(&rig, volume, &model);
        }
    }
}

#[test]
fn a_weak_sector_in_a_small_commit_of_an_mdt_volume_is_caught_without_fua() {
    for (kind, quirk) in REWRITABLE
        .into_iter()
        .flat_map(|kind| WITHOUT_FUA.map(|quirk| (kind, quirk)))
    {
        for history in HISTORIES {
            let rig = formatted(kind, &[quirk]);
            let (mut volume, mut model) = attach::<Mdt>(&rig);

            model.run(&mut volume, history).unwrap();
            model
                .run(&mut volume, &[Op::Write(0, 32), Op::Flush])
                .unwrap();
            weaken_home(&rig, &volume, 701);
            model.run(&mut volume, &SMALL_COMMIT).unwrap();
            volume.idle(1).unwrap();
            assert!(rig.stats().failed_reads > 0, "{kind:?} {quirk}");
            reattach(&rig, volume, &model);
        }
    }
}

#[test]
fn a_drive_that_cannot_stop_its_disc_is_written_all_the_same() {
    let rig = formatted(Kind::Dvd, &[Quirk::IgnoreFua]);

    rig.set_quirk(|cdb, _, result| match cdb[0] {
        0x1b => Err(DriveError::Sense(Sense::new(5, 0x24, 0))),
        _ => result,
    });
    assert_works::<Log>(&rig, "no STOP UNIT");
}

/// The sectors that ten small commits read, and how often they stop the disc, after a long history.
fn cost_of_small_commits(quirks: &[Quirk]) -> (u64, usize) {
    let rig = formatted(Kind::Dvd, quirks);
    let (mut volume, mut model) = attach::<Log>(&rig);

    model.run(&mut volume, HISTORIES[1]).unwrap();
    let (before, commands) = (rig.stats().sectors_read, watch(&rig));

    model.run(&mut volume, &SMALL_COMMIT.repeat(10)).unwrap();
    let stops = commands
        .borrow()
        .iter()
        .filter(|(cdb, _)| cdb[0] == 0x1b)
        .count();

    (rig.stats().sectors_read - before, stops)
}

#[test]
fn only_a_drive_that_ignores_fua_reads_one_buffer_more_for_each_commit() {
    let (declared, _) = cost_of_small_commits(&[]);

    assert_eq!(
        cost_of_small_commits(&[Quirk::UndeclaredFua]),
        (declared, 0)
    );
    assert_eq!(
        cost_of_small_commits(&[Quirk::IgnoreFua]),
        (declared + 10 * 512, 0)
    );
}
