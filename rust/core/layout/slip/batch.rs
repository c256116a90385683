// SPDX-License-Identifier: GPL-2.0

//! The sectors that one commit takes from the write buffer, and how far their placing has got.

use super::{entry::Cause, State};
use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        invariant::ensure,
        list::List,
        units::{LogicalSector, Sectors, Span},
    },
    error::{Error, Result},
    layout::common::{buffer::Buffer, sector_store::Slot},
};
use core::ops::Range;

/// A sector of the batch.
#[derive(Clone, Copy, Default)]
pub(super) struct Item {
    pub(super) logical: LogicalSector,
    /// Where the write buffer has the sector's data.
    pub(super) slot: Slot,
    /// Whether a write begins with this sector.
    pub(super) first: bool,
    /// Whether a write ends with this sector.
    pub(super) last: bool,
    /// Why the sector goes to the spares, or `None` if it is meant for its band.
    pub(super) cause: Option<Cause>,
}

/// The area of the disc that a [`Piece`] is written to.
#[derive(Clone, Copy)]
enum Area {
    /// A band, where sectors keep their distance from `first`, with which the first block begins.
    Band { first: LogicalSector },
    /// The spares, where the sectors that no band has taken are packed without gaps.
    Spares,
}

/// The items that go to the disc in one write.
pub(super) struct Piece {
    items: Range<usize>,
    area: Area,
}

impl Piece {
    /// The index of the piece's first item.
    pub(super) fn start(&self) -> usize {
        self.items.start
    }
}

/// The frozen part of the write buffer. A commit first records the zeroed ranges, then offers each item
/// to its band, and then writes the items that no band has taken to the spares.
///
/// # Invariants
///
/// - While `is_frozen`, `items` has each frozen sector of the buffer once, in logical order. Otherwise
///   `items` is empty. The list has room for a full buffer, so freezing needs no memory.
/// - Each item before `band_cursor` is in its band or has a [`Cause`]. No later item has a cause.
/// - Each item before `spare_cursor` is on the disc. That cursor stays at zero until `band_cursor` has
///   passed the last item.
pub(super) struct Batch<H: Host> {
    items: List<H, Item>,
    is_frozen: bool,
    /// The number of the buffer's frozen zeroed ranges that have been dealt with.
    zeroed_cursor: usize,
    band_cursor: usize,
    spare_cursor: usize,
}

