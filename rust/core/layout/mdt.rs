// SPDX-License-Identifier: GPL-2.0

//! The `mdt` layout: defect management for rewritable media.
//!
//! [`State`] has the write buffer and the tables. [`Mdt`] owns the drive, and is alone in changing the
//! tables. `Documentation/design.md` gives the reasons for the layout, and
//! `Documentation/mdt-format.md` the bytes.
//!
//! | Job | Modules |
//! |---|---|
//! | The format on the disc | `geometry`, `info`, `page`, `entry` |
//! | The tables in memory | `tables`, made of `checksums`, `defects`, `ring` and `spares` |
//! | The drive | `packet_io`, `identity` |
//! | Attach | `open`, `load`, `replay`, `intent`, `recover` |
//! | Reads | `state`, `read`, `outcome` |
//! | Writes of data | `writer`, which calls `plan`, `certify`, `repairs`, `place` and `replace` |
//! | Writes of metadata | `metadata`, made of `changes`, `journal`, `image_copies` and `checkpoint` |

mod batch;
mod certify;
mod changes;
mod checkpoint;
mod checksums;
mod defects;
mod entry;
#[cfg(feature = "ops")]
mod format;
mod geometry;
mod home_map;
mod identity;
mod image_copies;
mod info;
mod intent;
mod journal;
mod load;
mod meta_packets;
mod metadata;
#[cfg(feature = "ops")]
mod notice;
mod open;
mod outcome;
mod packet_io;
mod page;
mod page_set;
mod place;
mod plan;
mod read;
mod recover;
mod repairs;
mod replace;
mod replay;
mod ring;
mod sector_queue;
mod spares;
mod state;
mod status;
#[cfg(feature = "ops")]
mod survey;
mod tables;
mod writer;

#[cfg(feature = "ops")]
pub(crate) use format::{format, measure, options};
pub use geometry::Geometry;
pub use info::info_packets;
#[cfg(feature = "ops")]
pub(crate) use notice::change_notice;
pub(crate) use open::Opening;
pub(crate) use read::CachedReader;
pub(crate) use state::State;
pub use status::{Condition, Recovery, Status};

use crate::{
    base::{
        host::{Lock, Sink},
        units::{DiscSector, LogicalSector, Span},
    },
    cache::{CacheReader, Platform},
    device::{Drive, Fetch},
    error::{Error, Result},
    layout::common::{
        guard::{ChecksumsInMemory, Guarded},
        io::Io,
        Front, Layout, Urgency,
    },
};
use batch::Batch;
use packet_io::PacketIo;
use read::PacketReader;
use state::TablesLock;
use writer::{WriteAccess, Writer};

/// The half of a volume that owns the drive.
pub(crate) struct Mdt<H: Platform, D> {
    io: PacketIo<H, D>,
    geometry: Geometry,
    /// Scratch memory for reads and writes, with room for a request and one more packet.
    window: H::Array<u8>,
    /// The batch that is being written. Between writes it is empty, or holds a batch that is deferred, or
    /// that a pause, a power cut or a failure has interrupted. Reads are then served from that batch.
    batch: Batch<H>,
    /// Absent when the disc is never to be written.
    writer: Option<H::Boxed<Writer<H>>>,
    /// Whether there are packets left to certify, and enough spares for that.
    wants_certifying: bool,
    /// Whether the drive may have a background format that has not been resumed since attach.
    may_resume_format: bool,
}

impl<H: Platform, D: Drive> Mdt<H, D> {
    /// When [`Self::do_background_work`] is due, if it has anything to do.
    pub(crate) fn background_work(&self) -> Option<Urgency> {
        let writer = self.writer.as_ref()?;
        if writer.has_urgent_repairs() {
            return Some(Urgency::Urgent);
        }
        (writer.has_backlog()
            || self.batch.is_deferred()
            || self.may_resume_format
            || self.wants_certifying)
            .then_some(Urgency::Idle)
    }

