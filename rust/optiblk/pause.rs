// SPDX-License-Identifier: GPL-2.0

//! Holding writes back until a program has seen how little room is left.
//!
//! Deleting a file frees blocks in the file system and none on a write-once disc. A process takes those
//! blocks away again, but a fast writer could overrun the disc before that process has run. So the
//! process names a level of room below which writes wait for it to name the next level.

use kernel::time::{Instant, Monotonic};
use optiblk_core::layout::Front;

/// Writes wait no longer than this, in case the process has died. The level is then forgotten.
const MAX_MILLISECONDS: i64 = 30_000;

#[derive(Default)]
pub(crate) struct Pause {
    /// In sectors. Zero holds nothing back.
    level: u32,
    /// When the first write was held back at this level.
    since: Option<Instant<Monotonic>>,
}

impl Pause {
    pub(crate) fn below(level: u32) -> Self {
        Self { level, since: None }
    }

    /// The milliseconds for which a write to this volume has to wait at most, if it has to.
    pub(crate) fn delay(&mut self, volume: &impl Front) -> Option<u32> {
        if self.level == 0 || volume.room()?.left >= self.level {
            return None;
        }
        let waited = self.since.get_or_insert_with(Instant::now).elapsed();
        let left = u32::try_from(MAX_MILLISECONDS - waited.as_millis()).ok();

        if left.is_none() {
            *self = Self::default();
        }
        left.map(|left| left + 1)
    }
}
