// SPDX-License-Identifier: GPL-2.0

//! Writing the map.
//!
//! A commit writes its pages twice. Until the last page of the first copy, their headers tell of the
//! commit before, so a commit counts whole or not at all. The entries of one that does not count may
//! still turn up, so the next writes the open group anew and leaves all earlier pages out of it.

use super::{
    burn::Burner,
    disc::{SlipDisc, MAX_GAP},
    entry::Entry,
    identity::LastPage,
    page::{entries_in_page, Group, Header, MapState, FULL_GROUP, MAX_GROUP},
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
const MAX_SPREAD: Sectors = Sectors(2048);

/// The end of the map.
pub(super) struct MapWriter<H: Host> {
    /// The open group. Those beyond the tip's count are yet to be recorded.
    pub(super) entries: List<H, Entry>,
    pub(super) committed: MapState,
    /// The last commit may have been cut short.
    pub(super) needs_rewrite: bool,
}

/// What a commit needs besides its entries.
pub(super) struct Pen<'a, H: Platform, D> {
    pub(super) disc: &'a mut SlipDisc<H, D>,
    pub(super) burner: &'a mut Burner,
    pub(super) stage: &'a mut [u8],
    /// How many of these sectors come before the first known flaw.
    pub(super) sound: &'a dyn Fn(Span<DiscSector>) -> Sectors,
}

impl<H: Platform> MapWriter<H> {
    /// A map without pages.
    pub(super) fn new(geometry: &Geometry) -> core::result::Result<Self, NoMemory> {
        let group = Group {
            pages: Span::at(geometry.map.start, Sectors::ZERO),
            ..Group::default()
        };
        Ok(Self {
            entries: List::with_capacity(MAX_GROUP as usize)?,
            committed: MapState {
                group,
                next_spare: geometry.spares.start,
                ..MapState::default()
            },
            needs_rewrite: true,
        })
    }

    pub(super) fn len(&self) -> u32 {
        count(self.entries.len())
    }

    pub(super) fn is_full(&self) -> bool {
        self.len() >= FULL_GROUP
    }

    /// The entries that are yet to be recorded.
    pub(super) fn pending(&self) -> &[Entry] {
        self.entries
            .get(self.committed.group.entries as usize..)
            .unwrap_or_default()
    }

    pub(super) fn next_page(&self) -> DiscSector {
        self.committed.group.pages.end
    }

    /// Whether the open group is worth writing anew, in this much `room`.
    fn is_worth_compacting(&self, geometry: &Geometry, room: Sectors) -> bool {
        let dense = geometry.map_sectors(self.len());
        let allowed = 2 * dense
            + if self.is_full() {
                Sectors::ZERO
            } else {
                MAX_SPREAD
            };
        self.committed.group.pages.len() > allowed && room >= dense
    }

    /// Records the pending entries with the state in `new`. It may use `room` to tidy up.
    pub(super) fn record<D: Drive>(
        &mut self,
        pen: &mut Pen<'_, H, D>,
        mut new: MapState,
        room: Sectors,
    ) -> Result {
        let geometry = pen.disc.geometry;
        if self.needs_rewrite || !self.pending().is_empty() {
            let whole_group = self.needs_rewrite
                || self.len() <= entries_in_page(geometry.rules.block).get()
                || self.is_worth_compacting(&geometry, room);
            (new.group.entries, new.time) = (self.len(), H::now());
            self.needs_rewrite = true;
            self.committed = self.write(pen, new, whole_group)?;
            self.needs_rewrite = false;
        }
        if self.is_full() {
            let previous_group = self.committed.group;
            self.committed.previous_group = previous_group;
            self.committed.group = Group {
                number: previous_group.number.saturating_add(1),
                entries: 0,
                pages: Span::at(previous_group.pages.end, Sectors::ZERO),
            };
            self.entries.truncate(0);
        }
        Ok(())
    }

    /// Writes both copies of the pending entries, or `whole_group` of all. Returns the new tip.
    fn write<D: Drive>(
        &self,
        pen: &mut Pen<'_, H, D>,
        mut new: MapState,
        whole_group: bool,
    ) -> Result<MapState> {
        let (block, end, owner) = (
            pen.disc.block(),
            pen.disc.geometry.map.end,
            pen.disc.superblock.owner,
        );
        let (start, in_page) = (
            if whole_group {
                0
            } else {
                self.committed.group.entries
            },
            entries_in_page(block).get(),
        );
        // Even a commit without entries has a page.
        let in_copy = NonZeroU32::new((self.len() - start).div_ceil(entries_in_page(block).get()))
            .unwrap_or(NonZeroU32::MIN);
        let pages = in_copy.get();
        let (mut at, mut done, mut row) = (self.next_page(), 0, 0);
        pen.disc.commit_in_progress = Some(new.time);
        while done < 2 * pages {
            if whole_group && done == 0 {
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
                    map_state: if index + 1 < pages {
                        self.committed
                    } else {
                        new
                    },
                    is_complete: index + 1 == 2 * pages,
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
                    .map(|(sectors, obstacle)| (sectors, obstacle.is_some()))?,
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
        pen.disc.last_page = Some(LastPage {
            at: at.back(block),
            time: new.time,
            is_complete: true,
        });
        Ok(new)
    }
}
