// SPDX-License-Identifier: GPL-2.0

//! The `log` layout: a rewritable volume on a medium that can only be appended to.
//!
//! [`State`] has the write buffer and the map. [`Log`] owns the drive, and alone changes the map.
//! `Documentation/design.md` gives the reasons for the layout, and `Documentation/format.md` the
//! bytes.

mod anchor;
mod disc;
mod end;
#[cfg(feature = "ops")]
mod foreign;
#[cfg(feature = "ops")]
mod format;
#[cfg(feature = "ops")]
mod keep;
mod lineage;
mod load;
mod mapping;
mod moves;
mod points;
mod protection;
mod read;
mod search;
mod state;
mod status;
mod summary;
#[cfg(feature = "ops")]
mod survey;
mod versions;
mod writer;

#[cfg(feature = "ops")]
pub(crate) use format::{format, measure, reopen, room_after_format};
pub(crate) use lineage::Lineage;
#[cfg(feature = "ops")]
pub(crate) use moves::{encode_moves, MOVES_IN_SECTOR};
pub use moves::{resolve, Move, MAX_MOVES};
#[cfg(feature = "ops")]
pub(crate) use protection::MAX_TABLE_PLACE;
pub use protection::{Protection, MIN_PARITY};
pub(crate) use read::CachedReader;
pub(crate) use state::State;
pub use status::{Condition, Recovery, Status};
#[cfg(feature = "ops")]
pub(crate) use summary::lost_marker;

use crate::{
    base::{
        host::{Lock, Sink},
        units::{DiscSector, LogicalSector, PointNumber, Sectors, Span},
    },
    cache::CacheClient,
    cache::{unmapped, CacheReader, Platform},
    device::{Access, Drive, Medium},
    error::{Error, Result},
    layout::common::{history::Versions, io::Io, skip::PENDING, Layout, Options},
    ondisc::superblock::{Label, Superblock, HEAD_SECTORS, WRITER_FLAGS},
};
use anchor::Anchor;
use disc::{LogDisc, LogIo};
use end::ReportedEnd;
use load::Loaded;
use read::ChecksumCache;
use writer::{Annotation, Goal, Writer};

/// The half of a volume that owns the drive.
pub(crate) struct Log<H: Platform, D> {
    disc: H::Boxed<LogIo<H, D>>,
    checksums: H::Boxed<ChecksumCache<H>>,
    /// Absent when the disc is never to be written.
    writer: Option<H::Boxed<Writer<H>>>,
}

/// A log that has been read from the disc. Opening takes two steps, [`Self::new`] and [`Self::finish`],
/// so that the drive's deep calls do not come on top of the volume's large values on the kernel's
/// stack.
pub(crate) struct Opening<H: Platform, D> {
    disc: H::Boxed<LogIo<H, D>>,
    medium: Medium,
    anchor: Option<Anchor>,
    end: DiscSector,
    appendable: bool,
    loaded: H::Boxed<Loaded<H>>,
}

impl<H: Platform, D: Drive> Opening<H, D> {
    /// Builds the large values that reading a log needs. They must not stay in a caller's stack frame.
    #[inline(never)]
    pub(crate) fn prepare(
        drive: D,
        medium: &Medium,
        superblock: &Superblock,
        cache: Option<H::Boxed<CacheClient<H>>>,
        options: &Options,
    ) -> Result<H::Boxed<LogIo<H, D>>> {
        options.check()?;
        let io = Io::new(drive, Lineage::new(superblock), cache, options)?;
        let mut disc = LogDisc::new(io, *superblock, medium.access != Access::Random)?;

        (disc.loses_single_sectors, disc.min_read) = (medium.run_out, medium.min_read);
        disc.searches_exhaustively = options.salvage;
        Ok(H::boxed(disc)?)
    }

    /// Reads the log that [`Superblock::find`] has `found`. The first commit after a kept recording, or
    /// in a later session, may be missing only while `formatting`.
    #[inline(never)]
    pub(crate) fn new(
        mut disc: H::Boxed<LogIo<H, D>>,
        medium: &Medium,
        found: (&Superblock, DiscSector),
        options: &Options,
        formatting: bool,
    ) -> Result<Self> {
        let (superblock, recorded) = found;
        let anchor = Anchor::read::<H>(disc.io.drive(), superblock)?;
        let end = anchor
            .map_or(recorded, Anchor::end)
            .clamp(superblock.start, superblock.end);
        let appendable = if superblock.anchored {
            medium.access == Access::Random
        } else {
            medium.open && recorded == medium.recorded
        };
        let loaded = ReportedEnd::<H>::new(&mut disc, medium, end)?.load(&mut disc, options);
        let has_ended = |loaded: &H::Boxed<Loaded<H>>| {
            loaded.findings.sealed || loaded.tip.footer.protection.ends_log(superblock)
        };
        if !(superblock.ends_copy() || loaded.as_ref().is_ok_and(has_ended)) {
            superblock.check_size(medium)?;
        }
        let loaded = loaded?;
        let footer = &loaded.tip.footer;
        // Only the first summary of a later session shows that its head was written to the end.
        let gap = superblock.session_gap();
        let appendable = appendable
            && (footer.end >= gap.end || (end >= gap.end && (formatting || options.accept_loss)));
        let has_first_commit =
            footer.settled > superblock.start || footer.flags & summary::ENDS_COMMIT != 0;
        let has_torn_head = appendable && medium.next.is_some_and(|next| next < superblock.start);

        if (has_torn_head || (superblock.kept() > Sectors::ZERO && !has_first_commit))
            && !formatting
        {
            return Err(Error::Unfinished);
        }
        Ok(Self {
            disc,
            medium: *medium,
            anchor,
            end,
            appendable,
            loaded,
        })
    }

