// SPDX-License-Identifier: GPL-2.0

//! Opening a log whose own head is lost, through a superblock in an earlier session.
//!
//! The first session of a disc has superblocks with the log's id and key, and so has a head that
//! failed while it was written. They differ from the lost superblocks only in the position of the
//! head and in what follows from that position. A summary whose checksum matches the key proves that
//! a session holds the same volume, and not a volume that was formatted later.

use super::{
    find::{search, WINDOW},
    session, Continuation, LayoutKind, Role, Superblock, FRAME, HEAD_SECTORS,
};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Sectors, Span},
    },
    device::Drive,
    error::{check_interrupt, local, Error, Result},
    ondisc::{
        log_footer,
        record::{Kind, Tag},
    },
};
use core::cell::Cell;

/// Summaries are looked for in this many units at each end of a log, and at this many ends of frames.
const UNITS_AT_EACH_END: u32 = 4;
const FRAMES: u32 = 16;

impl Superblock {
    /// Finds a superblock for the session at `lost` among the earlier sessions, whose last track has
    /// this `number`.
    #[inline(never)]
    pub(super) fn stand_in_for<H: Host>(
        drive: &mut impl Drive,
        lost: Span<DiscSector>,
        mut number: u16,
    ) -> Result<Option<Self>> {
        let mut found = None;

        while number > 0 {
            check_interrupt::<H>()?;
            let span = session(drive, &mut number)?;

            match Self::read_head::<H>(drive, span) {
                // The lost session can only go on with the log of a session with UDF before it.
                Ok(earlier) if found.is_none() && earlier.continuation.is_some() => {
                    return earlier.continued_in::<H>(drive, lost)
                }
                // The earliest head of a volume has the size that the user asked for.
                Ok(earlier) if found.is_none_or(|later: Self| later.owner == earlier.owner) => {
                    found = Some(earlier)
                }
                Ok(_) => break,
                Err(Error::Drive(error)) if !error.is_local() => return Err(error.into()),
                Err(error @ Error::NoMemory) => return Err(error),
                Err(_) => {}
            }
        }
        match found.and_then(|earlier| earlier.moved_to(lost.start)) {
            Some(moved) if moved.has_summary_before::<H>(drive, lost.end)? => Ok(Some(moved)),
            _ => Ok(None),
        }
    }

    /// Finds the start of this first session's log in `span` of a copy, which has no track table.
    /// Fails if the log is there and its start is not.
    #[inline(never)]
    pub(super) fn stand_in_on_copy<H: Host>(
        &self,
        drive: &mut impl Drive,
        span: Span<DiscSector>,
    ) -> Result<Option<Self>> {
        let has_log = Cell::new(false);
        let first = search::<H, _>(drive, span.split(WINDOW), |sector, at| {
            Tag::find(sector, Kind::Summary, at.next()).filter(|tag| tag.id == self.owner.id)?;
            has_log.set(true);
            Some((log_footer::start_of_log(sector)?, at.next()))
        })?;

        if let Some((start, end)) = first {
            let moved = self.moved_to(start.back(HEAD_SECTORS + self.notice));

            if let Some(moved) = moved.filter(|moved| moved.start == start) {
                if moved.has_summary_at::<H>(drive, end)? {
                    return Ok(Some(moved));
                }
            }
        }
        if has_log.get() {
            return Err(Error::SuperblockLost);
        }
        Ok(None)
    }

    /// This superblock of a later session, as it would be in the `lost` session if that has a summary.
    fn continued_in<H: Host>(
        &self,
        drive: &mut impl Drive,
        lost: Span<DiscSector>,
    ) -> Result<Option<Self>> {
        let continuation = self.continuation.map(|later| Continuation {
            head: lost.start,
            role: Role::Log,
            ..later
        });
        let moved = Self {
            continuation,
            stand_in: Some(self.readable_head()),
            ..*self
        };
        let in_session = Self {
            start: moved.session_gap().end,
            ..moved
        };

        Ok(
            (lost.start < self.end && in_session.has_summary_before::<H>(drive, lost.end)?)
                .then_some(moved),
        )
    }

    /// This superblock of a log as formatting would have written it for a head at `head`.
    fn moved_to(&self, head: DiscSector) -> Option<Self> {
        if head >= self.end {
            return None;
        }
        let start = (head + HEAD_SECTORS + self.notice).ceil(self.unit);
        let possible = self.layout == LayoutKind::Log
            && !self.anchored
            && head >= self.head + HEAD_SECTORS
            && start < self.end;

        possible.then(|| Self {
            head,
            start,
            sectors: log_footer::size_with_start(self, start),
            stand_in: Some(self.head),
            ..*self
        })
    }

    /// Looks for any summary of this log, which ends by `end`.
    fn has_summary_before<H: Host>(&self, drive: &mut impl Drive, end: DiscSector) -> Result<bool> {
        let log = Span::new(self.start, end.min(self.end).floor(self.unit));
        let ends = (0..UNITS_AT_EACH_END).flat_map(|index| {
            let distance = index * self.unit;
            [log.end.back(distance), log.start + self.unit + distance]
        });
        let stride = (log.len() / FRAMES).max(FRAME.get());
        let frames = (1..=FRAMES).map(|index| (log.start + index * stride).floor(FRAME));

        for end in ends.chain(frames) {
            if log.contains(end.back(Sectors::ONE)) && self.has_summary_at::<H>(drive, end)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn has_summary_at<H: Host>(&self, drive: &mut impl Drive, end: DiscSector) -> Result<bool> {
        let mut unit = H::zeros(self.unit.bytes())?;
        let read = end.is_multiple(self.unit)
            && local(drive.read(end.back(self.unit), &mut unit, true))?.is_none();

        Ok(read && self.owner.open::<H>(&unit, Kind::Summary, end)?.is_some())
    }
}
