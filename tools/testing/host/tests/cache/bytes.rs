// SPDX-License-Identifier: GPL-2.0

//! The cache's format, byte by byte. A change that fails here makes existing caches unreadable.

use super::{disc, play, read, read_and_fill};
use optiblk_core::{
    base::host::Host,
    cache::{CacheError, Partition},
};
use optiblk_testing::{dump, Platter, TestCache, TestHost, MIB};
use std::rc::Rc;

const TABLE: u64 = 64 << 10;
const DIRECTORY: u64 = 192 << 10;

fn peek(platter: &Platter, offset: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    platter.read(offset, &mut data).unwrap();
    data
}

/// Changes a record, and gives it a good checksum again.
fn rewrite_record(platter: &Platter, offset: u64, len: usize, change: impl FnOnce(&mut [u8])) {
    let key = u64::from_le_bytes(peek(platter, 24, 8).try_into().unwrap());
    let mut record = peek(platter, offset, len);
    change(&mut record);
    let (body, checksum) = record.split_last_chunk_mut().unwrap();
    *checksum = TestHost::xxh64(body, if offset == 0 { 0 } else { key }).to_le_bytes();
    platter.write(offset, &record).unwrap();
}

/// The last two blocks of a disc that ends in the middle of a pair.
fn small() -> Rc<TestCache> {
    TestHost::reset();
    let (rig, cache) = (disc(1, 1011), TestCache::new(16 * MIB));
    let mut player = play(&rig, &cache);
    read_and_fill(&rig, &mut player, &cache, 1000, 11);
    cache
}

#[test]
fn the_header_has_these_bytes() {
    assert_eq!(
        dump(&peek(&small().platter, 0, 8192)),
        "
0000 00000000 10000000 60000000 f4010000
0010 f8010000 00000000 21222324 25262728
0020 00002a36 fe9c9717 00000000 00000000
1fd0 00000000 00000000 4f505449 424c4b43
1fe0 01000400 00000000 08070605 04034201
1ff0 98171615 14131211 57bf3f16 8b0ebd82"
    );
}

#[test]
fn the_disc_table_has_these_bytes() {
    assert_eq!(
        dump(&peek(&small().platter, 2 * TABLE, 65536)),
        "
0000 01000000 00000000 00000000 00000000
0020 41424344 00000000 31323334 35363738
0030 720c634c cf520aee 09c704f7 69ab55da
0040 f3030000 00000000 00000000 00000000
0050 00cac471 fe9c9717 00000000 00000000
ffd0 00000000 00000000 4f505449 424c4b54
ffe0 01002000 40000000 08070605 04034201
fff0 98171615 14131211 4f550518 e75286fd"
    );
}

#[test]
fn a_directory_record_and_its_data_have_these_bytes() {
    let cache = small();
    assert_eq!(
        dump(&peek(&cache.platter, DIRECTORY + 4096, 4096)),
        "
0000 02000000 00000000 01000000 00000000
0010 02000000 00000000 00000000 00000000
0020 41424344 e0030000 7ef3ec81 c9e382d9
0030 b8147e23 f0316968 d6374fa0 a2b4538b
0040 478562c3 3bee81af 41424344 f0030000
0050 515ef83e c6c2e2c6 00000000 00000000
0fd0 00000000 00000000 4f505449 424c4b44
0fe0 01000200 62000000 08070605 04034201
0ff0 98171615 14131211 928a1933 0c4d95d4"
    );
    assert!(peek(&cache.platter, 256 << 10, 19 * 2048) == optiblk_testing::pattern(992, 19, 1));
}

#[test]
fn newer_formats_are_refused_by_name() {
    for (offset, error) in [
        (8160, CacheError::NewerVersion(2)),
        (0, CacheError::NewerFeature),
        (4, CacheError::NewerFeature),
    ] {
        let platter = Platter::new(16 * MIB);
        rewrite_record(&platter, 0, 8192, |record| record[offset] = 2);
        assert_eq!(TestCache::open(platter).err(), Some(error));
    }
}

#[test]
fn the_highest_marker_gives_the_write_position() {
    // Five groups of 96 blocks, each written once.
    let (rig, cache) = (disc(1, 32 * MIB), TestCache::new(15 * MIB + 128));
    read_and_fill(&rig, &mut play(&rig, &cache), &cache, 0, 15 * MIB);
    for (group, marker) in (0..).zip([112u64, 113, 114, 2, 3]) {
        rewrite_record(
            &cache.platter,
            DIRECTORY + group * 8192 + 4096,
            4096,
            |record| record[8..16].copy_from_slice(&marker.to_le_bytes()),
        );
    }
    let cache = cache.rebooted();
    let mut player = play(&rig, &cache);
    read_and_fill(&rig, &mut player, &cache, 20 * MIB, MIB);
    assert_eq!(
        read(&rig, &mut player, 0, 9 * MIB) + read(&rig, &mut player, 10 * MIB, 5 * MIB),
        0
    );
    assert_eq!(read(&rig, &mut player, 9 * MIB, MIB), u64::from(MIB));
    assert_eq!(peek(&cache.platter, DIRECTORY + 3 * 8192 + 8, 1), [115]);
}

/// Records with a good checksum and a wrong field are refused or harmless, and never a panic.
#[test]
fn a_good_checksum_excuses_no_range_check() {
    let (rig, base) = (disc(1, 1011), small());
    for (at, len, offsets) in [
        (0, 8192, 0..40),
        (2 * TABLE, 65536, 0..96),
        (DIRECTORY + 4096, 4096, 0..112),
    ] {
        for (offset, value) in
            offsets.flat_map(|offset| [0, 1, 0x7f, 0xff].map(|value| (offset, value)))
        {
            let platter = base.platter.clone();
            rewrite_record(&platter, at, len, |record| record[offset] = value);
            if let Ok(cache) = TestCache::open(platter) {
                let mut player = play(&rig, &cache);
                read_and_fill(&rig, &mut player, &cache, 900, 111);
                read(&rig, &mut player, 800, 211);
            }
        }
    }
}
