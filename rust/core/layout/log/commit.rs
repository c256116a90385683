// SPDX-License-Identifier: GPL-2.0

//! Commits: moving a frozen batch to the disc, however many passes that takes, and into the map.

use super::{
    anchor::Anchor,
    batch::{extents, Batch},
    dead_zone::{dead_zones_in, longest_zone, LEAST_ZONE, SUSPICIOUS_PASSES},
    disc::LogIo,
    load::Loaded,
    mapping::{self, Draft, Link},
    pass::{Mark, Pass, STAGING},
    read::ChecksumCache,
    summary::{Footer, Summary, CLOSED, ENDS_COMMIT, POINT},
    State,
};
use crate::{
    base::{
        codec::Decoder,
        host::{Host, Lock},
        invariant::{ensure, Bug, OrBug},
        list::List,
        units::{count, DiscSector, PointNumber, Sectors, Span},
    },
    cache::Platform,
    device::{Drive, PAIR},
    error::{Error, Result},
    layout::common::{
        guard::Claim,
        history::{NamedPoint, Point},
        map::Place,
        retry::{back_off, MAX_RETRIES},
        skip::PENDING,
        Options, MAX_REQUEST,
    },
    ondisc::{
        log_footer::SEALED,
        superblock::{Label, Superblock, FRAME},
    },
};

/// The disc that passes which achieve nothing may waste outside a dead zone: 64 MiB.
const MAX_WASTE: Sectors = Sectors(32 * 1024);

/// Sectors that the map takes in for each hold of the lock.
const PUBLISH_STEP: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    Drain,
    Flush,
    Close,
}

/// The state of writing. Apart from mapping records, which can wait, a commit needs no memory
/// beyond this until its data is safe.
pub(super) struct Writer<H: Host> {
    pub(super) batch: Batch<H>,
    /// The last summary of the last commit, and the one being built.
    pub(super) tip: H::Boxed<Summary<H>>,
    pub(super) draft: H::Boxed<Summary<H>>,
    /// Checksums that the batch no longer has, if this is newer than the tip.
    pub(super) retained: H::Boxed<Summary<H>>,
    /// The footer of the current commit's last summary, as far as it is known in advance.
    pub(super) footer: Footer,
    /// The point that the current commit makes, if it makes one.
    pub(super) point: H::Boxed<NamedPoint>,
    /// The last summary that is known to be good, and those of the current pass.
    pub(super) marks: List<H, Mark>,
    /// For each unit of the current pass, the hash of its sectors that are no items.
    pub(super) hashes: List<H, u64>,
    /// The units that are being laid out. A pass takes the spare for those that are being sent.
    pub(super) staging: H::Array<u8>,
    pub(super) spare: Option<H::Array<u8>>,
    /// The sectors in one write. A disk gets more until it has failed one, which costs all of them.
    pub(super) burst: Sectors,
    pub(super) anchor: Option<Anchor>,
    pub(super) anchor_scratch: H::Array<u8>,
    /// The end of what has been dealt with, and the next writable address, which may lie beyond.
    pub(super) head: DiscSector,
    pub(super) next: DiscSector,
    pub(super) verify: bool,
    pub(super) wants_mapping: bool,
    chain: List<H, Link>,
    /// The number of the newest mapping record, which may be a lost one.
    mapping_number: u32,
    /// The batch is on the disc, and this many of its items are in the map.
    published: Option<usize>,
    /// Data has been drained since the last flush point.
    drained: bool,
    /// The disc needs no closing record.
    closed: bool,
    /// The disc is worth a commit even if the buffer is empty.
    repair: bool,
    /// The user has given up an unreadable end, and the disc does not say so yet.
    unrecorded_loss: bool,
    /// The next mapping record is to have no parent, and the closing record is the last.
    sealing: bool,
    /// Attach has guessed the log's end, and the drive has yet to confirm it.
    pub(super) guessed: bool,
    /// The next writable address and the drive's count of resets before the last pass.
    pub(super) last_check: (DiscSector, u32),
}

/// An empty summary. It is large, and must not take up room in the caller's stack frame.
#[inline(never)]
fn boxed_summary<H: Host>(superblock: &Superblock) -> Result<H::Boxed<Summary<H>>> {
    Ok(H::boxed(Summary::empty(superblock)?)?)
}

