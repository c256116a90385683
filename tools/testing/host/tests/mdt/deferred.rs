// SPDX-License-Identifier: GPL-2.0

//! A small flush ends once the journal has its data, and its packets are written later.

use super::{
    attach, clean, filled, home, lost, options, plan, reattach, record_writes, slots_of, soil,
    with, CD, DVD, SECTORS,
};
use crate::conformance::{
    cuts::Campaign,
    reader::{image, python_outcome},
};
use optiblk_core::{error::Error, layout::common::Options};
use optiblk_sim::Damage;
use optiblk_testing::{dump, Mdt, MdtVolume, Model, Op, Rig, TestCache, MIB};
use std::collections::HashMap;

/// A volume after two deferred flushes to the same packet. Each has taken four slots: the images twice,
/// and the intent twice.
fn flushed_twice() -> (Rig, MdtVolume, [Model; 2], Vec<u32>) {
    let (rig, mut volume, mut model) = filled(DVD);
    let mut slots = slots_of(
        &rig,
        &mut volume,
        &mut model,
        &[Op::Write(70, 1), Op::Flush],
    );
    let earlier = model.clone();

    slots.extend(slots_of(
        &rig,
        &mut volume,
        &mut model,
        &[Op::Write(72, 2), Op::Flush],
    ));
    assert_eq!(slots.len(), 8);
    (rig, volume, [earlier, model], slots)
}

/// Small flushes to packets with data and to blank ones, with zeros among them.
fn small_flushes(count: u32) -> Vec<Op> {
    let flush = |index: u32| {
        let sector = index * 37 % (SECTORS - 8);

        [
            Op::Write(sector, 3),
            Op::WriteZeros(sector + 2, 2),
            Op::Write(2 * (index % 4), 2),
            Op::Flush,
        ]
    };

    (0..count).flat_map(flush).collect()
}

#[test]
fn a_small_flush_writes_only_the_journal_with_one_flush_of_the_drive() {
    let (rig, mut volume, [_, mut model], _) = flushed_twice();
    let (writes, journal) = (record_writes(&rig), volume.status().geometry.journal);
    let flushes = rig.stats().flushes;

    model
        .run(
            &mut volume,
            &[Op::Write(500, 2), Op::Write(71, 1), Op::Flush],
        )
        .unwrap();
    assert_eq!(rig.stats().flushes, flushes + 1);
    assert!(writes
        .take()
        .iter()
        .all(|write| (journal.start.0..journal.end.0).contains(&write.start)));
    assert_eq!(volume.status().buffered.0, 0);
    model.check(&mut volume);
    model.check(&mut attach(&rig.copy()).unwrap());

    volume.idle(1).unwrap();
    let places: Vec<_> = writes
        .take()
        .iter()
        .map(|write| write.start)
        .filter(|&at| at >= journal.end.0)
        .collect();

    assert_eq!(places, [home(&volume, 64), home(&volume, 496)]);
    reattach(&rig, volume, &model);
}

#[test]
fn a_deferred_intent_has_the_documented_bytes() {
    let (rig, _, _, slots) = flushed_twice();

    assert_eq!(
        dump(&rig.peek(slots[6], 1)),
        "
0000 06000000 00000000 01030405 06070809
0010 00000000 01000000 01002900 0b4485ac
0020 02f6a4bc ec86a8ee e8060788 e0018702
0030 82e00247 86f401d7 02888002 87028280
0040 03478694 02000000 00000000 00000000
07d0 00000000 00000000 4f505449 424c4b4a
07e0 01000100 40030000 08070605 04034201
07f0 98171615 14131211 dc8b7c76 c8cbc5c7"
    );
}

#[test]
fn any_one_slot_of_a_deferred_flush_can_be_lost() {
    let (base, _, [_, model], slots) = flushed_twice();

    for slot in slots {
        for damage in [Damage::Unreadable, Damage::Corrupt] {
            let rig = base.copy();

            rig.damage(slot, 16, damage);
            let mut volume = attach(&rig).unwrap();

            assert_eq!(volume.status().condition.read_only, None);
            model.check(&mut volume);
            reattach(&rig, volume, &model);
        }
    }
}

#[test]
fn without_both_copies_of_the_last_flush_the_disc_is_left_unwritten_until_it_is_clean() {
    for first in [4, 6] {
        let (rig, _, [earlier, model], slots) = flushed_twice();

        soil(&rig, slots[first]..slots[first] + 32);
        let (mut volume, written) = (attach(&rig).unwrap(), rig.stats().sectors_written);

        assert_eq!(
            volume.status().condition.read_only,
            Some(Error::DamagedJournal)
        );
        earlier.check(&mut volume);
        volume.idle(9).and_then(|()| volume.close()).unwrap();
        assert_eq!(rig.stats().sectors_written, written);
        clean(&rig);
        model.check(&mut attach(&rig).unwrap());
    }
}

