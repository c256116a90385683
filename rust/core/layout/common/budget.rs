// SPDX-License-Identifier: GPL-2.0

//! What an attach may spend on a disc's records.
//!
//! An entry of a few bytes can name the whole volume, or the front of a long sorted list. So tables
//! count the steps that they take beyond the usual, in units of about a nanosecond.

use super::Options;
use crate::{
    base::host::Host,
    error::{check_interrupt, Error, Result},
};

/// The steps for passing over one extent of a map.
pub(crate) const EXTENT_STEPS: u64 = 32;

/// The steps for reading a sector yet again.
pub(crate) const SECTOR_STEPS: u64 = 1 << 16;

#[derive(Clone, Copy)]
pub(crate) struct Budget {
    steps: u64,
    bytes: u64,
}

impl Budget {
    pub(crate) fn new(options: &Options) -> Self {
        Self {
            steps: if options.salvage {
                u64::MAX
            } else {
                options.max_steps
            },
            bytes: options.memory,
        }
    }

    /// Fails if the tables have taken more `steps` or `bytes` than they may, or the task was killed.
    pub(crate) fn check<H: Host>(&self, steps: u64, bytes: usize) -> Result {
        if bytes as u64 > self.bytes {
            Err(Error::TooLarge(
                (self.bytes >> 20).try_into().unwrap_or(u32::MAX),
            ))
        } else if steps > self.steps {
            Err(Error::TooLaborious)
        } else {
            check_interrupt::<H>()
        }
    }
}
