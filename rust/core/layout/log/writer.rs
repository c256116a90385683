// SPDX-License-Identifier: GPL-2.0

//! Commits: moving a frozen batch to the disc, however many passes that takes, and into the map.
//!
//! A commit freezes the write buffer into a [`Batch`], and runs a [`Pass`](pass::Pass) until all of the batch has
//! read back and a summary describes it. Only then does the batch enter the map. The [`Writer`] directs
//! these steps, and each of its parts keeps its own invariants.

mod batch;
mod chain;
mod dead_zone;
mod identity;
mod obligations;
mod pass;
mod passes;
mod position;
mod staging;
mod summaries;

use super::{anchor::Anchor, disc::LogIo, load::Loaded, read::ChecksumCache, State};
use crate::{
    base::{
        host::{Host, Lock},
        list::List,
        units::{DiscSector, PointNumber, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::{
        guard::Claim, history::Point, sector_store::SectorStore, Options, MAX_REQUEST,
    },
    ondisc::superblock::{Label, FRAME, LABEL_BYTES},
};
use batch::Batch;
use chain::MappingChain;
use dead_zone::{dead_zones_in, SHORTEST_ZONE};
use identity::IdentityRecord;
use obligations::Obligations;
use passes::Progress;
use position::WritePosition;
use staging::Staging;
use summaries::SummaryBuilder;

/// What a commit is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// Make room in the write buffer, without making a point.
    Drain,
    /// Make all writes durable, and make a point if there have been any.
    Flush,
    /// End the log with a closing summary.
    Close,
}

/// What sets a point apart from an ordinary flush, whose annotation is the default.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Annotation {
    /// The name of a mark.
    pub(super) name: Label,
    /// The point that a revert goes back to.
    pub(super) origin: PointNumber,
    /// The point records that the user has given up an unreadable end of the log.
    pub(super) accepts_loss: bool,
    /// The point of another volume whose number, time and flags this point takes.
    pub(super) copied: Option<Point>,
}

/// What is decided about a commit before its first pass.
struct CommitPlan<'a> {
    goal: Goal,
    /// The annotation of the point that the commit makes, if it makes one.
    point: Option<&'a Annotation>,
    /// The commit's last summary is the closing summary.
    closes: bool,
    /// The log is being sealed. A mapping record must then be a checkpoint, and a closing summary is final.
    is_sealing: bool,
    /// The commit may pause for reads. Only a commit that needs no argument but its goal can go on again.
    may_pause: bool,
}

/// The state of a log that is open for writing.
///
/// All memory that a commit needs until its data is safe is allocated here in advance. Only a mapping
/// record needs more, and a commit can do without one.
///
/// # Invariants
///
/// - Between commits, the batch is empty or is being published. A commit that fails after it has frozen
///   the batch makes the volume fail, and one that pauses is repeated, so no other commit meets a batch
///   that is half written.
/// - The staging buffers and the summary builder are sized for the same number of units in a pass.
pub(super) struct Writer<H: Host> {
    batch: Batch<H>,
    /// The memory of the write buffer, from which a pass copies the batch.
    buffered: SectorStore<H>,
    summaries: SummaryBuilder<H>,
    staging: Staging<H>,
    position: WritePosition<H>,
    chain: MappingChain<H>,
    obligations: Obligations,
    identity: IdentityRecord,
    /// How far the current commit has got, or the last.
    progress: Progress,
    /// Whether a pass reads its units back even if the drive has reported no error.
    verify: bool,
}

