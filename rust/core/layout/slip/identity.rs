// SPDX-License-Identifier: GPL-2.0

//! Is this still the `slip` disc that was attached, with no other commit than those that are known?
//!
//! A page has the time of its commit in nanoseconds, which tells the disc from a diverged copy.

use super::disc::{BlockState, SlipDisc, MAX_GAP};
use crate::{
    base::{
        time::UnixNanos,
        units::{DiscSector, Span},
    },
    cache::Platform,
    device::{Drive, Interruptions},
    error::{local, Result},
    layout::common::{
        blank::{can_check, check_blank},
        guard::{identify_by_superblock, Claim, Identify, MediaGuard, Verdict},
    },
};

/// The map's last page.
#[derive(Clone, Copy)]
pub(super) struct LastPage {
    pub(super) at: DiscSector,
    /// The time of the page's commit.
    pub(super) time: UnixNanos,
    /// Whether both copies of the commit were written, so that the page before has the same time.
    pub(super) is_complete: bool,
}

impl<H: Platform, D: Drive> SlipDisc<H, D> {
    /// Looks for the last page, or else for the nearest evidence that can be read.
    fn identify_by_pages(&mut self, last: LastPage) -> Result<Verdict> {
        let by_time = |time| match time == last.time {
            true => Verdict::Same,
            false => Verdict::Different,
        };
        match self.page(last.at)? {
            Ok(header) => return Ok(by_time(header.map_state.time)),
            Err(BlockState::Blank) => return Ok(Verdict::Different),
            Err(_) => {}
        }
        if last.is_complete {
            if let Ok(header) = self.page(last.at.back(self.block()))? {
                return Ok(by_time(header.map_state.time));
            }
        }
        let (id, head) = (self.superblock.id(), self.superblock.head);
        identify_by_superblock(self.io.drive(), id, head, &mut self.window)
    }

    /// Whether another writer's page follows the last page. That writer may have slipped past as many
    /// blank blocks as the format allows.
    fn has_later_page(&mut self, last: LastPage) -> Result<bool> {
        let block = self.block();
        let mut rest = Span::new(last.at + block, self.map.end);
        let gap = rest.intersect(Span::at(rest.start, MAX_GAP * block));
        if can_check(self.io.drive(), Span::at(last.at, block))?
            && local(check_blank(self.io.drive(), gap))?.is_none()
        {
            return Ok(false);
        }
        while let Some(header) = self.next_page(rest, MAX_GAP)? {
            // The first pages of a commit have the time of the commit before.
            let is_own = |time| [time, last.time].contains(&header.map_state.time);
            if !self.commit_in_progress.is_some_and(is_own) {
                return Ok(true);
            }
            rest.start = header.map_state.group.pages.end;
        }
        Ok(false)
    }
}

impl<H: Platform, D: Drive> Identify<H> for SlipDisc<H, D> {
    const CLAIM: Claim = Claim::SameState;

    fn guard(&mut self) -> (&mut MediaGuard, Interruptions) {
        self.io.guard_now()
    }

    /// Identifies the disc by the end of its map, which overwrites the window.
    fn identify(&mut self) -> Result<Verdict> {
        let Some(last) = self.last_page.filter(|_| self.optical) else {
            return Ok(Verdict::Same);
        };
        Ok(match self.identify_by_pages(last)? {
            Verdict::Same if self.has_later_page(last)? => Verdict::Advanced,
            verdict => verdict,
        })
    }
}
