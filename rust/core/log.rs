// SPDX-License-Identifier: GPL-2.0

//! The `log` layout: a rewritable volume on a medium that can only be appended to.
//!
//! [`State`] has the write buffer and the map. [`Log`] owns the drive, and alone changes the map.
//! `Documentation/design.md` gives the reasons for the method, and `Documentation/format.md` the
//! bytes.

mod anchor;
mod batch;
mod commit;
mod dead_zone;
mod disc;
mod end;
mod format;
mod identity;
mod keep;
pub(crate) mod lineage;
mod load;
mod mapping;
mod pass;
mod points;
mod read;
mod revert;
mod seal;
mod search;
mod state;
mod status;
mod summary;
mod survey;
mod versions;

pub(crate) use format::{format, measure, size_with_start};
pub use read::Reader;
pub use revert::revert;
pub use seal::seal;
pub use state::State;
pub use status::{Recovery, Status};
pub(crate) use summary::{sealed_head, start_of_log};

use crate::{
    drive::{straight, Access, Drive, Medium},
    error::{Error, Result},
    history::Versions,
    host::{Host, Lock, Sink},
    layout::{Layout, Options, Reads},
    skip::PENDING,
    superblock::{Label, Method, Superblock},
    units::{DiscSector, LogicalSector, Span},
};
use anchor::Anchor;
use commit::{Goal, Writer};
use disc::Disc;
use end::End;
use load::Loaded;
use read::Tables;

/// The half of a volume that owns the drive.
pub struct Log<H: Host, D> {
    disc: Disc<H, D>,
    tables: H::Boxed<Tables<H>>,
    /// Absent when the disc is never to be written.
    writer: Option<H::Boxed<Writer<H>>>,
}

/// A log that has been read. The two steps of [`Log::open`] are apart so that the drive's deep
/// calls do not come on top of the volume's large values on the kernel's stack.
pub struct Scan<H: Host, D> {
    disc: Disc<H, D>,
    medium: Medium,
    anchor: Option<Anchor>,
    end: DiscSector,
    appendable: bool,
    loaded: H::Boxed<Loaded<H>>,
}

impl<H: Host, D: Drive> Scan<H, D> {
    /// Reads the log that [`Superblock::find`] has found.
    #[inline(always)]
    pub fn new(
        drive: D,
        medium: Medium,
        found: (Superblock, DiscSector),
        options: &Options,
    ) -> Result<Self> {
        Self::read(drive, medium, found, options, false)
    }

    /// Likewise. Only while `formatting` may the first commit of a kept recording be missing.
    #[inline(never)]
    fn read(
        mut drive: D,
        medium: Medium,
        (superblock, recorded): (Superblock, DiscSector),
        options: &Options,
        formatting: bool,
    ) -> Result<Self> {
        options.check()?;
        let anchor = Anchor::read::<H>(&mut drive, &superblock)?;
        let end = anchor
            .map_or(recorded, Anchor::end)
            .clamp(superblock.start, superblock.end);
        let appendable = if superblock.anchored {
            medium.access == Access::Random
        } else {
            medium.open && recorded == medium.recorded
        };
        let mut disc = Disc::new(drive, superblock, medium.access != Access::Random)?;
        (disc.fine, disc.grain) = (medium.run_out, medium.grain);
        disc.exhaustive = options.salvage;
        let loaded = End::<H>::new(&mut disc, &medium, end)?.load(&mut disc, options);
        if !loaded.as_ref().is_ok_and(|loaded| loaded.findings.sealed) {
            superblock.check_size(&medium)?;
        }
        let loaded = loaded?;
        let footer = &loaded.tip.footer;
        let begun = footer.settled > superblock.start || footer.flags & summary::ENDS_COMMIT != 0;
        if superblock.kept() > 0 && !begun && !formatting {
            return Err(Error::Unfinished);
        }
        Ok(Self {
            disc,
            medium,
            anchor,
            end,
            appendable,
            loaded,
        })
    }

    /// Makes both halves of the volume.
    #[inline(never)]
    pub fn finish(self, options: &Options) -> Result<(Log<H, D>, State<H>)> {
        let Self {
            mut disc,
            medium,
            anchor,
            end,
            appendable,
            mut loaded,
        } = self;
        let damaged_end = loaded.findings.recovery.damaged_end && !options.accept_loss;
        let read_only = (options.at.map(|_| Error::ReadOnly))
            .or(loaded.findings.sealed.then_some(Error::Sealed))
            .or(options.read_only(appendable))
            .or(damaged_end.then_some(Error::DamagedEnd));
        let next = if disc.superblock.anchored {
            Some(end)
        } else {
            medium.next.map(|next| next.max(end))
        };
        let mut tables = H::boxed(Tables::new(&disc.superblock)?)?;
        tables.learn(&disc, &loaded.tip);
        if !disc.seeks && !disc.cached {
            disc.allow_reading_ahead()?;
        }
        let mut state = State::new(&mut loaded, (&disc, medium.name), options, read_only)?;
        let writer = match read_only {
            None if !options.volatile => {
                Some(Writer::new(&mut disc, &mut loaded, anchor, next, options)?)
            }
            _ => None,
        };
        let end = next
            .filter(|_| appendable)
            .unwrap_or(disc.skips.next_usable(state.described).min(end));
        state.note_disc(&disc.skips, end);
        Ok((
            Log {
                disc,
                tables,
                writer,
            },
            state,
        ))
    }
}

