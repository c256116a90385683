// SPDX-License-Identifier: GPL-2.0

//! The sectors of the disc that hold data, of any version, with their checksums.

use crate::{
    host::{Host, NoMemory},
    list::List,
    sum::Sum,
    units::{DiscSector, Span},
};

/// Sectors in a chunk, which bounds the cost of an insertion. No run crosses its end.
const CHUNK: u32 = 2048;

/// What one entry of the map covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) span: Span<DiscSector>,
    pub(super) sum: Sum,
}

/// Runs in disc order. No two overlap.
pub(super) struct Runs<H: Host>(H::Array<List<H, Run>>);

impl<H: Host> Runs<H> {
    pub(super) fn new(end: DiscSector) -> Result<Self, NoMemory> {
        H::array(end.0.div_ceil(CHUNK) as usize, List::new).map(Self)
    }

    /// The runs that have sectors in `span`.
    pub(super) fn within(&self, span: Span<DiscSector>) -> impl Iterator<Item = Run> + '_ {
        let chunks = span
            .split(CHUNK)
            .filter_map(|part| self.0.get((part.start.0 / CHUNK) as usize));
        chunks
            .flat_map(move |runs| &runs[runs.partition_point(|run| run.span.end <= span.start)..])
            .copied()
            .take_while(move |run| run.span.start < span.end)
    }

    /// The first sectors of `span` that have to be read, as far as they follow each other.
    pub(super) fn stretch(&self, span: Span<DiscSector>) -> Option<Span<DiscSector>> {
        let mut runs = self.within(span).filter(|run| run.sum != Sum::ZERO);
        let mut stretch = runs.next()?.span;
        for run in runs {
            if run.span.start != stretch.end {
                break;
            }
            stretch.end = run.span.end;
        }
        Some(stretch.intersect(span))
    }

    /// Adds a run, unless it is there. Returns `false` if another is in its way.
    pub(super) fn insert(&mut self, run: Run) -> Result<bool, NoMemory> {
        if let Some(other) = self.within(run.span).next() {
            return Ok(other == run);
        }
        let Some(runs) = self.0.get_mut((run.span.start.0 / CHUNK) as usize) else {
            return Ok(false);
        };
        let index = runs.partition_point(|other| other.span.end <= run.span.start);
        runs.reserve(1)?;
        runs.splice(index..index, &[run]).map(|()| true)
    }
}
