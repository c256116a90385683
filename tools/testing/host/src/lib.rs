// SPDX-License-Identifier: GPL-2.0

//! The core on simulated hardware. All chance comes from seeds, so every failure replays.

mod busy_copy;
mod cache;
mod disk;
mod drive;
mod host;
mod layouts;
mod lock;
mod model;
mod player;
mod replay;
mod request;
mod rig;
mod store;
mod units;

pub use busy_copy::BusyCopy;
pub use cache::{Platter, TestCache};
pub use drive::TestDrive;
pub use host::TestHost;
pub use layouts::{Layout, Log, Mdt, MdtVolume, Plain, Slip, SlipVolume, Volume, Writable};
pub use model::{pattern, workload, Model, Op};
pub use player::{Player, TestEngine, NO_IDLE_FLUSH};
pub use replay::Replay;
pub use request::{TestRequest, Ticket};
pub use rig::{Kind, Rig};
pub use store::Memory;
pub use units::{bytes, logical, physical, sectors_in, size, MIB};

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
