// SPDX-License-Identifier: GPL-2.0

//! What is not worth caching.

use super::{disc, play, read, read_and_fill};
use optiblk_core::{
    base::host::Lock,
    cache::{Settings, When},
};
use optiblk_testing::{Platter, Player, Rig, TestCache, MIB};

const ALWAYS: Settings = Settings {
    when: When::Always,
    rate_kib: 0,
    distance_kib: 0,
    margin: 25,
    fetch_kib: 0,
    trust_rewritable: false,
    trust_damaged: false,
};

/// Reads 64 KiB at each of `starts`, and returns what each rule has kept out.
fn bypasses(settings: Settings, latency: u64, starts: impl IntoIterator<Item = u32>) -> [u64; 3] {
    let (rig, platter) = (disc(1, 100 * MIB), Platter::new(64 * MIB));
    platter.latency.set(latency);
    let cache = TestCache::open(platter).unwrap();
    let mut player = Player::plain(&rig, Some(&cache), settings).unwrap();
    // These reads let the cache measure the drive's speeds.
    for start in [90, 10, 80].map(|mib| mib * MIB) {
        read_and_fill(&rig, &mut player, &cache, start, 32);
        read_and_fill(&rig, &mut player, &cache, start + 32, 32);
    }
    let before = player.cache_status().bypasses;
    for start in starts {
        read_and_fill(&rig, &mut player, &cache, start, 32);
    }
    let after = player.cache_status().bypasses;
    [0, 1, 2].map(|rule| after[rule] - before[rule])
}

fn strided(stride: u32) -> impl Iterator<Item = u32> {
    (0..100).map(move |index| 20 * MIB + index * stride)
}

fn scattered() -> impl Iterator<Item = u32> {
    (0..40).map(|index| (20 + index % 2 * 40) * MIB + index * 64)
}

#[test]
fn a_stream_is_left_out_once_it_has_paid_for_its_seek() {
    let [stream, nearby, quick] = bypasses(ALWAYS, 8000, strided(32));
    assert!(
        (85..99).contains(&stream) && nearby + quick == 0,
        "{stream} {nearby} {quick}"
    );
    assert_eq!(
        bypasses(
            Settings {
                rate_kib: 50_000,
                ..ALWAYS
            },
            8000,
            strided(32)
        ),
        [0; 3]
    );
    assert_eq!(
        bypasses(
            Settings {
                rate_kib: 10,
                ..ALWAYS
            },
            8000,
            strided(32)
        ),
        [99, 0, 0]
    );
}

#[test]
fn nearby_reads_are_left_out_if_they_come_fast_enough() {
    let [stream, nearby, quick] = bypasses(ALWAYS, 0, strided(48));
    assert!(
        (70..99).contains(&nearby) && stream + quick == 0,
        "{stream} {nearby} {quick}"
    );
    assert_eq!(bypasses(ALWAYS, 0, strided(128)), [0; 3], "too slow");
    assert_eq!(
        bypasses(
            Settings {
                distance_kib: 16,
                ..ALWAYS
            },
            0,
            strided(48)
        ),
        [0; 3],
        "too far"
    );
}

#[test]
fn a_read_is_left_out_if_the_partition_is_no_quicker() {
    assert_eq!(bypasses(ALWAYS, 8000, scattered()), [0; 3]);
    assert_eq!(bypasses(ALWAYS, 120_000, scattered()), [0, 0, 40]);
    assert_eq!(
        bypasses(
            Settings {
                margin: 2000,
                ..ALWAYS
            },
            8000,
            scattered()
        ),
        [0, 0, 40]
    );
}

#[test]
fn the_rules_wait_for_a_full_partition_by_default() {
    for when in [When::Full, When::Never] {
        assert_eq!(
            bypasses(
                Settings { when, ..ALWAYS },
                120_000,
                strided(32).chain(scattered())
            ),
            [0; 3]
        );
    }
}

/// The working set survives whether or not the filler keeps pace, and however full the cache was.
#[test]
fn one_pass_over_a_disc_leaves_the_working_set_alone() {
    for (request, filled, paced) in [
        (256, 0, true),
        (256, 0, false),
        (256, 12, true),
        (2, 12, true),
    ] {
        let (rig, cache) = (disc(1, 100 * MIB), TestCache::new(12 * MIB));
        let other: Rig = disc(2, 12 * MIB);
        read_and_fill(&other, &mut play(&other, &cache), &cache, 0, filled * MIB);
        let mut player = Player::plain(&rig, Some(&cache), Settings::default()).unwrap();
        let working_set = || (0..96).map(|index| index * 37 % 96 * MIB + 160);
        for start in working_set() {
            read_and_fill(&rig, &mut player, &cache, start, 32);
        }

        for start in (0..100 * MIB).step_by(request as usize) {
            read(&rig, &mut player, start, request);
            if paced {
                cache.fill();
            }
        }
        cache.fill();
        assert!(cache.with(|cache| cache.is_full()));
        let fetched: u64 = working_set()
            .map(|start| read(&rig, &mut player, start, 32))
            .sum();
        assert_eq!(fetched, 0, "{request} {filled} {paced}");
    }
}
