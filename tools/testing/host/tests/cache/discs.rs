// SPDX-License-Identifier: GPL-2.0

//! Telling foreign discs apart, and keeping many.

use super::{disc, play, read, read_and_fill};
use optiblk_core::{base::host::Lock, cache::Settings};
use optiblk_sim::Damage;
use optiblk_testing::{bytes, pattern, Player, Rig, TestCache, MIB};
use std::rc::Rc;

#[test]
fn a_disc_is_recognised_in_eight_seeks() {
    let cache = TestCache::new(16 * MIB);
    for sessions in [&[][..], &[40_000, 90_000]] {
        let rig = Rig::pressed(&vec![7; bytes(300_000)], sessions);
        read_and_fill(&rig, &mut play(&rig, &cache), &cache, 200_000, 16);
        rig.power_cycle();
        let before = rig.stats();
        let mut player = play(&rig, &cache);
        assert!(rig.stats().seeks - before.seeks <= 8, "{:?}", rig.stats());
        assert_eq!(
            player.status().0.last_session.0,
            sessions.last().copied().unwrap_or(0)
        );
        assert_eq!(read(&rig, &mut player, 200_000, 16), 0);
    }
}

#[test]
fn c3_discs_that_begin_alike_are_told_apart() {
    let cache = TestCache::new(64 * MIB);
    let alike = |sectors: u32, changed: std::ops::Range<u32>, sessions: &[u32]| {
        let mut data = [pattern(0, 16, 0), pattern(16, sectors - 16, 1)].concat();
        data[bytes(changed.start)..bytes(changed.end)].fill(9);
        Rig::pressed(&data, sessions)
    };
    let discs = [
        alike(3000, 0..0, &[]),
        alike(3001, 0..0, &[]),
        alike(3000, 0..0, &[1000]),
        alike(3000, 2999..3000, &[]),
        alike(3000, 17..18, &[]),
        alike(3000, 256..257, &[]),
        alike(3000, 1500..2200, &[]),
    ];
    for fetched in [3000, 0] {
        for rig in &discs {
            assert_eq!(
                read_and_fill(rig, &mut play(rig, &cache), &cache, 0, 3000).min(3000),
                fetched
            );
        }
    }
}

#[test]
fn a_spot_check_catches_a_disc_that_differs_between_the_samples() {
    let mut cache = TestCache::new(64 * MIB);
    let first = disc(1, 3000);
    let second = first.copy();
    second.poke(700, &pattern(700, 400, 2));
    let mut player = play(&first, &cache);
    read_and_fill(&first, &mut player, &cache, 0, 3000);
    assert_eq!(player.spot_check(), None, "all came from this very disc");
    drop(player);

    let mut player = play(&first, &cache);
    while let Some(agrees) = player.spot_check() {
        assert!(agrees);
    }
    assert_eq!(player.cache_status().spot_checks, 8);

    let mut other = play(&second, &cache);
    assert!(
        other.read(800, 2).unwrap() == pattern(800, 2, 1),
        "the samples cannot tell"
    );
    assert!((0..2).any(|_| other.spot_check() == Some(false)));
    assert_eq!(
        (other.cache_status().mismatches, other.cache_status().cached),
        (1, 0)
    );
    for _ in 0..2 {
        read_and_fill(&second, &mut other, &cache, 0, 3000);
        read_and_fill(&first, &mut player, &cache, 0, 3000);
    }
    assert_eq!(read(&second, &mut other, 0, 3000), 0);
    drop((player, other));

    // From now on neither is taken for the other, until the user says so.
    for rig in [&first, &second, &second] {
        cache = cache.rebooted();
        assert_eq!(
            read_and_fill(rig, &mut play(rig, &cache), &cache, 0, 3000),
            3000
        );
    }
    assert!(cache.with(|cache| cache.forget(None)));
    for fetched in [3000, 0] {
        assert_eq!(
            read_and_fill(&first, &mut play(&first, &cache), &cache, 0, 3000),
            fetched
        );
    }
}

#[test]
fn c2_a_rewritable_disc_starts_cold_unless_it_is_trusted() {
    let (rig, cache) = (Rig::disk(&pattern(0, 3008, 1)), TestCache::new(16 * MIB));
    let misses = |trust_rewritable| {
        let settings = Settings {
            trust_rewritable,
            ..Settings::default()
        };
        let mut player = Player::plain(&rig, Some(&cache), settings).unwrap();
        for _ in 0..2 {
            read_and_fill(&rig, &mut player, &cache, 700, 100);
        }
        player.cache_status().misses
    };
    assert_eq!(misses(false), 1);
    rig.poke(750, &pattern(750, 1, 2));
    assert_eq!([misses(false), misses(true), misses(false)], [1, 0, 1]);
    assert_eq!(cache.with(|cache| cache.discs().count()), 1);
}

#[test]
fn a_disc_that_cannot_be_identified_is_read_uncached() {
    let cache = TestCache::new(16 * MIB);
    for (sector, identified) in [
        (16, false),
        (1200, false),
        (2997, false),
        (2998, true),
        (700, true),
    ] {
        let rig = disc(sector, 3000);
        rig.damage(sector, 1, Damage::Unreadable);
        let mut player = play(&rig, &cache);
        read_and_fill(&rig, &mut player, &cache, 100, 4);
        assert_eq!(
            read(&rig, &mut player, 100, 4) == 0,
            identified,
            "sector {sector}"
        );
        assert_eq!(
            player.cache_status().to_string().contains("=unidentified"),
            !identified
        );
    }
}

