// SPDX-License-Identifier: GPL-2.0

//! Getting past a dead zone: a long stretch of disc on which nothing can be recorded.
//!
//! Multi-layer discs are known to have hundreds of megabytes of bad sectors at the layer change.
//! Retrying a commit there would advance by one write unit for each failed command. Instead, the
//! writer leaps ahead, as far again as it has come, and tests one unit after each leap. The next pass
//! of the commit adds everything that was passed over to the skip list.

use super::{pass::flush_until_clean, staging::BURST, Writer};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::{Drive, DriveError},
    error::{survivable, Error, Result},
    layout::common::{
        retry::{back_off, MAX_RETRIES},
        skip::SkipList,
        source::SectorSource,
    },
    layout::log::disc::LogIo,
    ondisc::superblock::{Superblock, FRAME},
};

/// A commit suspects a dead zone after this many passes in a row that achieve nothing, or once such
/// passes have wasted [`SHORTEST_ZONE`].
pub(super) const SUSPICIOUS_PASSES: u32 = 6;

/// The shortest run of bad sectors that counts as a dead zone: 2 MiB.
pub(super) const SHORTEST_ZONE: Sectors = Sectors(2 * FRAME.count());

/// The longest dead zone that is crossed: 1 GiB, and a little for the inexact start.
const LONGEST_ZONE: Sectors = Sectors(1024 * FRAME.count() + SHORTEST_ZONE.0);

/// The shortest and the longest leap: 1 MiB and 64 MiB.
const SHORTEST_LEAP: Sectors = FRAME.get();
const LONGEST_LEAP: Sectors = Sectors(64 * FRAME.count());

/// The most disc that is spent on finding the end of a dead zone. A drive that burns nothing looks like
/// an endless zone, and most of the disc must be left for another drive to use.
pub(super) fn longest_zone(superblock: &Superblock) -> Sectors {
    LONGEST_ZONE.min((superblock.end - superblock.start) / 3)
}

/// The sectors of `span` that lie in skip runs of [`SHORTEST_ZONE`] or more.
pub(super) fn dead_zones_in<H: Host>(skips: &SkipList<H>, span: Span<DiscSector>) -> Sectors {
    let runs = skips.runs();
    let first = runs.partition_point(|run| run.span.end <= span.start);
    let lengths = runs[first..]
        .iter()
        .map(|run| run.span.intersect(span).len());

    lengths.filter(|&len| len >= SHORTEST_ZONE).sum()
}

impl<H: Platform> Writer<H> {
    /// Moves the next writable address past the dead zone that began at `start`. Returns early, and
    /// leaves the commit to its retries, if the fault turns out to lie in the drive. Nothing is
    /// written from `limit` on.
    pub(super) fn cross_dead_zone<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        start: DiscSector,
        limit: DiscSector,
    ) -> Result {
        let unit = disc.superblock.unit;
        let farthest = (start + longest_zone(&disc.superblock))
            .min(limit.back(FRAME))
            .floor(unit);
        let mut cause = None;

        while self.position.next() < farthest {
            let leap = (self.position.next() - start).clamp(SHORTEST_LEAP, LONGEST_LEAP);
            let target = (self.position.next() + leap).ceil(unit).min(farthest);

            if !self.is_drive_working(disc, target + unit)? {
                return Ok(());
            }
            self.leap_to(disc, target)?;

            let test = Span::at(self.position.next().ceil(unit), unit);
            if test.end > limit {
                break;
            }
            cause = self.pad_to(disc, test.end)?;
            if cause.is_none() && self.reads_as_zeros(disc, test)? {
                // After a power cut, the end of a damaged track has to be found by reading. That search
                // would stop at the zone, so the log goes on in a new track.
                if self.position.anchored_end().is_none() && test.end + FRAME < limit {
                    self.begin_track_after(disc, unit.get())?;
                }
                return Ok(());
            }
        }
        Err(Error::WriteFailed {
            at: self.position.next(),
            cause,
        })
    }

    /// Whether the head of the volume can be read, and on a disk also written. On a disk, this moves
    /// the anchor so that the log can be written up to `end`.
    fn is_drive_working<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        end: DiscSector,
    ) -> Result<bool> {
        let result = match self.position.anchored_end() {
            Some(anchored) => self.position.store_anchor(disc, end.max(anchored)),
            None => disc.check_drive(),
        };

        Ok(survivable(result)?.is_none())
    }

    /// Moves the next writable address to `target` or a little beyond.
    fn leap_to<D: Drive>(&mut self, disc: &mut LogIo<H, D>, target: DiscSector) -> Result {
        if self.position.anchored_end().is_some() {
            return self.position.advance_to(target);
        }
        let (mut stalls, mut may_reserve) = (0, true);

        while self.position.next() < target {
            let from = self.position.next();
            let cause = self.pad_to(disc, target)?;

            // Each failed write passes only one block, so the drive is asked to do the rest itself.
            if cause.is_some()
                && may_reserve
                && from < self.position.next()
                && self.position.next() < target
            {
                may_reserve = self.begin_track_after(disc, target - self.position.next())?;
            }
            stalls = if self.position.next() > from {
                0
            } else {
                stalls + 1
            };
            if stalls > MAX_RETRIES {
                return Err(Error::WriteFailed {
                    at: self.position.next(),
                    cause,
                });
            } else if stalls > 0 {
                back_off::<H>(stalls);
            }
        }
        Ok(())
    }

    /// Asks the drive to leave this many `sectors` out and to begin a new track. Returns whether the
    /// drive supports that.
    fn begin_track_after<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        sectors: Sectors,
    ) -> Result<bool> {
        self.check_disc(disc)?;
        let is_supported = match disc
            .io
            .drive_for_writing()?
            .require_recorder()?
            .pass_over(sectors)
        {
            Ok(passed) => passed,
            Err(error) => survivable(Err(error)).map(|_| true)?,
        };

        self.follow_drive(disc, self.position.next())
            .map(|()| is_supported)
    }

    /// Writes zeros up to `end`, and stops at the first error. Returns that error.
    fn pad_to<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        end: DiscSector,
    ) -> Result<Option<DriveError>> {
        self.check_disc(disc)?;
        let zeros = self.staging.zeros(BURST.get());

        let written = Span::new(self.position.next(), end)
            .split(BURST)
            .try_for_each(|part| disc.io.write(part.start, &zeros[..part.len().bytes()]));
        let error = survivable(written)?.or(flush_until_clean::<H>(
            disc.io.drive(),
            self.position.next(),
        )?);

        disc.io.guard().end_writing::<H>(error.is_none());
        self.follow_drive(disc, end)?;
        Ok(error)
    }

    /// Moves on to the drive's next writable address. A disk has none, and goes on at `sent_end`.
    fn follow_drive<D: Drive>(&mut self, disc: &mut LogIo<H, D>, sent_end: DiscSector) -> Result {
        let next = self.position.query_next(disc, sent_end)?;

        self.position.advance_to(next)
    }

    fn reads_as_zeros<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
        unit: Span<DiscSector>,
    ) -> Result<bool> {
        let data = &mut self.staging.scratch()[..unit.len().bytes()];
        let read = survivable(disc.io.read(unit.start, data, true))?.is_none();

        Ok(read && self.position.next() >= unit.end && data.iter().all(|&byte| byte == 0))
    }
}
