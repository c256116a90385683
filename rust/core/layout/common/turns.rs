// SPDX-License-Identifier: GPL-2.0

//! How a long commit and the reads that arrive during it take turns at the drive.
//!
//! A layout pauses a commit by failing with [`Error::Paused`](crate::error::Error::Paused). It does so
//! only when the drive holds no unflushed write, since a read could otherwise receive the error of a write.

use crate::base::{host::Host, time::Instant};

/// Tells a layout when to pause its commit.
///
/// # Invariants
///
/// `commit_until` is set only while the engine's worker runs a commit that it will repeat after a pause.
#[derive(Default)]
pub(crate) struct Turns {
    /// The commit keeps the drive at least until this moment.
    commit_until: Option<Instant>,
    has_waiting_read: bool,
}

impl Turns {
    /// Gives the drive to a commit, which need not pause `until` some moment.
    pub(crate) fn begin_commit(&mut self, until: Instant, has_waiting_read: bool) {
        *self = Self {
            commit_until: Some(until),
            has_waiting_read,
        };
    }

    pub(crate) fn end_commit(&mut self) {
        self.commit_until = None;
    }

    pub(crate) fn note_waiting_read(&mut self) {
        self.has_waiting_read = true;
    }

    /// Whether the commit should pause as soon as it can.
    pub(crate) fn wants_pause<H: Host>(&self) -> bool {
        self.has_waiting_read && self.commit_until.is_some_and(|until| H::uptime() >= until)
    }
}