    /// Makes both halves of the volume.
    #[inline(never)]
    pub(crate) fn finish(self, options: &Options) -> Result<(Log<H, D>, State<H>)> {
        let Self {
            mut disc,
            medium,
            anchor,
            end,
            appendable,
            mut loaded,
        } = self;
        let damaged_end = loaded.findings.recovery.damaged_end && !options.accept_loss;
        let protection = &loaded.tip.footer.protection;
        let is_being_sealed = protection.ends_log(&disc.superblock) && !options.continues_work;
        let is_being_copied = loaded.findings.recovery.unfinished_copy && !options.continues_work;
        let read_only = (options.at.map(|_| Error::ReadOnly))
            .or((loaded.findings.sealed || is_being_sealed).then_some(Error::Sealed))
            .or(options.read_only(true))
            .or(disc.superblock.write_refusal())
            .or((loaded.tip.footer.flags & WRITER_FLAGS != 0).then_some(Error::NeedsNewerWriter))
            .or(options.read_only(appendable))
            .or(damaged_end.then_some(Error::DamagedEnd))
            .or((is_being_copied && !options.accept_loss).then_some(Error::UnfinishedCopy));
        if read_only.is_none() && !options.continues_work {
            disc.skips.insert(
                Span::new(loaded.tip.footer.end, protection.area.end),
                PENDING,
            )?;
        }
        let next = if disc.superblock.anchored {
            Some(end)
        } else {
            medium.next.map(|next| next.max(end))
        };
        let mut checksums = H::boxed(ChecksumCache::new(&disc.superblock)?)?;
        checksums.insert_tip(&disc, &loaded.tip);
        if !disc.is_optical && !disc.has_cache {
            disc.allow_reading_ahead()?;
        }
        let condition = H::boxed(Condition::new(
            &disc.superblock,
            medium.name,
            options,
            read_only,
        ))?;
        let mut state = State::from_loaded(&mut loaded, condition, options)?;
        state.condition.recovery.may_go_on = medium.access == Access::Pressed
            && disc.superblock.continuation.is_some()
            && !loaded.findings.sealed;
        state.tables.publish_cost = medium.cost_of_sessions(2, HEAD_SECTORS);
        let writer = match read_only {
            None if !options.volatile => Some(Writer::new(
                &mut disc,
                &mut loaded,
                state.buffer.data(),
                anchor,
                next,
                options,
            )?),
            _ => None,
        };
        let end = next
            .filter(|_| appendable)
            .unwrap_or(disc.skips.next_usable(state.tables.tip_end).min(end));
        state.update_usage(&disc.skips, end);
        Ok((
            Log {
                disc,
                checksums,
                writer,
            },
            state,
        ))
    }
}

impl<H: Platform, D: Drive> Log<H, D> {
    /// Flushes, and makes a point with this name.
    pub(crate) fn mark(&mut self, state: &impl Lock<State<H>>, name: &Label) -> Result {
        // Flushing first ensures that a power cut cannot leave the name on a torn state, and that the
        // table of points has all earlier names.
        self.flush(state)?;
        state.with(|state| state.check_mark(name))?;
        self.make_point(
            state,
            &Annotation {
                name: *name,
                ..Annotation::default()
            },
        )
    }

    /// Does the next step of a search for the versions of `sector` that are on the disc.
    pub(crate) fn versions(
        &mut self,
        state: &impl Lock<State<H>>,
        sector: LogicalSector,
        search: &mut Versions,
    ) -> Result {
        let end = state.with(|state| {
            state
                .check_range(Span::new(sector, sector.saturating_add(Sectors::ONE)))
                .map(|()| state.tables.tip_end)
        })?;
        versions::step(
            &mut self.disc,
            &mut self.checksums.scratch,
            sector,
            end,
            search,
        )
    }