impl<H: Platform> Writer<H> {
    #[inline(never)]
    pub(super) fn new<D: Drive>(
        disc: &mut LogIo<H, D>,
        loaded: &mut Loaded<H>,
        anchor: Option<Anchor>,
        next: Option<DiscSector>,
        options: &Options,
    ) -> Result<H::Boxed<Self>> {
        let mut tip = boxed_summary::<H>(&disc.superblock)?;
        core::mem::swap(&mut *tip, &mut loaded.tip);
        let (chain, findings) = (
            core::mem::replace(&mut loaded.chain, List::new()),
            &loaded.findings,
        );
        let end = next.unwrap_or(tip.footer.end);
        let units = ((options.buffer_sectors + options.buffer_sectors / 8 + FRAME)
            / disc.superblock.unit) as usize;
        disc.skips.reserve(2 * units)?;
        let burst = if anchor.is_some() { FRAME } else { STAGING }.get();
        // Cleaning the disc may bring back what was dropped, so only new data overwrites that verdict.
        let leave_alone = findings.recovery.is_in_doubt();
        let repair = findings.wants_mapping && !leave_alone;
        // The drive has just said where the log goes on, if it can say.
        let now = disc.io.interruptions();
        disc.io.guard().trust(Claim::SameState, now);
        disc.io.guard().end_writing::<H>(next.is_some());
        Ok(H::boxed(Self {
            batch: Batch::new(options.buffer_sectors, end)?,
            draft: boxed_summary::<H>(&disc.superblock)?,
            retained: boxed_summary::<H>(&disc.superblock)?,
            footer: Footer {
                writer: H::random(),
                ..tip.footer
            },
            point: H::boxed(NamedPoint::default())?,
            marks: List::with_capacity(units + 1)?,
            hashes: List::with_capacity(units)?,
            staging: H::zeros(burst.bytes())?,
            spare: Some(H::zeros(burst.bytes())?),
            burst,
            anchor,
            anchor_scratch: H::zeros((2 * PAIR).bytes())?,
            head: end.min(disc.skips.next_usable(tip.footer.end)),
            next: end,
            verify: options.verify,
            wants_mapping: findings.wants_mapping,
            chain,
            mapping_number: tip.footer.link.map_or(0, |link| link.number),
            published: None,
            drained: false,
            closed: leave_alone || !findings.recovery.unclean,
            repair,
            unrecorded_loss: findings.recovery.damaged_end
                || (findings.recovery.guessed && options.accept_loss),
            sealing: false,
            guessed: findings.recovery.guessed && !options.accept_loss,
            last_check: (end, disc.io.interruptions().resets),
            tip,
        })?)
    }

    /// Has the next close write a summary, even if nothing has been written.
    pub(super) fn reopen(&mut self) {
        self.closed = false;
    }

    /// Has the next close write a checkpoint, and end the log for good.
    pub(super) fn seal(&mut self) {
        (self.sealing, self.wants_mapping, self.closed) = (true, true, false);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    pub(super) fn wants_flush(&self) -> bool {
        let pending = self.drained || self.repair || self.unrecorded_loss;

        pending || self.published.is_some()
    }

    /// Gives back the room that the anchor had claimed ahead.
    pub(super) fn lower_anchor<D: Drive>(&mut self, disc: &mut LogIo<H, D>) -> Result {
        if let Some(anchor) = self
            .anchor
            .as_mut()
            .filter(|anchor| anchor.end() > self.next)
        {
            anchor.store::<H>(
                disc.io.drive(),
                &disc.superblock,
                self.next,
                &mut self.anchor_scratch,
            )?;
        }
        Ok(())
    }

    /// Makes a point that has a name or an origin.
    pub(super) fn note<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        tables: &mut ChecksumCache<H>,
        state: &impl Lock<State<H>>,
        note: (Label, PointNumber),
    ) -> Result {
        (self.point.1, self.point.0.origin) = note;
        let result = self.commit(disc, tables, state, Goal::Flush);
        *self.point = NamedPoint::default();
        result
    }