impl<H: Platform> Writer<H> {
    /// Takes over the newest summary and the mapping records of a `loaded` log. `next` is the next
    /// writable address, unless the drive cannot tell it.
    #[inline(never)]
    pub(super) fn new<D: Drive>(
        disc: &mut LogIo<H, D>,
        loaded: &mut Loaded<H>,
        buffered: &SectorStore<H>,
        anchor: Option<Anchor>,
        next: Option<DiscSector>,
        options: &Options,
    ) -> Result<H::Boxed<Self>> {
        let tip_end = loaded.tip.footer.end;
        let end = next.unwrap_or(tip_end);
        let longest_pass = options.buffer_sectors + options.buffer_sectors / 8 + FRAME;
        let units = (longest_pass / disc.superblock.unit) as usize;
        let links = core::mem::replace(&mut loaded.chain, List::new());

        disc.skips.reserve(2 * units)?;
        // The drive has just said where the log goes on, if it can say.
        let now = disc.io.interruptions();
        disc.io.guard().trust(Claim::SameState, now);
        disc.io.guard().end_writing::<H>(next.is_some());

        let head = end.min(disc.skips.next_usable(tip_end));
        let is_end_guessed = loaded.findings.recovery.guessed && !options.accept_loss;

        Ok(H::boxed(Self {
            batch: Batch::new(options.buffer_sectors, end)?,
            buffered: buffered.share()?,
            staging: Staging::new(anchor.is_some(), units)?,
            position: WritePosition::new(head, end, anchor)?,
            chain: MappingChain::new(links, loaded.tip.footer.link, loaded.findings.wants_mapping),
            obligations: Obligations::after_attach(&loaded.findings, options.accept_loss),
            identity: IdentityRecord::new(is_end_guessed, end, now.resets),
            summaries: SummaryBuilder::new(&mut loaded.tip, &disc.superblock, units)?,
            progress: Progress::default(),
            verify: options.verify,
        })?)
    }

    /// The next writable address.
    pub(super) fn next_writable(&self) -> DiscSector {
        self.position.next()
    }

    /// The end of the sectors that have been written or skipped.
    #[cfg(feature = "ops")]
    pub(super) fn head(&self) -> DiscSector {
        self.position.head()
    }

    /// Goes on at `next`. The sectors before that must be in the skip list.
    #[cfg(feature = "ops")]
    pub(super) fn skip_to(&mut self, next: DiscSector) -> Result {
        self.reopen();
        self.position.end_pass(next, next)
    }

    /// Has the next close write a summary with this `protection`, which all later summaries repeat.
    #[cfg(feature = "ops")]
    pub(super) fn set_protection(&mut self, protection: super::Protection) {
        self.reopen();
        self.summaries.set_protection(protection);
    }

    /// Makes the next close write a summary, even if nothing has been written.
    pub(super) fn reopen(&mut self) {
        self.obligations.require_closing_summary();
    }

    /// Makes the next close write a checkpoint, and end the log for good.
    pub(super) fn seal(&mut self) {
        self.obligations.require_seal();
        self.chain.request_record();
    }

    /// Whether a close has nothing to write.
    pub(super) fn is_closed(&self) -> bool {
        self.obligations.is_closed()
    }

    /// Whether a flush has work to do even if the write buffer is empty.
    pub(super) fn wants_flush(&self) -> bool {
        self.obligations.wants_flush() || self.batch.is_publishing()
    }

    /// Gives back the room that the anchor has claimed ahead of the log.
    pub(super) fn lower_anchor<D: Drive>(&mut self, disc: &mut LogIo<H, D>) -> Result {
        Ok(self.position.lower_anchor(disc)?)
    }

