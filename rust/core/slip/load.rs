// SPDX-License-Identifier: GPL-2.0

//! Reading the map: finding its end, and taking in its groups from the oldest on.

use super::{
    book::Book,
    burn::recorded_end,
    disc::{Disc, Look, MAX_GAP},
    entry::Entry,
    page::{Group, Header},
    tables::Tables,
    Recovery,
};
use crate::{
    drive::Drive,
    error::{check, check_interrupt, Error, Result},
    host::Host,
    list::List,
    skip::PENDING,
    units::{bytes, DiscSector, Span},
};

/// Sectors that are read at once.
const STEP: u32 = 64;

/// Unreadable blocks behind the last page: both copies of a commit fit into the first number, and a
/// power cut leaves the second only after three defects in a row.
const DOUBTFUL: u32 = 2;
const DAMAGED: u32 = 4;

const LOST: Error = Error::TableLost("part of the map");

pub(super) struct Loader<'a, H: Host, D> {
    pub(super) disc: &'a mut Disc<H, D>,
    pub(super) tables: &'a mut Tables<H>,
    pub(super) book: &'a mut Book<H>,
    pub(super) recovery: &'a mut Recovery,
    pub(super) salvage: bool,
    /// Whether the volume is to be written.
    pub(super) writes: bool,
}

impl<H: Host, D: Drive> Loader<'_, H, D> {
    /// Returns whether the map's end is so damaged that nothing may be written behind it.
    pub(super) fn load(&mut self) -> Result<bool> {
        let Some(Header { tip, settled, .. }) = self.find_end()? else {
            return self.lose().map(|()| true);
        };
        for &group in self.chain(tip.group, tip.link)?.iter().rev() {
            self.take_in(group)?;
        }
        let damaged = self.damage_behind(tip.group.pages.end)?;
        self.disc.newest = Some((tip.group.pages.end.back(self.disc.block()), tip.time));
        (self.book.tip, self.book.stale) = (tip, !settled || damaged > 0);
        self.tables.next_spare = self.first_blank_spare(tip.next_spare)?;
        self.tables.next_page = tip.group.pages.end;
        (self.tables.open, self.tables.written) = (tip.group.entries, tip.written);
        (self.recovery.interrupted, self.recovery.doubtful_end) = (!settled, damaged >= DOUBTFUL);
        Ok(damaged >= DAMAGED)
    }

    /// Counts the blocks from the map's `end` on that may have been pages, as far as that matters.
    #[inline(never)]
    fn damage_behind(&mut self, end: DiscSector) -> Result<u32> {
        let (mut blanks, mut damaged) = (0, 0);
        for block in Span::new(end, self.disc.geometry.map.end).split(self.disc.block()) {
            // On a disc, a flaw that was passed over is blank.
            if damaged == DAMAGED || blanks == if self.disc.optical { MAX_GAP } else { 1 } {
                break;
            } else if self.tables.flaws.usable(block) == 0 {
                continue;
            } else if self.disc.page(block.start)? == Err(Look::Blank) {
                blanks += 1;
                continue;
            }
            damaged += 1;
            // If it were overwritten, one behind it could come back as the last page.
            if !self.disc.optical {
                self.tables.flaws.insert(block, PENDING)?;
            }
        }
        Ok(damaged)
    }

    /// Passes over the spares that a crash has left written, so that no write counts on them.
    #[inline(never)]
    fn first_blank_spare(&mut self, mut at: DiscSector) -> Result<DiscSector> {
        let end = self.disc.geometry.spares.end;
        while self.writes && self.disc.optical {
            check_interrupt::<H>()?;
            at = self.tables.flaws.next_usable(at).min(end);
            if at == end || self.disc.look(at)? == Look::Blank {
                break;
            }
            at = recorded_end(self.disc, Span::new(at, end))?;
        }
        Ok(at)
    }

    fn lose(&mut self) -> Result {
        self.recovery.salvaged = true;
        self.salvage.then_some(()).ok_or(LOST)
    }

    /// The last page.
    #[inline(never)]
    fn find_end(&mut self) -> Result<Option<Header>> {
        let (map, block) = (self.disc.geometry.map, self.disc.block());
        let (mut last, mut rest) = (None, map);
        loop {
            // Halving finds a page that a blank block follows, and that may only be a gap.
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
                    (last, rest) = (Some(header), Span::new(header.tip.group.pages.end, end));
                }
                None if rest.is_empty() => return Ok(last),
                None => rest.end = span.start,
            }
        }
    }

    /// The groups, from the newest back.
    #[inline(never)]
    fn chain(&mut self, mut group: Group, mut link: Group) -> Result<List<H, Group>> {
        let mut chain = List::new();
        loop {
            chain.reserve(1)?;
            chain.push(group)?;
            if group.number == 0 {
                return Ok(chain);
            }
            group = link;
            let Some(Header { tip, .. }) = self.disc.next_page(group.pages, MAX_GAP)? else {
                return self.lose().map(|()| chain);
            };
            let fits = tip.group.number == group.number && tip.link.pages.end <= group.pages.start;
            check(fits, group.pages.start, "group number", tip.group.number)?;
            link = tip.link;
        }
    }

    /// Reads a group into the book, and applies it.
    #[inline(never)]
    fn take_in(&mut self, group: Group) -> Result {
        self.book.entries.truncate(0);
        (0..group.entries).try_for_each(|_| self.book.entries.push(Entry::Missing))?;
        let (mut missing, block) = (group.entries, self.disc.block());
        for step in Span::new(group.pages.start, group.pages.end.floor(block)).split(STEP) {
            if missing == 0 {
                break;
            }
            check_interrupt::<H>()?;
            let mut loaded = self.disc.load(step, step.start)?.is_none();
            for Span { start: at, .. } in step.split(block) {
                let mut offset = at - step.start;
                let mut header = if loaded {
                    self.disc.header(at, offset)?
                } else {
                    None
                };
                if header.is_none() {
                    (header, offset, loaded) = (self.disc.page(at)?.ok(), 0, false);
                }
                if let Some(header) =
                    header.filter(|header| header.tip.group.number == group.number)
                {
                    missing -= self.collect(&header, at, offset)?;
                }
            }
        }
        if missing > 0 {
            self.lose()?;
        }
        self.book
            .entries
            .iter()
            .try_for_each(|entry| self.tables.apply(entry))
    }

    /// Takes the missing entries from the page at this `offset` in the window, and counts them.
    fn collect(&mut self, header: &Header, at: DiscSector, offset: u32) -> Result<u32> {
        let (mut body, mut found) = (Header::body(&self.disc.window[bytes(offset)..]), 0);
        let slots = self.book.entries.iter_mut().skip(header.first as usize);
        for slot in slots.take(header.count as usize) {
            let entry = Entry::decode(&mut body, &self.disc.geometry, at)?;
            if *slot == Entry::Missing {
                (*slot, found) = (entry, found + 1);
            }
        }
        Ok(found)
    }
}
