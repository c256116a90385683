// SPDX-License-Identifier: GPL-2.0

//! The map from logical sectors to their newest place on the disc.
//!
//! An update wins only over what lies earlier on the disc, so records can be applied in any order
//! and more than once.

use super::budget::EXTENT_STEPS;
use crate::base::{
    host::{Host, NoMemory},
    list::List,
    units::{count, DiscSector, LogicalSector, NonZeroSectors, Sectors, Span},
};

/// Logical sectors in a chunk, which bounds the cost of an update. With an extent for each sector, or
/// for each pair, its bounds just fill a power of two.
const CHUNK: NonZeroSectors = NonZeroSectors::of::<1360>();

/// What the records say about a sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// Nothing: it reads as zeros.
    Unwritten,
    /// It was zeroed when writing had reached this position.
    Zeroed(DiscSector),
    /// Its data is here.
    Data(DiscSector),
}

impl Place {
    /// The place of the sector that comes `sectors` later in the same extent.
    #[inline]
    fn advance(self, sectors: Sectors) -> Self {
        match self {
            Self::Data(at) => Self::Data(at + sectors),
            other => other,
        }
    }

    /// Orders places by age. A commit's zeroing comes before its data.
    #[inline]
    fn age(self) -> (DiscSector, u8) {
        match self {
            Self::Unwritten => (DiscSector(0), 0),
            Self::Zeroed(at) => (at, 1),
            Self::Data(at) => (at, 2),
        }
    }
}

/// The start of an extent, which reaches to the next one: 2 bits of kind and 14 of offset in the
/// chunk, then the position. Six bytes each keep a map within six bytes per sector.
#[derive(Clone, Copy, Default)]
struct Bound([u8; 6]);

impl Bound {
    #[inline]
    fn new(offset: Sectors, place: Place) -> Self {
        let (at, kind) = place.age();
        let [low, high, ..] = offset.0.to_le_bytes();
        let [a, b, c, d] = at.0.to_le_bytes();
        Self([low, high | (kind << 6), a, b, c, d])
    }

    #[inline]
    fn offset(self) -> Sectors {
        Sectors(u16::from_le_bytes([self.0[0], self.0[1] & 0x3f]).into())
    }

    #[inline]
    fn place(self) -> Place {
        let [_, high, at @ ..] = self.0;
        let at = DiscSector(u32::from_le_bytes(at));
        match high >> 6 {
            0 => Place::Unwritten,
            1 => Place::Zeroed(at),
            _ => Place::Data(at),
        }
    }
}

struct Chunk<H: Host> {
    /// In order of offset. Sectors before the first are unwritten.
    bounds: List<H, Bound>,
    /// No extent here lies later on the disc.
    newest: DiscSector,
}

impl<H: Host> Chunk<H> {
    /// The place of `offset`, and the offset at which its extent ends.
    fn find(&self, offset: Sectors) -> (Place, Sectors) {
        let next = self
            .bounds
            .partition_point(|bound| bound.offset() <= offset);
        let place = self.bounds[..next]
            .last()
            .map_or(Place::Unwritten, |bound| {
                bound.place().advance(offset - bound.offset())
            });
        (
            place,
            self.bounds
                .get(next)
                .map_or(CHUNK.get(), |bound| bound.offset()),
        )
    }

    fn assign(&mut self, start: Sectors, end: Sectors, place: Place) -> Result<(), NoMemory> {
        let mut new = [Bound::default(); 2];
        let mut used = 0;
        if start.is_zero() || self.find(start - Sectors::ONE).0.advance(Sectors::ONE) != place {
            new[used] = Bound::new(start, place);
            used += 1;
        }
        if end < CHUNK {
            let after = self.find(end).0;
            if after != place.advance(end - start) {
                new[used] = Bound::new(end, after);
                used += 1;
            }
        }
        let first = self.bounds.partition_point(|bound| bound.offset() < start);
        let last = self.bounds.partition_point(|bound| bound.offset() <= end);
        self.bounds.reserve(used.saturating_sub(last - first))?;
        self.bounds.splice(first..last, &new[..used])?;
        self.bounds.trim();
        self.newest = self.newest.max(place.age().0);
        Ok(())
    }
}

/// Extents, in chunks of the logical address space.
pub(crate) struct Map<H: Host> {
    chunks: Option<H::Array<Chunk<H>>>,
    /// Sectors that have data.
    live: Sectors,
    /// The memory of all chunks.
    bytes: usize,
    /// For a [`Budget`](crate::layout::common::budget::Budget).
    pub(crate) steps: u64,
}

impl<H: Host> Default for Map<H> {
    fn default() -> Self {
        Self {
            chunks: None,
            live: Sectors::ZERO,
            bytes: 0,
            steps: 0,
        }
    }
}