    /// The part of the disc that is yet to be written.
    pub(crate) fn blank(&self) -> Result<Span<DiscSector>> {
        let writer = self.writer.as_ref().ok_or(Error::NotWritable)?;
        let Superblock { unit, end, .. } = self.disc.superblock;
        Ok(Span::new(writer.next_writable().ceil(unit), end))
    }

    /// Adds the write units that `flaw` touches to the skip list, as far as they are still blank.
    /// Returns the sectors that were not skipped before.
    pub(crate) fn avoid(&mut self, flaw: Span<DiscSector>) -> Result<Sectors> {
        let Superblock { unit, end, .. } = self.disc.superblock;
        let flaw = Span::new(flaw.start.min(end), flaw.end.min(end));
        let ahead = flaw.round_out(unit).intersect(self.blank()?);
        let new = self.disc.skips.usable(ahead);
        if let Some(writer) = self.writer.as_mut().filter(|_| !new.is_zero()) {
            self.disc.skips.insert(ahead, PENDING)?;
            writer.reopen();
        }
        Ok(new)
    }

    /// Flushes, and makes a point with this `annotation` even if nothing has been written.
    fn make_point(&mut self, state: &impl Lock<State<H>>, annotation: &Annotation) -> Result {
        let refusal = state.with(|state| state.condition.read_only);
        let writer = self
            .writer
            .as_mut()
            .ok_or(refusal.unwrap_or(Error::NotWritable))?;

        writer.commit(
            &mut self.disc,
            &mut self.checksums,
            state,
            Goal::Flush,
            annotation,
        )
    }

    /// Appends a point at which the volume is as it was at `origin`, and returns the new point's
    /// number. The map in memory does not follow, so the volume has to be opened again.
    pub(crate) fn revert(
        &mut self,
        state: &impl Lock<State<H>>,
        origin: PointNumber,
    ) -> Result<PointNumber> {
        self.make_point(
            state,
            &Annotation {
                origin,
                ..Annotation::default()
            },
        )?;
        self.lower_anchor()?;
        Ok(state.with(|state| state.tables.point.number))
    }

    /// Closes the log with a checkpoint and a last record. Returns the end of the last summary, and
    /// whether there was room for that record.
    pub(crate) fn seal(&mut self, state: &impl Lock<State<H>>) -> Result<(DiscSector, bool)> {
        self.writer.as_mut().ok_or(Error::NotWritable)?.seal();
        self.close(state)?;
        let is_sealed = self
            .writer
            .as_ref()
            .is_some_and(|writer| writer.is_closed());

        Ok((state.with(|state| state.tables.tip_end), is_sealed))
    }

    /// Whether the log was opened for writing.
    pub(crate) fn has_writer(&self) -> bool {
        self.writer.is_some()
    }

    fn lower_anchor(&mut self) -> Result {
        match &mut self.writer {
            Some(writer) => writer.lower_anchor(&mut self.disc),
            None => Ok(()),
        }
    }

    fn commit(&mut self, state: &impl Lock<State<H>>, goal: Goal) -> Result {
        match &mut self.writer {
            Some(writer) => writer.commit(
                &mut self.disc,
                &mut self.checksums,
                state,
                goal,
                &Annotation::default(),
            ),
            None => Ok(()),
        }
    }
}

impl<H: Platform, D: Drive> Layout<H, D> for Log<H, D> {
    type State = State<H>;
    type Evidence = Lineage;
    type HitReader = CachedReader<H>;

    fn io(&mut self) -> &mut Io<H, D, Lineage> {
        &mut self.disc.io
    }

    fn hit_reader(&self, cache: CacheReader<H>) -> Result<CachedReader<H>> {
        CachedReader::new(cache, &self.disc.superblock)
    }

    fn read(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        read::read(&mut self.disc, &mut self.checksums, state, span, sink)
    }

    fn confirm_disc(&mut self) -> Result {
        self.disc.io.confirm_data()
    }

    fn warm(&mut self, _: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result {
        let LogDisc { io, skips, .. } = &mut *self.disc;
        Ok(skips
            .splice(span)
            .try_for_each(|piece| io.warm(&mut unmapped, piece))?)
    }

    fn drain(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, Goal::Drain)
    }

    fn flush(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, Goal::Flush)
    }

    /// Ends the log with a summary that vouches for all data before it, and with a mapping record that
    /// spares the next attach the earlier summaries.
    fn close(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.flush(state)?;
        while self
            .writer
            .as_ref()
            .is_some_and(|writer| !writer.is_closed())
        {
            match self.commit(state, Goal::Close) {
                // Defects have used up the reserved room. The data is safe without the closing summary.
                Err(Error::Full) => return Ok(()),
                result => result?,
            }
        }
        self.lower_anchor()
    }

    fn wants_flush(&self) -> bool {
        self.writer
            .as_ref()
            .is_some_and(|writer| writer.wants_flush())
    }
}
