// SPDX-License-Identifier: GPL-2.0

//! How much a miss fetches.

use super::{disc, read_and_fill, BLOCK};
use optiblk_core::{
    cache::{Partition, Settings, When},
    device::{mmc::Data, sense::Sense, DriveError},
    layout::common::Options,
};
use optiblk_sim::Damage;
use optiblk_testing::{pattern, size, Kind, Player, Rig, TestCache, Volume, MIB};
use std::{cell::Cell, rc::Rc};

fn fetching(rig: &Rig, cache: &Rc<TestCache>, fetch_kib: u32) -> Player {
    let settings = Settings {
        when: When::Never,
        fetch_kib,
        ..Settings::default()
    };
    Player::plain(rig, Some(cache), settings).unwrap()
}

/// Reads 4 KiB at each of `starts` from a DVD, and returns the seeks and the last fetch size in KiB.
fn replay(cache_mib: u32, fetch_kib: u32, starts: &[u32]) -> (u64, u32) {
    let (rig, cache) = (Rig::filler(1024 * MIB), TestCache::new(cache_mib * MIB));
    let mut player = fetching(&rig, &cache, fetch_kib);
    // The first two reads let the cache measure the drive's rate.
    for &start in [0, BLOCK].iter().chain(starts) {
        read_and_fill(&rig, &mut player, &cache, start, 2);
    }
    (rig.stats().seeks, player.cache_status().fetch.0 * 2)
}

/// Random reads in `places` stretches of `len` sectors, which lie 2 MiB apart or more.
fn clustered(places: u32, len: u32, reads: usize) -> Vec<u32> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut start = || random.u32(..places) * (512 / places) * 2 * MIB + random.u32(..len / 2) * 2;
    (0..reads).map(|_| start()).collect()
}

#[test]
fn neighbours_that_are_wanted_are_fetched_if_there_is_room() {
    let starts = clustered(64, 256, 3000);
    let ((seeks, size), (small_seeks, _)) = (replay(64, 0, &starts), replay(64, 32, &starts));
    assert!(
        size >= 256 && seeks < small_seeks / 3,
        "{size} {seeks} {small_seeks}"
    );
}

#[test]
fn a_drive_that_seems_to_seek_in_no_time_still_gets_large_fetches() {
    let (rig, cache) = (Rig::filler(1024 * MIB), TestCache::new(64 * MIB));

    rig.turn_timing_off();
    let mut player = fetching(&rig, &cache, 0);

    // The first two reads let the cache measure the drive's rate.
    for start in [0, BLOCK].into_iter().chain(clustered(64, 256, 500)) {
        read_and_fill(&rig, &mut player, &cache, start, 2);
    }
    assert!(
        player.cache_status().fetch.0 >= 128,
        "{:?}",
        player.cache_status().fetch
    );
}

#[test]
fn reads_that_have_no_neighbours_fetch_one_block() {
    assert_eq!(replay(64, 0, &clustered(512, BLOCK, 600)).1, 32);
}

/// Half of each stretch of 128 KiB is wanted, and only the small size leaves room for all of that.
#[test]
fn a_tight_cache_fetches_less_than_a_roomy_one() {
    let every_other = |start: u32| start + start % (2 * MIB) / BLOCK * BLOCK;
    let starts: Vec<_> = clustered(64, 8 * BLOCK, 12_000)
        .into_iter()
        .map(every_other)
        .collect();
    assert_eq!(replay(18, 0, &starts).1, 32);
    assert!(replay(64, 0, &starts).1 >= 256);
}

#[test]
fn a_fetch_stops_at_what_is_cached_and_at_the_end_of_the_disc() {
    let (rig, cache) = (disc(1, 2 * MIB + 100), TestCache::new(16 * MIB));
    read_and_fill(
        &rig,
        &mut fetching(&rig, &cache, 32),
        &cache,
        256 + 4 * BLOCK,
        1,
    );
    let mut player = fetching(&rig, &cache, 512);
    let mut fetched = |start, len| read_and_fill(&rig, &mut player, &cache, start, len);
    assert_eq!([fetched(100, 1), fetched(0, 256)], [256, 0]);
    assert_eq!(
        [fetched(400, 2), fetched(256, 1), fetched(256, 256)],
        [176, 64, 0]
    );
    assert_eq!([fetched(700, 200), fetched(512, 512)], [512, 0]);
    assert_eq!([fetched(2 * MIB + 20, 1), fetched(2 * MIB, 100)], [96, 4]);
}

