// SPDX-License-Identifier: GPL-2.0

//! The map: damage to it, its groups, and what attaching reads.

use super::*;
use crate::{
    conformance::reader::{image, python, python_outcome},
    log::bytes::reseal,
};
use optiblk_core::error::Error;
use optiblk_sim::Damage;
use optiblk_testing::{workload, Op};

/// Each sector of the first `len` in a write of its own, and a flush.
fn scattered(len: u32) -> Vec<Op> {
    (0..len)
        .map(|sector| Op::Write(sector, 1))
        .chain([Op::Flush])
        .collect()
}

fn used(kind: Kind, ops: &[Op]) -> (Rig, Model, Vec<u32>) {
    let rig = formatted(kind, CHECKING, Overwrite::Relocate);
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(1000));
    model.run(&mut volume, ops).unwrap();
    model.run(&mut volume, &[Op::Flush]).unwrap();
    let pages = pages(&rig, &volume);
    rig.power_cycle();
    (rig, model, pages)
}

#[test]
fn any_one_block_of_the_map_can_be_lost() {
    let mut ops = workload(1, 1000, 60);
    ops.extend(scattered(300));
    ops.extend(workload(2, 1000, 10));
    for kind in Kind::SLIP {
        let (base, flushed, pages) = used(kind, &ops);
        let block = attach(&base).unwrap().status().geometry.rules.block.count();
        assert!(pages.len() > 20);
        for (&page, damage) in pages
            .iter()
            .flat_map(|page| [(page, Damage::Unreadable), (page, Damage::Corrupt)])
        {
            let (rig, mut model) = (base.copy(), flushed.clone());
            rig.damage(page, block, damage);
            let mut volume = attach(&rig).unwrap();
            model.check(&mut volume);
            model.run(&mut volume, &[Op::Write(3, 5)]).unwrap();
            assert!(reattach(&rig, volume, &model)
                .status()
                .outline()
                .notice
                .is_none());
        }
    }
}

#[test]
fn any_one_block_of_a_closed_group_can_be_lost() {
    let (base, model, pages) = used(RRM, &scattered(1000).repeat(18));
    for page in pages {
        let rig = base.copy();
        rig.damage(page, 32, Damage::Unreadable);
        model.check(&mut attach(&rig).unwrap());
    }
}

#[test]
fn both_copies_of_a_small_commit_are_made_up_for_by_the_next() {
    let ops = [
        scattered(300),
        vec![Op::Write(500, 9), Op::Flush, Op::Write(600, 9)],
    ]
    .concat();
    let (rig, model, pages) = used(WORM, &ops);
    rig.damage(pages[pages.len() - 4], 2, Damage::Unreadable);
    model.check(&mut attach(&rig).unwrap());
}

#[test]
fn lost_entries_stop_an_attach_but_not_a_salvage() {
    let (rig, model, pages) = used(WORM, &scattered(300));
    [3, 8]
        .into_iter()
        .for_each(|index| rig.damage(pages[index], 1, Damage::Unreadable));
    assert_eq!(
        attach(&rig).err(),
        Some(Error::TableLost("part of the map"))
    );
    let mut volume = SlipVolume::open(
        &rig,
        &Options {
            salvage: true,
            ..options()
        },
    )
    .unwrap();
    let mut wanted = model.current();
    wanted[69..138].fill(Some(0));
    assert_eq!(model.survey(&mut volume), wanted);
    assert!(volume.status().condition.recovery.salvaged);
    assert_eq!(volume.write(900, &pattern(900, 1, 1)), Err(Error::ReadOnly));
}

#[test]
fn dirt_on_the_end_is_reported_and_keeps_writes_away_until_it_is_gone() {
    let ops: Vec<_> = (0..40)
        .flat_map(|sector| [Op::Write(sector, 1), Op::Flush])
        .collect();
    let (rig, model, pages) = used(WORM, &ops);
    let end = pages.last().unwrap() + 1;
    for (dirty, reason) in [
        (2, Some(Error::DamagedMap)),
        (4, Some(Error::DamagedMap)),
        (60, Some(Error::DamagedMap)),
    ] {
        soil(&rig, end - dirty..end);
        let condition = attach(&rig).unwrap().status().condition;
        assert_eq!(
            (condition.recovery.doubtful_end, condition.read_only),
            (true, reason)
        );
    }
    // Dirt before the end is no end.
    soil(&rig, end - 70..end - 2);
    model.check(&mut attach(&rig).unwrap());
}

