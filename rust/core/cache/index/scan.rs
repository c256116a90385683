// SPDX-License-Identifier: GPL-2.0

//! Work that may have to look at every slot of the index.
//!
//! An index has up to 2^26 slots, and the tasks that submit requests wait for the cache's lock. So each
//! scan is done in steps of [`STEP`] slots, and its caller releases the lock between two steps.

use super::{BlockUsage, Cell, Index, Slot};
use crate::{
    base::{host::Host, units::count},
    cache::{disc_table::DiscRow, Key, Pairs, MAX_RUN},
};
use core::ops::ControlFlow::{self, Break, Continue};

/// The most slots that one step looks at. Freeing that many takes about 0.1 ms.
const STEP: u32 = 1024;

impl Cell {
    /// Takes away the block's second chance, and returns whether the block had one.
    fn take_second_chance(&mut self) -> bool {
        let usage = self.usage();

        self.set_usage(BlockUsage {
            reused: false,
            ..usage
        });
        usage.reused
    }
}

impl<H: Host> Index<H> {
    fn slots(&self) -> u32 {
        count(self.cells.len())
    }

    /// Frees the next of the slots whose discs [`Self::remove_all`] has dropped. The purge goes round
    /// the ring, so it also completes for a disc that is dropped while it runs.
    pub(in crate::cache) fn purge_step(&mut self) {
        let end = self.slots().min(self.purge_next.0 + STEP);

        for slot in (self.purge_next.0..end).map(Slot) {
            if self
                .contents(slot)
                .is_some_and(|(key, _)| self.is_purging_row(key.row))
            {
                self.remove(slot);
            }
        }
        self.purge_next = Slot(if end == self.slots() { 0 } else { end });
    }

    /// Completes an index that was just loaded, and that no other task can see yet: frees the slots of
    /// dropped discs, and finds out whether the cache is full.
    pub(in crate::cache) fn finish_loading(&mut self) {
        let mut search = SlotSearch::new(MAX_RUN, false);

        while self.is_purging() {
            self.purge_step();
        }
        while search.find(self).is_continue() {}
    }
}

/// A search for consecutive slots from the write position on. It looks for free slots first, and then
/// for slots whose blocks have no second chance.
///
/// Only the filler fills slots and moves the write position, and the filler runs the search. So the
/// slots that one step has found free are still free at the next.
pub(in crate::cache) struct SlotSearch {
    len: u32,
    may_evict: bool,
    /// Whether the search has given up on free slots.
    is_evicting: bool,
    /// The slots that this round has looked at.
    visited: u32,
    /// How many of the last of those slots are consecutive and suitable.
    run: u32,
}

impl SlotSearch {
    /// Begins a search for `len` slots, at most [`MAX_RUN`]. Unless it `may_evict`, it finds only slots
    /// that are free.
    pub(in crate::cache) fn new(len: u32, may_evict: bool) -> Self {
        Self {
            len,
            may_evict,
            is_evicting: false,
            visited: 0,
            run: 0,
        }
    }

    /// Does one step. Once the slots are found, frees them, moves the write position past them and
    /// returns the first.
    pub(in crate::cache) fn step<H: Host>(
        &mut self,
        index: &mut Index<H>,
    ) -> ControlFlow<Option<Slot>> {
        let found = self.find(index);

        if let Break(Some(first)) = found {
            index.head = Slot(first.0 + self.len);
            for slot in (first.0..index.head.0).map(Slot) {
                index.remove(slot);
            }
        }
        found
    }

    fn find<H: Host>(&mut self, index: &mut Index<H>) -> ControlFlow<Option<Slot>> {
        if index.full && !self.is_evicting {
            if !self.may_evict {
                return Break(None);
            }
            (self.is_evicting, self.visited, self.run) = (true, 0, 0);
        }
        // A round goes a little further than once round the ring. It thus finds a run that crosses the
        // write position, and meets again the blocks that have lost their second chance first.
        let slots = index.slots();
        let round = slots + 2 * self.len;
        let wrap = |slot: u32| slot.checked_sub(slots).unwrap_or(slot);

        for visited in self.visited..round.min(self.visited + STEP) {
            let slot = wrap(wrap(index.head.0 + visited));
            let cell = &mut index.cells[slot as usize];
            let is_suitable = if self.is_evicting {
                // A hit between two steps gives no third chance, or the round could end with no slots.
                !cell.take_second_chance() || visited >= slots
            } else {
                cell.valid == 0
            };

            self.run = match (is_suitable, slot) {
                (false, _) => 0,
                (true, 0) => 1,
                (true, _) => self.run + 1,
            };
            if self.run == self.len {
                return Break(Some(Slot(slot + 1 - self.len)));
            }
        }
        self.visited += STEP;
        if self.visited >= round {
            if self.is_evicting {
                return Break(None);
            }
            index.full = true;
        }
        Continue(())
    }
}

/// A search for a random block of one disc.
///
/// The search counts the disc's blocks up to a random number. The first block after a random slot would be
/// found sooner, but where a disc takes a small part of the cache it would nearly always be the same.
pub(in crate::cache) struct RandomPick {
    row: DiscRow,
    /// The blocks of the disc that are still to be passed over.
    skip: u32,
    next: Slot,
}

impl RandomPick {
    /// Begins a search for the block that `random` selects. Returns `None` if the disc has no blocks.
    pub(in crate::cache) fn new<H: Host>(
        index: &Index<H>,
        row: DiscRow,
        random: u32,
    ) -> Option<Self> {
        let blocks = index.pairs_of(row).div_ceil(Pairs::BITS);

        Some(Self {
            row,
            skip: random.checked_rem(blocks)?,
            next: Slot(0),
        })
    }

    /// Does one step. The search ends with no block if the disc has lost too many since it began.
    pub(in crate::cache) fn step<H: Host>(&mut self, index: &Index<H>) -> ControlFlow<Option<Key>> {
        let end = index.slots().min(self.next.0 + STEP);

        for slot in (self.next.0..end).map(Slot) {
            match index.get(slot) {
                Some((key, _)) if key.row == self.row && self.skip == 0 => return Break(Some(key)),
                Some((key, _)) if key.row == self.row => self.skip -= 1,
                _ => {}
            }
        }
        self.next = Slot(end);
        if end == index.slots() {
            Break(None)
        } else {
            Continue(())
        }
    }
}
