// SPDX-License-Identifier: GPL-2.0

//! Reading sectors again that have failed or are wrong.

use super::{indices, LogDisc};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Sectors, Span},
    },
    device::{self, READ_TRIES},
    layout::common::source::SectorSource,
    ondisc::superblock::FRAME,
};

/// More sectors in a row than a scratch takes from one turn of a CD.
const MAX_SCRATCH: u32 = 3;

impl<H: Host, S: SectorSource> LogDisc<H, S> {
    /// Reads a `part` of one unit sector by sector, after a read of the whole part has failed. If the
    /// drive `blames_medium` for that, the sectors that fail are remembered.
    pub(super) fn load_singly(
        &mut self,
        part: Span<DiscSector>,
        blames_medium: bool,
    ) -> device::Result {
        let unit = part.round_out(self.superblock.unit);
        let fails = |this: &mut Self, at| this.read_sector(at).map(|error| error.is_some());

        // A unit of a DVD or BD is one error-correction block, which is mostly lost as a whole. The
        // first sector of the part gets two tries, since a marginal sector reads at the second.
        if blames_medium
            && fails(self, part.start)?
            && fails(self, part.start)?
            && (part.start == unit.start || fails(self, unit.start)?)
            && fails(self, unit.end.back(Sectors::ONE))?
        {
            self.failed_reads.remember(unit);
            return Ok(());
        }
        // Read backwards, since a summary lies at the end, and stop once the damage is longer than a
        // scratch.
        let (mut at, mut failures) = (part.end, 0);

        while at > part.start && failures < MAX_SCRATCH {
            at = at.back(self.min_read);
            let absent = self.get(Span::single(at)).is_none();

            if absent && fails(self, at)? && (!blames_medium || fails(self, at)?) {
                failures += 1;
                if blames_medium {
                    self.failed_reads.remember(Span::at(at, self.min_read));
                }
            } else {
                failures = 0;
            }
        }
        if blames_medium {
            self.failed_reads.remember(Span::new(part.start, at));
        }
        Ok(())
    }

    /// Gives a sector that is remembered as unreadable one more try. If it reads, the dirt may be gone
    /// from all of its unit.
    pub(in crate::layout::log) fn retry(&mut self, at: DiscSector) -> device::Result {
        let sector = Span::single(at);

        if self.failed_reads.covers(sector) && self.read_sector(at)?.is_none() {
            self.failed_reads
                .forget(sector.round_out(self.superblock.unit));
        }
        Ok(())
    }

    /// Reads `span`, which lies in one unit, from the medium itself, and returns whether that worked.
    pub(in crate::layout::log) fn is_readable(
        &mut self,
        span: Span<DiscSector>,
    ) -> device::Result<bool> {
        if span.start.floor(FRAME) == self.frame {
            self.present[indices(span)].fill(false);
        }
        self.retry(span.end.back(Sectors::ONE))?;
        self.load(span, true).map(|()| self.get(span).is_some())
    }

    /// Whether the sector at `at` passes the test `right`, if need be after reading the sector again.
    pub(in crate::layout::log) fn confirm(
        &mut self,
        at: DiscSector,
        right: impl Fn(&[u8]) -> bool,
    ) -> device::Result<bool> {
        let sector = Span::single(at);

        if self.get(sector).is_none() {
            self.load(Span::new(at, at.next().ceil(self.superblock.unit)), false)?;
        }
        if self.get(sector).is_none() && self.failed_reads.covers(sector) {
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

    /// Fails if not even a superblock can be read, so that a passing fault of the drive is not taken
    /// for damage to the disc.
    pub(in crate::layout::log) fn check_drive(&mut self) -> device::Result {
        self.empty_window();
        let mut result = Ok(());

        for at in self.superblock.readable_copies() {
            let sectors = &mut self.window[..self.min_read.bytes()];

            result = self.io.read(at.floor(self.min_read), sectors, true);
            if result.is_ok() {
                break;
            }
        }
        result
    }
}
