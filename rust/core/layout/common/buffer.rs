// SPDX-License-Identifier: GPL-2.0

//! The write buffer: private copies of the sectors that are not yet known to be on the disc.
//!
//! Writes enter the open batch. A commit freezes that batch, which then stays unchanged and
//! readable until it is released. A batch holds a sector at most once, and its data counts as newer
//! than its zeroed ranges. Nothing here allocates after [`Buffer::new`].

use super::sector_store::{SectorStore, Slot};
use crate::base::{
    hash,
    host::{Host, NoMemory, Sink, Source},
    list::List,
    units::{count, LogicalSector, Sectors, Span, ZEROS},
};

/// The most zeroed ranges in a batch.
pub(crate) const MAX_ZEROED: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Batch {
    Open,
    Frozen,
}

#[derive(Clone, Copy)]
struct Header {
    logical: LogicalSector,
    /// `None` while the slot is free.
    batch: Option<Batch>,
    /// A request began with this sector.
    leads: bool,
    /// The next slot in the same hash bucket, or in the free list.
    next: Option<Slot>,
    /// The slot's place among the slots of the open batch.
    rank: u32,
}

/// What the buffer knows about a sector.
#[derive(Clone, Copy)]
pub(crate) enum Buffered {
    Data(Slot),
    Zeroed,
}

/// Sorted ranges that neither overlap nor touch.
struct Ranges<H: Host>(List<H, Span<LogicalSector>>);

impl<H: Host> Ranges<H> {
    fn contains(&self, sector: LogicalSector) -> bool {
        let index = self.0.partition_point(|range| range.end <= sector);
        self.0
            .get(index)
            .is_some_and(|range| range.contains(sector))
    }

    fn insert(&mut self, span: Span<LogicalSector>) -> Result<(), NoMemory> {
        let first = self.0.partition_point(|range| range.end < span.start);
        let last = self.0.partition_point(|range| range.start <= span.end);
        let joined = self.0[first..last]
            .iter()
            .fold(span, |all, &range| all.hull(range));
        self.0.splice(first..last, &[joined])
    }
}

pub(crate) struct Buffer<H: Host> {
    data: SectorStore<H>,
    headers: H::Array<Header>,
    buckets: H::Array<Option<Slot>>,
    free: Option<Slot>,
    /// The slots of the open batch, mostly in the order of their writes, which saves a commit its sort.
    order: H::Array<Slot>,
    /// The slots in the open batch, which are the start of `order`.
    open: u32,
    frozen: Sectors,
    open_zeroed: Ranges<H>,
    frozen_zeroed: Ranges<H>,
}

impl<H: Host> Buffer<H> {
    pub(crate) fn new(sectors: Sectors) -> Result<Self, NoMemory> {
        let mut following = (1..sectors.0).map(Slot);
        let header = || Header {
            logical: LogicalSector(0),
            batch: None,
            leads: false,
            next: following.next(),
            rank: 0,
        };
        Ok(Self {
            data: SectorStore::new(sectors)?,
            headers: H::array(sectors.index(), header)?,
            buckets: H::array((sectors.index()).next_power_of_two(), || None)?,
            free: (!sectors.is_zero()).then_some(Slot(0)),
            order: H::array(sectors.index(), Slot::default)?,
            open: 0,
            frozen: Sectors::ZERO,
            open_zeroed: Ranges(List::with_capacity(MAX_ZEROED)?),
            frozen_zeroed: Ranges(List::with_capacity(MAX_ZEROED)?),
        })
    }

    pub(crate) fn capacity(&self) -> Sectors {
        Sectors::of_count(self.headers.len())
    }

    /// Sectors of data in both batches.
    pub(crate) fn sectors(&self) -> Sectors {
        Sectors(self.open) + self.frozen
    }

    /// Zeroed ranges in both batches.
    pub(crate) fn ranges(&self) -> u32 {
        count(self.open_zeroed.0.len() + self.frozen_zeroed.0.len())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.sectors().is_zero() && self.ranges() == 0
    }

    /// Whether the open batch can take this many more sectors and zeroed ranges.
    pub(crate) fn fits(&self, sectors: Sectors, ranges: u32) -> bool {
        sectors <= self.capacity() - self.sectors() && ranges as usize <= self.open_zeroed.0.spare()
    }

    /// Whether the open batch is large enough to be worth a commit of its own: three quarters of the buffer.
    /// The last quarter accepts new writes while that commit runs.
    pub(crate) fn is_ripe(&self) -> bool {
        self.holds(12)
    }

    /// Whether the open batch takes this many sixteenths of the buffer.
    pub(crate) fn holds(&self, sixteenths: u32) -> bool {
        self.open >= (self.capacity().0 * sixteenths).div_ceil(16)
    }

