// SPDX-License-Identifier: GPL-2.0

//! A volume holds what was written to it, and the drive gets only whole packets.

use super::{
    attach, filled, formatted, home, options, plan, reattach, record_writes, with, CD, DVD, SECTORS,
};
use optiblk_core::{error::Error, layout::common::Options};
use optiblk_testing::{
    bytes, first_seed, workload, Kind, MdtVolume, Model, Op, Rig, TestHost, MIB,
};

#[test]
fn random_workloads_match_the_model() {
    for (kind, seed) in Kind::MDT.into_iter().cycle().zip(first_seed()..).take(18) {
        let rig = with(Rig::blank(kind, 32 * MIB, 20_000, seed), &plan(4002, 4096));
        let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(4002));
        volume.zero(0, 32).unwrap();
        for round in 0..4 {
            model
                .run(&mut volume, &workload(4 * seed + round, 4002, 300))
                .unwrap();
            model.check(&mut volume);
            volume = reattach(&rig, volume, &model);
        }
        let status = volume.status();
        assert!(status.table_updates > 2, "{kind:?}: {status}");
        assert_eq!(
            (status.outline().notice.is_none(), status.lost_sectors.0),
            (true, 0)
        );
    }
}

/// Field case D11.
#[test]
fn odd_requests_reach_the_drive_as_whole_packets() {
    for kind in Kind::MDT.into_iter().filter(|&kind| kind != Kind::Disk) {
        let (rig, mut volume, mut model) = filled(kind);
        let writes = record_writes(&rig);
        for (start, len) in [
            (1, 1),
            (15, 2),
            (31, 2),
            (33, 255),
            (7, 900),
            (999, 1),
            (0, 1000),
        ] {
            model
                .run(&mut volume, &[Op::Write(start, len), Op::Flush])
                .unwrap();
        }
        reattach(&rig, volume, &model);
        let (unit, writes) = (kind.unit(), writes.take());
        assert!(writes.len() > 20);
        assert!(
            writes
                .iter()
                .all(|write| write.start % unit == 0 && write.end % unit == 0),
            "{writes:?}"
        );
    }
}

#[test]
fn scattered_writes_are_gathered_and_go_out_in_order_of_address() {
    let (rig, mut volume, mut model) = filled(CD);
    let writes = record_writes(&rig);
    let ops = [900, 5, 500, 6, 901, 30, 260].map(|sector| Op::Write(sector, 1));
    model.run(&mut volume, &ops).unwrap();
    assert_eq!(writes.borrow().len(), 0);
    volume.flush().and_then(|()| volume.idle(1)).unwrap();
    let data = volume.status().geometry.data;
    let homes = writes
        .take()
        .into_iter()
        .filter(|write| (data.start.0..data.end.0).contains(&write.start));
    let packets: Vec<_> = homes
        .map(|write| (write.start - data.start.0, write.len()))
        .collect();
    assert_eq!(packets, [(0, 32), (256, 32), (480, 32), (896, 32)]);
}

#[test]
fn unwritten_and_discarded_sectors_are_zeros_without_a_command() {
    for kind in Kind::MDT {
        let rig = formatted(kind);
        let mut volume = attach(&rig).unwrap();
        rig.poke(home(&volume, 512), &[0x5a; bytes(64)]);
        Model::new(SECTORS)
            .run(
                &mut volume,
                &[
                    Op::Write(64, 200),
                    Op::Flush,
                    Op::Discard(64, 256),
                    Op::Flush,
                ],
            )
            .unwrap();
        volume.close().unwrap();
        let mut volume = attach(&rig).unwrap();
        let before = rig.stats().commands;
        assert!(volume.read(32, SECTORS - 32).unwrap() == vec![0; bytes(SECTORS - 32)]);
        assert_eq!(rig.stats().commands, before);

        // What the disc had there does not show through a write to part of the packet.
        volume.write(513, &[1; bytes(1)]).unwrap();
        volume.flush().unwrap();
        assert!(volume.read(514, 14).unwrap() == [0; bytes(14)]);
    }
}

