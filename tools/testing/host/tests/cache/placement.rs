// SPDX-License-Identifier: GPL-2.0

//! Where blocks go on the partition, and which make way.

use super::{disc, play, read, read_and_fill, BLOCK};
use optiblk_core::base::host::Lock;
use optiblk_testing::{Player, Rig, TestCache, MIB};

/// The pieces of the partition that a hit reads its data from.
fn pieces(rig: &Rig, player: &mut Player, cache: &TestCache, start: u32, len: u32) -> usize {
    cache.platter.reads.take();
    assert_eq!(read(rig, player, start, len), 0);
    let mut reads = cache.platter.reads.take();
    reads.retain(|(_, len)| len % 2048 == 0);
    reads
        .chunk_by(|(offset, len), (next, _)| offset + *len as u64 == *next)
        .count()
}

#[test]
fn the_patents_requests_are_each_read_in_one_piece() {
    // In sectors they all share three blocks; in blocks, they lie as in the patent.
    for unit in [1, BLOCK] {
        let (rig, cache) = (disc(1, 20_000), TestCache::new(16 * MIB));
        let mut player = play(&rig, &cache);
        let starts = [1000, 1020, 1010, 1005].map(|start| start * unit);
        for start in starts {
            read_and_fill(&rig, &mut player, &cache, start, 10 * unit);
        }
        let blocks = player.cache_status().cached / 32768;
        assert_eq!(
            blocks,
            if unit == 1 { 3 } else { 40 },
            "ten blocks are held twice"
        );
        drop(player);
        let cache = cache.rebooted();
        let mut player = play(&rig, &cache);
        for start in starts.repeat(2) {
            assert_eq!(pieces(&rig, &mut player, &cache, start, 10 * unit), 1);
            assert_eq!(cache.with(|cache| cache.backlog()), 0);
        }
    }
}

#[test]
fn neighbouring_requests_are_joined() {
    let (rig, cache) = (disc(1, 4000), TestCache::new(16 * MIB));
    let mut player = play(&rig, &cache);
    for start in (1003..1250).step_by(13) {
        read_and_fill(&rig, &mut player, &cache, start, 13);
    }
    assert_eq!(pieces(&rig, &mut player, &cache, 1003, 247), 1);
    assert_eq!(player.cache_status().cached, 17 * 32768);
}

#[test]
fn a_partial_hit_is_stored_whole() {
    let (rig, cache) = (disc(1, 4000), TestCache::new(16 * MIB));
    let mut player = play(&rig, &cache);
    for (start, len) in [(1100, 20), (3000, 1), (1000, 200)] {
        read_and_fill(&rig, &mut player, &cache, start, len);
    }
    assert_eq!(pieces(&rig, &mut player, &cache, 1000, 200), 1);
}

#[test]
fn the_oldest_goes_first_but_what_is_in_use_gets_a_second_chance() {
    let (rig, cache) = (disc(1, 32 * MIB), TestCache::new(8 * MIB + 160));
    let mut player = play(&rig, &cache);
    let mut fetched = |mib: u32, len: u32| {
        read_and_fill(&rig, &mut player, &cache, mib * MIB, len * MIB) / u64::from(MIB)
    };
    assert_eq!([fetched(0, 8), fetched(1, 1), fetched(8, 3)], [8, 0, 3]);
    assert_eq!([fetched(4, 7), fetched(1, 1)], [0, 0]);
    assert_eq!([fetched(0, 1), fetched(2, 2)], [1, 2]);
    // A block that has used its second chance goes in the next round.
    assert_eq!([fetched(12, 16), fetched(1, 1)], [16, 1]);
}

#[test]
fn reading_on_through_a_block_is_no_second_use() {
    let (rig, cache) = (disc(1, 16 * MIB), TestCache::new(8 * MIB + 160));
    let mut player = play(&rig, &cache);
    for start in (0..BLOCK).step_by(2) {
        read_and_fill(&rig, &mut player, &cache, start, 2);
    }
    read_and_fill(&rig, &mut player, &cache, MIB, 9 * MIB);
    assert_eq!(read(&rig, &mut player, 0, 2), 16);
}

#[test]
fn room_that_a_forgotten_disc_leaves_is_used_first() {
    let cache = TestCache::new(8 * MIB + 160);
    let [one, two, three] = [1, 2, 3].map(|number| disc(number, 4 * MIB));
    read_and_fill(&one, &mut play(&one, &cache), &cache, 0, 4 * MIB);
    let mut player = play(&two, &cache);
    read_and_fill(&two, &mut player, &cache, 0, 4 * MIB);
    let id = player.cache_status().disc;
    cache.with(|cache| cache.forget(id));
    read_and_fill(&three, &mut play(&three, &cache), &cache, 0, 4 * MIB);
    assert_eq!(read(&one, &mut play(&one, &cache), 0, 4 * MIB), 0);
}

#[test]
fn a_full_cache_stores_a_read_again_only_if_it_lies_in_three_pieces() {
    let (rig, cache) = (disc(1, 32 * MIB), TestCache::new(8 * MIB + 160));
    let mut player = play(&rig, &cache);
    read_and_fill(&rig, &mut player, &cache, 16 * MIB, 9 * MIB);
    for block in [2, 1, 0] {
        read_and_fill(&rig, &mut player, &cache, block * BLOCK, BLOCK);
    }
    for (blocks, before, after) in [(2, 2, 2), (3, 3, 1)] {
        assert_eq!(pieces(&rig, &mut player, &cache, 0, blocks * BLOCK), before);
        cache.fill();
        assert_eq!(pieces(&rig, &mut player, &cache, 0, blocks * BLOCK), after);
    }
}
