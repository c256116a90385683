// SPDX-License-Identifier: GPL-2.0

//! Writing the map.
//!
//! A commit writes its pages twice. Until the last page of the first copy, their headers tell of the
//! commit before, so a commit counts whole or not at all. The entries of one that does not count may
//! still turn up, so the next writes the open group anew and leaves all earlier pages out of it.

use super::{
    burn::Burner,
    disc::{Disc, MAX_GAP},
    entry::Entry,
    identity::LastPage,
    page::{entries_in_page, Group, Header, Tip, GROUP, MAX_GROUP},
    Geometry,
};
use crate::{
    base::{
        host::{Host, NoMemory},
        list::List,
        units::{count, DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
};
use core::num::NonZeroU32;

/// The most pages in one write, of which a power cut may keep any.
const PAGES_AT_ONCE: u32 = 8;

/// The most slips in a row in the map.
pub(super) const MAX_MAP_ROW: u32 = MAX_GAP - PAGES_AT_ONCE - 1;

/// Sectors by which the open group may sprawl before it is written anew.
const SPRAWL: Sectors = Sectors(2048);

/// The end of the map.
pub(super) struct Book<H: Host> {
    /// The open group. Those beyond the tip's count are yet to be recorded.
    pub(super) entries: List<H, Entry>,
    pub(super) tip: Tip,
    /// The last commit may have been cut short.
    pub(super) stale: bool,
}

/// What a commit needs besides its entries.
pub(super) struct Pen<'a, H: Platform, D> {
    pub(super) disc: &'a mut Disc<H, D>,
    pub(super) burner: &'a mut Burner,
    pub(super) stage: &'a mut [u8],
    /// How many of these sectors come before the first known flaw.
    pub(super) sound: &'a dyn Fn(Span<DiscSector>) -> Sectors,
}

impl<H: Platform> Book<H> {
    /// A map without pages.
    pub(super) fn new(geometry: &Geometry) -> core::result::Result<Self, NoMemory> {
        let group = Group {
            pages: Span::at(geometry.map.start, Sectors::ZERO),
            ..Group::default()
        };
        Ok(Self {
            entries: List::with_capacity(MAX_GROUP as usize)?,
            tip: Tip {
                group,
                next_spare: geometry.spares.start,
                ..Tip::default()
            },
            stale: true,
        })
    }

    pub(super) fn len(&self) -> u32 {
        count(self.entries.len())
    }

    pub(super) fn is_full(&self) -> bool {
        self.len() >= GROUP
    }

    /// The entries that are yet to be recorded.
    pub(super) fn pending(&self) -> &[Entry] {
        self.entries
            .get(self.tip.group.entries as usize..)
            .unwrap_or_default()
    }

    pub(super) fn next_page(&self) -> DiscSector {
        self.tip.group.pages.end
    }

    /// Whether the open group is worth writing anew, in this much `room`.
    fn sprawls(&self, geometry: &Geometry, room: Sectors) -> bool {
        let dense = geometry.map_sectors(self.len());
        let allowed = 2 * dense
            + if self.is_full() {
                Sectors::ZERO
            } else {
                SPRAWL
            };
        self.tip.group.pages.len() > allowed && room >= dense
    }

    /// Records the pending entries with the state in `new`. It may use `room` to tidy up.
    pub(super) fn record<D: Drive>(
        &mut self,
        pen: &mut Pen<'_, H, D>,
        mut new: Tip,
        room: Sectors,
    ) -> Result {
        let geometry = pen.disc.geometry;
        if self.stale || !self.pending().is_empty() {
            let anew = self.stale
                || self.len() <= entries_in_page(geometry.rules.block).get()
                || self.sprawls(&geometry, room);
            (new.group.entries, new.time) = (self.len(), H::now());
            self.stale = true;
            self.tip = self.write(pen, new, anew)?;
            self.stale = false;
        }
        if self.is_full() {
            let link = self.tip.group;
            self.tip.link = link;
            self.tip.group = Group {
                number: link.number.saturating_add(1),
                entries: 0,
                pages: Span::at(link.pages.end, Sectors::ZERO),
            };
            self.entries.truncate(0);
        }
        Ok(())
    }

    /// Writes both copies of the pending entries, or `anew` of all. Returns the new tip.
    fn write<D: Drive>(&self, pen: &mut Pen<'_, H, D>, mut new: Tip, anew: bool) -> Result<Tip> {
        let (block, end, owner) = (
            pen.disc.block(),
            pen.disc.geometry.map.end,
            pen.disc.superblock.owner,
        );
        let (start, in_page) = (
            if anew { 0 } else { self.tip.group.entries },
            entries_in_page(block).get(),
        );
        // Even a commit without entries has a page.
        let in_copy = NonZeroU32::new((self.len() - start).div_ceil(entries_in_page(block).get()))
            .unwrap_or(NonZeroU32::MIN);
        let pages = in_copy.get();
        let (mut at, mut done, mut row) = (self.next_page(), 0, 0);
        pen.disc.commit_in_progress = Some(new.time);
        while done < 2 * pages {
            if anew && done == 0 {
                new.group.pages.start = at;
            }
            // The page that makes the commit count waits for those before it.
            let alike = if done + 1 < pages {
                pages - 1
            } else if done < pages {
                pages
            } else {
                2 * pages
            } - done;
            let span = Span::at(at, alike.min(PAGES_AT_ONCE) * block).intersect(Span::new(at, end));
            if span.is_empty() {
                return Err(Error::Full);
            }
            let data = &mut pen.stage[..(pen.sound)(span).bytes()];
            for (page, index) in data.chunks_mut(block.bytes()).zip(done..) {
                // A short page is filled up with earlier entries, as further copies of those.
                let last = self.len().min(start + (index % in_copy + 1) * in_page);
                let header = Header {
                    tip: if index + 1 < pages { self.tip } else { new },
                    settled: index + 1 == 2 * pages,
                    first: last.saturating_sub(in_page),
                    count: last.min(in_page),
                };
                header.encode::<H>(&owner, &self.entries, page, at + (index - done) * block)?;
            }
            let (sectors, slips) = match data.is_empty() {
                true => (Sectors::ZERO, true),
                false => pen
                    .burner
                    .burn(pen.disc, at, data, true)
                    .map(|(sectors, stop)| (sectors, stop.is_some()))?,
            };
            (at, done) = (
                at + sectors + u32::from(slips) * block,
                done + sectors / block,
            );
            row = if sectors.is_zero() { row } else { 0 } + u32::from(slips);
            if row > MAX_MAP_ROW {
                return Err(pen.burner.failure(at));
            }
        }
        new.group.pages.end = at;
        pen.disc.commit_in_progress = None;
        pen.disc.newest = Some(LastPage {
            at: at.back(block),
            time: new.time,
            settled: true,
        });
        Ok(new)
    }
}