#[test]
fn an_unreadable_end_is_listed_and_given_up_only_on_request_and_that_is_recorded() {
    let ops = [Op::Write(0, 1), Op::Flush].repeat(60);

    for (kind, len) in [(WORM, 2), (WORM, 100), (Kind::Disk, 100)] {
        let (rig, _, pages) = used(kind, &ops);
        let (block, end) = (pages[1] - pages[0], pages[pages.len() - 1]);
        let rot = Span::at(DiscSector(end + block - len * block), Sectors(len * block));
        let archive = || optiblk::archive::Archive::salvage(Box::new(rig.device()), None).unwrap();

        rig.damage(rot.start.0, rot.len().0, Damage::Unreadable);
        assert_eq!(attach(&rig).unwrap().zero(0, 1), Err(Error::DamagedMap));
        assert_eq!(archive().check(&mut |_, _| ()).unwrap().unreadable, [rot]);
        assert_eq!(archive().accepted_losses(), Ok(vec![]));

        let (mut volume, mut model) = (attach_accepting_loss(&rig).unwrap(), Model::new(100));
        model.run(&mut volume, &[Op::Write(0, 100)]).unwrap();
        let mut volume = reattach(&rig, volume, &model);
        model.run(&mut volume, &[Op::Write(3, 1)]).unwrap();
        reattach(&rig, volume, &model);
        assert_eq!(archive().accepted_losses().unwrap().len(), 1);
    }
}

#[test]
fn a_corrupt_end_of_the_map_on_a_disk_keeps_writes_away_until_it_is_given_up() {
    let (rig, _, pages) = used(Kind::Disk, &[Op::Write(0, 1), Op::Flush].repeat(10));
    let block = pages[1] - pages[0];

    rig.damage(pages[pages.len() - 8], 8 * block, Damage::Corrupt);
    assert_eq!(attach(&rig).unwrap().zero(0, 1), Err(Error::DamagedMap));

    let (mut volume, mut model) = (attach_accepting_loss(&rig).unwrap(), Model::new(100));
    model.run(&mut volume, &[Op::Write(0, 100)]).unwrap();
    let status = reattach(&rig, volume, &model).status();
    assert!(status.condition.read_only.is_none() && status.accepted_loss.is_some());
}

#[test]
fn the_python_reader_reports_a_lost_flush_only_if_both_copies_of_its_commit_are_corrupt() {
    for kind in Kind::SLIP {
        let (rig, model, pages) = used(kind, &[Op::Write(0, 1), Op::Flush].repeat(3));
        let corrupt = |at: u32| {
            let mut sector = rig.peek(at, 1);

            sector[100] ^= 1;
            rig.poke(at, &sector);
        };

        corrupt(pages[pages.len() - 1]);
        assert!(python(&image(&rig), &["volume"])
            .unwrap()
            .starts_with(&model.image()));

        corrupt(pages[pages.len() - 2]);
        let (found, complaint) = python_outcome(&image(&rig), &["volume"]);
        let mut volume = attach(&rig).unwrap();

        assert!(volume.status().condition.recovery.doubtful_end, "{kind:?}");
        assert!(found == volume.read(0, SECTORS).unwrap(), "{kind:?}");
        assert!(complaint.unwrap().contains("a flush is lost"), "{kind:?}");
    }
}

#[test]
fn the_python_reader_refuses_the_flag_1000h_in_a_page() {
    let (rig, _, pages) = used(Kind::Disk, &scattered(10));

    reseal(&rig, pages[pages.len() - 1], pages[1] - pages[0], |page| {
        page[1] |= 0x10
    });
    assert!(matches!(attach(&rig), Err(Error::NewerFeature(..))));
    let complaint = python(&image(&rig), &["volume"]).err();

    assert!(complaint.unwrap().contains("newer format"));
}

#[test]
fn pages_that_turn_up_again_do_not_undo_later_writes() {
    let (rig, mut model, _) = used(WORM, &scattered(300));
    let mut volume = attach(&rig).unwrap();
    volume.write(700, &pattern(700, 1, 999)).unwrap();
    volume.flush().unwrap();
    let last = *pages(&rig, &volume).last().unwrap();
    soil(&rig, last - 1..last + 1);
    let mut volume = attach_accepting_loss(&rig).unwrap();
    model
        .run(&mut volume, &[Op::Write(800, 1), Op::Flush])
        .unwrap();
    clean(&rig);
    reattach(&rig, volume, &model);
}

#[test]
fn flaws_in_a_row_do_not_hide_the_pages_after_them() {
    for kind in Kind::SLIP {
        let (rig, mut model, pages) = used(kind, &scattered(10));
        let block = pages[1] - pages[0];
        let mut volume = attach(&rig).unwrap();
        rig.damage(
            pages.last().unwrap() + block,
            23 * block,
            Damage::Unwritable,
        );
        model.run(&mut volume, &scattered(20)).unwrap();
        reattach(&rig, volume, &model);
    }
}

