// SPDX-License-Identifier: GPL-2.0

//! The `slip` layout: data near its own address, on media that take writes anywhere, once.
//!
//! [`State`] has the write buffer and the tables. [`Slip`] owns the drive, and alone changes the
//! tables. `Documentation/design.md` gives the reasons for the layout, and
//! `Documentation/slip-format.md` the bytes.

mod batch;
mod burn;
mod commit;
mod disc;
mod entry;
#[cfg(feature = "ops")]
mod format;
mod geometry;
mod groups;
mod identity;
mod load;
mod map_writer;
mod open;
mod page;
mod read;
mod runs;
mod state;
mod status;
#[cfg(feature = "ops")]
mod survey;
mod tables;

#[cfg(feature = "ops")]
pub(crate) use format::{format, lay_out};
pub use geometry::{Geometry, Rules};
pub(crate) use open::Opening;
pub(crate) use read::CachedReader;
pub(crate) use state::State;
pub use status::{Condition, Recovery, Status};
pub use tables::Spared;

use crate::{
    base::{
        host::{Lock, Sink, Source},
        units::{DiscSector, LogicalSector, Sectors, Span, SECTOR_BYTES},
    },
    cache::{CacheReader, Platform},
    device::{Drive, Fetch},
    error::{Error, Result},
    layout::common::{
        guard::{ChecksumsInMemory, Guarded},
        history::Versions,
        io::Io,
        Front, Layout, Overwrite,
    },
};
use commit::{Work, Writer};
use disc::SlipDisc;

/// The half of a volume that owns the drive.
pub(crate) struct Slip<H: Platform, D> {
    disc: SlipDisc<H, D>,
    /// `None` if the volume is read-only, or keeps its writes in memory.
    writer: Option<H::Boxed<Writer<H>>>,
    /// Holds the data of a write while that data is compared with what is recorded.
    comparison_buffer: H::Array<u8>,
}

impl<H: Platform, D: Drive> Slip<H, D> {
    /// Accepts a write that touches recorded sectors, which cannot change, if the write leaves those
    /// sectors as they are. The call uses up `source` even if it fails with [`Error::Busy`].
    pub(crate) fn write_recorded(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        source: &mut impl Source,
    ) -> Result {
        let data = self
            .comparison_buffer
            .get_mut(..span.len().bytes())
            .ok_or(Error::OutOfRange)?;
        source.take(data);
        let mut rest = span;
        while !rest.is_empty() {
            let recorded = state.with(|state| {
                rest.iter()
                    .take_while(|&sector| state.is_recorded(sector))
                    .count()
            });
            let (recorded, expected) = (
                Span::at(rest.start, Sectors::of_count(recorded)),
                &data[(rest.start - span.start).bytes()..],
            );
            let mut comparison = Comparison {
                expected,
                same: Sectors::ZERO,
                differs: false,
            };
            read::read(&mut self.disc, state, recorded, &mut comparison)?;
            if comparison.differs {
                return Err(Error::Recorded(rest.start + comparison.same));
            }
            rest = Span::new(recorded.end.next(), rest.end);
        }
        state.with(|state| state.store_unrecorded(span, data))
    }

    /// Does the next step of a search for the versions of `sector` that are on the disc.
    pub(crate) fn versions(
        &mut self,
        state: &impl Lock<State<H>>,
        sector: LogicalSector,
        search: &mut Versions,
    ) -> Result {
        state.with(|state| state.check_range(Span::single(sector)))?;
        self.disc.versions(sector, search)
    }

