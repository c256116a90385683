// SPDX-License-Identifier: GPL-2.0

//! Points, marks and reverts.

use super::*;
use optiblk_core::{error::Error, ops::seal::seal};
use optiblk_sim::Damage;
use optiblk_testing::{first_seed, pattern, TestCache};

#[test]
fn every_point_of_a_random_workload_equals_the_model() {
    for (kind, seed) in KINDS.into_iter().cycle().zip(first_seed()..).take(10) {
        Story::random(kind, seed).verify();
    }
}

#[test]
fn points_survive_the_loss_of_every_mapping_record() {
    for seed in (first_seed()..).take(4) {
        let story = Story::random(Kind::Disk, seed);
        let lost = records(&story.rig, b'M');
        assert!(lost.len() >= 3);
        for keep in [lost.len() - 1, 0] {
            lost[keep..]
                .iter()
                .for_each(|&at| story.rig.poke(at, &[0; 2048]));
            story.verify();
        }
    }
}

#[test]
fn points_survive_the_loss_of_any_one_summary() {
    let mut story = Story::new(Kind::Disk, 0, 0);
    for origin in [1, 3, 5] {
        let mut volume = story.rig.attach().unwrap();
        story.run(
            &mut volume,
            &[Op::Write(origin, 20), Op::Flush, Op::Discard(5, 9)],
        );
        volume.close().unwrap();
        story.revert(origin);
    }
    for without_mapping in [false, true] {
        for at in records(&story.rig, b'S') {
            let story = story.copy();
            let mapping = records(&story.rig, b'M')
                .into_iter()
                .filter(|_| without_mapping);
            mapping
                .chain([at])
                .for_each(|at| story.rig.poke(at, &[0; 2048]));
            story.verify();
        }
    }
}

#[test]
fn a_point_has_its_time_and_what_was_written() {
    let mut story = Story::new(Kind::Dvd, 0, 0);
    let mut volume = story.rig.attach().unwrap();
    story.run(
        &mut volume,
        &[Op::Write(0, 7), Op::Flush, Op::Flush, Op::Write(0, 2)],
    );
    story.mark(&mut volume, "m");
    let listed: Vec<_> = points(&story.rig)
        .iter()
        .map(|NamedPoint(point, _)| (point.number.0, point.time.0, point.written))
        .collect();
    assert_eq!(
        listed,
        [
            (1, 1_700_000_001, 7),
            (2, 1_700_000_002, 9),
            (3, 1_700_000_003, 9)
        ]
    );
}

#[test]
fn a_mark_needs_a_new_name_and_a_volume_that_is_written() {
    let mut story = Story::new(Kind::Dvd, 0, 0);
    let mut volume = story.rig.attach().unwrap();
    story.mark(&mut volume, "one");
    assert_eq!(volume.mark("one"), Err(Error::NameTaken(PointNumber(1))));
    assert!(matches!(volume.mark("2026"), Err(Error::BadPlan(_))));
    volume.close().unwrap();
    assert_eq!(
        story.rig.attach().unwrap().mark("one"),
        Err(Error::NameTaken(PointNumber(1)))
    );
    assert_eq!(
        attach_at(&story.rig, 1).unwrap().mark("two"),
        Err(Error::ReadOnly)
    );
    let volatile = Options {
        volatile: true,
        ..Options::default()
    };
    assert!(matches!(
        Volume::open(&story.rig, &volatile).unwrap().mark("two"),
        Err(Error::BadPlan(_))
    ));
    story.verify();
}

#[test]
fn the_past_takes_only_volatile_writes() {
    let story = Story::random(Kind::Dvd, 1);
    let (written, newest) = (story.rig.stats().sectors_written, story.newest());
    assert_eq!(
        attach_at(&story.rig, 2)
            .unwrap()
            .write(0, &pattern(0, 1, 1)),
        Err(Error::ReadOnly)
    );
    for number in [0, newest + 1] {
        assert_eq!(
            attach_at(&story.rig, number).err(),
            Some(Error::NoPoint(PointNumber(number), PointNumber(newest)))
        );
        assert_eq!(
            revert::<TestHost>(&mut story.rig.device(), PointNumber(number), true),
            Err(Error::NoPoint(PointNumber(number), PointNumber(newest)))
        );
    }
    let options = Options {
        at: Some(PointNumber(2)),
        volatile: true,
        ..Options::default()
    };
    let (mut volume, mut model) = (
        Volume::open(&story.rig, &options).unwrap(),
        story.past[1].0.clone(),
    );
    model.run(&mut volume, &workload(9, SECTORS, 30)).unwrap();
    model.check(&mut volume);
    volume.close().unwrap();
    assert_eq!(story.rig.stats().sectors_written, written);
}

