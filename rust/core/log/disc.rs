// SPDX-License-Identifier: GPL-2.0

//! Reading the log: a window on one frame, filled around the skip list's runs.
//!
//! A sector of the log never changes once it is written, so the window is never out of date.

use super::summary::Summary;
use crate::{
    drive::{self, Drive, DriveError, Fetch, Known, Take, PAIR},
    error::Result,
    host::Host,
    layout::READ_TRIES,
    record::{Kind, Tag},
    skip::SkipList,
    superblock::{Superblock, COPIES, FRAME},
    units::{bytes, count, sectors_in, DiscSector, Span},
};

/// More sectors in a row than a scratch takes from one turn of a CD.
const MAX_SCRATCH: u32 = 3;

/// What a write unit ends with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Found {
    Summary,
    /// Data or padding, or a summary too damaged to tell.
    Other,
    Unreadable,
}

pub(super) struct Disc<H: Host, D> {
    pub(super) drive: D,
    pub(super) superblock: Superblock,
    pub(super) skips: SkipList<H>,
    /// Whether reading on to the end of a frame is cheaper than coming back for it.
    pub(super) seeks: bool,
    /// Whether it loses single sectors, as a CD does, and not whole units.
    pub(super) fine: bool,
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
    let first = (span.start.0 % FRAME) as usize;
    first..first + span.len() as usize
}

/// Reads all but the skip runs, which become zeros. A cache fetches more than it is asked for, and a
/// drive takes seconds to give up on a bad sector.
fn around<H: Host>(
    skips: &SkipList<H>,
    fetch: &mut Fetch<'_>,
    at: DiscSector,
    out: &mut [u8],
) -> drive::Result {
    let (span, mut done) = (Span::at(at, sectors_in(out)), 0);
    for piece in skips.splice(span) {
        let piece = piece.round_out(PAIR).intersect(span);
        let (start, end) = (bytes(piece.start - at), bytes(piece.end - at));
        out[done.min(start)..start].fill(0);
        fetch(piece.start, &mut out[start..end])?;
        done = end;
    }
    out[done..].fill(0);
    Ok(())
}

impl<H: Host, D: Drive> Disc<H, D> {
    pub(super) fn new(drive: D, superblock: Superblock, seeks: bool) -> Result<Self> {
        Ok(Self {
            drive,
            superblock,
            skips: SkipList::default(),
            seeks,
            fine: false,
            cached: false,
            window: H::zeros(bytes(FRAME))?,
            ahead: None,
            ahead_frame: None,
            frame: DiscSector(0),
            present: H::array(FRAME as usize, || false)?,
        })
    }

    /// Tells the drive that the log has reached `end`, where a summary ends.
    pub(super) fn announce(&mut self, end: DiscSector) {
        let (id, label) = (self.superblock.id(), self.superblock.label);
        let start = if self.superblock.kept() > 0 {
            DiscSector(0)
        } else {
            self.superblock.start
        };
        let fixed = Span::new(start, end);
        self.cached = self.drive.announce(&Known::Appended { id, label, fixed });
        if self.cached {
            self.empty_window();
        }
    }

    pub(super) fn empty_window(&mut self) {
        self.present.fill(false);
    }

    /// The part of the log that shares a frame with `sector`.
    pub(super) fn frame_of(&self, sector: DiscSector) -> Span<DiscSector> {
        let log = Span::new(self.superblock.start, self.superblock.end);
        Span::at(sector.floor(FRAME), FRAME).intersect(log)
    }