/// A copy of `rig` in which these sectors have rotted, opened with `trust_damaged`.
fn rotted(rig: &Rig, cache: &Rc<TestCache>, runs: &[(u32, u32)]) -> Player {
    let (copy, settings) = (
        rig.copy(),
        Settings {
            trust_damaged: true,
            ..Settings::default()
        },
    );

    for &(start, count) in runs {
        copy.damage(start, count, Damage::Unreadable);
    }
    Player::plain(&copy, Some(cache), settings).unwrap()
}

#[test]
fn a_wholly_cached_disc_with_rotted_samples_is_served_only_on_request() {
    let mut cache = TestCache::new(64 * MIB);
    let discs = [disc(1, 3001), disc(2, 3001)];

    for rig in &discs {
        read_and_fill(rig, &mut play(rig, &cache), &cache, 0, 3001);
    }
    cache = cache.rebooted();
    for (rig, seed) in discs.iter().zip(1..) {
        let mut player = rotted(rig, &cache, &[(16, 2), (700, 9), (1201, 1), (2990, 11)]);

        for at in [16, 700, 1200, 2991] {
            assert!(player.read(at, 10).unwrap() == pattern(at, 10, seed));
        }
        assert!(player.cache_status().to_string().contains("match one disc"));
    }
    discs[0].damage(16, 2, Damage::Unreadable);
    let mut player = play(&discs[0], &cache);

    assert!(player.read(16, 2).is_err());
    assert!(player.cache_status().to_string().contains("trust-damaged"));
}

#[test]
fn a_rotted_disc_is_read_uncached_unless_enough_of_it_matches_exactly_one_cached_disc() {
    let (cache, first) = (TestCache::new(64 * MIB), disc(1, 3000));
    let is_matched = |rig, runs: &[_]| rotted(rig, &cache, runs).cache_status().disc.is_some();
    let (twin, stranger) = (first.copy(), disc(2, 3000));

    read_and_fill(&first, &mut play(&first, &cache), &cache, 0, 600);
    assert!(
        !is_matched(&first, &[(1200, 2)]),
        "the rotted sectors are not cached"
    );
    read_and_fill(&first, &mut play(&first, &cache), &cache, 0, 3000);
    assert!(is_matched(&first, &[(1200, 2)]));
    assert!(!is_matched(&stranger, &[(1200, 2)]));
    assert!(
        !is_matched(&first, &[(256, 2744)]),
        "most sample sectors have rotted"
    );

    twin.poke(1200, &pattern(1200, 2, 9));
    read_and_fill(&twin, &mut play(&twin, &cache), &cache, 0, 3000);
    assert!(
        !is_matched(&first, &[(1200, 2)]),
        "the twins differ only in the rotted sectors"
    );
    assert!(is_matched(&first, &[(1202, 2)]));
}

#[test]
fn a_rotted_disc_that_fails_a_spot_check_leaves_the_cached_disc_whole() {
    let (cache, first) = (TestCache::new(64 * MIB), disc(1, 3000));
    let other = first.copy();

    other.poke(700, &pattern(700, 400, 2));
    read_and_fill(&first, &mut play(&first, &cache), &cache, 0, 3000);
    let mut player = rotted(&other, &cache, &[(16, 2)]);

    player.read(800, 2).unwrap();
    assert!((0..2).any(|_| player.spot_check() == Some(false)));
    assert!(player.read(800, 2).unwrap() == pattern(800, 2, 2));
    assert_eq!(read(&first, &mut play(&first, &cache), 0, 3000), 0);
}

#[test]
fn the_least_recently_used_of_500_discs_makes_way() {
    let mut cache = TestCache::new(32 * MIB);
    let fetched = |number, cache: &_| {
        let rig = disc(number, 16);
        read_and_fill(&rig, &mut play(&rig, cache), cache, 0, 16)
    };
    assert!((1..=500).all(|number| fetched(number, &cache) == 16));
    assert_eq!(fetched(1, &cache), 0);
    cache = cache.rebooted();
    assert_eq!(fetched(501, &cache), 16);
    assert!((3..=501)
        .chain([1])
        .all(|number| fetched(number, &cache) == 0));
    assert_eq!(fetched(2, &cache), 16);
}

#[test]
fn a_disc_is_forgotten_for_good_even_while_it_is_in_use() {
    let cache = TestCache::new(16 * MIB);
    let [one, two] = [1, 2].map(|number| disc(number, 1024));
    read_and_fill(&two, &mut play(&two, &cache), &cache, 0, 1024);
    let mut player = play(&one, &cache);
    read_and_fill(&one, &mut player, &cache, 0, 512);
    read(&one, &mut player, 512, 512);
    let id = player.cache_status().disc;
    assert!(cache.with(|cache| cache.forget(id)));
    assert_eq!(read(&one, &mut player, 1000, 8), 16);
    let cache = cache.rebooted();
    assert_eq!(read(&one, &mut play(&one, &cache), 0, 1024), 1024 - 16);
    assert_eq!(read(&two, &mut play(&two, &cache), 0, 1024), 0);
}
