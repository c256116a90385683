// SPDX-License-Identifier: GPL-2.0

//! What a read returns, and what it costs the drive.

use super::{disc, play, read, read_and_fill, BLOCK};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span},
    cache::Settings,
    device::{mmc::Data, sense::Sense, DriveError},
    error::Error,
};
use optiblk_sim::Damage;
use optiblk_testing::{pattern, Player, Rig, TestCache, TestHost, MIB};

const READ: u8 = 0x28;

#[test]
fn random_reads_are_exact_whatever_the_filler_has_got_to() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut cache = TestCache::new(6 * MIB);
        // Discs end within a block, and within a pair.
        let discs = [(1, 4001), (2, 2999), (3, 7)]
            .map(|(number, sectors)| (disc(number, sectors), sectors));
        for _ in 0..4 {
            let mut players: Vec<_> = discs
                .iter()
                .map(|(rig, _)| Player::plain(rig, Some(&cache), Settings::default()).unwrap())
                .collect();
            for _ in 0..400 {
                let index = random.usize(..3);
                let (rig, sectors) = &discs[index];
                let longest = random.choice([1, 3, 40, 256]).unwrap().min(*sectors);
                let len = random.u32(1..=longest);
                read(rig, &mut players[index], random.u32(..=sectors - len), len);
                for _ in 0..random.u32(..3) {
                    cache.step();
                }
            }
            assert!(players
                .iter_mut()
                .all(|player| player.cache_status().damaged == 0));
            assert!(players[0].cache_status().partition_hits > 10);
            drop(players);
            cache = cache.rebooted();
        }
    }
}

#[test]
fn what_was_read_once_needs_the_drive_no_more() {
    let (rig, cache) = (disc(1, 4001), TestCache::new(16 * MIB));
    let mut player = play(&rig, &cache);
    assert_eq!(read(&rig, &mut player, 0, 4001), 4001);
    assert_eq!(
        read(&rig, &mut player, 0, 4001),
        0,
        "blocks that wait are hits too"
    );
    drop(player);
    let cache = cache.rebooted();
    let mut player = play(&rig, &cache);
    assert_eq!(read(&rig, &mut player, 0, 4001), 0);
    let status = player.cache_status();
    assert_eq!(
        (status.partition_hits, status.misses, status.cached),
        (16, 0, 4002 * 2048)
    );
    assert_eq!(player.read(4000, 2), Err(Error::OutOfRange));
}

#[test]
fn a_partial_hit_fetches_only_what_is_missing() {
    let (rig, cache) = (disc(1, 4000), TestCache::new(16 * MIB));
    let mut player = play(&rig, &cache);
    for block in [10, 13, 14] {
        assert_eq!(
            read_and_fill(&rig, &mut player, &cache, block * BLOCK + 3, 1),
            16
        );
    }
    assert_eq!(read(&rig, &mut player, 9 * BLOCK, 7 * BLOCK), 4 * 16);
}

#[test]
fn d8_an_unreadable_neighbour_fails_no_request() {
    let (rig, cache) = (disc(1, 4000), TestCache::new(16 * MIB));
    rig.damage(1001, 1, Damage::Unreadable);
    for cache in [None, Some(&cache), Some(&cache)] {
        let mut player = Player::plain(&rig, cache, Settings::default()).unwrap();
        for (start, len) in [(1000, 1), (1002, 1), (900, 101), (1002, 200)] {
            read(&rig, &mut player, start, len);
            cache.iter().for_each(|cache| cache.fill());
        }
        assert!(matches!(player.read(1001, 1), Err(Error::Drive(_))));
        assert!(matches!(player.read(990, 20), Err(Error::Drive(_))));
    }
    assert_eq!(read(&rig, &mut play(&rig, &cache), 1002, 200), 0);
}

