// SPDX-License-Identifier: GPL-2.0

//! Finding the newest summary, which lies before whatever a crash or a drive has left at the log's end.

use super::{Walk, MAX_TORN_UNITS};
use crate::{
    base::units::{DiscSector, Sectors, Span},
    cache::Platform,
    device::Drive,
    error::{check_interrupt, Result},
    layout::log::{
        end::ReportedEnd,
        search::UnitEnd,
        summary::{Summary, ENDS_COMMIT},
        Recovery,
    },
    ondisc::log_footer::SEALED,
};

impl<H: Platform, D: Drive> Walk<'_, H, D> {
    /// Searches back for the newest summary. `tip` stays empty if there is none. Returns the end of
    /// what is known to be recorded.
    pub(super) fn find_tip(
        &mut self,
        reported: &ReportedEnd<H>,
        tip: &mut Summary<H>,
    ) -> Result<DiscSector> {
        let unit = self.disc.superblock.unit;
        let mut end = match reported.damaged_from {
            Some(floor) => {
                self.readable_end(Span::new(floor.ceil(unit), reported.at.floor(unit)))?
            }
            None => reported.at,
        };
        let last = end.floor(unit);
        let (mut at, mut unreadable, mut bisected) = (last, 0, reported.damaged_from.is_some());
        self.findings.recovery.guessed = bisected;
        // In a damaged track, the end moves back until the search meets a unit that is not blank.
        let mut has_met_data = !bisected;
        // What the unit that was examined last has added to the count of dropped sectors.
        let mut torn = Sectors::ZERO;
        let gap = self.disc.superblock.session_gap();

        while at > self.disc.superblock.start {
            let start = at.back(unit);
            if gap.contains(start) {
                at = gap.start;
                continue;
            } else if at < last && unreadable == 0 {
                let frame = self.disc.frame_of(start).start;

                self.disc.prefetch(Span::new(
                    if at > gap.end {
                        frame.max(gap.end)
                    } else {
                        frame
                    },
                    at,
                ))?;
            }
            let found = self.probe(at, at == last, tip)?;
            if found == UnitEnd::Summary {
                if tip.footer.flags & SEALED != 0 {
                    self.findings.recovery = Recovery::default();
                } else if reported.short_links && tip.footer.flags & ENDS_COMMIT != 0 {
                    self.findings.recovery.dropped -= torn;
                }
                break;
            }
            torn = Sectors::ZERO;
            let data = self.disc.get(Span::new(start, at));
            let used = data.map(|data| data.iter().any(|&byte| byte != 0));
            has_met_data |= used == Some(true);
            if !has_met_data {
                end = start;
            } else if reported.gaps.usable(Span::new(start, at)) == unit {
                unreadable += u32::from(found == UnitEnd::Unreadable);
                if used != Some(false) && !self.is_padding_with_defect(Span::new(start, at), found)
                {
                    torn = unit.get();
                }
                self.findings.recovery.dropped += torn;

                if found == UnitEnd::Unreadable {
                    self.damage.add_unreadable_after_tip(Span::new(start, at))?;
                } else if used == Some(true) || !self.disc.is_optical {
                    self.damage.add_readable_after_tip(Span::new(start, at))?;
                }
            }
            at = start;
            if unreadable > MAX_TORN_UNITS && !core::mem::replace(&mut bisected, true) {
                at = self.start_of_damage(start)?;
                self.findings.recovery.dropped += start - at;
                self.damage.add_unreadable_after_tip(Span::new(at, start))?;
            }
        }
        Ok(end)
    }

    /// Whether a `unit` that has just been probed is padding of which single sectors are unreadable.
    ///
    /// A drive that closes a short CD track pads it to the minimum length with zeros, and nobody verifies
    /// those. A unit of the log ends with data or with a summary, so it cannot be taken for padding as
    /// long as its last sector reads.
    fn is_padding_with_defect(&self, unit: Span<DiscSector>, found: UnitEnd) -> bool {
        let mut readable = unit.iter().filter_map(|at| self.disc.get(Span::single(at)));

        self.disc.loses_single_sectors
            && found == UnitEnd::Other
            && readable.all(|sector| sector.iter().all(|&byte| byte == 0))
    }

    /// Whether the unit at `at` can be read and is other than the zeros that some drives give for blank.
    fn holds_data(&mut self, at: DiscSector) -> Result<bool> {
        let unit = Span::at(at, self.disc.superblock.unit);
        self.disc.is_readable(unit)?;
        Ok(self
            .disc
            .get(unit)
            .is_some_and(|data| data.iter().any(|&byte| byte != 0)))
    }

    /// Finds where the damage begins that reaches up to `end`. The search goes back in growing steps,
    /// since a bisection of the whole log could take a dead zone for the damage.
    fn start_of_damage(&mut self, mut end: DiscSector) -> Result<DiscSector> {
        let (start, unit) = (self.disc.superblock.start, self.disc.superblock.unit);
        let mut step = MAX_TORN_UNITS * unit;

        loop {
            check_interrupt::<H>()?;
            let before = end.back(step).max(start);

            if before == start || self.holds_data(before)? {
                return self.readable_end(Span::new(before, end));
            }
            // Try two more units, so that a single defect is not taken for more of the damage.
            for at in [before.back(unit), before.back(MAX_TORN_UNITS / 2 * unit)] {
                if at >= start && self.holds_data(at)? {
                    return self.readable_end(Span::new(at, end));
                }
            }
            (end, step) = (before, step.saturating_add((step / 2).floor(unit)));
        }
    }

    /// Bisects for where the log stops being readable in `unknown`. A drive that has lost track of the
    /// end claims the whole disc, and failed reads are too slow to try each unit.
    fn readable_end(&mut self, mut unknown: Span<DiscSector>) -> Result<DiscSector> {
        let unit = self.disc.superblock.unit;
        while unknown.len() > MAX_TORN_UNITS * unit {
            let middle = (unknown.start + unknown.len() / 2).floor(unit);
            // Reading on in ever longer strides tells a defect from the end.
            let mut at = middle;
            while at < unknown.end && !self.holds_data(at)? {
                check_interrupt::<H>()?;
                at = at + (at - middle).max(unit.get());
            }
            if at < unknown.end {
                unknown.start = at + unit;
            } else {
                unknown.end = middle;
            }
        }
        Ok(unknown.end)
    }
}
