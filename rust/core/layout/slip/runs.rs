// SPDX-License-Identifier: GPL-2.0

//! The sectors of the disc that hold data, of any version, with their checksums.

use crate::{
    base::{
        host::{Host, NoMemory},
        list::List,
        units::{DiscSector, NonZeroSectors, Span},
    },
    ondisc::checksum::Sum,
};

/// The sectors of the disc whose runs share one list, which bounds the cost of an insertion.
const CHUNK: NonZeroSectors = NonZeroSectors::of::<2048>();

/// What one entry of the map covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) span: Span<DiscSector>,
    pub(super) sum: Sum,
}

/// All runs, with one list for each chunk of the disc.
///
/// # Invariants
///
/// Each list is in disc order. No two runs overlap, and no run crosses the end of a chunk.
pub(super) struct Runs<H: Host> {
    chunks: H::Array<List<H, Run>>,
    bytes: usize,
}

impl<H: Host> Runs<H> {
    pub(super) fn new(end: DiscSector) -> Result<Self, NoMemory> {
        let chunks = H::array(end.offset().div_ceil(CHUNK) as usize, List::new)?;
        Ok(Self {
            bytes: size_of_val(&*chunks),
            chunks,
        })
    }

    /// The memory that the runs take.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The first run that has sectors in `span`.
    pub(super) fn first(&self, span: Span<DiscSector>) -> Option<Run> {
        for part in span.split(CHUNK) {
            let runs = self.chunks.get((part.start.offset() / CHUNK) as usize)?;
            if let Some(run) = runs.get(runs.partition_point(|run| run.span.end <= span.start)) {
                return (run.span.start < span.end).then_some(*run);
            }
        }
        None
    }

    /// Every run that has sectors in `span`.
    pub(super) fn within(&self, span: Span<DiscSector>) -> impl Iterator<Item = Run> + '_ {
        core::iter::successors(self.first(span), move |run| {
            self.first(Span::new(run.span.end, span.end))
        })
    }

    /// The first sectors of `span` that hold data, as far as they follow each other. Runs of zeros are
    /// left out, since they may never have been burned.
    pub(super) fn first_burned_span(&self, span: Span<DiscSector>) -> Option<Span<DiscSector>> {
        let mut burned = None::<Span<DiscSector>>;
        for run in self.within(span) {
            match &mut burned {
                _ if run.sum == Sum::ZERO => {}
                None => burned = Some(run.span),
                Some(burned) if burned.end == run.span.start => burned.end = run.span.end,
                Some(_) => break,
            }
        }
        burned.map(|burned| burned.intersect(span))
    }

    /// Adds a run, unless the same run is there already. Returns `false` if another run overlaps it.
    pub(super) fn insert(&mut self, run: Run) -> Result<bool, NoMemory> {
        if let Some(other) = self.first(run.span) {
            return Ok(other == run);
        }
        let Some(runs) = self
            .chunks
            .get_mut((run.span.start.offset() / CHUNK) as usize)
        else {
            return Ok(false);
        };
        let index = runs.partition_point(|other| other.span.end <= run.span.start);
        let before = runs.bytes();
        runs.reserve(1)?;
        self.bytes += runs.bytes() - before;
        runs.splice(index..index, &[run]).map(|()| true)
    }
}
