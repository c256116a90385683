// SPDX-License-Identifier: GPL-2.0

//! Faults while writing become skip runs, unseen by the caller.

use super::{fill_to, reattach};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span},
    error::Error,
    layout::common::{format::Plan, Options},
    ops::format::format,
};
use optiblk_sim::{Damage, Fault};
use optiblk_testing::{pattern, workload, Kind, Model, Op, Rig, TestHost, Volume, MIB};

#[test]
fn a_bad_sector_skips_its_whole_unit() {
    for kind in [Kind::Dvd, Kind::BluRay] {
        for damage in [Damage::Unwritable, Damage::Weak, Damage::Corrupt] {
            let rig = Rig::formatted(kind, 16 * MIB, 1000);
            let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
            let unit = volume.status().end + Sectors(2 * kind.unit());
            rig.damage(unit.0 + 5, 1, damage);
            model
                .run(&mut volume, &[Op::Write(0, 200), Op::Flush])
                .unwrap();
            let status = reattach(&rig, volume, &model).status();
            assert_eq!(
                (status.skip_runs, status.last_runs[0]),
                (1, Span::at(unit, Sectors(kind.unit())))
            );
        }
    }
}

/// Covers frame ends, both last units, the mapping record and the closing record.
#[test]
fn defects_in_any_one_or_two_units_lose_nothing() {
    for kind in Kind::ALL {
        let base = Rig::formatted(kind, 32 * MIB, 1200);
        let (mut volume, mut flushed) = (base.attach().unwrap(), Model::new(1200));
        fill_to(&mut volume, &mut flushed, 9 * MIB + 200);
        let start = volume.status().end.0;
        volume.close().unwrap();
        for offset in (0..1300).step_by(kind.unit() as usize) {
            for (damage, gap) in [
                (Damage::Unwritable, 0),
                (Damage::Weak, 0),
                (Damage::Weak, kind.unit()),
                (Damage::Weak, 512),
            ] {
                let (rig, mut model) = (base.copy(), flushed.clone());
                rig.damage(start + offset, 1, damage);
                rig.damage(start + offset + gap, 1, damage);
                let mut volume = Volume::open(
                    &rig,
                    &Options {
                        buffer_sectors: Sectors(2048),
                        ..Options::default()
                    },
                )
                .unwrap();
                model
                    .run(
                        &mut volume,
                        &[Op::Discard(0, 50), Op::Write(60, 1100), Op::Flush],
                    )
                    .unwrap();
                model.check(&mut volume);
                assert_eq!(
                    reattach(&rig, volume, &model).status().condition.recovery,
                    Default::default()
                );
            }
        }
    }
}

#[test]
fn a_failed_write_is_skipped_without_verification_too() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 1000);
    let mut volume = Volume::open(
        &rig,
        &Options {
            verify: false,
            ..Options::default()
        },
    )
    .unwrap();
    let mut model = Model::new(1000);
    let read = rig.stats().sectors_read;
    model
        .run(&mut volume, &[Op::Write(0, 300), Op::Flush])
        .unwrap();
    assert_eq!(rig.stats().sectors_read, read);
    rig.damage(volume.status().end.0 + 40, 1, Damage::Unwritable);
    model
        .run(&mut volume, &[Op::Write(100, 900), Op::Flush])
        .unwrap();
    assert_eq!(reattach(&rig, volume, &model).status().skipped.0, 16);
}

#[test]
fn verification_is_batched() {
    let rig = Rig::formatted(Kind::Dvd, 64 * MIB, 24 * MIB);
    let mut volume = Volume::open(&rig, &Options::default()).unwrap();
    let before = rig.stats();
    volume.write(0, &pattern(0, 20 * MIB, 1)).unwrap();
    volume.flush().unwrap();
    let after = rig.stats();
    assert_eq!(after.flushes - before.flushes, 1);
    assert_eq!(
        after.sectors_read - before.sectors_read,
        after.sectors_written - before.sectors_written
    );
}

#[test]
fn only_new_skip_runs_are_committed() {
    let rig = Rig::formatted(Kind::Dvd, 16 * MIB, 1000);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
    rig.damage(volume.status().end.0, 1, Damage::Weak);
    // The kinds of the entries in the last summary, whose entries begin its third sector.
    let mut kinds = || {
        model
            .run(&mut volume, &[Op::Write(0, 1), Op::Flush])
            .unwrap();
        let entries = rig.peek(volume.status().end.0 - 1, 1);
        entries
            .chunks(16)
            .map(|entry| entry[0])
            .take_while(|&kind| kind != 0)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [kinds(), kinds(), kinds()],
        [vec![3, 1], vec![3, 1, 1], vec![1, 1]]
    );
}