impl<H: Host> Map<H> {
    pub(crate) fn new(sectors: Sectors) -> Result<Self, NoMemory> {
        let empty = || Chunk {
            bounds: List::new(),
            newest: DiscSector(0),
        };
        let chunks = H::array(sectors.div_ceil(CHUNK) as usize, empty)?;
        let bytes = size_of_val(&*chunks).next_power_of_two();
        Ok(Self {
            chunks: Some(chunks),
            live: Sectors::ZERO,
            bytes,
            steps: 0,
        })
    }

    fn chunks(&self) -> &[Chunk<H>] {
        self.chunks.as_deref().unwrap_or_default()
    }

    pub(crate) fn live(&self) -> Sectors {
        self.live
    }

    /// The memory that the map takes.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The place of the first sector of `span`, and how many of its sectors follow on from there.
    pub(crate) fn find(&self, span: Span<LogicalSector>) -> (Place, Sectors) {
        let offset = span.start % CHUNK;
        let chunk = self.chunks().get((span.start.offset() / CHUNK) as usize);
        let (place, end) =
            chunk.map_or((Place::Unwritten, CHUNK.get()), |chunk| chunk.find(offset));
        (place, span.len().min(end - offset))
    }

    /// The part of `span` from its first sector with data to its last.
    pub(crate) fn data_in(&self, mut span: Span<LogicalSector>) -> Option<Span<LogicalSector>> {
        let mut found: Option<Span<_>> = None;
        while !span.is_empty() {
            let (place, len) = self.find(span);
            if matches!(place, Place::Data(_)) {
                found = Some(Span::new(
                    found.map_or(span.start, |found| found.start),
                    span.start + len,
                ));
            }
            span.start = span.start + len;
        }
        found
    }

    /// Gives `span` the extent at `place`, except where the map has something newer. After a
    /// failure, a part is done, and the call can be repeated.
    pub(crate) fn update(
        &mut self,
        mut span: Span<LogicalSector>,
        mut place: Place,
    ) -> Result<(), NoMemory> {
        let chunks = self.chunks.as_deref_mut().unwrap_or_default();
        // An update that meets only a few extents costs no more than reading its entry.
        let mut passed = 0u64;
        while let Some(chunk) = chunks
            .get_mut((span.start.offset() / CHUNK) as usize)
            .filter(|_| !span.is_empty())
        {
            let start = span.start % CHUNK;
            let limit = CHUNK.get().min(start + span.len());
            let (mut end, mut replaced, mut kept) = (start, Sectors::ZERO, Sectors::ZERO);
            while end < limit && kept.is_zero() {
                let (old, old_end) = chunk.find(end);
                passed += 1;
                let len = old_end.min(limit) - end;
                if old.age() >= place.advance(end - start).age() {
                    kept = len;
                } else {
                    if matches!(old, Place::Data(_)) {
                        replaced += len;
                    }
                    end += len;
                }
            }
            if end > start {
                let before = chunk.bounds.bytes();
                chunk.assign(start, end, place)?;
                self.bytes = self.bytes - before + chunk.bounds.bytes();
                self.live -= replaced;
                if matches!(place, Place::Data(_)) {
                    self.live += end - start;
                }
            }
            let done = end - start + kept;
            (span.start, place) = (span.start + done, place.advance(done));
        }
        self.steps += passed.saturating_sub(4) * EXTENT_STEPS;
        Ok(())
    }

    pub(crate) fn chunk_count(&self) -> u32 {
        count(self.chunks().len())
    }

    /// Calls `f` on the extents that have data, in logical order.
    pub(crate) fn extents(&self, mut f: impl FnMut(Span<LogicalSector>, DiscSector)) {
        for index in 0..self.chunk_count() {
            self.changed(index, DiscSector(0), |span, place| {
                if let Place::Data(at) = place {
                    f(span, at);
                }
            });
        }
    }

    /// Calls `f`, in logical order, on the extents of one chunk that lie at or after `since`.
    pub(crate) fn changed(
        &self,
        index: u32,
        since: DiscSector,
        mut f: impl FnMut(Span<LogicalSector>, Place),
    ) {
        let Some(chunk) = self
            .chunks()
            .get(index as usize)
            .filter(|chunk| chunk.newest >= since)
        else {
            return;
        };
        let base = LogicalSector::at(index * CHUNK);
        let ends = chunk
            .bounds
            .iter()
            .skip(1)
            .map(|bound| bound.offset())
            .chain([CHUNK.get()]);
        for (bound, end) in chunk.bounds.iter().zip(ends) {
            if bound.place().age().0 >= since {
                f(Span::new(base + bound.offset(), base + end), bound.place());
            }
        }
    }
}
