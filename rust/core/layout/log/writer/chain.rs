// SPDX-License-Identifier: GPL-2.0

//! The chain of mapping records: when the next record is due, and which earlier records it merges.

use super::{CommitPlan, Goal};
use crate::{
    base::{
        host::{Host, Lock},
        invariant::OrBug,
        list::List,
        units::{DiscSector, Sectors, Span},
    },
    error::{Error, Result},
    layout::log::{
        disc::LogDisc,
        mapping::{merges_down_to, Link, MappingDraft, INTERVAL},
        State,
    },
    ondisc::superblock::Superblock,
};

/// The part of the last unit that is left to the closing summary if a checkpoint shares that unit.
const CLOSING_SUMMARY: Sectors = Sectors(4);

/// The mapping records that the next record can build on.
///
/// # Invariants
///
/// - Each record in `links` is whole on the disc, and is the parent of the record after it.
/// - `links` never allocates. When it is full, the next record is a checkpoint, which empties it.
/// - A new record gets a number above `newest_number`, so it is not mistaken for a lost record.
pub(super) struct MappingChain<H: Host> {
    /// Oldest first.
    links: List<H, Link>,
    /// The number of the newest record on the disc, which is not in `links` if it is lost.
    newest_number: u32,
    is_record_due: bool,
}

impl<H: Host> MappingChain<H> {
    /// `newest` is the record that the newest summary links to.
    pub(super) fn new(links: List<H, Link>, newest: Option<Link>, is_record_due: bool) -> Self {
        Self {
            links,
            newest_number: newest.map_or(0, |link| link.number),
            is_record_due,
        }
    }

    /// The newest record that is whole.
    pub(super) fn newest(&self) -> Option<Link> {
        self.links.last().copied()
    }

    /// The end of the log that the records cover.
    fn covered_end(&self, superblock: &Superblock) -> DiscSector {
        self.newest().map_or(superblock.start, |link| link.to)
    }

    pub(super) fn is_record_due(&self) -> bool {
        self.is_record_due
    }

    /// Makes each commit try for a record, until one has been written.
    pub(super) fn request_record(&mut self) {
        self.is_record_due = true;
    }

    /// Requests a record if the commit from `start` closes the log, or if the last record lies far back.
    pub(super) fn begin_commit(
        &mut self,
        plan: &CommitPlan<'_>,
        start: DiscSector,
        superblock: &Superblock,
    ) {
        if plan.closes || start - self.covered_end(superblock) >= INTERVAL {
            self.request_record();
        }
    }

    /// Encodes the next record, which covers the log up to `to`, and takes its size off the room for
    /// writes. Returns `None` if there is nothing to cover, no room or no memory. The next attach then
    /// only takes longer.
    pub(super) fn draft<S>(
        &self,
        disc: &LogDisc<H, S>,
        state: &impl Lock<State<H>>,
        plan: &CommitPlan<'_>,
        to: DiscSector,
    ) -> Result<Option<MappingDraft<H>>> {
        let superblock = &disc.superblock;
        let Some(number) = self.newest_number.checked_add(1) else {
            return Ok(None);
        };
        if to <= self.covered_end(superblock) {
            return Ok(None);
        }
        let room = match plan.goal {
            Goal::Close => disc
                .skips
                .usable(Span::new(to, superblock.end))
                .saturating_sub(8 * superblock.unit),
            _ => state
                .with(|state| state.room_after_buffer())
                .unwrap_or_default(),
        };
        let limit = room - room / 16;
        let is_full = self.links.spare() == 0;
        let newest_kept = if is_full || plan.is_sealing {
            0
        } else {
            merges_down_to(number)
        };
        let merging_parent = self
            .links
            .iter()
            .copied()
            .rfind(|link| link.number <= newest_kept);

        // Each candidate is a parent and the most sectors that the record may then take.
        let candidates = [
            // A checkpoint that fits beside the closing summary costs nothing, and needs no earlier record.
            plan.closes
                .then(|| (None, limit.min(superblock.unit - CLOSING_SUMMARY))),
            Some((merging_parent, limit)),
            // A merge that is too large can wait, as long as the chain can grow.
            (!is_full && self.newest() != merging_parent).then(|| (self.newest(), limit)),
        ];
        for (parent, limit) in candidates.into_iter().flatten() {
            match MappingDraft::new(state, &disc.skips, number, parent, to, limit) {
                Ok(Some(record)) => {
                    let cost = record.header().sectors + record.header().sectors / 16;

                    state.with(|state| state.tables.room = state.tables.room.saturating_sub(cost));
                    return Ok(Some(record));
                }
                Ok(None) | Err(Error::NoMemory) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Adds a record that is on the disc, in place of the records that it has merged.
    pub(super) fn append(&mut self, record: &MappingDraft<H>) -> Result {
        let header = record.header();
        let parent = self
            .links
            .iter()
            .position(|&link| Some(link) == header.parent);

        self.links.truncate(parent.map_or(0, |index| index + 1));
        self.links.push(record.link().or_bug()?).or_bug()?;
        self.newest_number = header.number;
        self.is_record_due = false;
        Ok(())
    }
}
