// SPDX-License-Identifier: GPL-2.0

//! Repeating passes until a commit is done, and telling slow progress from none.

use super::{
    dead_zone::{longest_zone, SHORTEST_ZONE, SUSPICIOUS_PASSES},
    pass::{Flushed, Outcome, Pass},
    CommitPlan, Goal, Writer,
};
use crate::{
    base::{
        host::Lock,
        units::{count, DiscSector, Sectors},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::{
        common::retry::{back_off, MAX_RETRIES},
        log::{disc::LogIo, State},
    },
};

/// The most disc that passes without progress may waste outside a dead zone: 64 MiB.
const MAX_WASTE: Sectors = Sectors(32 * 1024);

/// What a commit carries from one pass to the next, and across a pause.
#[derive(Default)]
pub(super) struct Progress {
    /// The sectors that were skipped when the commit began.
    skipped_before: Sectors,
    may_draft_mapping: bool,
    /// A pass makes progress if it leaves less pending than any pass before it.
    fewest_pending: u32,
    /// The passes in a row that have made no progress.
    retries: u32,
    /// Where those passes began.
    wasted_from: DiscSector,
    /// The next writable address before the current pass.
    pass_from: DiscSector,
    /// The current pass has begun in a known flaw.
    starts_in_flaw: bool,
    /// The length of the batch before the current pass, during which it may grow.
    items_before: usize,
    /// The current pass, while it is paused.
    paused: Option<Flushed>,
}

impl Progress {
    pub(super) fn is_paused(&self) -> bool {
        self.paused.is_some()
    }

    pub(super) fn skipped_before(&self) -> Sectors {
        self.skipped_before
    }
}

impl<H: Platform> Writer<H> {
    pub(super) fn begin_passes<D: Drive>(&mut self, disc: &LogIo<H, D>, plan: &CommitPlan<'_>) {
        // Nothing that lies in a parity area is covered by its parity, or has room set aside there.
        let is_in_area = plan.goal == Goal::Close
            && !plan.is_sealing
            && self.position.head() < self.summaries.area_end();

        self.progress = Progress {
            skipped_before: disc.skips.skipped_before(disc.superblock.end),
            may_draft_mapping: !is_in_area && !plan.point.is_some_and(|point| point.accepts_loss),
            fewest_pending: u32::MAX,
            wasted_from: self.position.head(),
            ..Progress::default()
        };
    }

    /// Runs passes until all of the batch is on the disc and described there, or the commit pauses.
    pub(super) fn run_passes<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        state: &impl Lock<State<H>>,
        plan: &CommitPlan<'_>,
    ) -> Result {
        // One unit stays blank, or the drive would close the track. Two more are kept for closing the log.
        let reserved_units = if plan.goal == Goal::Close { 1 } else { 3 };
        let limit = disc
            .superblock
            .end
            .back(reserved_units * disc.superblock.unit);

        loop {
            let outcome = self.run_pass(disc, state, plan, limit)?;

            disc.io.guard().end_writing::<H>(outcome.error.is_none());
            self.batch.stop_growing();
            if outcome.error.is_some() {
                self.staging.shorten_bursts();
            }
            if outcome.is_commit_done {
                return Ok(());
            }
            self.prepare_next_pass(disc, &outcome, limit)?;
        }
    }

    /// Runs a new pass, or the rest of the pass that has paused.
    fn run_pass<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        state: &impl Lock<State<H>>,
        plan: &CommitPlan<'_>,
        limit: DiscSector,
    ) -> Result<Outcome> {
        let flushed = match self.progress.paused.take() {
            Some(paused) => Some(paused),
            None => {
                self.begin_pass(disc, state, plan)?;
                // Short passes would use up the retries before they had crossed a dead zone.
                let may_stop = plan.may_pause && self.progress.retries == 0;

                Pass::new(self, disc, limit).burn(state, may_stop)?
            }
        };
        let Some(mut flushed) = flushed else {
            return Ok(Outcome::default());
        };
        let outcome = Pass::new(self, disc, limit).check(state, &mut flushed, plan.may_pause);

        if matches!(outcome, Err(Error::Paused)) {
            self.progress.paused = Some(flushed);
        }
        outcome
    }

    fn begin_pass<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        state: &impl Lock<State<H>>,
        plan: &CommitPlan<'_>,
    ) -> Result {
        let progress = &mut self.progress;

        if self.chain.is_record_due() && progress.may_draft_mapping {
            let record = self.chain.draft(disc, state, plan, self.batch.start())?;

            self.batch.set_mapping(record);
            progress.may_draft_mapping = false;
            progress.fewest_pending = u32::MAX;
        }
        progress.fewest_pending = progress.fewest_pending.min(self.batch.pending());
        progress.pass_from = self.position.next();
        progress.starts_in_flaw = disc.skips.next_usable(progress.pass_from) > progress.pass_from;
        progress.items_before = self.batch.items().len();
        self.check_disc(disc)
    }

    /// Fails if the passes get nowhere, and otherwise crosses any dead zone that they have met.
    fn prepare_next_pass<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        outcome: &Outcome,
        limit: DiscSector,
    ) -> Result {
        let (progress, next) = (&mut self.progress, self.position.next());
        let has_moved = next > progress.pass_from;
        let new_items = count(self.batch.items().len() - progress.items_before);

        progress.fewest_pending = progress.fewest_pending.saturating_add(new_items);
        if self.batch.pending() < progress.fewest_pending || (progress.starts_in_flaw && has_moved)
        {
            (progress.retries, progress.wasted_from) = (0, next);
        } else {
            progress.retries += 1;
        }
        let (retries, wasted_from) = (progress.retries, progress.wasted_from);
        let wasted = next - wasted_from;

        if retries > MAX_RETRIES || wasted > MAX_WASTE.max(longest_zone(&disc.superblock)) {
            return Err(Error::WriteFailed {
                at: next,
                cause: outcome.error,
            });
        }
        if has_moved && (retries >= SUSPICIOUS_PASSES || wasted >= SHORTEST_ZONE) {
            self.cross_dead_zone(disc, wasted_from, limit)?;
        }
        if retries > 0 || outcome.error.is_some() {
            back_off::<H>(retries);
        }
        Ok(())
    }
}
