// SPDX-License-Identifier: GPL-2.0

//! Telling what a power cut leaves at the end of a log from rot or dirt.
//!
//! A power cut tears the one unit under the laser. Before that unit, there may be defects that the
//! interrupted commit had yet to find, but those lie scattered. A longer run of unreadable units may
//! hide flushes that were acknowledged, and only the user may give those up.

use super::Walk;
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::Result,
    layout::{
        common::skip::{SkipList, PENDING},
        log::{
            end::ReportedEnd,
            summary::{Summary, ENDS_COMMIT},
        },
    },
};

/// The most bad units in a row, within the last commit, that pass for defects of the blank disc.
/// A longer run could hide a completed flush, so the volume then opens read-only.
const MAX_DEFECTIVE_UNITS: u32 = 4;

/// What the walk has found near the end of the log.
pub(super) struct Damage<H: Host> {
    /// The unreadable units after the newest summary.
    unreadable: SkipList<H>,
    /// Units between those that hold readable data.
    readable: SkipList<H>,
    /// Sectors before the newest summary that are bad, and that no later commit vouches for.
    unsettled: SkipList<H>,
}

impl<H: Host> Default for Damage<H> {
    fn default() -> Self {
        Self {
            unreadable: SkipList::default(),
            readable: SkipList::default(),
            unsettled: SkipList::default(),
        }
    }
}

impl<H: Host> Damage<H> {
    pub(super) fn add_unreadable_after_tip(&mut self, units: Span<DiscSector>) -> Result {
        Ok(self.unreadable.insert(units, PENDING)?)
    }

    pub(super) fn add_readable_after_tip(&mut self, unit: Span<DiscSector>) -> Result {
        // Only data between unreadable units matters, and one unit of it is enough. The search goes
        // backwards, so the first run of each list is the one that was found last.
        let before_unreadable = self.unreadable.runs().first().map(|run| run.span.start);
        let newest = self.readable.runs().first().map(|run| run.span.start);

        if before_unreadable.is_some_and(|start| newest.is_none_or(|newest| start < newest)) {
            self.readable.insert(unit, PENDING)?;
        }
        Ok(())
    }

    pub(super) fn add_in_last_commit(&mut self, sectors: Span<DiscSector>) -> Result {
        Ok(self.unsettled.insert(sectors, PENDING)?)
    }

    /// The most unreadable sectors from `start` on that have no readable data between them. The known
    /// `flaws` do not count.
    fn longest_after(&self, start: DiscSector, flaws: &SkipList<H>) -> Sectors {
        let (mut longest, mut in_a_row, mut previous_end) = (Sectors::ZERO, Sectors::ZERO, start);

        for run in self.unreadable.runs() {
            let between = Span::new(previous_end, run.span.start);

            if self.readable.usable(between) < between.len() {
                in_a_row = Sectors::ZERO;
            }
            in_a_row += flaws.usable(Span::new(run.span.start.max(start), run.span.end));
            (longest, previous_end) = (longest.max(in_a_row), run.span.end);
        }
        longest
    }
}

impl<H: Platform, D: Drive> Walk<'_, H, D> {
    /// Decides whether one power cut explains the end of the log. The skip list must be complete, and
    /// must not yet have what lies between the `tip` and the `end` of the recording.
    #[inline(never)]
    pub(super) fn classify_end(
        &mut self,
        reported: &ReportedEnd<H>,
        tip: &Summary<H>,
        end: DiscSector,
    ) {
        if self.findings.sealed {
            return;
        }
        let (unit, recovery) = (self.disc.superblock.unit, &mut self.findings.recovery);
        // A damaged track does not show its link, but the starts of the first and the last commit do.
        let is_skipped = |at: &DiscSector| self.disc.skips.next_usable(*at) > *at;
        let starts = [self.disc.superblock.start, tip.footer.settled];
        let links = reported.links || starts.iter().all(is_skipped);
        let link = links && tip.footer.flags & ENDS_COMMIT != 0;
        let after_link = if link {
            tip.footer.end + unit
        } else {
            tip.footer.end
        };
        let reserved_end = tip.footer.protection.area.end.max(tip.footer.end);
        // A later head says where the log has ended, which shows a loss even where a copy has zeros for it.
        let missing = Span::new(
            reserved_end,
            self.disc.superblock.recorded_log_end().unwrap_or_default(),
        );
        let mut unsettled = self.damage.unsettled.runs().iter();

        if reserved_end > tip.footer.end {
            recovery.dropped = recovery.dropped.min(end - reserved_end);
        }
        recovery.dropped = recovery.dropped.max(missing.len());
        self.findings.blank_end = !self.disc.is_optical
            && self.disc.superblock.recorded_log_end().is_none()
            && (end - reserved_end).saturating_sub(recovery.dropped) > 2 * unit;
        recovery.unfinished_copy = self
            .disc
            .superblock
            .origin()
            .is_some_and(|origin| self.points.newest() < origin.last_point);
        recovery.damaged_end = !missing.is_empty()
            || self
                .damage
                .longest_after(after_link.max(reserved_end), &self.disc.skips)
                > unit
            || unsettled.any(|run| run.span.len() > MAX_DEFECTIVE_UNITS * unit);

        if recovery.damaged_end {
            let runs = [&self.damage.unsettled, &self.damage.unreadable];
            let spans = runs
                .into_iter()
                .flat_map(SkipList::runs)
                .map(|run| run.span)
                .chain(Some(missing).filter(|missing| !missing.is_empty()));

            recovery.unreadable = spans.reduce(Span::hull).unwrap_or_default();
            recovery.whole_mark = self.points.newest_mark_before(self.first_torn);
        }
    }
}
