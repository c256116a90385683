// SPDX-License-Identifier: GPL-2.0

//! Damage to a journal that is in use, after flushes that were not deferred.

use super::{
    attach_undeferred as attach, clean, filled_by, home, lost, plan, reattach, slots_of, soil,
    with, CD, DVD, SECTORS,
};
use optiblk::archive::Archive;
use optiblk_core::{
    error::Error,
    layout::common::{format::Plan, Options},
};
use optiblk_sim::Damage;
use optiblk_testing::{Kind, MdtVolume, Model, Op, Rig, MIB};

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
    rig.damage(journal.start.0, journal.len().0, Damage::Unreadable);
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
fn an_unreadable_end_is_given_up_only_on_request_and_that_is_recorded() {
    let (rig, _, _, slots) = flushed();
    let losses = || {
        let mut archive = Archive::salvage(Box::new(rig.device()), None).unwrap();
        archive.accepted_losses().unwrap().len()
    };
    let accepting = Options {
        accept_loss: true,
        ..Options::default()
    };

    rig.damage(slots[2], 32, Damage::Unreadable);
    let refusal = attach(&rig).unwrap().zero(0, 1).unwrap_err().to_string();
    assert!(refusal.contains("--accept-loss") && losses() == 0);

    let (mut volume, mut model) = (
        MdtVolume::open(&rig, &accepting).unwrap(),
        Model::new(SECTORS),
    );
    model.run(&mut volume, &[Op::Write(0, SECTORS)]).unwrap();
    let mut volume = reattach(&rig, volume, &model);
    model.run(&mut volume, &[Op::Write(3, 1)]).unwrap();
    reattach(&rig, volume, &model);
    assert_eq!(losses(), 1);
}

#[test]
fn failed_slots_and_a_tear_cast_no_doubt_unless_they_could_hide_a_flush() {
    // The last copy of the changes has failed, and the next try is torn; or the two lie apart.
    for damaged in [[0, 16], [16, 48]] {
        let (rig, _, model, slots) = flushed();

        rig.poke(slots[3] + 32, &[1; 16 * 2048]);
        for offset in damaged {
            rig.damage(slots[3] + offset, 16, Damage::Unreadable);
        }
        let mut volume = attach(&rig).unwrap();
        assert_eq!(volume.status().condition.read_only, None, "{damaged:?}");
        model.check(&mut volume);
    }
}

#[test]
fn a_lost_first_copy_does_not_excuse_the_loss_of_the_next_transaction() {
    let (rig, mut volume, mut model, first) = flushed();
    let second = slots_of(
        &rig,
        &mut volume,
        &mut model,
        &[Op::Write(800, 16), Op::Flush],
    );

    for slot in [first[2], second[0], second[1]] {
        rig.damage(slot, 16, Damage::Unreadable);
    }
    assert_eq!(
        attach(&rig).unwrap().status().condition.read_only,
        Some(Error::DamagedJournal)
    );
}

#[test]
fn the_loss_of_both_copies_of_one_packet_of_a_long_transaction_is_noticed() {
    let rig = with(Rig::blank(DVD, 64 * MIB, 0, 0), &plan(32 * MIB, 1024));
    let (mut volume, mut model) = (
        MdtVolume::open(&rig, &Options::default()).unwrap(),
        Model::new(32 * MIB),
    );
    let scattered = (0..1000)
        .map(|packet| Op::Write(packet * 16, 1))
        .chain([Op::Flush]);
    let slots = slots_of(&rig, &mut volume, &mut model, &Vec::from_iter(scattered));

    // An image, an intent, and two packets of changes twice.
    assert_eq!(slots.len(), 6);
    for slot in [slots[2], slots[4]] {
        rig.damage(slot, 16, Damage::Unreadable);
    }
    assert_eq!(
        attach(&rig).unwrap().status().condition.read_only,
        Some(Error::DamagedJournal)
    );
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
fn a_torn_packet_loses_only_what_its_image_cannot_vouch_for() {
    // With more than one gap, nothing vouches for the rest of the image.
    for (damage, len, failing) in [
        (Damage::Unreadable, 1, 84..85),
        (Damage::Unreadable, 3, 64..96),
        (Damage::Corrupt, 1, 84..85),
    ] {
        let (rig, mut volume, mut model) = filled_by(CD, attach);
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
            assert_eq!(lost(&model, &mut volume), Vec::from_iter(failing.clone()));
            volume.close().unwrap();
        }
    }
}

#[test]
fn slots_that_are_bad_from_the_start_cast_no_doubt() {
    for kind in [DVD, Kind::Disk] {
        let journal = attach(&super::formatted(kind))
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