#[test]
fn a_read_only_or_volatile_volume_never_writes_to_the_disc() {
    let (rig, mut volume, model) = filled(DVD);
    rig.damage(home(&volume, 40), 1, optiblk_sim::Damage::Weak);
    let mut model = model;
    model
        .run(&mut volume, &[Op::Write(40, 1), Op::Flush])
        .unwrap();
    volume.close().unwrap();
    let before = rig.stats().sectors_written;
    for (options, refusal) in [
        (
            Options {
                read_only: true,
                ..options()
            },
            Some(Error::ReadOnly),
        ),
        (
            Options {
                write_protected: true,
                ..options()
            },
            Some(Error::NotWritable),
        ),
        (
            Options {
                volatile: true,
                ..options()
            },
            None,
        ),
    ] {
        let (mut volume, mut model) = (MdtVolume::open(&rig, &options).unwrap(), model.clone());
        model.check(&mut volume);
        let written = model.run(&mut volume, &[Op::Write(3, 9), Op::Flush, Op::Idle(9)]);
        assert_eq!(
            (written.err(), volume.status().replaced_sectors.0),
            (refusal, 1)
        );
        written.into_iter().for_each(|()| model.check(&mut volume));
        volume.close().unwrap();
    }
    assert_eq!(rig.stats().sectors_written, before);
}

#[test]
fn a_pressed_copy_attaches_read_only_with_its_remapping() {
    let (rig, mut volume, mut model) = filled(CD);
    rig.damage(home(&volume, 40), 1, optiblk_sim::Damage::Weak);
    model
        .run(&mut volume, &[Op::Write(40, 1), Op::Flush])
        .unwrap();
    rig.poke(home(&volume, 40), &[9; bytes(1)]);
    volume.close().unwrap();
    let mut volume = attach(&Rig::pressed(&rig.peek(0, 16 * MIB), &[])).unwrap();
    assert_eq!(
        volume.status().condition.read_only,
        Some(Error::NotWritable)
    );
    model.check(&mut volume);
}

#[test]
fn attach_survives_each_failed_allocation_and_nothing_later_needs_memory() {
    let rig = with(Rig::blank(CD, 32 * MIB, 20_000, 1), &plan(SECTORS, 4096));
    let mut model = Model::new(SECTORS);
    let mut failing = 0;
    let mut volume = loop {
        TestHost::fail_allocations(failing..failing + 1);
        match attach(&rig) {
            Ok(volume) => break volume,
            Err(error) => assert_eq!(error, Error::NoMemory),
        }
        failing += 1;
    };
    assert!(failing > 20);
    TestHost::fail_allocations(0..u64::MAX);
    model.run(&mut volume, &workload(1, SECTORS, 400)).unwrap();
    volume.flush().unwrap();
    model.check(&mut volume);
    TestHost::fail_allocations(0..0);
    reattach(&rig, volume, &model);
}

#[test]
fn a_disc_that_is_swapped_unannounced_is_not_written() {
    let (rig, mut volume, mut model) = filled(DVD);
    let other = rig.copy();
    model
        .run(&mut volume, &[Op::Write(3, 1), Op::Flush])
        .unwrap();
    // It is an older copy of the same volume.
    rig.swap_silently(&other);
    TestHost::pause(5000);
    let before = rig.stats().sectors_written;
    let changed = Error::Drive(optiblk_core::device::DriveError::Changed);
    assert_eq!(
        model.run(&mut volume, &[Op::Write(3, 1), Op::Flush]),
        Err(changed)
    );
    assert_eq!(rig.stats().sectors_written, before);
}

#[test]
fn a_reset_at_any_command_costs_no_spare() {
    for kind in [CD, DVD] {
        let (base, volume, flushed) = filled(kind);
        volume.close().unwrap();
        let ops = workload(3, SECTORS, 25);
        for after in 0.. {
            let (rig, mut model) = (base.copy(), flushed.clone());
            let mut volume = attach(&rig).unwrap();
            let before = rig.stats().commands;
            rig.inject(optiblk_sim::Fault::Reset, after);
            model
                .run(&mut volume, &ops)
                .and_then(|()| volume.flush())
                .unwrap_or_else(|error| panic!("{after}: {error}"));
            if rig.stats().commands - before <= after {
                assert!(after > 50);
                break;
            }
            let status = reattach(&rig, volume, &model).status();
            assert_eq!(
                (status.replaced_packets, status.replaced_sectors.0),
                (0, 0),
                "{after}"
            );
        }
    }
}