#[test]
fn a_revert_copies_nothing_and_works_on_a_full_disc() {
    for kind in KINDS {
        let mut story = Story::new(kind, 0, 0);
        let mut volume = story.rig.attach().unwrap();
        story.run(&mut volume, &[Op::Write(0, SECTORS)]);
        while story
            .model
            .run(&mut volume, &[Op::Write(0, 250), Op::Flush])
            .is_ok()
        {}
        volume.close().unwrap();
        let written = story.rig.stats().sectors_written;
        revert::<TestHost>(&mut story.rig.device(), PointNumber(1), false).unwrap();
        assert!(
            story.rig.stats().sectors_written - written < 200,
            "{kind:?}"
        );
        story.past[0].0.check(&mut story.rig.attach().unwrap());
    }
}

#[test]
fn a_sealed_disc_keeps_its_history_and_is_not_reverted() {
    let story = Story::random(Kind::Dvd, 3);
    seal::<TestHost>(&mut story.rig.device(), true).unwrap();
    assert_eq!(
        revert::<TestHost>(&mut story.rig.device(), PointNumber(1), true),
        Err(Error::Sealed)
    );
    story.verify();
}

#[test]
fn a_revert_does_not_give_up_a_dirty_end_unasked() {
    let mut story = Story::new(Kind::Dvd, 0, 0);
    let mut volume = story.rig.attach().unwrap();
    story.run(&mut volume, &[Op::Write(0, 1), Op::Flush, Op::Write(0, 1)]);
    story
        .rig
        .damage(volume.status().end.0 - 1, 1, Damage::Unreadable);
    let written = story.rig.stats().sectors_written;
    assert!(matches!(
        revert::<TestHost>(&mut story.rig.device(), PointNumber(1), false),
        Err(Error::BadPlan(_))
    ));
    assert_eq!(story.rig.stats().sectors_written, written);
}

#[test]
fn a_point_and_the_present_share_a_cache_whichever_moves_it_on() {
    for point_first in [true, false] {
        let (mut story, cache) = (Story::new(Kind::Dvd, 0, 0), TestCache::new(32 * MIB));
        let mut present = Volume::behind(&story.rig, &Options::default(), Some(&cache)).unwrap();
        story.run(&mut present, &[Op::Write(0, 300)]);
        present.read(0, 300).unwrap();
        story.run(&mut present, &[Op::Write(300, 300)]);
        let options = Options {
            at: Some(PointNumber(2)),
            ..Options::default()
        };
        let mut past = Volume::behind(&story.rig, &options, Some(&cache)).unwrap();
        story.run(&mut present, &[Op::Write(600, 300)]);
        let mut order = [(&mut past, &story.past[1].0), (&mut present, &story.model)];
        order.rotate_left(point_first.into());
        for (volume, model) in order {
            model.check(volume);
            cache.fill();
        }
        let read = story.rig.stats().sectors_read;
        story.model.check(&mut present);
        story.past[1].0.check(&mut past);
        assert_eq!(story.rig.stats().sectors_read, read);
        assert_eq!(past.cache_status().cached, present.cache_status().cached);
    }
}

#[test]
fn a_point_that_has_lost_data_to_a_power_cut_says_so_for_good() {
    let mut story = Story::new(Kind::Dvd, 0, 0);
    let mut volume = story.rig.attach().unwrap();
    story.run(&mut volume, &[Op::Write(0, 100)]);
    let start = volume.status().end.0;
    story.run(&mut volume, &[Op::Write(0, 100)]);
    story.rig.damage(start, 1, Damage::Unreadable);
    for _ in 0..12 {
        assert_eq!(
            [1, 2].map(|number| archive(&story.rig, Some(number)).is_in_doubt()),
            [false, true]
        );
        let mut volume = story.rig.attach().unwrap();
        volume
            .write(100, &pattern(100, 900, 1))
            .and_then(|()| volume.close())
            .unwrap();
    }
    assert!(!records(&story.rig, b'M').is_empty());
    assert_eq!(
        points(&story.rig)
            .iter()
            .filter(|NamedPoint(point, _)| point.torn)
            .count(),
        1
    );
    assert!(matches!(
        revert::<TestHost>(&mut story.rig.device(), PointNumber(2), false),
        Err(Error::BadPlan(_))
    ));
}
