// SPDX-License-Identifier: GPL-2.0

//! What a large cache costs in memory, and in reading when it is opened.

use crate::row;
use optiblk_core::{
    base::host::Lock,
    cache::{Cache, Settings},
};
use optiblk_testing::{physical, Player, Rig, TestCache, TestHost, MIB};
use std::cell::LazyCell;

const GIB: u32 = 1024 * MIB;

/// Fills a cache of 64 GiB from DVDs, and opens it again. Returns the bytes of memory for each
/// block that it holds, and the percentage of the partition that was read.
fn open_full() -> (f64, f64) {
    let cache = TestCache::new(64 * GIB);
    for number in 0.. {
        let rig = Rig::filler(4 * GIB + number);
        let mut player = Player::plain(&rig, Some(&cache), Settings::default()).unwrap();
        for start in (0..4 * GIB).step_by(MIB as usize) {
            player.warm(physical(start, MIB)).unwrap();
            cache.fill();
        }
        if cache.with(|cache| cache.is_full()) {
            break;
        }
    }
    cache.finish();

    let platter = &cache.platter;
    platter.reads.take();
    let before = TestHost::allocated();
    let opened = Cache::<TestHost>::open(platter, u64::MAX).unwrap();
    let memory = (TestHost::allocated() - before) as f64;
    let held: u64 = opened.discs().map(|(_, bytes)| bytes).sum();
    let read: usize = platter.reads.take().iter().map(|(_, len)| len).sum();
    (
        memory / (held / 32768) as f64,
        read as f64 * 100.0 / (64u64 << 30) as f64,
    )
}

pub(crate) fn opening() {
    let figures = LazyCell::new(open_full);
    row(
        "Memory to open a full 64 GiB cache, for each cached 32 KiB",
        "bytes",
        16.0,
        || figures.0,
    );
    row(
        "Share of a full 64 GiB cache that is read to open it",
        "%",
        0.5,
        || figures.1,
    );
}