    /// Lets `f` write to the disc. After any failure but a lack of memory the volume is read-only, and
    /// the writes that the volume had accepted stay readable in memory.
    fn work<L: Lock<State<H>>>(
        &mut self,
        state: &L,
        f: impl FnOnce(&mut Work<'_, H, D, L>) -> Result,
    ) -> Result {
        let writer = self.writer.as_deref_mut().ok_or(Error::NotWritable)?;
        state.with(|state| state.check_not_failed())?;
        let disc = &mut self.disc;

        disc.io.guard().begin_writing::<H>();
        let result = disc
            .require_same_disc()
            .and_then(|()| f(&mut Work::new(disc, writer, state)));
        disc.io.guard().end_writing::<H>(true);
        state.with(|state| {
            match result {
                Ok(()) | Err(Error::NoMemory | Error::Paused) => {}
                Err(error) => state.fail(error),
            }
            state.update_room();
        });
        result
    }

    fn commit(&mut self, state: &impl Lock<State<H>>, flush: bool) -> Result {
        match state.with(|state| state.is_dirty()) {
            true => self.work(state, |work| work.commit(flush)),
            false => Ok(()),
        }
    }

    /// The next run of at `most` this many sectors, from `at` on, that are still to be written and have
    /// no known flaw.
    pub(crate) fn blank_from(
        &self,
        state: &impl Lock<State<H>>,
        mut at: DiscSector,
        most: Sectors,
    ) -> Option<Span<DiscSector>> {
        let Geometry {
            bands, spares, map, ..
        } = self.disc.geometry;
        state.with(|State { tables, .. }| {
            for area in [
                bands,
                Span::new(tables.next_spare, spares.end),
                Span::new(tables.next_page, map.end),
            ] {
                at = at.max(area.start);
                while at < area.end {
                    let free = tables.free(Span::at(at, most).intersect(area));
                    if !free.is_empty() {
                        return Some(free);
                    }
                    at = tables.flaws.next_usable(at + self.disc.block());
                }
            }
            None
        })
    }

    /// Keeps data away from the blocks that `flaw` touches, as far as they are still blank. Returns the
    /// number of sectors that were not known to be flawed before.
    pub(crate) fn avoid(
        &mut self,
        state: &impl Lock<State<H>>,
        flaw: Span<DiscSector>,
    ) -> Result<Sectors> {
        let block = self.disc.block();
        let (mut rest, mut new) = (flaw.round_out(block), Sectors::ZERO);
        while let Some(blank) = self
            .blank_from(state, rest.start, rest.len().max(block.get()))
            .map(|blank| blank.intersect(rest))
            .filter(|blank| !blank.is_empty())
        {
            self.work(state, |work| work.add_flaw(blank))?;
            (rest.start, new) = (blank.end, new + blank.len());
        }
        Ok(new)
    }

    /// Writes a commit of the map, which records the flaws that [`Self::avoid`] has noted.
    pub(crate) fn record_flaws(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.work(state, |work| work.record())
    }
}

/// A sink that counts the sectors that are as expected, up to the first sector that differs.
struct Comparison<'a> {
    expected: &'a [u8],
    same: Sectors,
    differs: bool,
}

impl Sink for Comparison<'_> {
    fn put(&mut self, data: &[u8]) {
        for sector in data.chunks(SECTOR_BYTES) {
            self.differs |= !self.expected[self.same.bytes()..].starts_with(sector);
            if !self.differs {
                self.same += Sectors::ONE;
            }
        }
    }
}

impl<H: Platform, D: Drive> Layout<H, D> for Slip<H, D> {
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
        if self.disc.serves_unverified {
            self.disc.reject_other_disc()?;
        }
        self.disc.reject_other_disc_after_reset()?;
        let result = read::read(&mut self.disc, state, span, sink);
        self.disc.explain_damage(result)
    }

    fn confirm_disc(&mut self) -> Result {
        self.disc.examine_disc()
    }

    /// Warms only the sectors that have been written, since the others may be blank or flawed.
    fn warm(&mut self, state: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result {
        let SlipDisc {
            io,
            reader,
            geometry,
            ..
        } = &mut self.disc;
        let mut via = |fetch: &mut Fetch<'_>, at, out: &mut [u8]| {
            read::remap(state, &mut reader.bounce, fetch, at, out)
        };
        let mut rest = span.intersect(geometry.data());
        while let Some(burned) = state.with(|state| state.tables.runs.first_burned_span(rest)) {
            io.warm(&mut via, burned)?;
            rest.start = burned.end;
        }
        Ok(())
    }

    fn drain(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, false)
    }

    fn flush(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, true)
    }

    fn wants_flush(&self) -> bool {
        self.writer
            .as_ref()
            .is_some_and(|writer| writer.needs_repair())
    }

    fn close(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.flush(state)
    }
}
