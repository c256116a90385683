// SPDX-License-Identifier: GPL-2.0

//! The `mdt` layout: defect management for rewritable media.
//!
//! [`State`] has the write buffer and the tables. [`Mdt`] owns the drive, and alone changes the
//! tables. `Documentation/design.md` gives the reasons for the method, and
//! `Documentation/mdt-format.md` the bytes.

mod batch;
mod checkpoint;
mod collection;
mod commit;
mod disc;
mod entry;
mod format;
mod geometry;
mod identity;
mod journal;
mod load;
mod mend;
mod page;
mod place;
mod read;
mod recover;
mod replace;
mod replay;
mod sheets;
mod spares;
mod state;
mod status;
mod survey;
mod tables;
mod verdict;
mod work;

pub use format::change_notice;
pub(crate) use format::{format, measure};
pub use geometry::{info_packets, Geometry};
pub use read::Reader;
pub use state::State;
pub use status::{Condition, Recovery, Status};

use crate::{
    budget::Budget,
    buffer::Buffer,
    drive::{guard::Guarded, Drive, Fetch, Known, Medium},
    error::{Error, Result},
    history::NANOSECONDS,
    host::{Host, Lock, Sink},
    layout::{Chore, Front, Layout, Options, Reads},
    sum::Sum,
    superblock::{Method, Superblock},
    units::{bytes, DiscSector, Divide, LogicalSector, Span},
};
use batch::Batch;
use core::cell::RefCell;
use disc::Disc;
use journal::Journal;
use load::{Loaded, Loader};
use read::{Packets, WINDOW};
use tables::Tables;
use work::{Work, Writer};

/// The half of a volume that owns the drive.
pub struct Mdt<H: Host, D> {
    disc: Disc<H, D>,
    geometry: Geometry,
    window: H::Array<u8>,
    batch: Batch<H>,
    /// Absent when the disc is never to be written.
    writer: Option<H::Boxed<Writer<H>>>,
    /// There are packets left to certify, and spares for that.
    certifying: bool,
}

/// A volume that has yet to be read. The steps of [`Mdt::open`] are apart so that the drive's deep
/// calls do not come on top of the volume's large values on the kernel's stack.
pub struct Scan<H: Host, D> {
    volume: Mdt<H, D>,
    state: RefCell<State<H>>,
    /// Why it must not be written, if that is known yet.
    read_only: Option<Error>,
    loaded: Loaded,
}

impl<H: Host, D: Drive> Scan<H, D> {
    /// Makes room for the volume that [`Superblock::find`] has found.
    #[inline(never)]
    pub fn new(
        drive: D,
        medium: &Medium,
        superblock: &Superblock,
        options: &Options,
    ) -> Result<Self> {
        options.check()?;
        let mut disc = Disc::new(drive, superblock, Some(medium))?;
        disc.serves_unverified = options.salvage;
        let (geometry, lost) =
            geometry::read_info(&mut disc, &mut H::zeros(bytes(superblock.unit))?)?;
        Self::empty(disc, medium, geometry, options, lost)
    }

    #[inline(never)]
    fn empty(
        disc: Disc<H, D>,
        medium: &Medium,
        geometry: Geometry,
        options: &Options,
        lost: Option<Error>,
    ) -> Result<Self> {
        let writable = medium.access.is_in_place() && disc.superblock.unit.rest(medium.unit) == 0;
        let read_only = options.read_only(writable).or(lost);
        let refusal = read_only.filter(|_| !options.volatile);
        let condition = H::boxed(Condition::new(
            &disc.superblock,
            medium.name,
            options,
            refusal,
        ))?;
        let buffer = Buffer::new(if condition.read_only.is_some() {
            0
        } else {
            options.buffer_sectors
        })?;
        let state = RefCell::new(State {
            buffer,
            tables: Tables::<H>::new(geometry)?,
            condition,
        });
        let volume = Mdt {
            disc,
            geometry,
            window: H::zeros(bytes(WINDOW))?,
            batch: Batch::new(&geometry)?,
            writer: None,
            certifying: false,
        };
        Ok(Self {
            volume,
            state,
            read_only,
            loaded: Loaded::default(),
        })
    }

