// SPDX-License-Identifier: GPL-2.0

//! Reading the map: finding its end, and applying its groups from the oldest on.

use super::{
    burn::recorded_end,
    disc::{BlockState, SlipDisc, MAX_GAP},
    entry::Entry,
    groups::MAP_LOST,
    identity::LastPage,
    map_writer::MapWriter,
    page::Header,
    tables::Tables,
    Recovery,
};
use crate::{
    base::{
        time::UnixNanos,
        units::{DiscSector, Span},
    },
    cache::Platform,
    device::Drive,
    error::{check_interrupt, Result},
    layout::common::{budget::Budget, skip::PENDING},
};

/// This many unreadable blocks after the last page may hide both copies of a commit, which is more
/// than the one block that a power cut tears.
const MIN_DOUBTFUL_BLOCKS: u32 = 2;

pub(super) struct Loader<'a, H: Platform, D> {
    pub(super) disc: &'a mut SlipDisc<H, D>,
    pub(super) tables: &'a mut Tables<H>,
    pub(super) map_writer: &'a mut MapWriter<H>,
    pub(super) recovery: &'a mut Recovery,
    pub(super) salvage: bool,
    pub(super) budget: Budget,
    /// Whether the volume is to be written.
    pub(super) writes: bool,
    /// Whether the volume is to be written even if the map's end is unreadable.
    pub(super) accepts_loss: bool,
}