#[test]
fn d9_a_read_is_retried_and_a_failed_one_is_never_cached() {
    let (rig, cache) = (disc(1, 4000), TestCache::new(16 * MIB));
    let mut player = play(&rig, &cache);
    for (failures, at) in [(1, 100), (2, 200), (5, 300), (6, 400)] {
        let mut left = failures;
        rig.set_quirk(move |cdb, data, result| match data {
            Data::In(buffer) if cdb[0] == READ && left > 0 => {
                left -= 1;
                buffer.fill(0xbd);
                Err(DriveError::Sense(Sense::new(3, 0x11, 0)))
            }
            _ => result,
        });
        assert_eq!(
            player.read(at, 2).ok(),
            (failures < 6).then(|| pattern(at, 2, 1))
        );
        cache.fill();
        read(&rig, &mut player, at - 20, 40);
    }
}

#[test]
fn a_filler_that_stands_still_delays_nobody_and_holds_bounded_memory() {
    let (rig, cache) = (disc(1, 48 * MIB), TestCache::new(128 * MIB));
    let mut player = play(&rig, &cache);
    let before = TestHost::allocated();
    read(&rig, &mut player, 0, 48 * MIB);
    assert_eq!(TestHost::allocated() - before, 32 << 20);
    assert_eq!(player.cache_status().dropped, 16 * 32);
}

#[test]
fn the_filler_waits_for_a_partition_that_does_not_sync() {
    use optiblk_core::{base::host::Lock, cache::Progress};
    let (rig, cache) = (disc(1, 80 * MIB), TestCache::new(128 * MIB));
    let mut player = play(&rig, &cache);
    for start in (0..80 * MIB).step_by(MIB as usize) {
        read(&rig, &mut player, start, MIB);
        while cache.step() == Progress::Made {}
    }
    assert_eq!(
        (cache.step(), cache.with(|cache| cache.unsynced() >> 20)),
        (Progress::Paused, 64)
    );
}

#[test]
fn warming_passes_over_what_cannot_be_read_and_what_is_cached() {
    let (rig, cache) = (disc(1, 4001), TestCache::new(16 * MIB));
    rig.damage(1001, 1, Damage::Unreadable);
    let mut player = play(&rig, &cache);
    read_and_fill(&rig, &mut player, &cache, 3000, 10);
    player.warm(Span::at(DiscSector(0), Sectors(9000))).unwrap();
    cache.fill();
    assert_eq!(player.cache_status().cached, (4002 - 16) * 2048);
    assert_eq!(
        read(&rig, &mut player, 0, 992) + read(&rig, &mut player, 1008, 2993),
        0
    );
}

#[test]
fn each_allocation_fails_in_turn() {
    let (rig, base) = (disc(1, 2000), TestCache::new(16 * MIB));
    read_and_fill(&rig, &mut play(&rig, &base), &base, 0, 500);
    base.finish();
    let mut served = 0;
    for failing in 0..90 {
        TestHost::fail_allocations(failing..failing + 1);
        let Ok(cache) = TestCache::open(base.platter.clone()) else {
            continue;
        };
        match Player::plain(&rig, Some(&cache), Settings::default()) {
            Err(error) => assert_eq!(error, Error::NoMemory),
            Ok(mut player) => {
                read_and_fill(&rig, &mut player, &cache, 300, 800);
                read(&rig, &mut player, 0, 1100);
                served += 1;
            }
        }
    }
    assert!((30..60).contains(&served), "{served}");
}

#[test]
fn a_disk_with_data_anywhere_that_is_sampled_is_not_blank() {
    let mut data = pattern(0, 4000, 0);
    assert_eq!(
        Player::plain(&Rig::disk(&data), None, Settings::default()).err(),
        Some(Error::Blank)
    );
    *data.last_mut().unwrap() = 1;
    let rig = Rig::disk(&data);
    read(
        &rig,
        &mut Player::plain(&rig, None, Settings::default()).unwrap(),
        3901,
        99,
    );
}

#[test]
fn the_drive_does_not_wait_long_for_a_partition_that_hangs() {
    let (rig, cache) = (disc(1, 4000), TestCache::new(16 * MIB));
    let mut player = play(&rig, &cache);
    read_and_fill(&rig, &mut player, &cache, 0, 32);
    cache.platter.latency.set(60_000_000);
    let before = TestHost::microseconds();
    assert_eq!(read(&rig, &mut player, 0, 64), 64);
    assert!(TestHost::microseconds() - before < 1_000_000);
}
