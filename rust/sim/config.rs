// SPDX-License-Identifier: GPL-2.0

//! What differs from one drive to the next.

use crate::{media::MAX_BLOCK_SECTORS, units, Quirks, Timing};

/// The build of a drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// The size of the write buffer. The drive uses whole blocks of it, and at least one.
    pub write_buffer_sectors: u32,
    /// How many of the sectors last written and read are served without the disc.
    pub read_cache_sectors: u32,
    /// How it differs from the plainest drive.
    pub quirks: Quirks,
    /// How many commands that need the disc get 2/04/01 after a load.
    pub spin_up_commands: u32,
    /// Replaces the medium's gap between sessions, in sectors, rounded up to whole blocks.
    ///
    /// The real gap on DVD+R is 4 MiB, which a tiny disc cannot spare.
    pub session_gap: Option<u32>,
    /// Decides, with the disc's seed and the number of commands so far, what a power cut leaves.
    pub seed: u64,
    /// The timing model's figures.
    pub timing: Timing,
}

impl Config {
    /// The memory that [`Drive::new`](crate::Drive::new) needs.
    ///
    /// The read cache takes none: it remembers addresses, and their data is in the store.
    pub fn memory_bytes(&self) -> usize {
        units::bytes(self.write_buffer_sectors.max(MAX_BLOCK_SECTORS))
    }
}

impl Default for Config {
    fn default() -> Config {
        Config {
            write_buffer_sectors: 512,
            read_cache_sectors: 512,
            quirks: Quirks::default(),
            spin_up_commands: 0,
            session_gap: None,
            seed: 0,
            timing: Timing::default(),
        }
    }
}
