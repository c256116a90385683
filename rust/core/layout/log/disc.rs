// SPDX-License-Identifier: GPL-2.0

//! Reading the log: a window on one frame, filled around the skip list's runs.
//!
//! A sector of the log never changes once it is written, so the window is never out of date.
//!
//! A failed read takes a drive seconds. Reading ahead therefore ends at its first failure, only the
//! sectors that are needed are retried, and sectors that have failed are remembered.

mod retry;

use super::{
    moves::{read_moved, resolve, Move},
    Lineage,
};
use crate::{
    base::{
        host::Host,
        list::List,
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    cache::{DiscIdentity, Platform, Take},
    device::{self, Drive, DriveError, Fetch, PAIR, READ_TRIES},
    error::Result,
    layout::common::{failed_reads::FailedReads, io::Io, skip::SkipList, source::SectorSource},
    ondisc::superblock::{Superblock, FRAME},
};

/// A log's sectors as they come from `io`, which is a drive or a cache.
///
/// # Invariants
///
/// - `window` mirrors the frame that begins at `frame`, and a sector in it is valid only if `present` says so.
/// - If `ahead_frame` says that a frame was read, `ahead` has all of that frame.
pub(crate) struct LogDisc<H: Host, S> {
    pub(super) io: S,
    pub(super) superblock: Superblock,
    pub(super) skips: SkipList<H>,
    /// The sectors that a repair has moved, in order of their old positions.
    pub(super) moves: List<H, Move>,
    /// Whether the medium is a disc in a drive, and not a disk or a cache. Seeks are then so slow that
    /// reading on to the end of a frame is cheaper than coming back for it.
    pub(super) is_optical: bool,
    /// Whether the medium loses single sectors, as a CD does, and not whole units.
    pub(super) loses_single_sectors: bool,
    /// Each read begins and ends at a multiple of this.
    pub(super) min_read: NonZeroSectors,
    /// Whether a search for checksums tries every unit, however many reads fail.
    pub(super) searches_exhaustively: bool,
    pub(super) failed_reads: FailedReads<H>,
    /// A long read has failed in the window's frame, so the next would most likely fail too.
    has_long_read_failed: bool,
    /// Whether the drive has a cache. A cache stores only what is read through it.
    pub(super) has_cache: bool,
    window: H::Array<u8>,
    frame: DiscSector,
    present: H::Array<bool>,
    /// On a disk, a buffer for the frame after the window's.
    ahead: Option<H::Array<u8>>,
    /// The start of the frame that was last tried for `ahead`, and whether it could be read.
    ahead_frame: Option<(DiscSector, bool)>,
}

/// The indices of `span` in its frame.
#[inline]
fn indices(span: Span<DiscSector>) -> core::ops::Range<usize> {
    let first = (span.start % FRAME).index();
    first..first + span.len().index()
}

/// Reads the sectors from `at` into `out`, except for the skip runs, which become zeros. A cache
/// fetches more than it is asked for, and a drive would take seconds to give up on each bad sector.
fn read_around_skips<H: Host>(
    skips: &SkipList<H>,
    min_read: NonZeroSectors,
    fetch: &mut Fetch<'_>,
    at: DiscSector,
    out: &mut [u8],
) -> device::Result {
    let (span, mut done) = (Span::at(at, Sectors::in_buffer(out)), 0);
    for piece in skips.splice(span) {
        let piece = piece.round_out(min_read).intersect(span);
        let (start, end) = ((piece.start - at).bytes(), (piece.end - at).bytes());
        out[done.min(start)..start].fill(0);
        fetch(piece.start, &mut out[start..end])?;
        done = end;
    }
    out[done..].fill(0);
    Ok(())
}

impl<H: Host, S: SectorSource> LogDisc<H, S> {
    pub(super) fn new(io: S, superblock: Superblock, is_optical: bool) -> Result<Self> {
        Ok(Self {
            io,
            superblock,
            skips: SkipList::default(),
            moves: List::new(),
            is_optical,
            loses_single_sectors: false,
            min_read: PAIR,
            searches_exhaustively: false,
            failed_reads: FailedReads::new()?,
            has_long_read_failed: false,
            has_cache: false,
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
    fn move_window(&mut self, span: Span<DiscSector>, fresh: bool) -> Span<DiscSector> {
        let span = span.intersect(self.frame_of(span.start));

        if span.start.floor(FRAME) != self.frame {
            (self.frame, self.has_long_read_failed) = (span.start.floor(FRAME), false);
            let read = self.ahead_frame.take() == Some((self.frame, true)) && !fresh;
            let ahead = self.ahead.as_mut().filter(|_| read);

            self.present.fill(ahead.is_some());
            ahead
                .into_iter()
                .for_each(|ahead| core::mem::swap(ahead, &mut self.window));
        }
        span
    }

    /// Takes from `rest` the next sectors that are worth a read: absent from the window, and neither
    /// skipped nor known to fail.
    fn next_absent(&self, rest: &mut Span<DiscSector>) -> Option<Span<DiscSector>> {
        loop {
            let mut piece = self.skips.splice(*rest).next()?;
            let failed = self.failed_reads.first_in(piece);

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
                return Some(wanted.round_out(self.min_read));
            }
        }
    }

    /// Reads `span` into the window with one try. A fault of those sectors is returned as a value, and
    /// a fault of the drive as an error.
    fn read(&mut self, span: Span<DiscSector>, fresh: bool) -> device::Result<Option<DriveError>> {
        let (skips, moves, min_read) = (&self.skips, &*self.moves, self.min_read);
        let buffer = &mut self.window[(span.start % FRAME).bytes()..][..span.len().bytes()];
        let result = if self.has_cache && !fresh {
            self.io.read_via(
                &mut |fetch, at, out| {
                    let fetch = &mut |at, out: &mut [u8]| read_moved(moves, fetch, at, out);

                    read_around_skips(skips, min_read, fetch, at, out)
                },
                span.start,
                buffer,
            )
        } else {
            read_moved(
                moves,
                &mut |at, out| self.io.read(at, out, fresh),
                span.start,
                buffer,
            )
        };

        self.present[indices(span)].fill(result.is_ok());
        match result {
            Err(error) if !error.is_local() => Err(error),
            result => Ok(result.err()),
        }
    }

    /// Reads one sector of the log from the medium itself, with one try. A fault of that sector is
    /// returned as a value, and a fault of the drive as an error.
    pub(super) fn read_sector(&mut self, at: DiscSector) -> device::Result<Option<DriveError>> {
        let sector = self.move_window(Span::single(at).round_out(self.min_read), true);

        if sector.is_empty() {
            return Ok(Some(DriveError::BadReply("READ")));
        }
        self.read(sector, true)
    }

    /// Reads what the window lacks of `span`, which lies in one frame, and stops at the first failure.
    /// Returns `false` if some of the sectors may be unreadable.
    pub(super) fn prefetch(&mut self, span: Span<DiscSector>) -> device::Result<bool> {
        let span = self.move_window(span, false);
        let mut rest = span;

        while let Some(wanted) = self.next_absent(&mut rest) {
            self.has_long_read_failed =
                self.has_long_read_failed || self.read(wanted, false)?.is_some();
            if self.has_long_read_failed {
                return Ok(false);
            }
        }
        Ok(self.failed_reads.first_in(span).is_none())
    }

    /// Reads all that can be read of `span`, which lies in one frame. The other sectors stay absent;
    /// only a fault of the drive is an error.
    pub(super) fn load(&mut self, span: Span<DiscSector>, fresh: bool) -> device::Result {
        let unit = self.superblock.unit;
        let mut rest = self.move_window(span, fresh);

        while let Some(wanted) = self.next_absent(&mut rest) {
            if wanted.round_out(unit).len() > unit && !self.has_long_read_failed {
                self.has_long_read_failed = self.read(wanted, fresh)?.is_some();
                if !self.has_long_read_failed {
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

    /// The bytes of `span`, if the window has them all.
    pub(super) fn get(&self, span: Span<DiscSector>) -> Option<&[u8]> {
        let present = self
            .present
            .get(indices(span))
            .filter(|_| span.start.floor(FRAME) == self.frame)?;
        let data = &self.window[(span.start % FRAME).bytes()..][..span.len().bytes()];
        present.iter().all(|&present| present).then_some(data)
    }

    /// Allocates the buffer into which [`Self::get_reading_ahead`] reads the next frame.
    pub(super) fn allow_reading_ahead(&mut self) -> Result {
        self.ahead = Some(H::zeros(FRAME.bytes())?);
        Ok(())
    }

    /// Passes `span` to `take`, if the window has all of it, and returns the result. While `take` runs,
    /// the next frame may be read, if all of that frame lies before `limit`.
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
        let due = next.end <= limit
            && self.ahead_frame.is_none()
            && self.skips.usable(next) == FRAME
            && resolve(&self.moves, next).all(|piece| piece.to == piece.from.start);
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
            read = if self.is_optical || attempt > 0 {
                span
            } else {
                paired
            };
            result = read_moved(
                &self.moves,
                &mut |at, out| self.io.read(at, out, false),
                read.start,
                &mut self.window[..read.len().bytes()],
            );
            if !result.is_err_and(DriveError::is_local) {
                break;
            }
        }
        result.map(|()| &self.window[(span.start - read.start).bytes()..][..span.len().bytes()])
    }
}

/// The log on its drive.
pub(super) type LogIo<H, D> = LogDisc<H, Io<H, D, Lineage>>;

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
        self.has_cache = self.io.cache().is_some();
        if self.has_cache {
            self.empty_window();
        }
    }
}