    /// Does a short step of writing deferred packets, repairing, certifying or formatting.
    pub(crate) fn do_background_work(&mut self, state: &impl Lock<State<H>>) -> Result {
        if self.has_backlog() || self.batch.is_deferred() {
            // Every write begins with the backlog.
            self.write(state, |access| access.finish_deferred())
        } else if core::mem::take(&mut self.may_resume_format) {
            self.io.require_same_disc()?;
            self.io.set_formatting(true)
        } else if self.wants_certifying {
            self.write(state, |access| access.certify())
        } else {
            Ok(())
        }
    }

    /// See [`WriteAccess::commit`].
    fn commit(&mut self, state: &impl Lock<State<H>>, may_defer: bool) -> Result {
        // Reads already return the batch that attach has recovered, so a flush has to write that too.
        let is_recovered = self.batch.is_announced() && !self.batch.is_deferred();

        if is_recovered || state.with(|state| state.is_dirty()) {
            self.write(state, |access| access.commit(may_defer))?;
        }
        Ok(())
    }

    fn has_backlog(&self) -> bool {
        self.writer.as_deref().is_some_and(Writer::has_backlog)
    }

    /// Lets `work` write to the disc, if the volume has a writer. After a failure the volume is
    /// read-only, and the data that it had accepted stays readable in memory.
    fn write<L: Lock<State<H>>>(
        &mut self,
        state: &L,
        work: impl FnOnce(&mut WriteAccess<'_, H, D, L>) -> Result,
    ) -> Result {
        let Some(writer) = self.writer.as_deref_mut() else {
            return Ok(());
        };
        state.with(|state| state.check_not_failed())?;
        let result = writer.run(&mut self.io, state, &mut self.batch, &mut self.window, work);

        self.wants_certifying = state.with(|state| {
            match result {
                Err(Error::Paused) => {}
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
        &mut self.io.io
    }

    fn hit_reader(&self, cache: CacheReader<H>) -> Result<CachedReader<H>> {
        CachedReader::new(cache, &self.io.superblock)
    }

    fn read(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        self.io.reject_other_disc_after_reset()?;
        let repairs = self.writer.as_deref_mut().and_then(Writer::repairs_mut);
        let result = PacketReader::new(&mut self.io, state).read(
            &mut self.window,
            &self.batch,
            repairs,
            span,
            sink,
        );

        self.io.explain_damage(result)
    }

    fn confirm_disc(&mut self) -> Result {
        self.io.examine_disc()
    }

    /// Skips the packets that hold no data, because reads never fetch those.
    fn warm(&mut self, state: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result {
        let (unit, PacketIo { io, reader, .. }) = (self.geometry.unit, &mut self.io);
        let mut via = |fetch: &mut Fetch<'_>, at, out: &mut [u8]| {
            read::remap(state, &mut reader.bounce, fetch, at, out, &mut None)
        };
        let mut rest = span.round_out(unit).intersect(self.geometry.packets());
        while !rest.is_empty() {
            let run = state.tables(|tables| {
                let blank = |packet: &Span<DiscSector>| tables.checksums.is_blank(packet.start);
                let mut live = rest
                    .split(unit)
                    .skip_while(blank)
                    .take_while(|packet| !blank(packet));
                live.next()
                    .map(|first| Span::new(first.start, live.last().unwrap_or(first).end))
            });
            let Some(run) = run else {
                break;
            };
            io.warm(&mut via, run)?;
            rest.start = run.end;
        }
        Ok(())
    }

    fn drain(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.flush(state)
    }

    fn flush(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, true)
    }

    /// Also stops a format in the background, which would keep the tray shut.
    fn close(&mut self, state: &impl Lock<State<H>>) -> Result {
        let mut result = self.commit(state, false);
        if self.writer.is_none() || self.io.io.guard().is_lost() {
            return result;
        }
        if result.is_ok() && (self.has_backlog() || !state.tables(|tables| tables.closed)) {
            result = self.write(state, |access| access.close());
        }
        result.and(self.io.set_formatting(false))
    }

    fn wants_flush(&self) -> bool {
        false
    }
}
