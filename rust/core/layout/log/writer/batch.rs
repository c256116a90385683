// SPDX-License-Identifier: GPL-2.0

//! What a commit has to write, and where each part of it lies so far.

use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        invariant::{ensure, Bug},
        list::{sort_by_key, List},
        units::{count, DiscSector, LogicalSector, Sectors, Span},
    },
    error,
    layout::{
        common::{
            buffer::MAX_ZEROED,
            map::Place,
            sector_store::Slot,
            skip::{SkipList, PENDING},
        },
        log::{mapping::MappingDraft, State},
    },
};
use core::ops::Range;

/// The items that enter the map for each hold of the lock.
const PUBLISH_STEP: usize = 1024;

/// A data sector of the batch.
#[derive(Clone, Copy, Default)]
pub(super) struct Item {
    pub(super) logical: LogicalSector,
    /// Where the write buffer has the data.
    slot: Slot,
    /// The sector's place on the disc, or [`PENDING`].
    pub(super) at: DiscSector,
    /// The checksum of the data at that place.
    pub(super) checksum: [u8; 4],
}

/// A range of the volume that the batch zeroes.
#[derive(Clone, Copy, Default)]
pub(super) struct ZeroedRange {
    pub(super) span: Span<LogicalSector>,
    /// The start of the unit whose summary lists the range, or [`PENDING`].
    pub(super) noted: DiscSector,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The batch is empty, or is being written as it is.
    Fixed,
    /// The batch takes in the writes that arrive during its first pass, which saves the drive a flush.
    Growing,
    /// The batch is on the disc, and this many of its items are in the map.
    Publishing(usize),
}

/// Everything that a commit has to get onto the disc, apart from new skip runs.
///
/// # Invariants
///
/// - The items and the zeroed ranges are the frozen contents of the write buffer, which serves reads of
///   them until they are in the map. Both lists are as large as the buffer's, and never allocate.
/// - Whatever has a place other than [`PENDING`] was sent there, or is about to be, and is not known
///   to have failed. In the `Publishing` phase, everything has a place.
/// - If `is_in_disc_order` is set, the items are sorted by their places.
pub(super) struct Batch<H: Host> {
    /// Sorted by logical address. Each later addition is sorted by itself.
    items: List<H, Item>,
    zeroed: List<H, ZeroedRange>,
    mapping: Option<MappingDraft<H>>,
    /// Where the commit began.
    start: DiscSector,
    /// The items stay in disc order unless some have had to be written again.
    is_in_disc_order: bool,
    phase: Phase,
}

/// The runs of `items` that are consecutive both in the volume and on the disc, each with its position.
pub(super) fn extents<'a>(
    items: impl Iterator<Item = &'a Item>,
) -> impl Iterator<Item = (Span<LogicalSector>, DiscSector)> {
    let mut items = items.peekable();

    core::iter::from_fn(move || {
        let first = items.next()?;
        let mut span = Span::single(first.logical);

        while items
            .next_if(|item| item.logical == span.end && item.at == first.at + span.len())
            .is_some()
        {
            span.end = span.end.next();
        }
        Some((span, first.at))
    })
}

/// Appends the sectors that `freeze` passes to its argument, and returns how many they are.
fn add_items<H: Host>(
    items: &mut List<H, Item>,
    freeze: impl FnOnce(&mut dyn FnMut(LogicalSector, Slot)),
) -> Result<Sectors, Bug> {
    let first = items.len();
    let mut fits = true;

    freeze(&mut |logical, slot| {
        fits &= items
            .push(Item {
                logical,
                slot,
                at: PENDING,
                checksum: [0; 4],
            })
            .is_ok();
    });
    ensure(fits)?;
    sort_by_key(&mut items[first..], |item| item.logical);
    Ok(Sectors::of_count(items.len() - first))
}