#[test]
fn a_bad_sector_that_nobody_asked_for_fails_no_read() {
    let (rig, cache) = (disc(1, 20 * MIB), TestCache::new(16 * MIB));
    let mut player = fetching(&rig, &cache, 512);
    rig.damage(3 * MIB + 200, 1, Damage::Unreadable);
    read_and_fill(&rig, &mut player, &cache, 3 * MIB + 10, 2);
    assert_eq!(read_and_fill(&rig, &mut player, &cache, 3 * MIB, BLOCK), 0);
    assert!(player.read(3 * MIB + 200, 1).is_err());
}

fn log_with(rig: &Rig, data: &[u8]) {
    let mut volume = rig.attach().unwrap();
    volume.write(0, data).unwrap();
    volume.close().unwrap();
}

#[test]
fn the_logs_skip_runs_are_never_fetched() {
    let rig = Rig::blank(Kind::Dvd, 80 * MIB, 60_000, 0).format(None);
    let (data, cache) = (pattern(0, 48 * MIB, 1), TestCache::new(64 * MIB));
    log_with(&rig, &data);
    let mut volume = Volume::behind(&rig, &Options::default(), Some(&cache)).unwrap();
    let failures = Rc::new(Cell::new(0));
    let counter = failures.clone();
    rig.set_quirk(move |_, _, result| {
        counter.set(counter.get() + u32::from(result.is_err_and(DriveError::is_local)));
        result
    });
    let (mut random, mut largest) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..1500 {
        let start = random.u32(..48 * MIB);
        assert_eq!(volume.read(start, 1).unwrap(), pattern(start, 1, 1));
        cache.fill();
        largest = largest.max(volume.cache_status().fetch.0);
    }
    assert!(
        volume.status().skip_runs > 20 && largest > BLOCK,
        "{largest}"
    );
    assert_eq!(failures.get(), 0);
}

/// The log checks its hits against its own tables, and not against the cache's checksums.
#[test]
fn the_log_takes_no_wrong_hit() {
    let rig = Rig::formatted(Kind::Dvd, 20 * MIB, 4 * MIB);
    let (data, cache) = (pattern(0, 4 * MIB, 1), TestCache::new(8 * MIB));
    log_with(&rig, &data);
    let mut volume = Volume::behind(&rig, &Options::default(), Some(&cache)).unwrap();
    for round in 0..6 {
        assert!(volume.read(0, 4 * MIB).unwrap() == data, "{round}");
        cache.fill();
        for at in (MIB + 2 * round..4 * MIB).step_by(74) {
            cache.platter.write(size(at), &pattern(at, 2, 1)).unwrap();
        }
    }
    assert!(volume.cache_status().damaged > 0);
}

/// The first block is fetched. The second turns out damaged in the cache, and is fetched with the first.
#[test]
fn a_fetch_that_fails_spoils_nothing_that_came_before() {
    let (rig, cache) = (disc(1, 20 * MIB), TestCache::new(16 * MIB));
    read_and_fill(
        &rig,
        &mut fetching(&rig, &cache, 32),
        &cache,
        3 * MIB + BLOCK,
        1,
    );
    cache
        .platter
        .write(size(MIB / 4), &vec![0; 1 << 20])
        .unwrap();
    let mut player = fetching(&rig, &cache, 64);
    rig.set_quirk(|cdb, data, result| match data {
        Data::In(buffer) if cdb[0] == 0x28 && u32::from(cdb[8]) > BLOCK => {
            buffer.fill(0xdd);
            Err(DriveError::Sense(Sense::new(3, 0x11, 0)))
        }
        _ => result,
    });
    read_and_fill(&rig, &mut player, &cache, 3 * MIB, 2 * BLOCK);
    assert_eq!(player.cache_status().damaged, 1);
    read_and_fill(&rig, &mut player, &cache, 3 * MIB, 2 * BLOCK);
}

#[test]
fn a_scrambled_neighbour_fails_no_read() {
    let (rig, cache) = (disc(1, 20 * MIB), TestCache::new(16 * MIB));
    let mut player = fetching(&rig, &cache, 512);
    rig.set_quirk(
        |cdb, _, result| match cdb[0] == 0x28 && u32::from(cdb[8]) > BLOCK {
            true => Err(DriveError::Sense(Sense::new(5, 0x6f, 3))),
            false => result,
        },
    );
    read_and_fill(&rig, &mut player, &cache, 3 * MIB, 2);
}
