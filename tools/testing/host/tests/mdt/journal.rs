// SPDX-License-Identifier: GPL-2.0

//! Damage to a journal that is in use.

use crate::{
    attach, clean, filled, home, lost, plan, reattach, record_writes, soil, with, CD, DVD, SECTORS,
};
use optiblk_core::{error::Error, format::Plan};
use optiblk_sim::Damage;
use optiblk_testing::{Kind, MdtVolume, Model, Op, Rig, MIB};

/// The slots that `ops` write, in order.
fn slots_of(rig: &Rig, volume: &mut MdtVolume, model: &mut Model, ops: &[Op]) -> Vec<u32> {
    let (writes, journal) = (record_writes(rig), volume.status().geometry.journal);
    model.run(volume, ops).unwrap();
    let starts = writes.take().into_iter().map(|write| write.start);
    starts
        .filter(|start| (journal.start.0..journal.end.0).contains(start))
        .collect()
}

/// A volume that has yet to be certified, and the slots of its last flush: an image, an intent, and
/// the changes twice.
fn flushed() -> (Rig, MdtVolume, Model, Vec<u32>) {
    let rig = with(
        Rig::blank(DVD, 16 * MIB, 0, 0),
        &Plan {
            certify: None,
            ..plan(SECTORS, 1024)
        },
    );
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
    model
        .run(&mut volume, &[Op::Write(0, 100), Op::Flush])
        .unwrap();
    let slots = slots_of(
        &rig,
        &mut volume,
        &mut model,
        &[Op::Write(5, 1), Op::Write(512, 64), Op::Flush],
    );
    assert_eq!(slots.len(), 4);
    (rig, volume, model, slots)
}

#[test]
fn a_disc_that_was_detached_needs_no_journal() {
    let (rig, volume, mut model, _) = flushed();
    let journal = volume.status().geometry.journal;
    volume.close().unwrap();
    rig.damage(journal.start.0, journal.len(), Damage::Unreadable);
    let mut volume = attach(&rig).unwrap();
    assert!(volume.status().outline().notice.is_none());
    model
        .run(&mut volume, &[Op::Write(5, 1), Op::Flush])
        .unwrap();
    assert_eq!(reattach(&rig, volume, &model).status().replaced_packets, 0);
}

#[test]
fn after_a_crash_an_unreadable_end_leaves_the_disc_unwritten_until_it_is_clean() {
    for first in 0..3 {
        let (rig, _, model, slots) = flushed();
        soil(&rig, slots[first]..slots[3] + 16);
        let (mut volume, before) = (attach(&rig).unwrap(), rig.stats().sectors_written);
        assert!(volume.status().condition.recovery.doubtful_end);
        assert_eq!(volume.write(0, &[1; 2048]), Err(Error::DamagedJournal));
        volume.idle(9).and_then(|()| volume.close()).unwrap();
        assert_eq!(rig.stats().sectors_written, before);
        clean(&rig);
        model.check(&mut attach(&rig).unwrap());
    }
}

#[test]
fn a_transaction_is_retried_and_its_loss_is_named() {
    for (damage, error) in [
        (Damage::Marginal, None),
        (
            Damage::Unreadable,
            Some(Error::TableLost("a transaction of the journal")),
        ),
    ] {
        let (rig, mut volume, mut model, slots) = flushed();
        model
            .run(&mut volume, &[Op::Write(700, 16), Op::Flush])
            .unwrap();
        rig.damage(slots[2], 32, damage);
        assert_eq!(
            attach(&rig)
                .map(|mut volume| model.check(&mut volume))
                .err(),
            error
        );
    }
}

#[test]
fn a_torn_packet_loses_only_the_sectors_that_its_image_lacks() {
    for (damage, len) in [
        (Damage::Unreadable, 1),
        (Damage::Unreadable, 3),
        (Damage::Corrupt, 1),
    ] {
        let (rig, mut volume, mut model) = filled(CD);
        let slots = slots_of(
            &rig,
            &mut volume,
            &mut model,
            &[Op::Write(70, 1), Op::Flush],
        );
        // As if the power had failed while the packet was being written.
        rig.poke(slots[2], &vec![0; 64 * 2048]);
        rig.damage(home(&volume, 64), 32, Damage::Unreadable);
        model.check(&mut attach(&rig).unwrap());

        rig.damage(slots[0] + 20, len, damage);
        for _ in 0..2 {
            let mut volume = attach(&rig).unwrap();
            assert_eq!(lost(&model, &mut volume), Vec::from_iter(84..84 + len));
            volume.close().unwrap();
        }
    }
}

#[test]
fn slots_that_are_bad_from_the_start_cast_no_doubt() {
    for kind in [DVD, Kind::Disk] {
        let journal = attach(&crate::formatted(kind))
            .unwrap()
            .status()
            .geometry
            .journal;
        let rig = Rig::blank(kind, 16 * MIB, 0, 0);
        rig.damage(journal.start.0 + 64, 64, Damage::Weak);
        let rig = with(rig, &plan(SECTORS, 1024));
        let mut model = Model::new(SECTORS);
        model
            .run(&mut attach(&rig).unwrap(), &[Op::Write(32, 16), Op::Flush])
            .unwrap();
        let status = attach(&rig).unwrap().status();
        assert_eq!(
            (status.condition.read_only, status.replaced_packets),
            (None, 4)
        );
    }
}
