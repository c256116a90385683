// SPDX-License-Identifier: GPL-2.0

//! Power cuts, damage and failures of the partition.

use super::{disc, play, read, read_and_fill};
use optiblk_core::{
    base::host::Lock,
    cache::{self, Cache, CacheError, Partition},
};
use optiblk_testing::{Platter, Rig, TestCache, TestHost, MIB};

/// Reads at random from two discs, forgets one now and then, and syncs seldom.
fn churn(discs: &[Rig; 2], cache: &std::rc::Rc<TestCache>, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut players = discs.each_ref().map(|rig| play(rig, cache));
    for _ in 0..70 {
        let index = random.usize(..2);
        read_and_fill(
            &discs[index],
            &mut players[index],
            cache,
            random.u32(..2800),
            random.u32(1..200),
        );
        match random.u32(..40) {
            0 => {
                let id = players[index].cache_status().disc;
                cache.with(|cache| cache.forget(id));
            }
            1..=4 => cache::sync(&**cache),
            _ => {}
        }
    }
}

/// `OPTIBLK_SEED` moves the seeds.
#[test]
fn a_power_cut_at_every_write_never_brings_a_wrong_byte() {
    let first = std::env::var("OPTIBLK_SEED").map_or(0, |seed| seed.parse().unwrap());
    let discs = [1, 2].map(|number| disc(number, 3001));
    let (mut cuts, mut hits, mut torn) = (0, 0, 0);
    for seed in first..first + 3 {
        let base = TestCache::new(5 * MIB);
        churn(&discs, &base, seed + 100);
        base.finish();
        for commands in 0.. {
            let cache = TestCache::open(base.platter.clone()).unwrap();
            cache.platter.cut_power(commands);
            churn(&discs, &cache, seed);
            let after = TestCache::open(cache.platter.power_cycled()).unwrap();
            for rig in &discs {
                let mut player = play(rig, &after);
                hits += 3001 - read(rig, &mut player, 0, 3001).min(3001);
                torn += player.cache_status().damaged;
            }
            cuts += 1;
            if cache.with(|cache| cache.failure()).is_none() {
                break;
            }
        }
    }
    println!("{cuts} cuts, {hits} sectors of hits, {torn} torn blocks");
    assert!(
        cuts > 300 && hits > 500 * cuts && torn > cuts,
        "{cuts} {hits} {torn}"
    );
}

#[test]
fn a_power_cut_loses_only_what_came_after_the_last_sync() {
    let (old, new) = (disc(1, 3000), disc(2, 3000));
    for commands in 0..40 {
        let cache = TestCache::new(32 * MIB);
        let mut player = play(&old, &cache);
        for start in [0, 500] {
            read_and_fill(&old, &mut player, &cache, start, 500);
            cache::sync(&*cache);
        }
        cache.platter.cut_power(commands);
        read_and_fill(&old, &mut player, &cache, 1000, 1000);
        read_and_fill(&new, &mut play(&new, &cache), &cache, 0, 2000);
        let cache = TestCache::open(cache.platter.power_cycled()).unwrap();
        assert_eq!(
            read(&old, &mut play(&old, &cache), 0, 1000),
            0,
            "cut after {commands}"
        );
    }
}

#[test]
fn c1_garbage_anywhere_is_only_a_miss() {
    let (rig, base) = (disc(1, 2000), TestCache::new(5 * MIB));
    read_and_fill(&rig, &mut play(&rig, &base), &base, 0, 2000);
    base.finish();
    let mut random = fastrand::Rng::with_seed(1);
    for offset in (0..400).map(|page| page * 4096) {
        let platter = base.platter.clone();
        let mut garbage = [0; 4096];
        random.fill(&mut garbage);
        platter.write(offset, &garbage).unwrap();
        let Ok(cache) =
            TestCache::open(platter).inspect_err(|&error| assert_eq!(error, CacheError::Foreign))
        else {
            assert!(offset < 8192);
            continue;
        };
        let mut player = play(&rig, &cache);
        read_and_fill(&rig, &mut player, &cache, 0, 2000);
        assert_eq!(read(&rig, &mut player, 0, 2000), 0, "it has healed");
    }
}

#[test]
fn c1_a_partition_that_fails_or_shrinks_is_left_behind() {
    let breakages: [fn(&Platter); 2] = [
        |platter| platter.cut_power(0),
        |platter| platter.resize(MIB),
    ];
    for (rig, breakage) in breakages.map(|breakage| (disc(1, 4000), breakage)) {
        let cache = TestCache::new(16 * MIB);
        let mut player = play(&rig, &cache);
        read_and_fill(&rig, &mut player, &cache, 0, 2000);
        breakage(&cache.platter);
        read_and_fill(&rig, &mut player, &cache, 0, 4000);
        assert!(player
            .cache_status()
            .to_string()
            .starts_with("cache_state=failed"));
        assert_eq!(read(&rig, &mut player, 0, 4000), 4000);
        cache.finish();
    }
}

#[test]
fn caches_that_cannot_be_used_say_why() {
    let platter = Platter::new(16 * MIB);
    let open = |memory| Cache::<TestHost>::open(&platter, memory).err();
    assert_eq!(
        open(1000),
        Some(CacheError::TooLarge {
            wanted: 504 * 14,
            limit: 1000
        })
    );
    assert_eq!(
        cache::init::<TestHost>(&platter, 4 << 20).err(),
        Some(CacheError::TooSmall { wanted: 4320 << 10 })
    );
    platter.resize(15 * MIB);
    assert_eq!(
        open(u64::MAX),
        Some(CacheError::Shrunk {
            wanted: 16 << 20,
            found: 15 << 20
        })
    );
}

#[test]
fn a_new_cache_serves_nothing_of_the_old_one() {
    let (rig, cache) = (disc(1, 4000), TestCache::new(16 * MIB));
    read_and_fill(&rig, &mut play(&rig, &cache), &cache, 0, 4000);
    cache.finish();
    // Even if the records of the old one outlast the wiping.
    let mut records = vec![0; 1 << 20];
    cache.platter.read(8192, &mut records).unwrap();
    cache::init::<TestHost>(&cache.platter, u64::MAX).unwrap();
    cache.platter.write(8192, &records).unwrap();
    let cache = TestCache::open(cache.platter.clone()).unwrap();
    assert_eq!(read(&rig, &mut play(&rig, &cache), 0, 4000), 4000);
}