#[test]
fn the_loss_of_both_copies_of_an_earlier_flush_never_shows_older_data() {
    let (rig, _, [earlier, _], slots) = flushed_twice();

    // Sector 70 is the seventh of its packet.
    for slot in &slots[..2] {
        rig.damage(slot + 6, 1, Damage::Unreadable);
    }
    let accepting = Options {
        accept_loss: true,
        ..options()
    };

    assert_eq!(
        attach(&rig).unwrap().status().condition.read_only,
        Some(Error::DamagedJournal)
    );
    assert_eq!(
        lost(&earlier, &mut MdtVolume::open(&rig, &accepting).unwrap()),
        [70]
    );
}

#[test]
fn the_python_reader_falls_back_on_the_previous_flush_and_says_so() {
    // The previous intent lists the packet of sector 71, and not that of sector 500.
    for sector in [71, 500] {
        let (rig, mut volume, [_, earlier], _) = flushed_twice();
        let ops = [Op::Write(sector, 1), Op::Flush];

        for &slot in &slots_of(&rig, &mut volume, &mut earlier.clone(), &ops)[..2] {
            rig.poke(slot, &[1; 16 * 2048]);
        }
        earlier.check(&mut attach(&rig).unwrap());
        let (found, complaint) = python_outcome(&image(&rig), &["volume"]);

        assert!(found == earlier.image(), "{sector}");
        assert!(complaint.unwrap().contains("the last flush may be lost"));
    }
}

#[test]
fn the_python_reader_lists_a_packet_that_is_older_than_the_previous_flush() {
    let (rig, _, _, slots) = flushed_twice();

    for &slot in &slots[..2] {
        rig.poke(slot, &[1; 16 * 2048]);
    }
    let complaint = python_outcome(&image(&rig), &["volume"]).1.unwrap();

    assert!(complaint.contains("may be wrong: 64-79"), "{complaint}");
}

#[test]
fn a_flush_whose_slots_fail_is_written_in_its_place_at_once() {
    for offset in [16, 32, 48] {
        let (rig, mut volume, [_, mut model], slots) = flushed_twice();

        rig.damage(slots[7] + offset, 1, Damage::Weak);
        model
            .run(
                &mut volume,
                &[Op::Write(71, 1), Op::Write(300, 1), Op::Flush],
            )
            .unwrap();
        assert!(rig.peek(home(&volume, 300), 1) == volume.read(300, 1).unwrap());
        model.check(&mut attach(&rig.copy()).unwrap());
        reattach(&rig, volume, &model);
    }
}

#[test]
fn the_cache_never_serves_what_a_deferred_flush_has_replaced() {
    let (rig, volume, mut model) = filled(DVD);
    let cache = TestCache::new(16 * MIB);

    volume.close().unwrap();
    let mut volume = MdtVolume::behind(&rig, &options(), Some(&cache)).unwrap();

    for ops in small_flushes(20).chunks(8) {
        model.run(&mut volume, ops).unwrap();
        model.check(&mut volume);
        cache.fill();
    }
    volume.idle(9).unwrap();
    model.check(&mut volume);
}

#[test]
fn small_flushes_wear_no_packet_faster_than_a_sixteenth_of_their_number() {
    let rig = with(Rig::full_size(CD, 0), &plan(SECTORS, 1024));
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
    let (writes, mut counts) = (record_writes(&rig), HashMap::<u32, u32>::new());

    model
        .run(&mut volume, &[Op::Write(0, 1), Op::Flush].repeat(700))
        .unwrap();
    for at in writes
        .take()
        .into_iter()
        .flat_map(|write| write.step_by(32))
    {
        *counts.entry(at).or_default() += 1;
    }
    assert!(
        counts.values().all(|&count| count <= 700 / 16),
        "{counts:?}"
    );
}

mod power {
    use super::*;

    #[test]
    fn a_cut_at_any_command_of_many_small_flushes_loses_nothing_flushed() {
        for (kind, seed) in [(DVD, 1), (CD, 2)] {
            let rig = with(Rig::blank(kind, 16 * MIB, 0, seed), &plan(SECTORS, 2048));
            let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));

            model
                .run(&mut volume, &[Op::Write(0, 300), Op::Flush])
                .unwrap();
            rig.damage(home(&volume, 333), 1, Damage::Weak);
            rig.damage(home(&volume, 384), kind.unit(), Damage::Weak);
            volume.close().unwrap();
            let campaign = Campaign {
                options: options(),
                first: &small_flushes(12),
                second: &|_| small_flushes(3),
                stride: 61,
                last: &small_flushes(2),
            };

            campaign.run::<Mdt>(&rig, &model);
        }
    }
}