impl<H: Host> Batch<H> {
    /// Makes an empty batch for a write buffer of this `capacity`.
    pub(super) fn new(capacity: Sectors) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            items: List::with_capacity(capacity.index())?,
            is_frozen: false,
            zeroed_cursor: 0,
            band_cursor: 0,
            spare_cursor: 0,
        })
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    pub(super) fn items(&self) -> &[Item] {
        &self.items
    }

    /// Freezes all that the write buffer holds, and lists its sectors.
    pub(super) fn freeze(&mut self, state: &impl Lock<State<H>>) -> Result {
        let (items, mut all_fit) = (&mut self.items, true);

        ensure(!self.is_frozen)?;
        state.with(|State { buffer, tables, .. }| {
            tables.overwrites.frozen = core::mem::take(&mut tables.overwrites.open);
            buffer.freeze(|logical, slot| {
                let item = Item {
                    logical,
                    slot,
                    ..Item::default()
                };

                all_fit &= items.push(item).is_ok();
            });
            items
                .iter_mut()
                .for_each(|item| item.first = buffer.leads(item.slot));
        });
        ensure(all_fit)?;

        // Sorting takes long, so the lock is not held for it.
        items.sort_by_key(|item| item.logical);
        for index in 0..items.len() {
            let joined = index > 0 && items[index - 1].logical.next() == items[index].logical;
            items[index].first |= !joined;
            items[index].last = true;
            if !items[index].first {
                items[index - 1].last = false;
            }
        }
        (self.zeroed_cursor, self.band_cursor, self.spare_cursor) = (0, 0, 0);
        self.is_frozen = true;
        Ok(())
    }

    /// Drops the batch from the write buffer, once the tables know where its sectors lie.
    pub(super) fn release(&mut self, buffer: &mut Buffer<H>) {
        self.items.iter().for_each(|item| buffer.remove(item.slot));
        buffer.release_zeroed();
        self.items.truncate(0);
        self.is_frozen = false;
    }

    /// The next zeroed range that has to be dealt with.
    pub(super) fn next_zeroed(&self, buffer: &Buffer<H>) -> Option<Span<LogicalSector>> {
        buffer.frozen_zeroed().get(self.zeroed_cursor).copied()
    }

    /// Moves on from the range that [`Self::next_zeroed`] has returned.
    pub(super) fn pass_zeroed(&mut self) {
        self.zeroed_cursor += 1;
    }

    /// The next sector that has to be offered to its band.
    pub(super) fn next_for_band(&self) -> Option<LogicalSector> {
        self.items.get(self.band_cursor).map(|item| item.logical)
    }

    /// The first sector at or after `sector` that has yet to be offered to its band.
    pub(super) fn next_for_band_from(&self, sector: LogicalSector) -> Option<LogicalSector> {
        self.items
            .get(self.index_of(sector))
            .map(|item| item.logical)
    }

    /// The index of the item that [`Self::next_for_band_from`] finds, or else the number of items.
    fn index_of(&self, sector: LogicalSector) -> usize {
        let rest = &self.items[self.band_cursor..];

        self.band_cursor + rest.partition_point(|item| item.logical < sector)
    }

    /// The last sector of the write that [`Self::next_for_band`] belongs to.
    pub(super) fn end_of_next_write(&self) -> Option<LogicalSector> {
        let rest = &self.items[self.band_cursor..];

        rest.iter().find(|item| item.last).map(|item| item.logical)
    }

    /// The next items, which lie in these whole `blocks` of one band.
    pub(super) fn piece_for_band(&self, blocks: Span<LogicalSector>) -> Piece {
        Piece {
            items: self.band_cursor..self.index_of(blocks.end),
            area: Area::Band {
                first: blocks.start,
            },
        }
    }

    /// Leaves the next items, up to the sector `end`, for the spares.
    pub(super) fn send_to_spares(
        &mut self,
        end: LogicalSector,
        cause_of: impl Fn(LogicalSector) -> Cause,
    ) {
        let end = self.index_of(end);

        for item in &mut self.items[self.band_cursor..end] {
            item.cause = Some(cause_of(item.logical));
        }
        self.band_cursor = end;
    }

    /// Whether the sweep for the items that go to the spares has yet to reach the last item.
    pub(super) fn may_need_spares(&self) -> bool {
        self.spare_cursor < self.items.len()
    }

    /// The next items for the spares, as many as fit into `room`. Returns `None`, and ends the sweep, if
    /// no item is left.
    pub(super) fn piece_for_spares(&mut self, room: Sectors) -> Result<Option<Piece>> {
        let items = &self.items;
        let mut waiting =
            (self.spare_cursor..items.len()).filter(|&index| items[index].cause.is_some());
        let Some(start) = waiting.next() else {
            self.spare_cursor = items.len();
            return Ok(None);
        };
        let more = room.checked_sub(Sectors::ONE).ok_or(Error::Full)?;
        let last = waiting.take(more.index()).last().unwrap_or(start);

        Ok(Some(Piece {
            items: start..last + 1,
            area: Area::Spares,
        }))
    }

    /// The index of each item of `piece`, with the item's offset in the write.
    pub(super) fn members(&self, piece: &Piece) -> impl Iterator<Item = (usize, Sectors)> + '_ {
        let (items, area) = (self.items(), piece.area);
        let is_member =
            move |&index: &usize| matches!(area, Area::Band { .. }) || items[index].cause.is_some();
        let members = piece.items.clone().filter(is_member);

        members
            .zip(Sectors::MAX.offsets())
            .map(move |(index, packed)| match area {
                Area::Band { first } => (index, items[index].logical - first),
                Area::Spares => (index, packed),
            })
    }

    /// Notes that the items of `piece` before the index `end` are on the disc.
    pub(super) fn advance(&mut self, piece: &Piece, end: usize) {
        match piece.area {
            Area::Band { .. } => self.band_cursor = end,
            Area::Spares => self.spare_cursor = end,
        }
    }

    /// Whether all of `piece` is on the disc.
    pub(super) fn has_written(&self, piece: &Piece) -> bool {
        let cursor = match piece.area {
            Area::Band { .. } => self.band_cursor,
            Area::Spares => self.spare_cursor,
        };

        cursor == piece.items.end
    }
}
