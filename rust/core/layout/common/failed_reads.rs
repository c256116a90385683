// SPDX-License-Identifier: GPL-2.0

//! The sectors that a drive has failed to read.
//!
//! A drive retries a bad sector for seconds before it gives up. So a layout remembers such sectors,
//! keeps them out of reads that only look ahead, and gives each request that needs one a single try.

use crate::base::{
    host::{Host, NoMemory},
    list::List,
    units::{DiscSector, Span},
};

/// The most runs that are remembered. A further run takes the place of the shortest.
const MAX_RUNS: usize = 256;

/// Runs in disc order. No two overlap or touch. Nothing allocates after [`FailedReads::new`].
pub(crate) struct FailedReads<H: Host>(List<H, Span<DiscSector>>);

impl<H: Host> FailedReads<H> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        List::with_capacity(MAX_RUNS).map(Self)
    }

    /// The first remembered sectors of `span`, up to the end of their run.
    pub(crate) fn first_in(&self, span: Span<DiscSector>) -> Option<Span<DiscSector>> {
        let index = self.0.partition_point(|run| run.end <= span.start);
        let common = self.0.get(index)?.intersect(span);

        (!common.is_empty()).then_some(common)
    }

    /// Whether every sector of `span` is remembered.
    pub(crate) fn covers(&self, span: Span<DiscSector>) -> bool {
        self.first_in(span) == Some(span)
    }

    pub(crate) fn remember(&mut self, span: Span<DiscSector>) {
        if span.is_empty() {
            return;
        }
        self.make_room();
        let first = self.0.partition_point(|run| run.end < span.start);
        let last = self.0.partition_point(|run| run.start <= span.end);
        let joined = self.0[first..last]
            .iter()
            .fold(span, |all, &run| all.hull(run));

        self.replace(first..last, &[joined]);
    }

    /// Forgets sectors that have been read after all, or that have been written since.
    pub(crate) fn forget(&mut self, span: Span<DiscSector>) {
        if self.first_in(span).is_none() {
            return;
        }
        self.make_room();
        let first = self.0.partition_point(|run| run.end <= span.start);
        let last = self.0.partition_point(|run| run.start < span.end);
        let Some(all) = self.0[first..last].iter().copied().reduce(Span::hull) else {
            return;
        };
        let rest = [
            Span::new(all.start, span.start),
            Span::new(span.end, all.end),
        ];
        let kept = usize::from(rest[0].is_empty())..2 - usize::from(rest[1].is_empty());

        self.replace(first..last, &rest[kept]);
    }

    /// Leaves room for one more run.
    fn make_room(&mut self) {
        if self.0.spare() > 0 {
            return;
        }
        if let Some(shortest) = (0..self.0.len()).min_by_key(|&index| self.0[index].len()) {
            self.replace(shortest..shortest + 1, &[]);
        }
    }

    fn replace(&mut self, indices: core::ops::Range<usize>, runs: &[Span<DiscSector>]) {
        // A change adds at most the one run that `make_room` has made room for. A run that is not
        // remembered costs only time, so the kernel goes on.
        debug_assert!(self.0.spare() + indices.len() >= runs.len());
        let _ = self.0.splice(indices, runs);
    }
}