impl<H: Host> Batch<H> {
    /// An empty batch for a write buffer of this many `sectors`, in a log that ends at `start`.
    #[inline(never)]
    pub(super) fn new(sectors: Sectors, start: DiscSector) -> Result<Self, NoMemory> {
        Ok(Self {
            items: List::with_capacity(sectors.index())?,
            zeroed: List::with_capacity(MAX_ZEROED)?,
            mapping: None,
            start,
            is_in_disc_order: false,
            phase: Phase::Fixed,
        })
    }

    /// Whether the batch leaves the volume's contents as they are.
    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty() && self.zeroed.is_empty()
    }

    /// Where the commit began.
    pub(super) fn start(&self) -> DiscSector {
        self.start
    }

    pub(super) fn items(&self) -> &[Item] {
        &self.items
    }

    /// The items whose places lie in `span`.
    pub(super) fn items_in(&self, span: Span<DiscSector>) -> impl Iterator<Item = &Item> {
        let before = |at: DiscSector| self.items.partition_point(|item| item.at < at);
        let candidates = if self.is_in_disc_order {
            &self.items[before(span.start)..before(span.end)]
        } else {
            &self.items[..]
        };
        candidates.iter().filter(move |item| span.contains(item.at))
    }

    pub(super) fn zeroed(&self) -> &[ZeroedRange] {
        &self.zeroed
    }

    /// The [`ZeroedRange::noted`] of each zeroed range.
    pub(super) fn noted_mut(&mut self) -> impl Iterator<Item = &mut DiscSector> {
        self.zeroed.iter_mut().map(|range| &mut range.noted)
    }

    pub(super) fn mapping(&self) -> Option<&MappingDraft<H>> {
        self.mapping.as_ref()
    }

    pub(super) fn mapping_mut(&mut self) -> Option<&mut MappingDraft<H>> {
        self.mapping.as_mut()
    }

    pub(super) fn set_mapping(&mut self, record: Option<MappingDraft<H>>) {
        self.mapping = record;
    }

    /// The sectors of data and of the mapping record that have no place yet.
    pub(super) fn unplaced(&self) -> Sectors {
        let data = Sectors::of_count(self.items.iter().filter(|item| item.at == PENDING).count());

        data + self.mapping().map_or(Sectors::ZERO, MappingDraft::unplaced)
    }

    /// The number of zeroed ranges that no summary lists yet.
    pub(super) fn unnoted(&self) -> u32 {
        count(
            self.zeroed
                .iter()
                .filter(|range| range.noted == PENDING)
                .count(),
        )
    }

    /// The number of sectors and zeroed ranges that are not on the disc yet.
    pub(super) fn pending(&self) -> u32 {
        self.unplaced().0 + self.unnoted()
    }

    /// Takes the open batch from the write buffer. Returns the sectors that had been written to the
    /// volume in its life at that moment.
    pub(super) fn freeze(&mut self, state: &impl Lock<State<H>>) -> Result<u64, Bug> {
        let (mut written, mut fits) = (0, true);

        ensure(self.is_empty() && !self.is_publishing())?;
        add_items(&mut self.items, |add| {
            state.with(|state| {
                for &span in state.buffer.freeze(add) {
                    fits &= self
                        .zeroed
                        .push(ZeroedRange {
                            span,
                            noted: PENDING,
                        })
                        .is_ok();
                }
                written = state.tables.written;
            })
        })?;
        ensure(fits)?;
        Ok(written)
    }

    pub(super) fn begin_commit(&mut self, start: DiscSector, may_grow: bool) {
        self.start = start;
        self.phase = if may_grow {
            Phase::Growing
        } else {
            Phase::Fixed
        };
    }

    pub(super) fn begin_pass(&mut self) {
        self.is_in_disc_order = self.items.is_sorted_by_key(|item| item.at);
    }

    /// Takes in the writes that have arrived, and returns their sectors. A growing batch does this when
    /// only a few bursts of items are left after the `placed` ones. That is the last chance, since
    /// the last units of a commit are assembled differently.
    pub(super) fn grow(
        &mut self,
        state: &impl Lock<State<H>>,
        placed: usize,
        burst: Sectors,
    ) -> Result<Sectors, Bug> {
        let left = Sectors::of_count(self.items.len() - placed);

        if self.phase != Phase::Growing || !(2 * burst..4 * burst).contains(&left) {
            return Ok(Sectors::ZERO);
        }
        add_items(&mut self.items, |add| {
            state.with(|state| state.buffer.freeze_more(add))
        })
    }

    pub(super) fn stop_growing(&mut self) {
        self.phase = Phase::Fixed;
    }

    /// Gives the place `at` to the first item without a place, and returns the item's slot. The search
    /// begins at the index `cursor`, which it moves to that item.
    #[inline]
    pub(super) fn place_item(&mut self, cursor: &mut usize, at: DiscSector) -> Option<Slot> {
        *cursor += self.items[*cursor..]
            .iter()
            .take_while(|item| item.at != PENDING)
            .count();
        let item = self.items.get_mut(*cursor)?;

        item.at = at;
        Some(item.slot)
    }

    /// Stores the `checksum` of each item among `indices` whose place lies in `span`.
    pub(super) fn set_checksums(
        &mut self,
        indices: Range<usize>,
        span: Span<DiscSector>,
        mut checksum: impl FnMut(&Item) -> [u8; 4],
    ) {
        let candidates = self.items.iter_mut().take(indices.end).skip(indices.start);

        for item in candidates.filter(|item| span.contains(item.at)) {
            item.checksum = checksum(item);
        }
    }

    /// Takes away each place for which `is_lost` holds, so that the next pass writes its contents again.
    pub(super) fn revoke_places(&mut self, is_lost: impl Fn(DiscSector) -> bool) {
        let data = self.items.iter_mut().map(|item| &mut item.at);
        let mapping = self.mapping.iter_mut().flat_map(MappingDraft::places_mut);
        let zeroed = self.zeroed.iter_mut().map(|range| &mut range.noted);

        for at in data.chain(mapping).chain(zeroed).filter(|at| is_lost(**at)) {
            *at = PENDING;
        }
        self.is_in_disc_order = false;
    }

    /// Declares the batch to be on the disc, and returns its mapping record.
    pub(super) fn end_commit(&mut self) -> Option<MappingDraft<H>> {
        self.phase = Phase::Publishing(0);
        self.mapping.take()
    }

    /// Whether the batch is on the disc, but not yet wholly in the map.
    pub(super) fn is_publishing(&self) -> bool {
        matches!(self.phase, Phase::Publishing(_))
    }

    /// Moves a batch that is on the disc from the write buffer into the map. If memory runs out, the
    /// rest stays readable in the buffer, and the next call goes on from there.
    pub(super) fn publish(
        &mut self,
        state: &impl Lock<State<H>>,
        skips: &SkipList<H>,
        log_end: DiscSector,
    ) -> error::Result {
        let Phase::Publishing(published) = &mut self.phase else {
            return Ok(());
        };
        // The zeroed ranges go first, because the data in the same batch is newer.
        while let Some(&ZeroedRange { span, .. }) = self.zeroed.last() {
            state.with(|state| state.tables.map.update(span, Place::Zeroed(self.start)))?;
            self.zeroed.truncate(self.zeroed.len() - 1);
        }
        state.with(|state| state.buffer.release_zeroed());

        for step in self.items[*published..].chunks(PUBLISH_STEP) {
            state.with(|state| -> error::Result {
                for (span, at) in extents(step.iter()) {
                    state.tables.map.update(span, Place::Data(at))?;
                }
                step.iter().for_each(|item| state.buffer.remove(item.slot));
                // The whole batch is charged at its first step, so that no write is admitted against
                // room that is already burned.
                state.tables.burned = Sectors::of_count(self.items.len() - *published - step.len());
                state.update_usage(skips, log_end);
                Ok(())
            })?;
            *published += step.len();
        }
        self.items.truncate(0);
        self.phase = Phase::Fixed;
        state.with(|state| state.update_usage(skips, log_end));
        Ok(())
    }
}
