// SPDX-License-Identifier: GPL-2.0

//! Holding writes back until a program has seen how little room is left.
//!
//! Deleting a file frees blocks in the file system and none on a write-once disc. A process takes those
//! blocks away again, but a fast writer could overrun the disc before that process has run. So the
//! process names a level of room below which writes wait for it to name the next level.

use super::front::AnyState;
use crate::{
    base::{
        time::{Duration, Instant},
        units::Sectors,
    },
    cache::Platform,
};

/// Writes wait no longer than this, in case the process has died. The level is then forgotten.
const MAX_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct WritePause {
    /// Zero holds nothing back.
    level: Sectors,
    /// When the pause ends at the latest. It is set when the first write is held back at this level.
    deadline: Option<Instant>,
}

impl WritePause {
    pub(super) fn below(level: Sectors) -> Self {
        Self {
            level,
            deadline: None,
        }
    }

    /// For how long a write to this volume has to wait at most, if it has to wait.
    pub(super) fn delay<H: Platform>(&mut self, state: &AnyState<H>) -> Option<Duration> {
        if self.level.is_zero() || state.room()?.left >= self.level {
            return None;
        }
        let now = H::uptime();
        let left = self.deadline.get_or_insert(now + MAX_PAUSE).since(now);

        if left == Duration::ZERO {
            *self = Self::default();
            return None;
        }
        Some(left)
    }
}