#[test]
fn attach_reads_little_of_a_map_of_many_small_commits() {
    let ops: Vec<_> = (0..3500)
        .flat_map(|index| [Op::Write(index % 1000, 1), Op::Flush])
        .collect();
    let (rig, model, pages) = used(WORM, &ops);
    let before = rig.stats().sectors_read;
    let mut volume = attach(&rig).unwrap();
    assert!(pages.len() > 7000 && rig.stats().sectors_read - before < 2400);
    model.check(&mut volume);
}

#[test]
fn a_map_of_three_groups_is_read_through_its_chain() {
    let plan = Plan {
        spares: Some(Share::Sectors(Sectors(100 * MIB))),
        ..plan(Overwrite::Relocate)
    };
    let rig = with(Rig::blank(WORM, 128 * MIB, 3000, 0), &plan);
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(1000));
    for round in 0..36 {
        model
            .run(&mut volume, &scattered(1000 - 20 * (round % 8)))
            .unwrap();
        if round % 6 == 5 {
            volume = reattach(&rig, volume, &model);
        }
    }
    assert_eq!(rig.peek(*pages(&rig, &volume).last().unwrap(), 1)[12], 2);
}

fn next_page(rig: &Rig, volume: &SlipVolume) -> u32 {
    pages(rig, volume).last().unwrap() + volume.status().geometry.rules.block.count()
}

fn scan(rig: &Rig) {
    optiblk_core::ops::scan::scan::<TestHost>(&mut rig.device(), &|_| {}).unwrap();
}

#[test]
fn a_blank_flaw_does_not_hide_the_dirt_after_it() {
    let (rig, mut volume) = worm(CHECKING);
    let end = next_page(&rig, &volume);
    rig.damage(end, 1, Damage::Weak);
    (0..8).for_each(|sector| put(&mut volume, sector, 1).unwrap());
    soil(&rig, end + 1..end + 17);
    assert_eq!(
        attach(&rig).unwrap().status().condition.read_only,
        Some(Error::DamagedMap)
    );
}

#[test]
fn a_page_that_comes_back_on_a_disk_does_not_outlive_a_newer_commit() {
    let rig = formatted(Kind::Disk, 0, Overwrite::Refuse);
    let mut volume = attach(&rig).unwrap();
    [0, 2]
        .into_iter()
        .for_each(|sector| put(&mut volume, sector, 2).unwrap());
    let healed = rig.copy();
    rig.damage(next_page(&rig, &volume) - 6, 6, Damage::Unreadable);
    let mut volume = attach_accepting_loss(&rig).unwrap();
    rig.swap_silently(&healed);
    put(&mut volume, 100, 200).unwrap();
    places(&rig, volume, 100..300);
}

#[test]
fn a_known_flaw_after_the_end_of_the_map_is_no_damage() {
    let rig = formatted(Kind::Disk, 0, Overwrite::Refuse);
    rig.damage(next_page(&rig, &attach(&rig).unwrap()) + 8, 8, Damage::Weak);
    scan(&rig);
    let mut volume = attach(&rig).unwrap();
    put(&mut volume, 0, 2).unwrap();
    let condition = reopen(&rig, volume).status().condition;
    assert_eq!(
        (condition.read_only, condition.recovery),
        (None, Default::default())
    );
}

#[test]
fn a_known_flaw_that_is_too_long_ends_the_room_before_a_flush_fails() {
    let (rig, volume) = worm(CHECKING);
    rig.damage(next_page(&rig, &volume) + 100, 24, Damage::Weak);
    scan(&rig);
    let mut volume = attach(&rig).unwrap();
    let refusal = (0..).find_map(|sector| {
        let written = volume.write(sector, &pattern(sector, 1, 1));
        assert_eq!(volume.flush(), Ok(()));
        written.err()
    });
    assert_eq!(refusal, Some(Error::Full));
}

#[test]
fn a_commit_with_one_copy_gets_its_second_by_the_next_detach() {
    let (rig, model, pages) = used(WORM, &scattered(300));
    let copy = pages.len() - 5;
    rig.poke(pages[copy], &pattern(0, 5, 0));
    let volume = attach(&rig).unwrap();
    assert!(volume.status().condition.recovery.interrupted && volume.engine.wants_flush());
    volume.close().unwrap();
    rig.damage(pages[copy - 3], 1, Damage::Unreadable);
    model.check(&mut attach(&rig).unwrap());
}

#[test]
fn an_image_of_a_disk_opens_on_a_pressed_disc() {
    let (rig, model, _) = used(Kind::Disk, &scattered(20));
    let pressed = Rig::pressed(&rig.peek(0, 64 * MIB), &[]);
    let mut volume = attach(&pressed).unwrap();
    assert!(pressed.stats().commands < 200 && volume.status().outline().notice.is_none());
    model.check(&mut volume);
}