    /// Reads the tables and the journal.
    #[inline(never)]
    pub fn load(&mut self, options: &Options) -> Result {
        let Mdt {
            disc,
            geometry,
            window,
            batch,
            ..
        } = &mut self.volume;
        let packet = &mut window[..bytes(geometry.unit)];
        let (state, salvage) = (&self.state, options.salvage);
        self.loaded = Loader {
            disc,
            state,
            batch,
            packet,
            salvage,
            budget: Budget::new(options),
            steps: 0,
            found: self.loaded,
        }
        .load()?;
        let (id, label) = (disc.superblock.id(), disc.superblock.label);
        disc.drive.announce(&Known::Rewritten {
            id,
            label,
            method: Method::Mdt,
            data: geometry.packets(),
        });
        let state = self.state.get_mut();
        // A write could destroy what cleaning would bring back.
        let doubtful_end = self.loaded.recovery.doubtful_end;
        let doubt = (doubtful_end && !options.accept_loss).then_some(Error::DamagedJournal);
        let exhausted = state.tables.is_exhausted().then_some(Error::NoSpares);
        self.read_only = self.read_only.or(doubt).or(exhausted);
        state.condition.read_only = self.read_only.filter(|_| !options.volatile);
        Ok(())
    }

    /// Makes both halves of the volume.
    #[inline(never)]
    pub fn finish(self, options: &Options) -> Result<(Mdt<H, D>, State<H>)> {
        let Self {
            mut volume,
            state,
            read_only,
            loaded,
        } = self;
        let mut state = state.into_inner();
        state.condition.recovery = loaded.recovery;
        if read_only.is_none() && !options.volatile {
            let journal = Journal::new(&volume.batch.stage, loaded.journal)?;
            let mut writer = Writer::new(&state.tables, journal, options)?;
            // Only a checkpoint can say what attach has made of these.
            writer.changes.partial = loaded.recovery.interrupted || loaded.recovery.mismatch;
            writer.first_copy = loaded.worse;
            if loaded.recovery.doubtful_end {
                writer.has_unrecorded_loss = true;
                state.tables.accepted_loss = Some(H::now() / NANOSECONDS);
            }
            volume.writer = Some(writer);
            volume.certifying = state.tables.wants_certifying();
        }
        Ok((volume, state))
    }
}

impl<H: Host, D: Drive> Mdt<H, D> {
    /// Finds the volume on the medium in `drive`, and reads its tables. Writes nothing.
    pub fn open(mut drive: D, options: &Options) -> Result<(Self, State<H>)> {
        let medium = drive.medium()?;
        let (superblock, _) = Superblock::find::<H>(&mut drive, &medium)?;
        if superblock.method != Method::Mdt {
            return Err(Error::WrongLayout);
        }
        let mut scan = Scan::new(drive, &medium, &superblock, options)?;
        scan.load(options)?;
        scan.finish(options)
    }

    /// Whether something has to be written before any data is.
    fn is_behind(&self) -> bool {
        let behind = |writer: &Writer<H>| writer.changes.partial || !writer.findings.is_empty();
        self.writer
            .as_deref()
            .is_some_and(|writer| writer.failed.is_none() && behind(writer))
    }

    /// Writes to the disc. After a failure the volume is read-only, and what it had accepted stays
    /// readable in memory.
    fn work<L: Lock<State<H>>>(
        &mut self,
        state: &L,
        f: impl FnOnce(&mut Work<'_, H, D, L>) -> Result,
    ) -> Result {
        let Some(writer) = self.writer.as_deref_mut() else {
            return Ok(());
        };
        if let Some(failure) = writer.failed {
            return Err(failure);
        }
        let Self {
            disc,
            geometry,
            window,
            batch,
            ..
        } = self;
        let mut work = Work {
            disc,
            state,
            writer,
            batch,
            window,
            geometry,
        };
        work.disc.guard.begin_writing::<H>();
        let result = work
            .disc
            .require_same_disc()
            .and_then(|()| work.set_closed(false))
            .and_then(|()| work.catch_up())
            .and_then(|()| f(&mut work));
        work.disc.guard.end_writing::<H>();
        let used = work.writer.journal.used;
        work.disc.footprint.next_slots = work.tables(|tables| tables.two_slots(used));
        work.writer.failed = result.err();
        self.certifying = state.with(|state| {
            let exhausted = state.tables.is_exhausted().then_some(Error::NoSpares);
            state.condition.read_only = result.err().or(exhausted);
            state.tables.wants_certifying()
        });
        result
    }
}

impl<H: Host, D: Drive> Reads for Mdt<H, D> {
    type Front = State<H>;
    type Drive = D;

