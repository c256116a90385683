// SPDX-License-Identifier: GPL-2.0

//! Changes that the tables have in memory and still lack on the disc.

use super::{entry::Entry, page::Draft, state::TablesLock, State};
use crate::{
    base::{
        host::{Host, Lock},
        mask::Mask,
        units::{DiscSector, Span},
    },
    error::{Error, Result},
};

/// The most pages in a transaction. A checkpoint records any larger set of changes.
const MAX_PAGES: u32 = 32;

/// The most spare packets that are tried for one packet.
pub(super) const MAX_MOVES: u32 = 64;

/// The way by which a writer changes the tables.
///
/// # Invariants
///
/// Unless [`Self::needs_checkpoint`], `entries` has every entry that has been applied to the tables
/// since the last transaction or checkpoint, in order.
pub(super) struct PendingChanges<H: Host> {
    entries: Draft<H>,
    /// Attach has changed the tables, or has found a copy that needs repair. No entry describes that.
    has_unlisted_changes: bool,
}

impl<H: Host> PendingChanges<H> {
    pub(super) fn new(has_unlisted_changes: bool) -> Result<Self> {
        Ok(Self {
            entries: Draft::new(MAX_PAGES)?,
            has_unlisted_changes,
        })
    }

    /// Applies an entry to the tables in memory, and keeps the entry for the next transaction.
    pub(super) fn record(&mut self, state: &impl Lock<State<H>>, entry: Entry) -> Result {
        state.tables(|tables| tables.apply(entry))?;
        self.entries.push(entry)
    }

    /// Keeps the present progress counters for the next transaction.
    pub(super) fn record_progress(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.entries
            .push(state.tables(|tables| tables.progress_entry()))
    }

    /// Assigns a fresh spare packet to the packet at `home`, and returns the spare's address and its
    /// known defects. The caller writes the contents there.
    pub(super) fn relocate(
        &mut self,
        state: &impl Lock<State<H>>,
        home: DiscSector,
    ) -> Result<(DiscSector, Mask)> {
        let (old, spare) = state.tables(|tables| {
            let old = Span::at(tables.defects().locate(home), tables.geometry.unit);

            (old, tables.spares.take())
        });
        let (spare, bad) = spare.ok_or(Error::NoSpares)?;

        if old.start != home {
            self.record(state, Entry::Unusable(old))?;
        }
        self.record(state, Entry::Moved(home, spare))?;
        Ok((spare, bad))
    }

    pub(super) fn entries(&self) -> &Draft<H> {
        &self.entries
    }

    /// Whether the entries are incomplete, so that only a checkpoint can record the changes.
    pub(super) fn needs_checkpoint(&self) -> bool {
        self.has_unlisted_changes || self.entries.has_overflowed()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.pages() == 0 && !self.needs_checkpoint()
    }

    /// Forgets the changes, once the disc has them.
    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.has_unlisted_changes = false;
    }
}