    /// Reads what the window lacks of `span`, which lies in one frame. Sectors that cannot be read
    /// stay absent; only a fault of the drive is an error.
    pub(super) fn load(&mut self, span: Span<DiscSector>, fresh: bool) -> drive::Result {
        let span = span.intersect(self.frame_of(span.start));
        if span.start.floor(FRAME) != self.frame {
            self.frame = span.start.floor(FRAME);
            let read = self.ahead_frame.take() == Some((self.frame, true)) && !fresh;
            let ahead = self.ahead.as_mut().filter(|_| read);
            self.present.fill(ahead.is_some());
            ahead
                .into_iter()
                .for_each(|ahead| core::mem::swap(ahead, &mut self.window));
        }
        let Self {
            drive,
            skips,
            window,
            present,
            superblock,
            fine,
            cached,
            ..
        } = self;
        for piece in skips.splice(span) {
            let known = &present[indices(piece)];
            let absent = |present: &bool| !present;
            let Some((first, last)) = known
                .iter()
                .position(absent)
                .zip(known.iter().rposition(absent))
            else {
                continue;
            };
            let (first, last) = (piece.start + count(first), piece.start + count(last));
            let mut read = |span: Span<DiscSector>| {
                let buffer = &mut window[bytes(span.start.0 % FRAME)..][..bytes(span.len())];
                let result = if *cached && !fresh {
                    drive.read_via(
                        &mut |fetch, at, out| around(skips, fetch, at, out),
                        span.start,
                        buffer,
                    )
                } else {
                    drive.read(span.start, buffer, fresh)
                };
                present[indices(span)].fill(result.is_ok());
                match result {
                    Err(error) if !error.is_local() => Err(error),
                    _ => Ok(result.is_ok()),
                }
            };
            let wanted = Span::new(first.floor(PAIR), (last + 1).ceil(PAIR));
            if read(wanted)? {
                continue;
            }
            for unit in wanted.split(superblock.unit) {
                if (unit != wanted && read(unit)?) || !*fine {
                    continue;
                }
                // From the end, where a summary is, until this looks like more than a scratch.
                let (mut at, mut failures) = (unit.end, 0);
                while at > unit.start && failures < MAX_SCRATCH {
                    at = at.back(1);
                    failures = if read(Span::at(at, 1))? {
                        0
                    } else {
                        failures + 1
                    };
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
        let data = &self.window[bytes(span.start.0 % FRAME)..][..bytes(span.len())];
        present.iter().all(|&present| present).then_some(data)
    }

    /// Lets [`Self::get_reading_ahead`] do that.
    pub(super) fn allow_reading_ahead(&mut self) -> Result {
        self.ahead = Some(H::zeros(bytes(FRAME))?);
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
        let data = &self.window[bytes(span.start.0 % FRAME)..][..bytes(span.len())];
        let (next, mut taken) = (Span::at(self.frame + FRAME, FRAME), None);
        let due =
            next.end <= limit && self.ahead_frame.is_none() && self.skips.usable(next) == FRAME;
        if let Some(ahead) = self.ahead.as_mut().filter(|_| due) {
            let mut meanwhile = || taken = Some(take(span.start, data));
            let read = self.drive.read_ahead(next.start, ahead, &mut meanwhile);
            self.ahead_frame = Some((next.start, read));
        }
        taken.unwrap_or_else(|| take(span.start, data))
    }

    /// Reads sectors of a kept recording, which lie in one frame and have no checksums.
    pub(super) fn read_kept(&mut self, span: Span<DiscSector>) -> drive::Result<&[u8]> {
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
                .drive
                .read(read.start, &mut self.window[..bytes(read.len())], false);
            if !result.is_err_and(DriveError::is_local) {
                break;
            }
        }
        result.map(|()| &self.window[bytes(span.start - read.start)..][..bytes(span.len())])
    }

    /// Reads `span` from the medium itself, and returns whether that worked.
    pub(super) fn is_readable(&mut self, span: Span<DiscSector>) -> drive::Result<bool> {
        if span.start.floor(FRAME) == self.frame {
            self.present[indices(span)].fill(false);
        }
        self.load(span, true).map(|()| self.get(span).is_some())
    }

    /// Reads `span` once more, since it was wrong.
    fn reload(&mut self, span: Span<DiscSector>) -> drive::Result {
        self.drive.distrust(span);
        self.is_readable(span).map(drop)
    }

    /// Whether the sector at `at`, which [`Self::load`] has tried, is or can be made `right`.
    pub(super) fn confirm(
        &mut self,
        at: DiscSector,
        right: impl Fn(&[u8]) -> bool,
    ) -> drive::Result<bool> {
        let sector = Span::at(at, 1);
        for _ in 1..READ_TRIES {
            if self.get(sector).is_some_and(&right) {
                return Ok(true);
            }
            self.reload(sector)?;
        }
        Ok(self.get(sector).is_some_and(right))
    }

    /// Fails if not even a superblock can be read, so that a drive's bad moment is not taken for
    /// damage to the disc.
    pub(super) fn check_drive(&mut self) -> drive::Result {
        self.empty_window();
        let mut result = Ok(());
        for offset in COPIES {
            result = self.drive.read(
                (self.superblock.head + offset).floor(PAIR),
                &mut self.window[..bytes(PAIR)],
                true,
            );
            if result.is_ok() {
                break;
            }
        }
        result
    }

    /// Looks at the unit that ends at `end`, and decodes its summary, if any, `into`. With
    /// `expected`, a unit that reads well and has none is tried again too.
    pub(super) fn summary_at(
        &mut self,
        end: DiscSector,
        expected: bool,
        into: &mut Summary<H>,
    ) -> Result<Found> {
        let unit = Span::new(end.back(self.superblock.unit), end);
        let mut found = Found::Unreadable;
        self.load(unit, false)?;
        for attempt in 0..READ_TRIES {
            if attempt > 0 {
                self.reload(unit)?;
            }
            // Sectors before the summary may be absent, where a skip run covers a part of the unit.
            let Some(data) = unit
                .iter()
                .find_map(|start| self.get(Span::new(start, end)))
            else {
                continue;
            };
            if let Some(body) = self.superblock.owner.open::<H>(data, Kind::Summary, end)? {
                into.decode(body, end, &self.superblock)?;
                return Ok(Found::Summary);
            }
            if self.fine && self.get(unit).is_none() {
                continue;
            }
            found = Found::Other;
            if !expected && Tag::find(data, Kind::Summary, end).is_none() {
                break;
            }
        }
        Ok(found)
    }

    /// Searches from `start` up to `limit` for a summary that is `wanted`. The copy of a summary
    /// lies in the next frame that is in use, or sooner, so the search ends there.
    pub(super) fn summary_after(
        &mut self,
        start: DiscSector,
        limit: DiscSector,
        into: &mut Summary<H>,
        wanted: impl Fn(&Summary<H>) -> bool,
    ) -> Result<bool> {
        let unit = self.superblock.unit;
        let mut at = start.floor(unit);
        for _ in 0..2 {
            at = self.skips.next_usable(at).floor(unit);
            let rest = Span::new(at, self.frame_of(at).end.min(limit));
            self.load(rest, false)?;
            for piece in rest.split(unit) {
                let usable = self.skips.usable_end(piece.end) == piece.end;
                if usable
                    && self.summary_at(piece.end, false, into)? == Found::Summary
                    && wanted(into)
                {
                    return Ok(true);
                }
            }
            at = rest.end;
        }
        Ok(false)
    }
}