    fn read(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        self.disc.reject_other_disc_after_reset()?;
        let findings = self
            .writer
            .as_deref_mut()
            .map(|writer| &mut writer.findings);
        let mut packets = Packets {
            disc: &mut self.disc,
            state,
        };
        let result = packets.read(&mut self.window, (Some(&self.batch), findings), span, sink);
        self.disc.explain_damage(result)
    }

    fn drive(&mut self) -> &mut D {
        &mut self.disc.drive
    }
}

impl<H: Host, D: Drive> Layout for Mdt<H, D> {
    type Reader<E: Drive> = Reader<H, E>;

    fn reader<E: Drive>(&self, drive: E) -> Result<Reader<H, E>> {
        Reader::new(drive, &self.disc.superblock)
    }

    fn confirm(&mut self) -> Result {
        self.disc.examine_disc()
    }

    /// Only the packets that hold data are worth having.
    fn warm(&mut self, state: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result {
        let (unit, Disc { drive, care, .. }) = (self.geometry.unit, &mut self.disc);
        let mut via = |fetch: &mut Fetch<'_>, at, out: &mut [u8]| {
            read::detour(state, (&mut care.grain, fetch), (at, out), &mut None)
        };
        let mut rest = span.round_out(unit).intersect(self.geometry.packets());
        while !rest.is_empty() {
            let run = state.with(|state| {
                let blank = |packet: &Span<DiscSector>| state.tables.sum(packet.start) == Sum::ZERO;
                let mut live = rest
                    .split(unit)
                    .skip_while(blank)
                    .take_while(|packet| !blank(packet));
                live.next()
                    .map(|first| Span::new(first.start, live.last().unwrap_or(first).end))
            });
            rest.start = run.map_or(rest.end, |run| run.end);
            run.map_or(Ok(()), |run| drive.warm(&mut via, run))?;
        }
        Ok(())
    }

    fn drain(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.flush(state)
    }

    fn flush(&mut self, state: &impl Lock<State<H>>) -> Result {
        // What attach has found only in the journal can be read, so a flush covers it.
        if self.batch.declared || state.with(|state| state.is_dirty()) {
            self.work(state, |work| work.commit())?;
        }
        Ok(())
    }

    /// Also stops a format in the background, which would keep the tray shut.
    fn close(&mut self, state: &impl Lock<State<H>>) -> Result {
        let mut result = self.flush(state);
        if self.writer.is_none() || self.disc.guard.is_lost() {
            return result;
        }
        if result.is_ok() && (self.is_behind() || !state.with(|state| state.tables.closed)) {
            result = self.work(state, |work| work.set_closed(true));
        }
        result.and(
            self.disc
                .drive
                .set_formatting(false)
                .map(drop)
                .map_err(Error::from),
        )
    }

    fn chore(&self) -> Option<Chore> {
        let writer = self
            .writer
            .as_ref()
            .filter(|writer| writer.failed.is_none())?;
        if writer.findings.is_urgent() {
            return Some(Chore::Urgent);
        }
        (self.is_behind() || writer.formatting || self.certifying).then_some(Chore::Idle)
    }

    fn tend(&mut self, state: &impl Lock<State<H>>) -> Result {
        if self.is_behind() {
            return self.work(state, |_| Ok(()));
        }
        if self
            .writer
            .as_mut()
            .is_some_and(|writer| core::mem::take(&mut writer.formatting))
        {
            self.disc.require_same_disc()?;
            self.disc.drive.set_formatting(true)?;
        } else if self.certifying {
            self.work(state, |work| work.certify())?;
        }
        Ok(())
    }
}
