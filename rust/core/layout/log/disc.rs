// SPDX-License-Identifier: GPL-2.0

//! Reading the log: a window on one frame, filled around the skip list's runs.
//!
//! A sector of the log never changes once it is written, so the window is never out of date.
//!
//! A failed read takes a drive seconds. Reading ahead therefore ends at its first failure, only the
//! sectors that are needed are retried, and sectors that have failed are remembered.

use super::Lineage;
use crate::{
    base::{
        host::Host,
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    cache::{DiscIdentity, Platform, Take},
    device::{self, Drive, DriveError, Fetch, PAIR, READ_TRIES},
    error::Result,
    layout::common::{failed_reads::FailedReads, io::Io, skip::SkipList, source::SectorSource},
    ondisc::superblock::{Superblock, FRAME},
};

/// More sectors in a row than a scratch takes from one turn of a CD.
const MAX_SCRATCH: u32 = 3;

pub(super) struct Disc<H: Host, S> {
    pub(super) io: S,
    pub(super) superblock: Superblock,
    pub(super) skips: SkipList<H>,
    /// Whether reading on to the end of a frame is cheaper than coming back for it.
    pub(super) seeks: bool,
    /// Whether it loses single sectors, as a CD does, and not whole units.
    pub(super) fine: bool,
    /// Sectors in the smallest read.
    pub(super) grain: NonZeroSectors,
    /// Whether a search for checksums tries every unit, however many reads fail.
    pub(super) exhaustive: bool,
    pub(super) failed: FailedReads<H>,
    /// A long read has failed in the window's frame, so the next would most likely fail too.
    troubled: bool,
    /// Whether the drive has a cache, which learns only what is read through it.
    pub(super) cached: bool,
    window: H::Array<u8>,
    frame: DiscSector,
    present: H::Array<bool>,
    /// On a disk, room for the next frame, and if that has been tried, its start and whether it was read.
    ahead: Option<H::Array<u8>>,
    ahead_frame: Option<(DiscSector, bool)>,
}

/// The indices of `span` in its frame.
#[inline]
fn indices(span: Span<DiscSector>) -> core::ops::Range<usize> {
    let first = (span.start % FRAME).index();
    first..first + span.len().index()
}

/// Reads all but the skip runs, which become zeros. A cache fetches more than it is asked for, and a
/// drive takes seconds to give up on a bad sector.
fn around<H: Host>(
    skips: &SkipList<H>,
    grain: NonZeroSectors,
    fetch: &mut Fetch<'_>,
    at: DiscSector,
    out: &mut [u8],
) -> device::Result {
    let (span, mut done) = (Span::at(at, Sectors::in_buffer(out)), 0);
    for piece in skips.splice(span) {
        let piece = piece.round_out(grain).intersect(span);
        let (start, end) = ((piece.start - at).bytes(), (piece.end - at).bytes());
        out[done.min(start)..start].fill(0);
        fetch(piece.start, &mut out[start..end])?;
        done = end;
    }
    out[done..].fill(0);
    Ok(())
}

impl<H: Host, S: SectorSource> Disc<H, S> {
    pub(super) fn new(io: S, superblock: Superblock, seeks: bool) -> Result<Self> {
        Ok(Self {
            io,
            superblock,
            skips: SkipList::default(),
            seeks,
            fine: false,
            grain: PAIR,
            exhaustive: false,
            failed: FailedReads::new()?,
            troubled: false,
            cached: false,
            window: H::zeros(FRAME.bytes())?,
            ahead: None,
            ahead_frame: None,
            frame: DiscSector(0),
            present: H::array(FRAME.get().index(), || false)?,
        })
    }

    pub(super) fn empty_window(&mut self) {
        self.present.fill(false);
    }

    /// The part of the log that shares a frame with `sector`.
    pub(super) fn frame_of(&self, sector: DiscSector) -> Span<DiscSector> {
        let log = Span::new(self.superblock.start, self.superblock.end);
        Span::at(sector.floor(FRAME), FRAME).intersect(log)
    }

    /// Moves the window to the frame in which `span` begins, and returns the part of `span` there.
    fn enter(&mut self, span: Span<DiscSector>, fresh: bool) -> Span<DiscSector> {
        let span = span.intersect(self.frame_of(span.start));

        if span.start.floor(FRAME) != self.frame {
            (self.frame, self.troubled) = (span.start.floor(FRAME), false);
            let read = self.ahead_frame.take() == Some((self.frame, true)) && !fresh;
            let ahead = self.ahead.as_mut().filter(|_| read);

            self.present.fill(ahead.is_some());
            ahead
                .into_iter()
                .for_each(|ahead| core::mem::swap(ahead, &mut self.window));
        }
        span
    }

    /// Takes from `rest` the next sectors that are worth a read: absent, and neither skipped nor
    /// known to fail.
    fn next_absent(&self, rest: &mut Span<DiscSector>) -> Option<Span<DiscSector>> {
        loop {
            let mut piece = self.skips.splice(*rest).next()?;
            let failed = self.failed.first_in(piece);

            rest.start = failed.map_or(piece.end, |failed| failed.end);
            piece.end = failed.map_or(piece.end, |failed| failed.start);

            let known = &self.present[indices(piece)];
            let absent = |present: &bool| !present;
            let ends = known.iter().position(absent);

            if let Some((first, last)) = ends.zip(known.iter().rposition(absent)) {
                let wanted = Span::new(
                    piece.start + Sectors::of_count(first),
                    piece.start + Sectors::of_count(last + 1),
                );
                return Some(wanted.round_out(self.grain));
            }
        }
    }

    /// Reads `span` into the window with one try. Returns the error if that lies in the sectors.
    fn read(&mut self, span: Span<DiscSector>, fresh: bool) -> device::Result<Option<DriveError>> {
        let (skips, grain) = (&self.skips, self.grain);
        let buffer = &mut self.window[(span.start % FRAME).bytes()..][..span.len().bytes()];
        let result = if self.cached && !fresh {
            self.io.read_via(
                &mut |fetch, at, out| around(skips, grain, fetch, at, out),
                span.start,
                buffer,
            )
        } else {
            self.io.read(span.start, buffer, fresh)
        };

        self.present[indices(span)].fill(result.is_ok());
        match result {
            Err(error) if !error.is_local() => Err(error),
            result => Ok(result.err()),
        }
    }

    /// Reads one sector of the log from the medium itself, with one try. Returns the error if that
    /// lies in the sector.
    pub(super) fn read_sector(&mut self, at: DiscSector) -> device::Result<Option<DriveError>> {
        let sector = self.enter(Span::single(at).round_out(self.grain), true);

        if sector.is_empty() {
            return Ok(Some(DriveError::BadReply("READ")));
        }
        self.read(sector, true)
    }

    /// Reads what the window lacks of `span`, which lies in one frame, as long as that goes well.
    /// Returns `false` if some of the sectors may be unreadable.
    pub(super) fn prefetch(&mut self, span: Span<DiscSector>) -> device::Result<bool> {
        let span = self.enter(span, false);
        let mut rest = span;

        while let Some(wanted) = self.next_absent(&mut rest) {
            self.troubled = self.troubled || self.read(wanted, false)?.is_some();
            if self.troubled {
                return Ok(false);
            }
        }
        Ok(self.failed.first_in(span).is_none())
    }

    /// Reads all that can be read of `span`, which lies in one frame. The other sectors stay absent;
    /// only a fault of the drive is an error.
    pub(super) fn load(&mut self, span: Span<DiscSector>, fresh: bool) -> device::Result {
        let unit = self.superblock.unit;
        let mut rest = self.enter(span, fresh);

        while let Some(wanted) = self.next_absent(&mut rest) {
            if wanted.round_out(unit).len() > unit && !self.troubled {
                self.troubled = self.read(wanted, fresh)?.is_some();
                if !self.troubled {
                    continue;
                }
            }
            for part in wanted.split(unit) {
                if let Some(error) = self.read(part, fresh)? {
                    self.load_singly(part, error.blames_medium())?;
                }
            }
        }
        Ok(())
    }

    /// Reads a `part` of one unit sector by sector, after a read of all of it has failed. If the drive
    /// has `blamed` the medium, the sectors that fail are remembered.
    fn load_singly(&mut self, part: Span<DiscSector>, blamed: bool) -> device::Result {
        let unit = part.round_out(self.superblock.unit);
        let fails = |this: &mut Self, at| this.read_sector(at).map(|error| error.is_some());

        // A unit of a DVD or BD is one error-correction block, which is mostly lost as a whole. The
        // first sector of the part gets two tries, since a marginal sector reads at the second.
        if blamed
            && fails(self, part.start)?
            && fails(self, part.start)?
            && (part.start == unit.start || fails(self, unit.start)?)
            && fails(self, unit.end.back(Sectors::ONE))?
        {
            self.failed.remember(unit);
            return Ok(());
        }
        // From the end, where a summary is, until this looks like more than a scratch.
        let (mut at, mut failures) = (part.end, 0);

        while at > part.start && failures < MAX_SCRATCH {
            at = at.back(self.grain);
            let absent = self.get(Span::single(at)).is_none();

            if absent && fails(self, at)? && (!blamed || fails(self, at)?) {
                failures += 1;
                if blamed {
                    self.failed.remember(Span::at(at, self.grain));
                }
            } else {
                failures = 0;
            }
        }
        if blamed {
            self.failed.remember(Span::new(part.start, at));
        }
        Ok(())
    }

    /// Gives a sector that is remembered as unreadable one more try. If it reads, the dirt may be gone
    /// from all of its unit.
    pub(super) fn retry(&mut self, at: DiscSector) -> device::Result {
        let sector = Span::single(at);

        if self.failed.covers(sector) && self.read_sector(at)?.is_none() {
            self.failed.forget(sector.round_out(self.superblock.unit));
        }
        Ok(())
    }

    /// The bytes of `span`, if the window has them all.
    pub(super) fn get(&self, span: Span<DiscSector>) -> Option<&[u8]> {
        let present = self
            .present
            .get(indices(span))
            .filter(|_| span.start.floor(FRAME) == self.frame)?;
        let data = &self.window[(span.start % FRAME).bytes()..][..span.len().bytes()];
        present.iter().all(|&present| present).then_some(data)
    }

    /// Lets [`Self::get_reading_ahead`] do that.
    pub(super) fn allow_reading_ahead(&mut self) -> Result {
        self.ahead = Some(H::zeros(FRAME.bytes())?);
        Ok(())
    }

    /// Has `take` look at `span`, if the window has it all, and returns its answer. Meanwhile it may
    /// read the next frame, if all of that lies before `limit`.
    pub(super) fn get_reading_ahead(
        &mut self,
        span: Span<DiscSector>,
        limit: DiscSector,
        take: &mut Take<'_>,
    ) -> bool {
        if self.get(span).is_none() {
            return false;
        }
        let data = &self.window[(span.start % FRAME).bytes()..][..span.len().bytes()];
        let (next, mut taken) = (Span::at(self.frame + FRAME, FRAME), None);
        let due =
            next.end <= limit && self.ahead_frame.is_none() && self.skips.usable(next) == FRAME;
        if let Some(ahead) = self.ahead.as_mut().filter(|_| due) {
            let mut meanwhile = || taken = Some(take(span.start, data));
            let read = self.io.read_ahead(next.start, ahead, &mut meanwhile);
            self.ahead_frame = Some((next.start, read));
        }
        taken.unwrap_or_else(|| take(span.start, data))
    }

    /// Reads sectors of a kept recording, which lie in one frame and have no checksums.
    pub(super) fn read_kept(&mut self, span: Span<DiscSector>) -> device::Result<&[u8]> {
        self.empty_window();
        let paired = span.round_out(PAIR);
        let (mut read, mut result) = (span, Ok(()));
        // A block device may need whole pairs, and on a disc the other sector may be a link.
        for attempt in 0..READ_TRIES {
            read = if self.seeks || attempt > 0 {
                span
            } else {
                paired
            };
            result = self
                .io
                .read(read.start, &mut self.window[..read.len().bytes()], false);
            if !result.is_err_and(DriveError::is_local) {
                break;
            }
        }
        result.map(|()| &self.window[(span.start - read.start).bytes()..][..span.len().bytes()])
    }

    /// Reads `span`, which lies in one unit, from the medium itself, and returns whether that worked.
    pub(super) fn is_readable(&mut self, span: Span<DiscSector>) -> device::Result<bool> {
        if span.start.floor(FRAME) == self.frame {
            self.present[indices(span)].fill(false);
        }
        self.retry(span.end.back(Sectors::ONE))?;
        self.load(span, true).map(|()| self.get(span).is_some())
    }

    /// Whether the sector at `at` is `right`, if need be after reading it again.
    pub(super) fn confirm(
        &mut self,
        at: DiscSector,
        right: impl Fn(&[u8]) -> bool,
    ) -> device::Result<bool> {
        let sector = Span::single(at);

        if self.get(sector).is_none() {
            self.load(Span::new(at, at.next().ceil(self.superblock.unit)), false)?;
        }
        if self.get(sector).is_none() && self.failed.covers(sector) {
            self.retry(at)?;
            return Ok(self.get(sector).is_some_and(right));
        }
        for _ in 1..READ_TRIES {
            if self.get(sector).is_some_and(&right) {
                return Ok(true);
            }
            self.io.distrust(sector);
            self.read_sector(at)?;
        }
        Ok(self.get(sector).is_some_and(right))
    }

    /// Fails if not even a superblock can be read, so that a drive's bad moment is not taken for
    /// damage to the disc.
    pub(super) fn check_drive(&mut self) -> device::Result {
        self.empty_window();
        let mut result = Ok(());

        for at in self.superblock.readable_copies() {
            let sectors = &mut self.window[..self.grain.bytes()];

            result = self.io.read(at.floor(self.grain), sectors, true);
            if result.is_ok() {
                break;
            }
        }
        result
    }
}

/// The log on its drive.
pub(super) type LogIo<H, D> = Disc<H, Io<H, D, Lineage>>;

impl<H: Platform, D: Drive> LogIo<H, D> {
    /// Tells the media guard and the cache that the log has reached `end`, where a summary ends.
    pub(super) fn announce(&mut self, end: DiscSector) {
        let superblock = &self.superblock;
        let (id, label) = (superblock.id(), superblock.label);
        let start = if superblock.kept() > Sectors::ZERO {
            DiscSector(0)
        } else {
            superblock.start
        };
        let fixed = Span::new(start, end);

        self.io.update_evidence(|lineage, drive, scratch| {
            lineage.activate();
            if !fixed.is_empty() {
                // After a fault of the drive, the earlier evidence is still true.
                let _ = lineage.advance(drive, end, scratch);
            }
        });
        self.io
            .announce(&DiscIdentity::Appended { id, label, fixed });
        self.cached = self.io.cache().is_some();
        if self.cached {
            self.empty_window();
        }
    }
}
