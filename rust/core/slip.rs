// SPDX-License-Identifier: GPL-2.0

//! The `slip` layout: data near its own address, on media that take writes anywhere, once.
//!
//! [`State`] has the write buffer and the tables. [`Slip`] owns the drive, and alone changes the
//! tables. `Documentation/design.md` gives the reasons for the method, and
//! `Documentation/slip-format.md` the bytes.

mod book;
mod burn;
mod commit;
mod disc;
mod entry;
mod format;
mod geometry;
mod groups;
mod identity;
mod load;
mod page;
mod place;
mod read;
mod runs;
mod state;
mod status;
mod survey;
mod tables;

pub use format::Choices;
pub(crate) use format::{format, lay_out};
pub use geometry::{Geometry, Overwrite, Rules};
pub use read::Reader;
pub use state::State;
pub use status::{Condition, Recovery, Status};
pub use tables::Spared;

use crate::{
    budget::Budget,
    buffer::Buffer,
    drive::{guard::Guarded, Access, Drive, Fetch, Known, Medium},
    error::{Error, Result},
    history::Versions,
    host::{Host, Lock, Sink, Source},
    layout::{Front, Layout, Options, Reads, MAX_REQUEST},
    superblock::{Method, Superblock},
    units::{bytes, count, DiscSector, Divide, LogicalSector, Span, SECTOR_BYTES},
};
use book::Book;
use commit::{Work, Writer};
use disc::Disc;
use entry::Entry;
use load::Loader;
use tables::Tables;

/// The half of a volume that owns the drive.
pub struct Slip<H: Host, D> {
    disc: Disc<H, D>,
    /// Absent when the disc is never to be written.
    writer: Option<H::Boxed<Writer<H>>>,
    /// A write that has to be compared with what is recorded.
    again: H::Array<u8>,
}

/// A volume that has yet to be read. The steps of [`Slip::open`] are apart so that the drive's deep
/// calls do not come on top of the volume's large values on the kernel's stack.
pub struct Scan<H: Host, D> {
    disc: Disc<H, D>,
    book: Book<H>,
    tables: H::Boxed<Tables<H>>,
    condition: H::Boxed<Condition>,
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
        let writable = match medium.access {
            Access::Once => disc.block() == medium.block,
            Access::Random => disc.block().rest(medium.block) == 0,
            _ => false,
        };
        let read_only = options.read_only(writable);
        let condition = H::boxed(Condition::new(superblock, medium.name, options, read_only))?;
        Ok(Self {
            book: Book::new(&disc.geometry)?,
            tables: Tables::<H>::new(disc.geometry)?,
            disc,
            condition,
        })
    }

    /// Reads the map.
    #[inline(never)]
    pub fn load(&mut self, options: &Options) -> Result {
        let Self {
            disc,
            book,
            tables,
            condition,
        } = self;
        let writes = condition.read_only.is_none() && !options.volatile;
        let (recovery, salvage) = (&mut condition.recovery, options.salvage);
        // A write would put what cleaning could bring back out of reach.
        if (Loader {
            disc,
            tables,
            book,
            recovery,
            salvage,
            budget: Budget::new(options),
            writes,
            accepts_loss: writes && options.accept_loss,
        })
        .load()?
        {
            condition.read_only.get_or_insert(Error::DamagedMap);
        }
        let (id, label) = (disc.superblock.id(), disc.superblock.label);
        disc.drive.announce(&Known::Rewritten {
            id,
            label,
            method: Method::Slip,
            data: disc.geometry.data(),
        });
        Ok(())
    }

    /// Makes both halves of the volume.
    #[inline(never)]
    pub fn finish(self, options: &Options) -> Result<(Slip<H, D>, State<H>)> {
        let Self {
            disc,
            book,
            tables,
            mut condition,
        } = self;
        condition.read_only = condition.read_only.filter(|_| !options.volatile);
        let accepts = u32::from(condition.read_only.is_none());
        let mut writer = (accepts > 0 && !options.volatile)
            .then(|| Writer::new(book, options))
            .transpose()?;
        let refuses = u32::from(disc.geometry.rules.overwrite == Overwrite::Refuse);
        let again = H::zeros(bytes(accepts * refuses * MAX_REQUEST))?;
        let mut state = State::<H> {
            buffer: Buffer::new(accepts * options.buffer_sectors)?,
            tables,
            condition,
            overwrites: Default::default(),
        };
        state.note_room();
        // The last commit may have only one copy, or a loss may be waiting for its record.
        let Recovery {
            interrupted,
            doubtful_end,
            ..
        } = state.condition.recovery;
        let repair = (interrupted || doubtful_end)
            && writer.is_some()
            && state.condition.read_only.is_none();
        state.tables.unrecorded = repair.into();
        writer.iter_mut().for_each(|writer| writer.repair = repair);
        Ok((
            Slip {
                disc,
                writer,
                again,
            },
            state,
        ))
    }
}

impl<H: Host, D: Drive> Slip<H, D> {
    /// Finds the volume on the medium in `drive`, and reads its map. Writes nothing.
    pub fn open(mut drive: D, options: &Options) -> Result<(Self, State<H>)> {
        let medium = drive.medium()?;
        let (superblock, _) = Superblock::find::<H>(&mut drive, &medium)?;
        if superblock.method != Method::Slip {
            return Err(Error::WrongLayout);
        }
        let mut scan = Scan::new(drive, &medium, &superblock, options)?;
        scan.load(options)?;
        scan.finish(options)
    }

