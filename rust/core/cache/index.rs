// SPDX-License-Identifier: GPL-2.0

//! The index: what each slot holds, how to find a block, and which slots go next.
//!
//! A block may be in several slots. Slots are given out in a ring. A slot whose block has been read
//! again since the last round gets a second chance: it is passed over once.

mod scan;

pub(super) use scan::{RandomPick, SlotSearch};

use super::{
    disc_table::{DiscRow, MAX_DISCS},
    pairs, Key, Pairs, BLOCK, PAIR_BYTES,
};
use crate::base::{
    hash,
    host::{Host, NoMemory},
    units::{DiscSector, Span},
};

/// A place for one block on the partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Slot(pub(super) u32);

/// The slot number that ends a hash chain.
const NONE: u32 = u32::MAX;

/// The most slots that may hold the same block. This bounds the cost of finding the best copy.
const MAX_COPIES: usize = 8;

/// Which pairs of a block the cache has, and how they have been used.
#[derive(Clone, Copy, Default)]
pub(super) struct BlockUsage {
    /// The pairs that the cache has.
    pub(super) valid: Pairs,
    /// The pairs that have been asked for. Reading on through a block is no second use of it.
    pub(super) seen: Pairs,
    /// Whether the block has earned a second chance.
    pub(super) reused: bool,
}

impl BlockUsage {
    #[inline]
    pub(super) fn has(self, wanted: Pairs) -> bool {
        self.valid & wanted == wanted
    }

    #[inline]
    pub(super) fn touch(&mut self, wanted: Pairs) {
        // A block that was fetched ahead counts as reused at its first read, because it has aged in
        // the ring without being of any use.
        self.reused |= self.seen & wanted != 0 || self.seen == 0;
        self.seen |= wanted;
    }
}

/// The index's twelve bytes for one slot. A slot is free while none of its pairs is valid.
#[derive(Clone, Copy, Default)]
struct Cell {
    /// The block's first sector, with [`BlockUsage::reused`] in the lowest bit.
    at: u32,
    next: u32,
    row: DiscRow,
    valid: Pairs,
    seen: Pairs,
}

impl Cell {
    #[inline]
    fn key(self) -> Key {
        Key {
            row: self.row,
            at: DiscSector(self.at & !1),
        }
    }

    #[inline]
    fn usage(self) -> BlockUsage {
        BlockUsage {
            valid: self.valid,
            seen: self.seen,
            reused: self.at & 1 != 0,
        }
    }

    #[inline]
    fn set_usage(&mut self, usage: BlockUsage) {
        (self.valid, self.seen) = (usage.valid, usage.seen);
        self.at = self.at & !1 | u32::from(usage.reused);
    }
}

/// What the index has of one disc.
#[derive(Clone, Copy, Default)]
struct RowState {
    /// The valid pairs in the cells of this row.
    pairs: u32,
    /// Whether those cells belong to a disc that has been dropped, and wait to be freed.
    is_purging: bool,
}

/// The contents of all slots, with a hash table that finds the slots of a block.
///
/// # Invariants
///
/// - A cell is in the hash chain of its key exactly if it has a valid pair.
/// - [`RowState::pairs`] counts the valid pairs in all cells of its row.
/// - A row that is purging has such pairs, and `purging_rows` counts those rows.
pub(super) struct Index<H: Host> {
    cells: H::Array<Cell>,
    /// The first slot of each hash chain. There is one chain for every two slots.
    buckets: H::Array<u32>,
    /// The state of each row of the disc table.
    rows: H::Array<RowState>,
    purging_rows: u32,
    /// The slot at which the next step of the purge begins.
    purge_next: Slot,
    /// The write position.
    pub(super) head: Slot,
    full: bool,
}

impl<H: Host> Index<H> {
    /// The bytes of memory that an index takes for its slots.
    pub(super) fn size(slots: u32) -> u64 {
        u64::from(slots) * (size_of::<Cell>() + size_of::<u32>() / 2) as u64
    }

    pub(super) fn new(slots: u32) -> Result<Self, NoMemory> {
        Ok(Self {
            cells: H::array(slots as usize, Cell::default)?,
            buckets: H::array(slots.div_ceil(2) as usize, || NONE)?,
            rows: H::array(MAX_DISCS.into(), RowState::default)?,
            purging_rows: 0,
            purge_next: Slot(0),
            head: Slot(0),
            full: false,
        })
    }

    fn bucket(&self, key: Key) -> usize {
        let number = (key.at.offset() / BLOCK) ^ u32::from(key.row.0).reverse_bits();
        hash::bucket(number, self.buckets.len())
    }

    /// The block in a slot, unless its disc has been dropped.
    pub(super) fn get(&self, slot: Slot) -> Option<(Key, BlockUsage)> {
        self.contents(slot)
            .filter(|(key, _)| !self.is_purging_row(key.row))
    }

    /// The block in a slot, even if it waits to be purged.
    fn contents(&self, slot: Slot) -> Option<(Key, BlockUsage)> {
        let cell = self
            .cells
            .get(slot.0 as usize)
            .filter(|cell| cell.valid != 0)?;
        Some((cell.key(), cell.usage()))
    }

