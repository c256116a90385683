// SPDX-License-Identifier: GPL-2.0

//! The `mdt` layout: defect management for rewritable media.
//!
//! [`State`] has the write buffer and the tables. [`Mdt`] owns the drive, and alone changes the
//! tables. `Documentation/design.md` gives the reasons for the layout, and
//! `Documentation/mdt-format.md` the bytes.

mod batch;
mod checkpoint;
mod collection;
mod commit;
mod disc;
mod entry;
#[cfg(feature = "ops")]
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
#[cfg(feature = "ops")]
mod survey;
mod tables;
mod verdict;
mod work;

#[cfg(feature = "ops")]
pub(crate) use format::{format, measure, options};
pub use geometry::{info_packets, Geometry};
pub(crate) use read::CachedReader;
pub(crate) use state::State;
pub use status::{Condition, Recovery, Status};

use crate::{
    base::{
        host::{Lock, Sink},
        units::{DiscSector, LogicalSector, Span},
    },
    cache::{CacheReader, DiscIdentity, Platform},
    device::{Drive, Fetch, Medium},
    error::{Error, Result},
    layout::common::{
        budget::Budget,
        guard::{ChecksumsInMemory, Guarded},
        io::Io,
        Front, Layout, Options, Urgency,
    },
    ondisc::{
        checksum::Sum,
        superblock::{LayoutKind, Superblock},
    },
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
pub(crate) struct Mdt<H: Platform, D> {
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
pub(crate) struct Opening<H: Platform, D> {
    volume: Mdt<H, D>,
    state: RefCell<State<H>>,
    /// Why it must not be written, if that is known yet.
    read_only: Option<Error>,
    loaded: Loaded,
}

impl<H: Platform, D: Drive> Opening<H, D> {
    /// Makes room for the volume that [`Superblock::find`] has found.
    #[inline(never)]
    pub(crate) fn new(
        io: Io<H, D, ChecksumsInMemory>,
        medium: &Medium,
        superblock: &Superblock,
        options: &Options,
    ) -> Result<Self> {
        options.check()?;
        let mut disc = Disc::new(io, superblock, medium)?;
        disc.serves_unverified = options.salvage;
        let (geometry, lost) =
            geometry::read_info(&mut disc, &mut H::zeros(superblock.unit.bytes())?)?;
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
        let writable =
            medium.access.is_in_place() && (disc.superblock.unit % medium.unit).is_zero();
        let read_only = options.read_only(writable).or(lost);
        let condition = H::boxed(Condition::new(
            &disc.superblock,
            medium.name,
            options,
            read_only,
        ))?;
        let state = RefCell::new(State::new(Tables::<H>::new(geometry)?, condition, options)?);
        let volume = Mdt {
            disc,
            geometry,
            window: H::zeros(WINDOW.bytes())?,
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
    pub(crate) fn load(&mut self, options: &Options) -> Result {
        let Mdt {
            disc,
            geometry,
            window,
            batch,
            ..
        } = &mut self.volume;
        let packet = &mut window[..geometry.unit.bytes()];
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
        disc.io.announce(&DiscIdentity::Rewritten {
            id,
            label,
            layout: LayoutKind::Mdt,
            data: geometry.packets(),
        });
        let state = self.state.get_mut();
        // A write could destroy what cleaning would bring back.
        let doubtful_end = self.loaded.recovery.doubtful_end;
        let doubt = (doubtful_end && !options.accept_loss).then_some(Error::DamagedJournal);
        let exhausted = state.tables.is_exhausted().then_some(Error::NoSpares);
        self.read_only = self.read_only.or(doubt).or(exhausted);
        if let Some(reason) = self.read_only {
            state.refuse_writes(reason);
        }
        Ok(())
    }

    /// Makes both halves of the volume.
    #[inline(never)]
    pub(crate) fn finish(self, options: &Options) -> Result<(Mdt<H, D>, State<H>)> {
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
                state.tables.accepted_loss = Some(H::now().seconds());
            }
            volume.writer = Some(writer);
            volume.certifying = state.tables.wants_certifying();
        }
        Ok((volume, state))
    }
}

impl<H: Platform, D: Drive> Mdt<H, D> {
    /// When [`Self::do_background_work`] is due, if it has anything to do.
    pub(crate) fn background_work(&self) -> Option<Urgency> {
        let writer = self.writer.as_ref()?;
        if writer.findings.is_urgent() {
            return Some(Urgency::Urgent);
        }
        (self.is_behind() || writer.formatting || self.certifying).then_some(Urgency::Idle)
    }

    /// Does a short step of repairing, certifying or formatting.
    pub(crate) fn do_background_work(&mut self, state: &impl Lock<State<H>>) -> Result {
        if self.is_behind() {
            return self.work(state, |_| Ok(()));
        }
        if self
            .writer
            .as_mut()
            .is_some_and(|writer| core::mem::take(&mut writer.formatting))
        {
            self.disc.require_same_disc()?;
            self.disc.set_formatting(true)?;
        } else if self.certifying {
            self.work(state, |work| work.certify())?;
        }
        Ok(())
    }

    /// Whether something has to be written before any data is.
    fn is_behind(&self) -> bool {
        let behind = |writer: &Writer<H>| writer.changes.partial || !writer.findings.is_empty();
        self.writer.as_deref().is_some_and(behind)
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
        state.with(|state| state.check_not_failed())?;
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
        work.disc.io.guard().begin_writing::<H>();
        let result = work
            .disc
            .require_same_disc()
            .and_then(|()| work.set_closed(false))
            .and_then(|()| work.catch_up())
            .and_then(|()| f(&mut work));
        work.disc.io.guard().end_writing::<H>(true);
        let used = work.writer.journal.used;
        work.disc.footprint.next_slots = work.tables(|tables| tables.two_slots(used));
        self.certifying = state.with(|state| {
            match result {
                Err(error) => state.fail(error),
                Ok(()) => {
                    state.condition.read_only =
                        state.tables.is_exhausted().then_some(Error::NoSpares)
                }
            }
            state.tables.wants_certifying()
        });
        result
    }
}

impl<H: Platform, D: Drive> Layout<H, D> for Mdt<H, D> {
    type State = State<H>;
    type Evidence = ChecksumsInMemory;
    type HitReader = CachedReader<H>;

    fn io(&mut self) -> &mut Io<H, D, ChecksumsInMemory> {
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
        self.disc.reject_other_disc_after_reset()?;
        let findings = self
            .writer
            .as_deref_mut()
            .map(|writer| &mut writer.findings);
        let mut packets = Packets {
            disc: &mut self.disc,
            state,
        };
        let result = packets.read(&mut self.window, &self.batch, findings, span, sink);
        self.disc.explain_damage(result)
    }

    fn confirm_disc(&mut self) -> Result {
        self.disc.examine_disc()
    }

    /// Only the packets that hold data are worth having.
    fn warm(&mut self, state: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result {
        let (unit, Disc { io, care, .. }) = (self.geometry.unit, &mut self.disc);
        let mut via = |fetch: &mut Fetch<'_>, at, out: &mut [u8]| {
            read::remap(state, (&mut care.grain, fetch), (at, out), &mut None)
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
            run.map_or(Ok(()), |run| io.warm(&mut via, run))?;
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
        if self.writer.is_none() || self.disc.io.guard().is_lost() {
            return result;
        }
        if result.is_ok() && (self.is_behind() || !state.with(|state| state.tables.closed)) {
            result = self.work(state, |work| work.set_closed(true));
        }
        result.and(self.disc.set_formatting(false))
    }

    fn wants_flush(&self) -> bool {
        false
    }
}