#[test]
fn a_reset_or_an_underrun_at_any_command_loses_nothing() {
    for (kind, fault) in [
        (Kind::Dvd, Fault::Reset),
        (Kind::BluRay, Fault::Reset),
        (Kind::Dvd, Fault::Underrun),
    ] {
        let base = Rig::formatted(kind, 16 * MIB, 600);
        for commands in 0..100 {
            let (rig, mut model) = (base.copy(), Model::new(600));
            rig.inject(fault, commands);
            let mut volume = rig.attach().unwrap();
            model.run(&mut volume, &workload(3, 600, 40)).unwrap();
            reattach(&rig, volume, &model);
        }
    }
}

#[test]
fn an_outage_of_a_disk_at_any_command_loses_nothing() {
    let base = Rig::formatted(Kind::Disk, 64 * MIB, 600);
    for (start, len) in (0..90).flat_map(|start| [(start, 1), (start, 20)]) {
        let (rig, mut model) = (base.copy(), Model::new(600));
        let mut volume = rig.attach().unwrap();
        rig.outage(start..start + len);
        model.run(&mut volume, &workload(3, 600, 60)).unwrap();
        volume.flush().unwrap();
        rig.outage(0..0);
        reattach(&rig, volume, &model);
    }
}

#[test]
fn an_outage_during_attach_is_not_taken_for_damage() {
    let rig = Rig::formatted(Kind::Disk, 64 * MIB, 600);
    let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(600));
    model
        .run(
            &mut volume,
            &[Op::Write(0, 600), Op::Flush, Op::Write(10, 500), Op::Flush],
        )
        .unwrap();
    let mut attached = 0;
    for (start, len) in (0..60).flat_map(|start| [(start, 1), (start, 5), (start, 40)]) {
        rig.outage(start..start + len);
        let volume = rig.attach();
        rig.outage(0..0);
        if let Ok(mut volume) = volume {
            model.check(&mut volume);
            attached += 1;
        }
    }
    assert!(attached > 60);
}

#[test]
fn when_the_retries_run_out_flushed_data_stays_readable() {
    for kind in Kind::ALL {
        for damage in [Damage::Unwritable, Damage::Weak] {
            let rig = Rig::formatted(kind, 64 * MIB, 1000);
            let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(1000));
            model
                .run(&mut volume, &[Op::Write(0, 700), Op::Flush])
                .unwrap();
            rig.damage(volume.status().end.0, 50 * MIB, damage);

            let failed = model.run(&mut volume, &[Op::Write(500, 100), Op::Flush]);
            assert!(
                matches!(failed, Err(Error::WriteFailed { .. })),
                "{kind:?} {damage:?}: {failed:?}"
            );
            assert_eq!(volume.status().condition.read_only, failed.err());
            assert_eq!(volume.write(0, &pattern(0, 1, 9)), failed);
            assert_eq!(volume.flush(), failed);
            model.check(&mut volume);
            rig.power_cycle();
            model.check_recovered(&mut rig.attach().unwrap());
            assert_eq!(rig.stats().violations, 0);
        }
    }
}

#[test]
fn known_flaws_never_receive_data() {
    for kind in Kind::ALL {
        // One flaw is longer than the retries would last, and one takes a frame's last unit.
        let flaws = [(1000, 5), (1500, 1500), (3570, 14)]
            .map(|(start, len)| Span::at(DiscSector(start), Sectors(len)));
        let rig = Rig::blank(kind, 32 * MIB, 0, 0);
        format::<TestHost>(
            &mut rig.device(),
            &Plan {
                sectors: Some(Sectors(3000)),
                flaws: &flaws,
                ..Plan::default()
            },
        )
        .unwrap();
        for flaw in flaws {
            rig.damage(flaw.start.0, flaw.len().0, Damage::Unwritable);
        }
        let (mut volume, mut model) = (rig.attach().unwrap(), Model::new(3000));
        let known = volume.status().skipped.0;
        model.run(&mut volume, &[Op::Write(0, 3000)]).unwrap();
        let status = reattach(&rig, volume, &model).status();
        assert!(status.end > flaws[2].end);
        assert!(
            kind == Kind::Disk || status.skipped.0 == known,
            "{kind:?}: {} after {known}",
            status.skipped.0
        );
        for flaw in flaws {
            assert!(rig.peek(flaw.start.0, flaw.len().0) == pattern(0, flaw.len().0, 0));
        }
    }
}
