// SPDX-License-Identifier: GPL-2.0

//! The drive's read cache, which hides the state of the disc from a read without FUA.

use crate::units::Lba;
use core::ops::Range;

/// The run of sectors last recorded and the run last read. They compete for one capacity.
#[derive(Clone, Default)]
pub(crate) struct ReadCache {
    /// These are served as the host sent them.
    pub(super) written: Range<Lba>,
    /// These are served as the disc gave them.
    pub(super) read: Range<Lba>,
}

impl ReadCache {
    pub(super) fn has_read(&self, sectors: Range<Lba>) -> bool {
        self.read.start.max(sectors.start) < self.read.end.min(sectors.end)
    }

    pub(super) fn add_written(&mut self, sectors: Range<Lba>, capacity: u32) {
        add(&mut self.written, &mut self.read, sectors, capacity);
    }

    pub(super) fn add_read(&mut self, sectors: Range<Lba>, capacity: u32) {
        add(&mut self.read, &mut self.written, sectors, capacity);
    }
}

/// Continues or replaces `run` with `sectors`, at the cost of `other` first.
fn add(run: &mut Range<Lba>, other: &mut Range<Lba>, sectors: Range<Lba>, capacity: u32) {
    if run.end != sectors.start {
        run.start = sectors.start;
    }
    run.end = sectors.end;
    keep_last(run, capacity);
    keep_last(other, capacity - run.end.since(run.start));
}

fn keep_last(run: &mut Range<Lba>, sectors: u32) {
    run.start = run.start.max(run.end.back(sectors));
}