    pub(super) fn commit<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        tables: &mut ChecksumCache<H>,
        state: &impl Lock<State<H>>,
        goal: Goal,
    ) -> Result {
        // Any new summary makes the loss final, so the first one has to record the loss. A commit
        // without data and without a mapping record has no other summary.
        if self.unrecorded_loss {
            let note = core::mem::take(&mut *self.point);

            self.point.0.accepts_loss = true;
            let result = self.commit_batch(disc, tables, state, Goal::Flush);
            *self.point = note;
            result?;
            self.unrecorded_loss = false;
        }
        self.commit_batch(disc, tables, state, goal)
    }

    #[inline(never)]
    fn commit_batch<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        tables: &mut ChecksumCache<H>,
        state: &impl Lock<State<H>>,
        goal: Goal,
    ) -> Result {
        state.with(|state| state.check_not_failed())?;
        self.publish(disc, state)?;
        let fresh = !self.unrecorded_loss
            && self
                .freeze(state)
                .inspect_err(|&bug| state.with(|state| state.fail(bug.into())))?;
        let noted = self.unrecorded_loss
            || self.point.0.origin != PointNumber::NONE
            || self.point.1 != Label::default();
        let point = goal != Goal::Drain && (fresh || self.drained || noted);
        if !(fresh || point || goal == Goal::Close || (goal == Goal::Flush && self.repair)) {
            return Ok(());
        }

        let start = self.head.ceil(disc.superblock.unit);
        // The first commit after a crash cannot vouch for the one before: it may be cut short too.
        let closes = goal == Goal::Close && !fresh && self.footer.settled == start;
        self.batch.start = start;
        self.batch.grows = goal == Goal::Drain && !disc.superblock.anchored;
        self.footer.flags = ENDS_COMMIT
            | if point { POINT } else { 0 }
            | if closes { CLOSED } else { 0 }
            | if closes && self.sealing { SEALED } else { 0 };
        if point {
            self.point.0 = Point {
                number: self.tip.footer.points[0].number.next(),
                time: H::now().seconds(),
                written: Decoder(&self.footer.written.to_le_bytes()).u32(),
                ..self.point.0
            };
        }
        self.footer.link = self.chain.last().copied();
        let covered = self
            .footer
            .link
            .map_or(disc.superblock.start, |link| link.to);
        self.wants_mapping |= closes || start - covered >= mapping::INTERVAL;
        let skipped = disc.skips.skipped_before(disc.superblock.end);

        if let Err(error) = self.write_batch(disc, state, goal) {
            state.with(|state| {
                state.fail(error);
                state.note_disc(&disc.skips, self.next);
            });
            return Err(error);
        }

        core::mem::swap(&mut self.tip, &mut self.draft);
        disc.failed.forget(Span::new(start, self.next));
        disc.announce(self.tip.footer.end);
        tables.learn(disc, &self.tip);
        self.footer.settled = self.head;
        (self.drained, self.closed, self.repair) = (goal == Goal::Drain, closes, false);
        if let Some(draft) = self.batch.mapping.take() {
            let kept = self
                .chain
                .iter()
                .position(|&link| Some(link) == draft.header.parent);
            self.chain.truncate(kept.map_or(0, |index| index + 1));
            self.chain.push(draft.link().or_bug()?)?;
            (self.mapping_number, self.wants_mapping) = (draft.header.number, false);
        }
        self.published = Some(0);
        let newly_skipped = disc.skips.skipped_before(disc.superblock.end) - skipped;
        let dead_zones = dead_zones_in(&disc.skips, Span::new(start, self.head)).min(newly_skipped);
        state.with(|state| {
            state.tables.outrun = goal == Goal::Drain && !state.buffer.fits(MAX_REQUEST, 0);
            if dead_zones >= LEAST_ZONE {
                state.condition.recovery.dead_zones += dead_zones;
            }
            state.tables.point = self.tip.footer.points[0];
            (state.tables.described, state.tables.end_in_doubt) = (self.tip.footer.end, false);
        });
        match self.publish(disc, state) {
            // The data is safe, and those who wait for that may be the ones to free memory.
            Err(Error::NoMemory) if goal != Goal::Drain => Ok(()),
            result => result,
        }
    }

    /// Takes the open batch from the buffer, and returns whether it holds anything.
    fn freeze(&mut self, state: &impl Lock<State<H>>) -> core::result::Result<bool, Bug> {
        let mut zeroed = core::mem::replace(&mut self.batch.zeroed, List::new());
        let mut fits = true;
        let added = self.batch.add(|add| {
            state.with(|state| {
                // The list has room for as many as the buffer.
                for &span in state.buffer.freeze(add) {
                    fits &= zeroed.push((span, PENDING)).is_ok();
                }
                self.footer.written = state.tables.written;
            })
        });
        self.batch.zeroed = zeroed;
        added?;
        ensure(fits)?;
        Ok(self.batch.items.len() + self.batch.zeroed.len() > 0)
    }

    /// Adds a mapping record to the batch, if there is the memory and the room. Failing that, the
    /// next attach only takes longer.
    fn draft_mapping<D: Drive>(
        &mut self,
        disc: &LogIo<H, D>,
        state: &impl Lock<State<H>>,
        goal: Goal,
    ) -> Result {
        let (superblock, to) = (&disc.superblock, self.batch.start);
        let newest = self.chain.last().copied();
        let Some(number) = self.mapping_number.checked_add(1) else {
            return Ok(());
        };
        if to <= newest.map_or(superblock.start, |link| link.to) {
            return Ok(());
        }
        let room = match goal {
            Goal::Close => disc
                .skips
                .usable(Span::new(to, superblock.end))
                .saturating_sub(8 * superblock.unit),
            _ => state
                .with(|state| state.room_after_buffer())
                .unwrap_or_default(),
        };
        // A full chain starts again from a checkpoint. A merge that is too large can wait.
        let (kept, plain) = match self.chain.spare() {
            0 => (0, None),
            _ if self.sealing => (0, Some(newest)),
            _ => (mapping::merges_down_to(number), Some(newest)),
        };
        let merged = self.chain.iter().copied().rfind(|link| link.number <= kept);
        let limit = room - room / 16;
        // A checkpoint that fits beside the closing summary costs nothing, and needs no earlier record.
        let spare =
            (self.footer.flags & CLOSED != 0).then(|| limit.min(superblock.unit - Sectors(4)));
        let candidates = [
            spare.map(|spare| (None, spare)),
            Some((merged, limit)),
            plain
                .filter(|&parent| parent != merged)
                .map(|parent| (parent, limit)),
        ];

        for (parent, limit) in candidates.into_iter().flatten() {
            self.batch.mapping = match Draft::new(state, &disc.skips, (number, parent, to), limit) {
                Err(Error::NoMemory) => None,
                draft => draft?,
            };
            if self.batch.mapping.is_some() {
                break;
            }
        }
        if let Some(draft) = &self.batch.mapping {
            let sectors = draft.header.sectors;
            state.with(|state| {
                state.tables.room = state.tables.room.saturating_sub(sectors + sectors / 16)
            });
        }
        Ok(())
    }

    /// Runs passes until all of the batch is on the disc and described there.
    fn write_batch<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        state: &impl Lock<State<H>>,
        goal: Goal,
    ) -> Result {
        let unit = disc.superblock.unit;
        // One unit stays blank, or the drive would close the track; two more are for closing.
        let limit = disc.superblock.end.back(if goal == Goal::Close {
            unit.get()
        } else {
            3 * unit
        });
        self.marks.truncate(0);
        self.marks.push(Mark::of(&self.tip.footer))?;
        let (mut fewest, mut retries, mut wasted_from) = (u32::MAX, 0, self.head);
        let mut mapping_tried = self.unrecorded_loss;
        loop {
            if self.wants_mapping && !core::mem::replace(&mut mapping_tried, true) {
                self.draft_mapping(disc, state, goal)?;
                fewest = u32::MAX;
            }
            fewest = fewest.min(self.batch.pending());
            let in_flaw = disc.skips.next_usable(self.next) > self.next;
            let (from, items) = (self.next, self.batch.items.len());
            self.check_disc(disc)?;
            let outcome = Pass::new(self, disc, limit).run(state)?;
            disc.io.guard().end_writing::<H>(outcome.error.is_none());
            self.batch.grows = false;
            if outcome.error.is_some() {
                self.burst = STAGING.get();
            }
            if outcome.done {
                return Ok(());
            }
            fewest = fewest.saturating_add(count(self.batch.items.len() - items));
            if self.batch.pending() < fewest || (in_flaw && self.next > from) {
                (retries, wasted_from) = (0, self.next);
            } else {
                retries += 1;
            }
            let wasted = self.next - wasted_from;

            if retries > MAX_RETRIES || wasted > MAX_WASTE.max(longest_zone(&disc.superblock)) {
                return Err(Error::WriteFailed {
                    at: self.next,
                    cause: outcome.error,
                });
            }
            if self.next > from && (retries >= SUSPICIOUS_PASSES || wasted >= LEAST_ZONE) {
                self.cross_dead_zone(disc, wasted_from, limit)?;
            }
            if retries > 0 || outcome.error.is_some() {
                back_off::<H>(retries);
            }
        }
    }

    /// Moves a batch that is on the disc from the buffer into the map. If memory runs out, the
    /// rest stays readable in the buffer, and the next call goes on.
    fn publish<D: Drive>(&mut self, disc: &LogIo<H, D>, state: &impl Lock<State<H>>) -> Result {
        let Some(done) = &mut self.published else {
            return Ok(());
        };
        let Batch {
            items,
            zeroed,
            start,
            ..
        } = &mut self.batch;
        state.with(|state| state.tables.points.learn(&self.tip.point(0)))?;
        // The frozen data stays in the buffer until its ranges are gone, since it is newer.
        while let Some(&(span, _)) = zeroed.last() {
            state.with(|state| state.tables.map.update(span, Place::Zeroed(*start)))?;
            zeroed.truncate(zeroed.len() - 1);
        }
        state.with(|state| state.buffer.release_zeroed());
        for step in items[*done..].chunks(PUBLISH_STEP) {
            state.with(|state| -> Result {
                for (span, at) in extents(step.iter()) {
                    state.tables.map.update(span, Place::Data(at))?;
                }
                step.iter().for_each(|item| state.buffer.remove(item.slot));
                // The whole batch is charged at its first step, so that no write is admitted against
                // room that is already burned.
                state.tables.burned = Sectors::of_count(items.len() - *done - step.len());
                state.note_disc(&disc.skips, self.next);
                Ok(())
            })?;
            *done += step.len();
        }
        items.truncate(0);
        self.published = None;
        state.with(|state| state.note_disc(&disc.skips, self.next));
        Ok(())
    }
}