    /// The slots that hold a block, newest first.
    fn copies(&self, key: Key) -> impl Iterator<Item = (Slot, BlockUsage)> + '_ {
        let mut next = if self.is_purging_row(key.row) {
            NONE
        } else {
            self.buckets[self.bucket(key)]
        };
        let chain = core::iter::from_fn(move || {
            let cell = self.cells.get(next as usize)?;
            Some((Slot(core::mem::replace(&mut next, cell.next)), cell))
        });
        chain
            .filter(move |(_, cell)| cell.key() == key)
            .map(|(slot, cell)| (slot, cell.usage()))
    }

    /// The slot that has the most of a block.
    pub(super) fn fullest(&self, key: Key) -> Option<Slot> {
        let fullest = self
            .copies(key)
            .min_by_key(|(_, usage)| usage.valid.count_zeros());
        fullest.map(|(slot, _)| slot)
    }

    /// Finds the longest start of `span` that lies in consecutive slots. Returns the first of those
    /// slots, and that part of `span`.
    pub(super) fn piece(
        &self,
        row: DiscRow,
        span: Span<DiscSector>,
    ) -> Option<(Slot, Span<DiscSector>)> {
        let from = |first: Slot| {
            let held = span
                .split(BLOCK)
                .zip(first.0..)
                .take_while(|&(part, slot)| {
                    let key = Key::of(row, part.start);
                    self.contents(Slot(slot))
                        .is_some_and(|(found, usage)| found == key && usage.has(pairs(part)))
                });
            Some((first, Span::new(span.start, held.last()?.0.end)))
        };
        let copies = self.copies(Key::of(row, span.start));
        copies
            .filter_map(|(slot, _)| from(slot))
            .min_by_key(|(_, held)| span.end - held.end)
    }

    /// Records a read of `span`, which lies in the slots from `first` on.
    pub(super) fn touch(&mut self, first: Slot, span: Span<DiscSector>) {
        for (cell, part) in self.cells[first.0 as usize..]
            .iter_mut()
            .zip(span.split(BLOCK))
        {
            let mut usage = cell.usage();
            usage.touch(pairs(part));
            cell.set_usage(usage);
        }
    }

    /// Enters a block in `slot`. If the block then has too many copies, the oldest is removed.
    pub(super) fn insert(&mut self, slot: Slot, key: Key, usage: BlockUsage) {
        self.remove(slot);
        if usage.valid != 0 {
            let oldest = self.copies(key).nth(MAX_COPIES - 1);

            if let Some((slot, _)) = oldest {
                self.remove(slot);
            }
            let bucket = self.bucket(key);
            let next = core::mem::replace(&mut self.buckets[bucket], slot.0);
            let cell = &mut self.cells[slot.0 as usize];
            *cell = Cell {
                at: key.at.0,
                next,
                row: key.row,
                ..Cell::default()
            };
            cell.set_usage(usage);
            self.rows[usize::from(key.row.0)].pairs += usage.valid.count_ones();
        }
    }

    /// Frees a slot.
    pub(super) fn remove(&mut self, slot: Slot) {
        let Some((key, usage)) = self.contents(slot) else {
            return;
        };
        let state = &mut self.rows[usize::from(key.row.0)];

        state.pairs -= usage.valid.count_ones();
        if state.is_purging {
            self.full = false;
            if state.pairs == 0 {
                state.is_purging = false;
                self.purging_rows -= 1;
            }
        }
        let next = core::mem::take(&mut self.cells[slot.0 as usize]).next;
        let bucket = self.bucket(key);
        let mut earlier = self.buckets[bucket];
        if earlier == slot.0 {
            self.buckets[bucket] = next;
            return;
        }
        while let Some(cell) = self.cells.get_mut(earlier as usize) {
            if cell.next == slot.0 {
                cell.next = next;
                return;
            }
            earlier = cell.next;
        }
    }

    /// Drops all blocks of a disc. They are not found from now on, but keep their slots until
    /// [`Self::purge_step`] has come by, so no block may be inserted for `row` before then.
    pub(super) fn remove_all(&mut self, row: DiscRow) {
        let state = &mut self.rows[usize::from(row.0)];

        if state.pairs > 0 && !state.is_purging {
            state.is_purging = true;
            self.purging_rows += 1;
            self.full = false;
        }
    }

    /// Whether blocks that [`Self::remove_all`] has dropped still occupy slots.
    pub(super) fn is_purging(&self) -> bool {
        self.purging_rows > 0
    }

    fn is_purging_row(&self, row: DiscRow) -> bool {
        self.rows[usize::from(row.0)].is_purging
    }

    /// The pairs that can be served of a disc.
    fn pairs_of(&self, row: DiscRow) -> u32 {
        match self.rows[usize::from(row.0)] {
            RowState {
                is_purging: true, ..
            } => 0,
            RowState { pairs, .. } => pairs,
        }
    }

    /// The bytes that can be served of a disc.
    pub(super) fn bytes_of(&self, row: DiscRow) -> u64 {
        u64::from(self.pairs_of(row)) * PAIR_BYTES as u64
    }

    /// Whether the last search for free slots has failed, and no disc has been dropped since.
    pub(super) fn is_full(&self) -> bool {
        self.full
    }
}