    /// Commits the write buffer. A flush with an `annotation` makes a point even if nothing has been written.
    pub(super) fn commit<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        checksums: &mut ChecksumCache<H>,
        state: &impl Lock<State<H>>,
        goal: Goal,
        annotation: &Annotation,
    ) -> Result {
        const LOSS: Annotation = Annotation {
            name: Label([0; LABEL_BYTES]),
            origin: PointNumber::NONE,
            accepts_loss: true,
            copied: None,
        };
        let mut result = Ok(());

        // Any new summary makes the loss final, so the first summary has to record the loss. A commit
        // without data and without a mapping record has only that one summary.
        if self.obligations.must_record_loss() {
            result = self.commit_batch(disc, checksums, state, Goal::Flush, &LOSS);
        }
        if result.is_ok() {
            result = self.commit_batch(disc, checksums, state, goal, annotation);
        }
        if let Err(bug @ Error::Bug(_)) = result {
            state.with(|state| state.fail(bug));
        }
        result
    }

    #[inline(never)]
    fn commit_batch<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        checksums: &mut ChecksumCache<H>,
        state: &impl Lock<State<H>>,
        goal: Goal,
        annotation: &Annotation,
    ) -> Result {
        state.with(|state| state.check_not_failed())?;
        let is_resumed = self.progress.is_paused();

        if !is_resumed {
            self.publish(disc, state)?;
            if !annotation.accepts_loss {
                let written = self.batch.freeze(state)?;
                self.summaries.set_written(written);
            }
        }
        let start = if is_resumed {
            self.batch.start()
        } else {
            self.position.head().ceil(disc.superblock.unit)
        };
        let Some(plan) = self.plan(goal, annotation, start) else {
            return Ok(());
        };

        if !is_resumed {
            self.batch
                .begin_commit(start, goal == Goal::Drain && !disc.superblock.anchored);
            self.summaries.begin_commit(&plan, self.chain.newest())?;
            self.chain.begin_commit(&plan, start, &disc.superblock);
            self.begin_passes(disc, &plan);
        }
        match self.run_passes(disc, state, &plan) {
            Ok(()) => {}
            Err(Error::Paused) => return Err(Error::Paused),
            Err(error) => {
                state.with(|state| {
                    state.fail(error);
                    state.update_usage(&disc.skips, self.position.next());
                });
                return Err(error);
            }
        }

        self.summaries.end_commit(self.position.head());
        self.obligations.end_commit(&plan);
        if let Some(record) = self.batch.end_commit() {
            self.chain.append(&record)?;
        }
        let tip = self.summaries.tip();
        disc.failed_reads
            .forget(Span::new(start, self.position.next()));
        disc.announce(tip.footer.end);
        checksums.insert_tip(disc, tip);

        let newly_skipped =
            disc.skips.skipped_before(disc.superblock.end) - self.progress.skipped_before();
        let dead_zones =
            dead_zones_in(&disc.skips, Span::new(start, self.position.head())).min(newly_skipped);
        state.with(|state| {
            state.tables.drive_fell_behind =
                goal == Goal::Drain && !state.buffer.fits(MAX_REQUEST, 0);
            if dead_zones >= SHORTEST_ZONE {
                state.condition.recovery.dead_zones += dead_zones;
            }
            state.tables.point = tip.footer.points[0];
            state.tables.tip_end = tip.footer.end;
            state.tables.protection = tip.footer.protection;
            state.tables.end_in_doubt = false;
        });
        match self.publish(disc, state) {
            // The data is safe, and the tasks that wait for this flush may be the ones to free memory.
            Err(Error::NoMemory) if goal != Goal::Drain => Ok(()),
            result => result,
        }
    }

    /// Plans the commit of the frozen batch from `start` on. Returns `None` if there is nothing to write.
    fn plan<'a>(
        &self,
        goal: Goal,
        annotation: &'a Annotation,
        start: DiscSector,
    ) -> Option<CommitPlan<'a>> {
        let has_changes = !self.batch.is_empty();
        let is_point_due = has_changes
            || self.obligations.must_make_point()
            || *annotation != Annotation::default();
        let is_needed = match goal {
            Goal::Drain => has_changes,
            Goal::Flush => is_point_due || self.obligations.must_repair(),
            Goal::Close => true,
        };

        is_needed.then(|| CommitPlan {
            goal,
            point: (goal != Goal::Drain && is_point_due).then_some(annotation),
            // The first commit after a crash cannot vouch for the commit before, since it may be cut short too.
            closes: goal == Goal::Close && !has_changes && self.summaries.settled() == start,
            is_sealing: self.obligations.is_sealing(),
            may_pause: goal != Goal::Close && *annotation == Annotation::default(),
        })
    }

    /// Moves the last commit's batch and its point into the tables, unless that has been done.
    fn publish<D: Drive>(&mut self, disc: &LogIo<H, D>, state: &impl Lock<State<H>>) -> Result {
        if !self.batch.is_publishing() {
            return Ok(());
        }
        state.with(|state| state.tables.points.insert(&self.summaries.tip().point(0)))?;
        self.batch.publish(state, &disc.skips, self.position.next())
    }
}