    /// The memory of the slots. A frozen slot does not change until it is released.
    pub(crate) fn data(&self) -> &SectorStore<H> {
        &self.data
    }

    /// Passes a sector that the buffer knows to `sink`.
    pub(crate) fn put(&self, sector: Buffered, sink: &mut impl Sink) {
        match sector {
            Buffered::Data(slot) => self.data.with(slot, |data| sink.put(data)),
            Buffered::Zeroed => sink.put(&ZEROS),
        }
    }

    /// Whether a sector that the buffer knows has this `data`.
    pub(crate) fn equals(&self, sector: Buffered, data: &[u8]) -> bool {
        match sector {
            Buffered::Data(slot) => self.data.with(slot, |held| held == data),
            Buffered::Zeroed => *data == ZEROS,
        }
    }

    fn header(&mut self, slot: Slot) -> &mut Header {
        &mut self.headers[slot.0 as usize]
    }

    fn bucket(&self, sector: LogicalSector) -> usize {
        hash::bucket(sector.0, self.buckets.len())
    }

    fn find(&self, sector: LogicalSector, batch: Batch) -> Option<Slot> {
        let header = |slot: &Slot| &self.headers[slot.0 as usize];
        core::iter::successors(self.buckets[self.bucket(sector)], |slot| header(slot).next)
            .find(|slot| header(slot).logical == sector && header(slot).batch == Some(batch))
    }

