// SPDX-License-Identifier: GPL-2.0

//! The cache, under the `plain` and `log` layouts.

mod bytes;
mod discs;
mod fetching;
mod history;
mod lock_holds;
mod placement;
mod reading;
mod recovery;
mod rules;
mod swaps;

use optiblk_core::cache::{Settings, When};
use optiblk_testing::{pattern, Player, Rig, TestCache};
use std::rc::Rc;

/// Sectors in a block of the cache.
const BLOCK: u32 = 16;

/// A pressed disc whose every sector tells its address and the disc's `number`.
fn disc(number: u32, sectors: u32) -> Rig {
    Rig::pressed(&pattern(0, sectors, number), &[])
}

/// Attaches a foreign disc, and has every read cached.
fn play(rig: &Rig, cache: &Rc<TestCache>) -> Player {
    let settings = Settings {
        when: When::Never,
        ..Settings::default()
    };
    Player::plain(rig, Some(cache), settings).unwrap()
}

/// Reads sectors, checks them, and returns how many sectors the drive had to deliver.
fn read(rig: &Rig, player: &mut Player, start: u32, len: u32) -> u64 {
    let before = rig.stats().sectors_read;
    assert!(
        player.read(start, len).unwrap() == rig.peek(start, len),
        "{len} sectors from {start} are wrong"
    );
    rig.stats().sectors_read - before
}

/// Reads and checks sectors with the filler keeping pace, and returns how many the drive had to deliver.
fn read_and_fill(rig: &Rig, player: &mut Player, cache: &TestCache, start: u32, len: u32) -> u64 {
    let requests = (start..start + len).step_by(256);
    let fetched = requests.map(|at| {
        let fetched = read(rig, player, at, 256.min(start + len - at));
        cache.fill();
        fetched
    });
    fetched.sum()
}
