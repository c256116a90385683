// SPDX-License-Identifier: GPL-2.0

//! The repairs that reads have found necessary, which wait for the next write or for idle time.

use super::{
    changes::PendingChanges, entry::Entry, outcome::ReadOutcome, sector_queue::SectorQueue,
    state::TablesLock, State,
};
use crate::{
    base::{
        host::{Host, Lock},
        invariant::OrBug,
        list::List,
        mask::{sector, Mask},
        units::{DiscSector, Sectors, Span},
    },
    error::Result,
};

/// The most repairs of each kind that can wait. A later read finds any further ones again.
const MAX_WAITING: u32 = 64;

/// Reads record losses in no more packets than this, so that a dirty disc cannot fill the defect table.
const MAX_LOSSES_FROM_READS: u32 = 1024;

/// A *rescue* moves a sector that was hard to read to a spare, while its data is still known.
///
/// # Invariants
///
/// - `losses` has each packet at most once, and `rescues` each sector.
/// - `rescues_in_batch` is at most the length of `rescues`, and is zero except between
///   [`Self::add_rescues_to_batch`] and [`Self::finish_rescues`].
pub(super) struct PendingRepairs<H: Host> {
    /// The lost sectors of each packet for which the tables have a different set.
    losses: List<H, (DiscSector, Mask)>,
    /// The sectors to rescue, with their data, because they may not be readable again.
    rescues: SectorQueue<H>,
    /// How many sectors at the end of `rescues` the current batch moves.
    rescues_in_batch: Sectors,
}

impl<H: Host> PendingRepairs<H> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            losses: List::with_capacity(MAX_WAITING as usize)?,
            rescues: SectorQueue::new(Sectors(MAX_WAITING))?,
            rescues_in_batch: Sectors::ZERO,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.losses.is_empty() && self.rescues.is_empty()
    }

    /// Whether so many repairs are waiting that they should not wait for the drive to be idle.
    pub(super) fn is_urgent(&self) -> bool {
        self.losses.len().max(self.rescues.len().index()) >= MAX_WAITING as usize / 2
    }

    /// Notes the repairs that follow from the `outcome` of reading the `packet` at `home`.
    pub(super) fn note(
        &mut self,
        home: DiscSector,
        outcome: &ReadOutcome,
        packet: &[u8],
    ) -> Result {
        let known_lost = outcome.placement.known_lost;
        let mut unsaved = Mask::NONE;

        for offset in outcome.shaky.iter() {
            if self.rescues.contains(home + offset) {
                continue;
            }
            if self.rescues.is_full() {
                unsaved |= Mask::one(offset);
            } else {
                self.rescues.push(home + offset, &packet[sector(offset)])?;
            }
        }
        // A lost sector that has been read again stays lost in the tables unless its data is saved.
        let lost = (outcome.lost - outcome.unverified) | (known_lost & unsaved);
        let lost = lost.filter(|offset| !self.rescues.contains(home + offset));

        if let Some((_, waiting)) = self.losses.iter_mut().find(|(packet, _)| *packet == home) {
            *waiting = lost;
        } else if lost != known_lost && self.losses.spare() > 0 {
            self.losses.push((home, lost)).or_bug()?;
        }
        Ok(())
    }

    /// Records which sectors reads have found lost, or readable again.
    pub(super) fn record_losses(
        &mut self,
        state: &impl Lock<State<H>>,
        changes: &mut PendingChanges<H>,
    ) -> Result {
        for &(home, lost) in self.losses.iter() {
            let has_room = state.tables(|tables| {
                let recorded = tables.defects().lost();

                recorded.len() < MAX_LOSSES_FROM_READS || recorded.get(home).is_some()
            });

            if has_room {
                changes.record(state, Entry::Lost(home, lost))?;
            }
        }
        self.losses.truncate(0);
        Ok(())
    }

    /// Makes as many rescues part of the next batch as the spares allow. Drops all rescues if no
    /// spares are left.
    pub(super) fn add_rescues_to_batch(
        &mut self,
        state: &impl Lock<State<H>>,
        changes: &mut PendingChanges<H>,
    ) -> Result {
        if state.tables(|tables| tables.is_exhausted()) {
            self.rescues.truncate(Sectors::ZERO);
        }
        for (home, _) in self.rescues.iter().rev() {
            let old_spare = state.tables(|tables| {
                tables.vacate(Span::single(home));
                tables.defects().replaced().get(home)
            });

            if let Some(spare) = old_spare {
                changes.record(state, Entry::Unusable(Span::single(spare)))?;
            }
            self.rescues_in_batch += Sectors::ONE;
            if state.tables(|tables| tables.spares.is_at_vacating_limit()) {
                break;
            }
        }
        Ok(())
    }

    /// The home and the data of each sector that the current batch rescues.
    pub(super) fn rescues_in_batch(&self) -> impl Iterator<Item = (DiscSector, &[u8])> {
        self.rescues
            .iter()
            .skip((self.rescues.len() - self.rescues_in_batch).index())
    }

    /// Forgets the rescues of a batch that has been recorded.
    pub(super) fn finish_rescues(&mut self) {
        let done = core::mem::take(&mut self.rescues_in_batch);

        self.rescues.truncate(self.rescues.len() - done);
    }
}