impl<H: Host, D: Drive> Log<H, D> {
    /// Finds the volume on the medium in `drive` and rebuilds its map. Writes nothing.
    pub fn open(mut drive: D, options: &Options) -> Result<(Self, State<H>)> {
        let medium = drive.medium()?;
        let found = Superblock::find::<H>(&mut drive, &medium)?;
        if found.0.method != Method::Log {
            return Err(Error::NoPoints);
        }
        Scan::new(drive, medium, found, options)?.finish(options)
    }

    /// The part of the disc that is yet to be written.
    pub(crate) fn blank(&self) -> Result<Span<DiscSector>> {
        let writer = self.writer.as_ref().ok_or(Error::NotWritable)?;
        let Superblock { unit, end, .. } = self.disc.superblock;
        Ok(Span::new(writer.next.ceil(unit), end))
    }

    /// Keeps data away from the write units that `flaw` touches, as far as they are still blank.
    /// Returns how many sectors that newly takes.
    pub(crate) fn avoid(&mut self, flaw: Span<DiscSector>) -> Result<u32> {
        let unit = self.disc.superblock.unit;
        let ahead = flaw.round_out(unit).intersect(self.blank()?);
        let new = self.disc.skips.usable(ahead);
        if let Some(writer) = self.writer.as_mut().filter(|_| new > 0) {
            self.disc.skips.insert(ahead, PENDING)?;
            writer.reopen();
        }
        Ok(new)
    }

    fn commit(&mut self, state: &impl Lock<State<H>>, goal: Goal) -> Result {
        match &mut self.writer {
            Some(writer) => writer.commit(&mut self.disc, &mut self.tables, state, goal),
            None => Ok(()),
        }
    }
}

impl<H: Host, D: Drive> Reads for Log<H, D> {
    type Front = State<H>;
    type Drive = D;

    fn read(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        read::read(&mut self.disc, &mut self.tables, state, span, sink)
    }

    fn drive(&mut self) -> &mut D {
        &mut self.disc.drive
    }
}

impl<H: Host, D: Drive> Layout for Log<H, D> {
    type Reader<E: Drive> = Reader<H, E>;

    fn reader<E: Drive>(&self, drive: E) -> Result<Reader<H, E>> {
        Reader::new(drive, self.disc.superblock)
    }

    fn warm(&mut self, _: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result {
        let Disc { drive, skips, .. } = &mut self.disc;
        Ok(skips
            .splice(span)
            .try_for_each(|piece| drive.warm(&mut straight, piece))?)
    }

    fn drain(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, Goal::Drain)
    }

    fn flush(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, Goal::Flush)
    }

    fn mark(&mut self, state: &impl Lock<State<H>>, name: &Label) -> Result {
        // A cut can then leave the name only on a state that is whole, and all names are known.
        self.flush(state)?;
        state.with(|state| state.check_mark(name))?;
        let writer = self.writer.as_mut().ok_or(Error::ReadOnly)?;
        writer.note(&mut self.disc, &mut self.tables, state, (*name, 0))
    }

    fn versions(
        &mut self,
        state: &impl Lock<State<H>>,
        sector: LogicalSector,
        search: &mut Versions,
    ) -> Result {
        let end = state.with(|state| {
            state
                .check_range(Span::at(sector, 1))
                .map(|()| state.described)
        })?;
        versions::step(
            &mut self.disc,
            &mut self.tables.scratch,
            (sector, end),
            search,
        )
    }

    /// Ends the log with a summary that vouches for all before it, and a mapping record that makes
    /// the earlier summaries dispensable.
    fn close(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.flush(state)?;
        while self
            .writer
            .as_ref()
            .is_some_and(|writer| !writer.is_closed())
        {
            match self.commit(state, Goal::Close) {
                // Defects took the room that was held back. The data is safe without the record.
                Err(Error::Full) => return Ok(()),
                result => result?,
            }
        }
        match &mut self.writer {
            Some(writer) => writer.lower_anchor(&mut self.disc),
            None => Ok(()),
        }
    }

    fn wants_flush(&self) -> bool {
        self.writer
            .as_ref()
            .is_some_and(|writer| writer.wants_flush())
    }
}
