// SPDX-License-Identifier: GPL-2.0

//! Finding a summary on the disc, or the later summary that repeats a lost one.

use super::{disc::LogDisc, summary::Summary};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Sectors, Span},
    },
    device::{self, READ_TRIES},
    error::Result,
    layout::common::source::SectorSource,
    ondisc::record::{Kind, Tag},
};

/// What a write unit ends with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UnitEnd {
    Summary,
    /// Data or padding. On a disk, also a summary of which a power cut has kept only a part.
    Other,
    /// A damaged summary, or a sector that cannot be read and so may have ended a summary.
    Unreadable,
}

impl<H: Host, S: SectorSource> LogDisc<H, S> {
    /// Looks at the unit that ends at `end`, and decodes its summary, if it has one, `into` the
    /// argument. If a summary is `expected`, the unit is read again even if it has failed earlier, or
    /// reads well and has no summary.
    pub(super) fn summary_at(
        &mut self,
        end: DiscSector,
        expected: bool,
        into: &mut Summary<H>,
    ) -> Result<UnitEnd> {
        let unit = Span::new(end.back(self.superblock.unit), end);
        let last_sector = Span::new(end.back(Sectors::ONE), end);
        let mut found = UnitEnd::Unreadable;

        if expected {
            self.retry(last_sector.start)?;
        }
        self.load(unit, false)?;
        for attempt in 0..READ_TRIES {
            if self.failed_reads.covers(last_sector) {
                return Ok(UnitEnd::Unreadable);
            }
            if attempt > 0 {
                self.io.distrust(unit);
                self.is_readable(unit)?;
            }
            // Sectors before the summary may be absent: unreadable, or in a skip run.
            let Some(data) = unit
                .iter()
                .find_map(|start| self.get(Span::new(start, end)))
            else {
                continue;
            };
            if let Some(body) = self.superblock.owner.open::<H>(data, Kind::Summary, end)? {
                into.decode(body, end, &self.superblock)?;
                return Ok(UnitEnd::Summary);
            }
            let tagged = Tag::find(data, Kind::Summary, end).is_some();
            let damaged = tagged && (self.is_optical || self.get(unit).is_none());

            found = if damaged {
                UnitEnd::Unreadable
            } else {
                UnitEnd::Other
            };
            if !expected && !tagged {
                break;
            }
        }
        Ok(found)
    }

    /// The log from `start` to the end of its frame, and the next frame that is in use. The summary
    /// that repeats a lost summary at `start` lies within these two.
    fn two_frames(&self, start: DiscSector, limit: DiscSector) -> [Span<DiscSector>; 2] {
        let unit = self.superblock.unit;
        let rest_of_frame = |at: DiscSector| {
            let at = self.skips.next_usable(at).floor(unit);
            Span::new(at, self.frame_of(at).end.min(limit))
        };
        let first = rest_of_frame(start.floor(unit));

        [first, rest_of_frame(first.end)]
    }

    /// Searches two frames from `start`, up to `limit`, for a summary that is `wanted`.
    pub(super) fn summary_after(
        &mut self,
        start: DiscSector,
        limit: DiscSector,
        into: &mut Summary<H>,
        wanted: impl Fn(&Summary<H>) -> bool,
    ) -> Result<bool> {
        for part in self.two_frames(start, limit) {
            self.prefetch(part)?;
            for unit in part.split(self.superblock.unit) {
                let usable = self.skips.usable_end(unit.end) == unit.end;

                if usable
                    && self.summary_at(unit.end, false, into)? == UnitEnd::Summary
                    && wanted(into)
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Saves [`Self::summary_after`] the failed reads in a ring of damage. In each of the two frames,
    /// this finds the first and the last unit that fail. If the unit halfway between them fails too,
    /// all of those units are remembered as unreadable.
    pub(super) fn rule_out_ring(&mut self, start: DiscSector, limit: DiscSector) -> device::Result {
        let unit = self.superblock.unit;

        for mut ring in self.two_frames(start, limit) {
            while ring.len() >= unit && self.ends_readably(ring.start + unit)? {
                ring.start = ring.start + unit;
            }
            while ring.len() > unit && self.ends_readably(ring.end)? {
                ring.end = ring.end.back(unit);
            }
            let middle = (ring.start + ring.len() / 2).floor(unit);

            // A marginal sector reads at the second try.
            if ring.len() > unit && !self.ends_readably(middle)? && !self.ends_readably(middle)? {
                self.failed_reads.remember(ring);
            }
        }
        Ok(())
    }

    /// Tries the sector before `end` once. A skipped sector is no sign of damage, and is not read.
    fn ends_readably(&mut self, end: DiscSector) -> device::Result<bool> {
        let sector = Span::new(end.back(Sectors::ONE), end);

        if self.skips.usable(sector) == Sectors::ZERO || self.get(sector).is_some() {
            return Ok(true);
        }
        Ok(!self.failed_reads.covers(sector) && self.read_sector(sector.start)?.is_none())
    }
}
