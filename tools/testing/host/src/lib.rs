// SPDX-License-Identifier: GPL-2.0

//! The core on simulated hardware. All chance comes from seeds, so every failure replays.

mod cache;
mod disk;
mod host;
mod model;
mod player;
mod rig;
mod store;
mod volume;

pub use cache::{Platter, TestCache};
pub use host::TestHost;
pub use model::{pattern, workload, Model, Op};
pub use player::{Player, TestDrive};
pub use rig::{Device, Kind, Rig};
pub use store::Memory;
pub use volume::{logical, MdtVolume, SlipVolume, Volume, Writable};

/// Sectors in a mebibyte.
pub const MIB: u32 = 512;

/// `OPTIBLK_SEED` moves the seeds of the crash tests, to try other workloads and defects.
pub fn first_seed() -> u64 {
    std::env::var("OPTIBLK_SEED").map_or(0, |seed| seed.parse().expect("OPTIBLK_SEED is a number"))
}

/// The lines of 16 bytes that are not all zeros, each with its offset.
pub fn dump(data: &[u8]) -> String {
    let lines = data
        .chunks(16)
        .enumerate()
        .filter(|(_, line)| line.iter().any(|&byte| byte != 0));
    let mut text = String::new();
    for (index, line) in lines {
        text += &format!("\n{:04x}", index * 16);
        for word in line.chunks(4) {
            text += &format!(" {:08x}", u32::from_be_bytes(word.try_into().unwrap()));
        }
    }
    text
}
