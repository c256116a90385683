// SPDX-License-Identifier: GPL-2.0

//! The index: what each slot holds, how to find a block, and which slots go next.
//!
//! A block may be in several slots. Slots are given out in a ring; one whose block was read again
//! since the last round is passed over once.

use super::{
    disc_table::{DiscRow, MAX_DISCS},
    pairs, Key, Pairs, BLOCK, MAX_RUN, PAIR_BYTES,
};
use crate::base::{
    hash,
    host::{Host, NoMemory},
    units::{count, DiscSector, Span},
};

/// A place for one block on the partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Slot(pub(super) u32);

/// Ends a chain.
const NONE: u32 = u32::MAX;

/// The most slots for one block, which bounds the cost of finding the best.
const MAX_COPIES: usize = 8;

/// What the cache has of a block, and how that has been used.
#[derive(Clone, Copy, Default)]
pub(super) struct BlockUsage {
    pub(super) valid: Pairs,
    /// The pairs that have been asked for. Reading on through a block is no second use of it.
    pub(super) seen: Pairs,
    pub(super) reused: bool,
}

impl BlockUsage {
    #[inline]
    pub(super) fn has(self, wanted: Pairs) -> bool {
        self.valid & wanted == wanted
    }

    #[inline]
    pub(super) fn touch(&mut self, wanted: Pairs) {
        // A block that was fetched ahead has had none of its turn yet.
        self.reused |= self.seen & wanted != 0 || self.seen == 0;
        self.seen |= wanted;
    }
}

/// Twelve bytes. A slot is free while nothing in it is valid.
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

pub(super) struct Index<H: Host> {
    cells: H::Array<Cell>,
    /// The first slot of each hash chain. There is one for every two slots.
    buckets: H::Array<u32>,
    /// The valid pairs of each disc.
    totals: H::Array<u32>,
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
            totals: H::array(MAX_DISCS.into(), || 0)?,
            head: Slot(0),
            full: false,
        })
    }

    fn bucket(&self, key: Key) -> usize {
        let number = (key.at.offset() / BLOCK) ^ u32::from(key.row.0).reverse_bits();
        hash::bucket(number, self.buckets.len())
    }

    pub(super) fn get(&self, slot: Slot) -> Option<(Key, BlockUsage)> {
        let cell = self
            .cells
            .get(slot.0 as usize)
            .filter(|cell| cell.valid != 0)?;
        Some((cell.key(), cell.usage()))
    }

    /// The slots that hold a block, newest first.
    fn copies(&self, key: Key) -> impl Iterator<Item = (Slot, BlockUsage)> + '_ {
        let mut next = self.buckets[self.bucket(key)];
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

    /// The longest start of `span` that lies in consecutive slots, and the first of those.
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
                    self.get(Slot(slot))
                        .is_some_and(|(found, usage)| found == key && usage.has(pairs(part)))
                });
            Some((first, Span::new(span.start, held.last()?.0.end)))
        };
        let copies = self.copies(Key::of(row, span.start));
        copies
            .filter_map(|(slot, _)| from(slot))
            .min_by_key(|(_, held)| span.end - held.end)
    }

    /// Takes note that `span`, which lies in the slots from `first` on, was read.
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

    pub(super) fn insert(&mut self, slot: Slot, key: Key, usage: BlockUsage) {
        self.remove(slot);
        if usage.valid != 0 {
            let oldest = self.copies(key).nth(MAX_COPIES - 1);
            oldest.into_iter().for_each(|(slot, _)| self.remove(slot));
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
            self.totals[usize::from(key.row.0)] += usage.valid.count_ones();
        }
    }

    pub(super) fn remove(&mut self, slot: Slot) {
        let Some((key, usage)) = self.get(slot) else {
            return;
        };
        self.totals[usize::from(key.row.0)] -= usage.valid.count_ones();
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

    fn slots_of(&self, row: DiscRow) -> impl Iterator<Item = Slot> + '_ {
        let all = self.cells.iter().zip(0..);
        all.filter(move |(cell, _)| cell.valid != 0 && cell.row == row)
            .map(|(_, slot)| Slot(slot))
    }

    pub(super) fn remove_all(&mut self, row: DiscRow) {
        for slot in (0..count(self.cells.len())).map(Slot) {
            if self.bytes_of(row) == 0 {
                return;
            }
            if self.get(slot).is_some_and(|(key, _)| key.row == row) {
                self.remove(slot);
                self.full = false;
            }
        }
    }

    /// One of a disc's blocks, picked by `random`.
    pub(super) fn pick(&self, row: DiscRow, random: u32) -> Option<Key> {
        let whole = self.totals[usize::from(row.0)].div_ceil(Pairs::BITS);
        let slot = self
            .slots_of(row)
            .nth(random.checked_rem(whole)? as usize)?;
        self.get(slot).map(|(key, _)| key)
    }

    pub(super) fn bytes_of(&self, row: DiscRow) -> u64 {
        u64::from(self.totals[usize::from(row.0)]) * PAIR_BYTES as u64
    }

    pub(super) fn is_full(&self) -> bool {
        self.full
    }

    /// Finds out whether a cache that was just loaded is full.
    pub(super) fn detect_full(&mut self) {
        self.full = self.search(MAX_RUN, |cell| cell.valid == 0).is_none();
    }

    /// The first `len` consecutive slots from the write position on that are `fit`. It goes round
    /// the ring once and a bit, so it meets again the slots that it has turned down first.
    fn search(&mut self, len: u32, mut fit: impl FnMut(&mut Cell) -> bool) -> Option<Slot> {
        let (slots, head) = (count(self.cells.len()), self.head.0);
        let mut run = 0;
        for slot in (head..slots)
            .chain(0..slots)
            .take((slots + 2 * len) as usize)
        {
            run = if slot == 0 { 0 } else { run };
            run = if fit(&mut self.cells[slot as usize]) {
                run + 1
            } else {
                0
            };
            if run == len {
                return Some(Slot(slot + 1 - len));
            }
        }
        None
    }

    /// Frees `len` consecutive slots, at most [`MAX_RUN`], and moves the write position past them.
    /// Without `evict`, it takes only slots that are free.
    pub(super) fn take(&mut self, len: u32, evict: bool) -> Option<Slot> {
        let mut first = None;
        if !self.full {
            first = self.search(len, |cell| cell.valid == 0);
            self.full = first.is_none();
        }
        if self.full && evict {
            first = self.search(len, |cell| {
                let usage = cell.usage();
                cell.set_usage(BlockUsage {
                    reused: false,
                    ..usage
                });
                !usage.reused
            });
        }
        let first = first?;
        self.head = Slot(first.0 + len);
        (first.0..self.head.0).for_each(|slot| self.remove(Slot(slot)));
        Some(first)
    }
}
