// SPDX-License-Identifier: GPL-2.0

//! Rebuilding the map at an earlier point, or after a revert that no checkpoint covers yet.
//!
//! The skip list and the points are those of the whole log. Only the map depends on the point.

use super::{empty_map, Walk};
use crate::{
    base::units::PointNumber,
    cache::Platform,
    device::Drive,
    error::{check, Error, Result},
    layout::{
        common::history::Point,
        log::{summary::Summary, Recovery},
    },
};

impl<H: Platform, D: Drive> Walk<'_, H, D> {
    fn point(&self, number: PointNumber) -> Result<Point> {
        let found = self.points.get(number).map(|named| named.0);
        found.ok_or(Error::NoPoint(number, self.points.newest()))
    }

    /// Rebuilds the map as it was `at` a point. Without a point, this rebuilds the map only if the
    /// first walk has passed over a revert.
    #[inline(never)]
    pub(super) fn rewind(&mut self, at: Option<PointNumber>, scratch: &mut Summary<H>) -> Result {
        let mut number = self.points.newest();
        let covered = |revert: Point| self.checkpoint >= Some(revert.end);
        if let Some(at) = at {
            let point = self.point(at)?;
            (number, self.top, self.findings.point) = (at, point.end, point);
            // Damage at the log's end does not affect the points before it.
            self.findings.recovery = Recovery {
                torn: point.torn,
                ..Recovery::default()
            };
        } else if self.points.revert_up_to(number).is_none_or(covered) {
            return Ok(());
        }
        // Free the first map before the second is allocated.
        self.map = Default::default();
        self.map = empty_map(&self.disc.superblock)?;
        self.settled = self.end;
        loop {
            self.check_budget(0)?;
            let revert = self.points.revert_up_to(number);
            self.floor = revert.map_or(self.disc.superblock.start, |revert| revert.end);
            (self.applied_from, self.repeated_end) = (self.top, self.top);
            self.checkpoint = None;
            self.walk_back(None, scratch)?;
            let Some(revert) = revert.filter(|revert| self.checkpoint < Some(revert.end)) else {
                break;
            };
            let origin = match self.point(revert.origin) {
                Err(_) if self.salvage => {
                    self.findings.recovery.lost += self.disc.superblock.unit;
                    let mut earlier = (1..revert.origin.0).rev().map(PointNumber);
                    earlier
                        .find_map(|number| self.point(number).ok())
                        .unwrap_or_default()
                }
                origin => origin?,
            };
            let ordered = origin.end < revert.end && revert.end <= self.top;
            check(ordered, revert.end, "origin of a revert", origin.number.0)?;
            (number, self.top) = (origin.number, origin.end);
        }
        // No record from before a revert may become the parent of one after it.
        self.chain.truncate(0);
        self.findings.wants_mapping = true;
        Ok(())
    }
}