    /// The sectors that `batch` holds, with their slots.
    fn members(&self, batch: Batch) -> impl Iterator<Item = (LogicalSector, Slot)> + '_ {
        let all = self.headers.iter().zip(0..);
        all.filter(move |(header, _)| header.batch == Some(batch))
            .map(|(header, slot)| (header.logical, Slot(slot)))
    }

    fn get_in(&self, sector: LogicalSector, batch: Batch) -> Option<Buffered> {
        let zeroed = match batch {
            Batch::Open => &self.open_zeroed,
            Batch::Frozen => &self.frozen_zeroed,
        };
        let data = self.find(sector, batch).map(Buffered::Data);
        data.or(zeroed.contains(sector).then_some(Buffered::Zeroed))
    }

    pub(crate) fn get(&self, sector: LogicalSector) -> Option<Buffered> {
        self.get_in(sector, Batch::Open)
            .or_else(|| self.get_frozen(sector))
    }

    /// Whether a sector is zeroed, if the buffer knows the sector.
    pub(crate) fn is_zeroed(&self, sector: LogicalSector) -> Option<bool> {
        self.get(sector)
            .map(|known| matches!(known, Buffered::Zeroed))
    }

    /// The start of `span` of which the buffer knows nothing.
    pub(crate) fn unknown(&self, span: Span<LogicalSector>) -> Span<LogicalSector> {
        let known = || span.iter().find(|&sector| self.get(sector).is_some());
        let first = (!self.is_empty()).then(known).flatten();
        Span::new(span.start, first.unwrap_or(span.end))
    }

    pub(crate) fn get_frozen(&self, sector: LogicalSector) -> Option<Buffered> {
        self.get_in(sector, Batch::Frozen)
    }

    /// The zeroed ranges of the frozen batch.
    pub(crate) fn frozen_zeroed(&self) -> &[Span<LogicalSector>] {
        &self.frozen_zeroed.0
    }

    /// Drops what the frozen batch has in `span`, but for its zeroed ranges.
    pub(crate) fn release(&mut self, span: Span<LogicalSector>) {
        for sector in span.iter() {
            if let Some(slot) = self.find(sector, Batch::Frozen) {
                self.remove(slot);
            }
        }
    }

    /// Whether the frozen batch has data in `span`.
    pub(crate) fn frozen_in(&self, span: Span<LogicalSector>) -> bool {
        if span.len() < self.capacity() {
            span.iter()
                .any(|sector| self.find(sector, Batch::Frozen).is_some())
        } else {
            self.members(Batch::Frozen)
                .any(|(sector, _)| span.contains(sector))
        }
    }

    /// The first sector of `span` that either batch has data for.
    pub(crate) fn any_in(&self, span: Span<LogicalSector>) -> Option<LogicalSector> {
        let held = self.headers.iter().filter(|header| header.batch.is_some());
        held.map(|header| header.logical)
            .filter(|&sector| span.contains(sector))
            .min()
    }

    /// Frees a slot that is in use.
    pub(crate) fn remove(&mut self, slot: Slot) {
        let Header {
            logical,
            batch,
            next,
            rank,
            ..
        } = *self.header(slot);
        let bucket = self.bucket(logical);
        let mut cursor = self.buckets[bucket];
        if cursor == Some(slot) {
            self.buckets[bucket] = next;
        }
        while let Some(earlier) = cursor.filter(|&earlier| earlier != slot) {
            cursor = self.header(earlier).next;
            if cursor == Some(slot) {
                self.header(earlier).next = next;
            }
        }
        *self.header(slot) = Header {
            logical,
            batch: None,
            leads: false,
            next: self.free,
            rank,
        };
        self.free = Some(slot);
        if batch == Some(Batch::Open) {
            self.open -= 1;
            let last = self.order[self.open as usize];
            (self.order[rank as usize], self.header(last).rank) = (last, rank);
        }
        if batch == Some(Batch::Frozen) {
            self.frozen -= Sectors::ONE;
        }
    }

    fn forget_one(&mut self, sector: LogicalSector) {
        if let Some(slot) = self.find(sector, Batch::Open) {
            self.remove(slot);
        }
    }

    /// Drops the open batch's data in `span`.
    pub(crate) fn forget(&mut self, span: Span<LogicalSector>) {
        if span.len() < self.capacity() {
            span.iter().for_each(|sector| self.forget_one(sector));
        } else {
            for slot in (0..self.capacity().0).map(Slot) {
                let header = *self.header(slot);
                if header.batch == Some(Batch::Open) && span.contains(header.logical) {
                    self.remove(slot);
                }
            }
        }
    }

    /// Replaces `sector` in the open batch with the next one of `source`. Returns `false`, and
    /// keeps nothing, if that is all zeros.
    pub(crate) fn write(
        &mut self,
        sector: LogicalSector,
        source: &mut impl Source,
    ) -> Result<bool, NoMemory> {
        let kept = self.store(sector, source, false)?;
        if !kept {
            self.forget_one(sector);
        }
        Ok(kept)
    }

    /// Does [`Self::write`], but keeps zeros too, and notes whether the sector `leads` its request.
    pub(crate) fn store(
        &mut self,
        sector: LogicalSector,
        source: &mut impl Source,
        leads: bool,
    ) -> Result<bool, NoMemory> {
        self.forget_one(sector);
        let slot = self.free.ok_or(NoMemory)?;
        let has_data = self.data.with(slot, |data| {
            source.take(data);
            *data != ZEROS
        });
        let bucket = self.bucket(sector);
        let next = self.buckets[bucket].replace(slot);
        self.free = self.header(slot).next;
        *self.header(slot) = Header {
            logical: sector,
            batch: Some(Batch::Open),
            leads,
            next,
            rank: self.open,
        };
        self.order[self.open as usize] = slot;
        self.open += 1;
        Ok(has_data)
    }

    /// Whether a request began with the sector in `slot`.
    pub(crate) fn leads(&self, slot: Slot) -> bool {
        self.headers[slot.0 as usize].leads
    }

    /// Hides older data in `span`.
    pub(crate) fn zero(&mut self, span: Span<LogicalSector>) -> Result<(), NoMemory> {
        self.open_zeroed.insert(span)
    }

    /// Freezes the open batch, once the last has been released. Calls `f` on each of its sectors,
    /// and returns its zeroed ranges.
    pub(crate) fn freeze(
        &mut self,
        mut f: impl FnMut(LogicalSector, Slot),
    ) -> &[Span<LogicalSector>] {
        for &slot in &self.order[..self.open as usize] {
            let header = &mut self.headers[slot.0 as usize];
            header.batch = Some(Batch::Frozen);
            f(header.logical, slot);
        }
        self.frozen = Sectors(core::mem::take(&mut self.open));
        core::mem::swap(&mut self.open_zeroed, &mut self.frozen_zeroed);
        &self.frozen_zeroed.0
    }

    /// Moves as much of the open batch to the frozen one as that can take, and calls `f` on each sector.
    pub(crate) fn freeze_more(&mut self, mut f: impl FnMut(LogicalSector, Slot)) {
        // A zeroed range in the open batch would hide the data that had moved, although the data is newer.
        if !self.open_zeroed.0.is_empty() {
            return;
        }
        for rank in 0..core::mem::take(&mut self.open) {
            let slot = self.order[rank as usize];
            let logical = self.header(slot).logical;
            if self.find(logical, Batch::Frozen).is_some() {
                (self.order[self.open as usize], self.header(slot).rank) = (slot, self.open);
                self.open += 1;
            } else {
                self.header(slot).batch = Some(Batch::Frozen);
                self.frozen += Sectors::ONE;
                f(logical, slot);
            }
        }
    }

    /// Drops the zeroed ranges of the frozen batch. Its slots go through [`Self::remove`].
    pub(crate) fn release_zeroed(&mut self) {
        self.frozen_zeroed.0.truncate(0);
    }
}
