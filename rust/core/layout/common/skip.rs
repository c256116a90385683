// SPDX-License-Identifier: GPL-2.0

//! The skip list: the runs of a disc that hold nothing to read, or must not be written.

use super::budget::EXTENT_STEPS;
use crate::base::{
    host::{Host, NoMemory},
    list::List,
    units::{DiscSector, Sectors, Span},
};

/// Stands for the place of something that is not on the disc yet. It sorts after any real one.
pub const PENDING: DiscSector = DiscSector(u32::MAX);

/// Neighbouring sectors that are skipped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Run {
    /// The sectors.
    pub span: Span<DiscSector>,
    /// The skipped sectors before this run.
    pub before: Sectors,
    /// Where the log tells of this run, or [`PENDING`] while it is new.
    pub noted: DiscSector,
}

/// Runs in disc order. No two overlap or touch.
pub struct SkipList<H: Host> {
    runs: List<H, Run>,
    /// For a [`Budget`](crate::layout::common::budget::Budget).
    pub(crate) steps: u64,
}

impl<H: Host> Default for SkipList<H> {
    fn default() -> Self {
        Self {
            runs: List::new(),
            steps: 0,
        }
    }
}

impl<H: Host> SkipList<H> {
    /// The runs.
    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// The `noted` field of each run.
    pub(crate) fn noted_mut(&mut self) -> impl Iterator<Item = &mut DiscSector> {
        self.runs.iter_mut().map(|run| &mut run.noted)
    }

    /// The memory that the list takes while it grows.
    pub(crate) fn peak_bytes(&self) -> usize {
        self.runs.peak_bytes()
    }

    /// Makes room for `more` runs.
    pub(crate) fn reserve(&mut self, more: usize) -> Result<(), NoMemory> {
        self.runs.reserve(more)
    }

    /// How many more runs fit without an allocation.
    pub(crate) fn spare(&self) -> usize {
        self.runs.spare()
    }

    /// The index of the first run that ends after `sector`.
    fn search(&self, sector: DiscSector) -> usize {
        self.runs.partition_point(|run| run.span.end <= sector)
    }

    /// Adds a run, and joins it with those that it touches.
    pub fn insert(
        &mut self,
        mut span: Span<DiscSector>,
        mut noted: DiscSector,
    ) -> Result<(), NoMemory> {
        if span.is_empty() {
            return Ok(());
        }
        self.runs.reserve(1)?;
        let first = self.runs.partition_point(|run| run.span.end < span.start);
        let last = self.runs.partition_point(|run| run.span.start <= span.end);
        for run in &self.runs[first..last] {
            span = span.hull(run.span);
            noted = noted.max(run.noted);
        }
        let mut before = self.skipped_before(span.start);
        self.runs.splice(
            first..last,
            &[Run {
                span,
                before,
                noted,
            }],
        )?;
        self.steps += 2 * (self.runs.len() - first) as u64;
        for run in &mut self.runs[first..] {
            run.before = before;
            before += run.span.len();
        }
        Ok(())
    }

    /// Adds all runs of `other`, in time linear in both lists.
    pub(crate) fn absorb(&mut self, other: &Self) -> Result<(), NoMemory> {
        let mut joined = Self::default();
        joined
            .runs
            .reserve(self.runs.len() + other.runs.len() + 1)?;
        let mut theirs = other.runs.iter().peekable();
        for ours in self.runs.iter() {
            while let Some(run) = theirs.next_if(|run| run.span.start < ours.span.start) {
                joined.insert(run.span, run.noted)?;
            }
            joined.insert(ours.span, ours.noted)?;
        }
        for run in theirs {
            joined.insert(run.span, run.noted)?;
        }
        joined.steps = self.steps + other.steps + EXTENT_STEPS * joined.runs.len() as u64;
        *self = joined;
        Ok(())
    }

    /// The number of skipped sectors before `sector`.
    pub fn skipped_before(&self, sector: DiscSector) -> Sectors {
        let earlier = &self.runs[..self.runs.partition_point(|run| run.span.start < sector)];
        earlier.last().map_or(Sectors::ZERO, |run| {
            run.before + (run.span.end.min(sector) - run.span.start)
        })
    }

    /// The number of sectors in `span` that are not skipped.
    pub fn usable(&self, span: Span<DiscSector>) -> Sectors {
        span.len() - (self.skipped_before(span.end) - self.skipped_before(span.start))
    }

    /// The first sector from `sector` on that is not skipped.
    pub fn next_usable(&self, sector: DiscSector) -> DiscSector {
        let run = self
            .runs
            .get(self.search(sector))
            .filter(|run| run.span.start <= sector);
        run.map_or(sector, |run| run.span.end)
    }

    /// Moves `end` back over a run that lies just before it.
    pub fn usable_end(&self, end: DiscSector) -> DiscSector {
        let run = self
            .runs
            .get(self.search(end.back(Sectors::ONE)))
            .filter(|run| run.span.start < end);
        run.map_or(end, |run| run.span.start)
    }

    /// The pieces of `span` that lie between the runs.
    pub fn splice(&self, span: Span<DiscSector>) -> impl Iterator<Item = Span<DiscSector>> + '_ {
        let mut rest = span;
        core::iter::from_fn(move || {
            let start = self.next_usable(rest.start);
            let next_run = self.runs.get(self.search(start));
            let piece = Span::new(
                start,
                next_run.map_or(rest.end, |run| run.span.start.min(rest.end)),
            );
            rest.start = piece.end;
            (!piece.is_empty()).then_some(piece)
        })
    }
}
