// SPDX-License-Identifier: GPL-2.0

//! The core on simulated hardware. All chance comes from seeds, so every failure replays.

mod disk;
mod host;
mod model;
mod rig;
mod store;
mod volume;

pub use host::TestHost;
pub use model::{pattern, workload, Model, Op};
pub use rig::{Device, Kind, Rig};
pub use volume::{logical, Volume};

/// Sectors in a mebibyte.
pub const MIB: u32 = 512;