impl<H: Platform, D: Drive> Loader<'_, H, D> {
    /// Loads the map into the tables. Returns whether the map's end is so damaged that nothing may be
    /// written after it.
    pub(super) fn load(&mut self) -> Result<bool> {
        let Some(Header {
            map_state,
            is_complete,
            ..
        }) = self.find_end()?
        else {
            return self.note_lost_entries().map(|()| true);
        };
        let chain = self.disc.chain(&map_state)?;
        if chain.last().is_some_and(|oldest| oldest.number > 0) {
            self.note_lost_entries()?;
        }
        for &group in chain.iter().rev() {
            if !self
                .disc
                .read_group(group, self.map_writer.group_buffer())?
            {
                self.note_lost_entries()?;
            }
            for entry in self.map_writer.group_buffer().iter() {
                self.tables.apply(entry)?;
                self.tables.check_budget(self.budget)?;
            }
        }
        let damaged = self.count_damage_after(map_state.group.pages.end)?;
        self.disc.last_page = Some(LastPage {
            at: map_state.group.pages.end.back(self.disc.block()),
            time: map_state.time,
            is_complete,
        });
        self.map_writer
            .resume(map_state, !is_complete || damaged > 0);
        self.tables.next_spare = self.first_blank_spare(map_state.next_spare)?;
        self.tables.next_page = map_state.group.pages.end;
        self.tables.open_entries = map_state.group.entries;
        self.tables.written = map_state.written;
        self.recovery.interrupted = !is_complete;
        self.recovery.doubtful_end = damaged >= MIN_DOUBTFUL_BLOCKS
            || (!self.disc.optical
                && self.may_have_corrupt_commit(map_state.group.pages.end, map_state.time)?);
        if self.recovery.doubtful_end && self.accepts_loss {
            return self.give_up_end().map(|()| false);
        }
        Ok(self.recovery.doubtful_end)
    }

    /// Has the next commit go on after the unreadable blocks, and record the loss.
    fn give_up_end(&mut self) -> Result {
        let entry = Entry::AcceptedLoss(H::now().seconds());

        self.map_writer.push(entry)?;
        self.map_writer
            .apply_new(|entry| self.tables.apply(entry))?;
        // Pages with a wrong checksum are overwritten. A reader may count them as blank, and would not look
        // past a long run of them.
        self.tables.next_page = self.tables.next_page.max(self.tables.damage_end);
        self.map_writer.restart_at(self.tables.next_page);
        Ok(())
    }

    /// Counts the blocks from the map's `end` on that may have been pages, as far as that matters.
    #[inline(never)]
    fn count_damage_after(&mut self, end: DiscSector) -> Result<u32> {
        let (mut blanks, mut damaged) = (0, 0);
        // Whatever is to be written or listed after the damage needs to know all of it.
        let needs_all = self.accepts_loss || self.salvage;

        for block in Span::new(end, self.disc.geometry.map.end).split(self.disc.block()) {
            check_interrupt::<H>()?;
            // On an optical disc, a flaw that a commit has slipped past is blank, and pages may follow
            // it.
            if (damaged == MIN_DOUBTFUL_BLOCKS && !needs_all)
                || blanks == if self.disc.optical { MAX_GAP } else { 1 }
            {
                break;
            } else if self.tables.flaws.usable(block).is_zero() {
                continue;
            }
            let is_free = match self.disc.page(block.start)? {
                Err(BlockState::Blank) => true,
                // On a block device, a power cut can tear several pages, which the next commit overwrites.
                Err(BlockState::Written) => !self.disc.optical,
                _ => false,
            };
            if is_free {
                blanks += 1;
                continue;
            }
            (damaged, self.tables.damage_end) = (damaged + 1, block.end);
            // Keep new pages off this block. If a short commit replaced the first of these blocks, a
            // later block could become readable again and pass for the last page.
            if self.writes && !self.disc.optical {
                self.tables.flaws.insert(block, PENDING)?;
            }
        }
        Ok(damaged)
    }

    /// Whether the damaged pages that follow the map's `end` on a block device may be those of a flush that
    /// was acknowledged after the commit of this `time`.
    ///
    /// Their number does not tell, since a power cut can tear every page of a write. But the page that
    /// completes a commit is written only after the commit's first copy is safe. So a torn page can complete
    /// only the commit that has been loaded, and a page that completes a later commit has been damaged since.
    #[inline(never)]
    fn may_have_corrupt_commit(&mut self, end: DiscSector, time: UnixNanos) -> Result<bool> {
        let (mut damaged, mut unreadable) = (0, 0);

        for block in Span::new(end, self.disc.geometry.map.end).split(self.disc.block()) {
            check_interrupt::<H>()?;
            if self.tables.flaws.usable(block).is_zero() {
                continue;
            }
            let completes = match self.disc.page(block.start)? {
                Err(BlockState::Written) => Header::unverified_completion_time(&self.disc.window),
                Err(BlockState::Unreadable) => {
                    unreadable += 1;
                    None
                }
                _ => break,
            };
            damaged += 1;
            // One block cannot hold both copies of a commit, whatever its damaged header says.
            let is_later =
                damaged >= MIN_DOUBTFUL_BLOCKS && completes.is_some_and(|other| other > time);
            if is_later || unreadable >= MIN_DOUBTFUL_BLOCKS {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Passes over the spares that a crash has left written, so that no write counts on them.
    #[inline(never)]
    fn first_blank_spare(&mut self, mut at: DiscSector) -> Result<DiscSector> {
        let end = self.disc.geometry.spares.end;
        while self.writes && self.disc.optical {
            check_interrupt::<H>()?;
            at = self.tables.flaws.next_usable(at).min(end);
            if at == end || self.disc.probe(at)? == BlockState::Blank {
                break;
            }
            at = recorded_end(self.disc, Span::new(at, end))?;
        }
        Ok(at)
    }

    fn note_lost_entries(&mut self) -> Result {
        self.recovery.salvaged = true;
        if !self.salvage {
            return Err(MAP_LOST);
        }
        Ok(())
    }

    /// Finds the map's last page.
    #[inline(never)]
    fn find_end(&mut self) -> Result<Option<Header>> {
        let (map, block) = (self.disc.map, self.disc.block());
        let (mut last, mut rest) = (None, map);
        loop {
            // Halving finds a page that a blank block follows. That block may only be a gap, so the
            // search goes on until `MAX_GAP` blank blocks confirm the end.
            let (span, blanks) = match rest.is_empty() {
                true => (Span::new(rest.start, map.end), MAX_GAP),
                false => (
                    Span::new((rest.start + rest.len() / 2).floor(block), rest.end),
                    1,
                ),
            };
            match self.disc.next_page(span, blanks)? {
                Some(header) => {
                    let end = if rest.is_empty() { map.end } else { rest.end };
                    (last, rest) = (
                        Some(header),
                        Span::new(header.map_state.group.pages.end, end),
                    );
                }
                None if rest.is_empty() => return Ok(last),
                None => rest.end = span.start,
            }
        }
    }
}