    /// Writes to the disc. After any failure but a lack of memory the volume is read-only, and what
    /// it had accepted stays readable in memory.
    fn work<L: Lock<State<H>>>(
        &mut self,
        state: &L,
        f: impl FnOnce(&mut Work<'_, H, D, L>) -> Result,
    ) -> Result {
        let writer = self.writer.as_deref_mut().ok_or(Error::NotWritable)?;
        writer.failed.map_or(Ok(()), Err)?;
        let mut work = Work {
            disc: &mut self.disc,
            writer,
            state,
        };
        work.disc.guard.begin_writing::<H>();
        let result = work.disc.require_same_disc().and_then(|()| f(&mut work));
        work.disc.guard.end_writing::<H>();
        work.writer.failed = result.err().filter(|&error| error != Error::NoMemory);
        state.with(|state| {
            state.condition.read_only = work.writer.failed.or(state.condition.read_only);
            state.note_room();
        });
        result
    }

    fn commit(&mut self, state: &impl Lock<State<H>>, flush: bool) -> Result {
        match state.with(|state| state.is_dirty()) {
            true => self.work(state, |work| work.commit(flush)),
            false => Ok(()),
        }
    }

    /// The next sectors from `at` on that are yet to be written and have no known flaw.
    pub(crate) fn blank_from(
        &self,
        state: &impl Lock<State<H>>,
        mut at: DiscSector,
        most: u32,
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

    /// Keeps data away from the blocks that `flaw` touches, as far as they are still blank. Returns
    /// how many sectors that newly takes.
    pub(crate) fn avoid(
        &mut self,
        state: &impl Lock<State<H>>,
        flaw: Span<DiscSector>,
    ) -> Result<u32> {
        let block = self.disc.block();
        let (mut rest, mut new) = (flaw.round_out(block), 0);
        while let Some(blank) = self
            .blank_from(state, rest.start, rest.len().max(block))
            .map(|blank| blank.intersect(rest))
            .filter(|blank| !blank.is_empty())
        {
            self.work(state, |work| {
                work.catch_up()?;
                work.note(Entry::Flaw(blank))?;
                work.catch_up()
            })?;
            (rest.start, new) = (blank.end, new + blank.len());
        }
        Ok(new)
    }

    /// Records those flaws.
    pub(crate) fn save(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.work(state, |work| work.record())
    }
}

/// Counts the sectors that are as expected, up to the first that is not.
struct Comparison<'a> {
    expected: &'a [u8],
    same: u32,
    differs: bool,
}

impl Sink for Comparison<'_> {
    fn put(&mut self, data: &[u8]) {
        for sector in data.chunks(SECTOR_BYTES) {
            self.differs |= !self.expected[bytes(self.same)..].starts_with(sector);
            self.same += u32::from(!self.differs);
        }
    }
}

impl<H: Host, D: Drive> Reads for Slip<H, D> {
    type Front = State<H>;
    type Drive = D;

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
        let result = self.disc.read(state, span, sink);
        self.disc.explain_damage(result)
    }

    fn drive(&mut self) -> &mut D {
        &mut self.disc.drive
    }
}

impl<H: Host, D: Drive> Layout for Slip<H, D> {
    type Reader<E: Drive> = Reader<H, E>;

    fn reader<E: Drive>(&self, drive: E) -> Result<Reader<H, E>> {
        Reader::new(drive, &self.disc.superblock)
    }

    fn confirm(&mut self) -> Result {
        self.disc.examine_disc()
    }

    /// Only what has been written is worth having.
    fn warm(&mut self, state: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result {
        let Disc {
            drive,
            care,
            geometry,
            ..
        } = &mut self.disc;
        let mut via = |fetch: &mut Fetch<'_>, at, out: &mut [u8]| {
            read::detour(state, (&mut care.grain, fetch), at, out)
        };
        let mut rest = span.intersect(geometry.data());
        while let Some(stretch) = state.with(|state| state.tables.runs.stretch(rest)) {
            drive.warm(&mut via, stretch)?;
            rest.start = stretch.end;
        }
        Ok(())
    }

    fn write_again(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        source: &mut impl Source,
    ) -> Result {
        let data = self
            .again
            .get_mut(..bytes(span.len()))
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
                Span::at(rest.start, count(recorded)),
                &data[bytes(rest.start - span.start)..],
            );
            let mut comparison = Comparison {
                expected,
                same: 0,
                differs: false,
            };
            self.disc.read(state, recorded, &mut comparison)?;
            if comparison.differs {
                return Err(Error::Recorded(rest.start + comparison.same));
            }
            rest = Span::new(recorded.end + 1, rest.end);
        }
        state.with(|state| state.complete(span, data))
    }

    fn drain(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, false)
    }

    fn flush(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, true)
    }

    fn versions(
        &mut self,
        state: &impl Lock<State<H>>,
        sector: LogicalSector,
        search: &mut Versions,
    ) -> Result {
        state.with(|state| state.check_range(Span::at(sector, 1), 1))?;
        self.disc.versions(sector, search)
    }

    fn wants_flush(&self) -> bool {
        self.writer
            .as_ref()
            .is_some_and(|writer| writer.repair && writer.failed.is_none())
    }

    fn close(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.flush(state)
    }
}
