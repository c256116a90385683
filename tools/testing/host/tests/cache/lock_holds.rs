// SPDX-License-Identifier: GPL-2.0

//! Work on the whole index is done in steps, between which requests can take the cache's lock.

use super::{disc, play, read, read_and_fill, BLOCK};
use optiblk_core::{
    base::host::Lock,
    cache::{self, Progress, Settings, When},
};
use optiblk_testing::{Player, TestCache, MIB};

/// The sectors in the slots that one step of a scan looks at.
const STEP: u32 = 1024 * BLOCK;

/// How often `work` takes the cache's lock.
fn lock_holds(cache: &TestCache, work: impl FnOnce()) -> u32 {
    cache.lock_holds.take();
    work();
    cache.lock_holds.take()
}

#[test]
fn a_forgotten_disc_is_not_served_while_its_slots_are_freed_in_steps() {
    let (rig, cache) = (disc(1, 3 * STEP), TestCache::new(4 * STEP));
    let mut player = play(&rig, &cache);
    read_and_fill(&rig, &mut player, &cache, 0, 3 * STEP);

    assert!(cache.with(|cache| cache.forget(None)));
    assert_eq!(player.cache_status().cached, 0);
    assert_eq!(read(&rig, &mut player, 2 * STEP, BLOCK), 16);

    // One step writes the table and three free the slots. Meanwhile the new block waits, and is served.
    for _ in 0..4 {
        assert_eq!(cache.step(), Progress::Made);
        assert_eq!(cache.with(|cache| cache.backlog()), 1);
        assert_eq!(read(&rig, &mut player, 2 * STEP, BLOCK), 0);
    }
    cache.fill();
    assert_eq!(player.cache_status().cached, 32768);
    assert_eq!(read(&rig, &mut player, 2 * STEP, 2 * BLOCK), 16);
    assert_eq!(player.cache_status().damaged, 0);
}

#[test]
fn a_disc_gets_no_block_of_the_forgotten_disc_whose_row_it_takes() {
    for steps in 0..5 {
        let cache = TestCache::new(2 * STEP);
        let [old, new] = [1, 2].map(|number| disc(number, STEP + 4 * MIB));
        read_and_fill(&old, &mut play(&old, &cache), &cache, 0, STEP + 4 * MIB);
        cache.with(|cache| cache.forget(None));
        for _ in 0..steps {
            cache.step();
        }

        let mut player = play(&new, &cache);
        for fetched in [u64::from(MIB), 0] {
            assert_eq!(read_and_fill(&new, &mut player, &cache, STEP, MIB), fetched);
        }
        let status = player.cache_status();
        assert_eq!(
            (status.cached, status.damaged),
            (1 << 20, 0),
            "after {steps} steps"
        );
    }
}

#[test]
fn a_disc_that_is_forgotten_during_a_purge_has_its_slots_freed_too() {
    let cache = TestCache::new(3 * STEP);
    let [first, second] = [1, 2].map(|number| disc(number, STEP));
    let mut players = [&first, &second].map(|rig| play(rig, &cache));
    read_and_fill(&first, &mut players[0], &cache, 0, STEP);
    read_and_fill(&second, &mut players[1], &cache, 0, STEP);

    // The purge of the second disc has passed the slots of the first when the first is forgotten.
    for player in players.iter_mut().rev() {
        let id = player.cache_status().disc;
        cache.with(|cache| cache.forget(id));
        cache.step();
        cache.step();
    }
    for fetched in [STEP.into(), 0] {
        // The drive may also deliver a pair by which the disc is identified again.
        let delivered = read_and_fill(&first, &mut players[0], &cache, 0, STEP);
        assert_eq!(delivered.min(STEP.into()), fetched);
    }
    assert_eq!(
        players
            .each_mut()
            .map(|player| player.cache_status().cached),
        [32 << 20, 0]
    );
}

#[test]
fn the_search_for_a_slot_releases_the_lock_when_every_block_has_a_second_chance() {
    let (rig, cache) = (disc(1, 4 * STEP), TestCache::new(3 * STEP + MIB));
    let settings = Settings {
        when: When::Never,
        fetch_kib: 32,
        ..Settings::default()
    };
    let mut player = Player::plain(&rig, Some(&cache), settings).unwrap();
    let capacity = u32::try_from(cache.with(|cache| cache.header().capacity()) / 2048).unwrap();
    read_and_fill(&rig, &mut player, &cache, 0, capacity);
    assert_eq!(read_and_fill(&rig, &mut player, &cache, 0, capacity), 0);

    let [long, short] = [0, 1].map(|block| {
        let start = 3 * STEP + 8 * MIB + block * MIB;
        read(&rig, &mut player, start, BLOCK);
        cache::sync(&*cache);
        let holds = lock_holds(&cache, || cache.fill());
        assert_eq!(read(&rig, &mut player, start, BLOCK), 0);
        holds
    });
    // The first block takes a round for free slots, and a round that uses up the second chances.
    assert!(long >= short + 2 * 3, "{long} {short}");
}

#[test]
fn a_spot_check_finds_a_small_disc_in_a_large_cache_in_steps() {
    let [near, far] = [0, 3 * STEP].map(|before| {
        let (other, rig) = (disc(1, 3 * STEP), disc(2, 3000));
        let cache = TestCache::new(4 * STEP);
        read_and_fill(&other, &mut play(&other, &cache), &cache, 0, before);
        read_and_fill(&rig, &mut play(&rig, &cache), &cache, 0, 3000);

        let mut player = play(&rig, &cache);
        let holds = lock_holds(&cache, || {
            while let Some(agrees) = player.spot_check() {
                assert!(agrees);
            }
        });
        assert_eq!(player.cache_status().spot_checks, 8);
        holds
    });
    assert!(far >= near + 8 * 3, "{near} {far}");
}
