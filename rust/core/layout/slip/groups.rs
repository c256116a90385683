// SPDX-License-Identifier: GPL-2.0

//! Reading the map's groups: for attach, and for the versions of a sector.

use super::{
    disc::{SlipDisc, MAX_GAP},
    entry::Entry,
    page::{Group, Header, MapState, MAX_GROUP},
};
use crate::{
    base::{
        list::List,
        units::{DiscSector, LogicalSector, NonZeroSectors, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::{check, check_interrupt, Error, Result},
    layout::common::history::Versions,
};

/// The sectors of the map that are read at once.
const STEP: NonZeroSectors = NonZeroSectors::of::<64>();

pub(super) const MAP_LOST: Error = Error::TableLost("part of the map");

impl<H: Platform, D: Drive> SlipDisc<H, D> {
    /// Lists the groups from the newest back. If the list does not end with group 0, the older groups
    /// are lost.
    #[inline(never)]
    pub(super) fn chain(&mut self, map_state: &MapState) -> Result<List<H, Group>> {
        let (mut chain, mut group, mut previous_group) =
            (List::new(), map_state.group, map_state.previous_group);
        loop {
            chain.reserve(1)?;
            chain.push(group)?;
            if group.number == 0 {
                return Ok(chain);
            }
            group = previous_group;
            let Some(Header { map_state, .. }) = self.next_page(group.pages, MAX_GAP)? else {
                return Ok(chain);
            };
            let fits = map_state.group.number == group.number
                && map_state.previous_group.pages.end <= group.pages.start;
            check(
                fits,
                group.pages.start,
                "group number",
                map_state.group.number,
            )?;
            previous_group = map_state.previous_group;
        }
    }

    /// Reads a group into `entries`, and returns whether all of them were found.
    #[inline(never)]
    pub(super) fn read_group(
        &mut self,
        group: Group,
        entries: &mut List<H, Entry>,
    ) -> Result<bool> {
        entries.truncate(0);
        (0..group.entries).try_for_each(|_| entries.push(Entry::Missing))?;
        let (mut missing, block) = (group.entries, self.block());
        for step in Span::new(group.pages.start, group.pages.end.floor(block)).split(STEP) {
            if missing == 0 {
                break;
            }
            check_interrupt::<H>()?;
            let mut loaded = self.load(step, step.start)?.is_none();
            for Span { start: at, .. } in step.split(block) {
                let mut offset = at - step.start;
                let mut header = if loaded {
                    self.header(at, offset)?
                } else {
                    None
                };
                if header.is_none() {
                    (header, offset, loaded) = (self.page(at)?.ok(), Sectors::ZERO, false);
                }
                if let Some(header) =
                    header.filter(|header| header.map_state.group.number == group.number)
                {
                    missing -= self.collect(&header, at, offset, entries)?;
                }
            }
        }
        Ok(missing == 0)
    }

    /// Fills in the missing `entries` from the page that was read from `at` to this `offset` in the
    /// window. Returns how many were filled in.
    fn collect(
        &self,
        header: &Header,
        at: DiscSector,
        offset: Sectors,
        entries: &mut [Entry],
    ) -> Result<u32> {
        let (mut body, mut found) = (Header::body(&self.window[offset.bytes()..]), 0);
        let slots = entries.iter_mut().skip(header.first as usize);
        for slot in slots.take(header.count as usize) {
            let entry = Entry::decode(&mut body, &self.geometry, at)?;
            if *slot == Entry::Missing {
                (*slot, found) = (entry, found + 1);
            }
        }
        Ok(found)
    }

    /// Does a step of `search`, in one group. The cursor is the count of the entries that are left,
    /// as if all groups were of the largest size.
    pub(super) fn versions(&mut self, sector: LogicalSector, search: &mut Versions) -> Result {
        let left = Some(search.begin())
            .filter(|&left| left > 0)
            .unwrap_or(u64::MAX);
        let first = |group: &Group| u64::from(group.number) * u64::from(MAX_GROUP);
        let at = self.last_page.ok_or(MAP_LOST)?.at;
        let map_state = self.page(at)?.map_err(|_| MAP_LOST)?.map_state;
        let chain = self.chain(&map_state)?;
        let group = *chain
            .iter()
            .find(|group| first(group) < left)
            .ok_or(MAP_LOST)?;
        let mut entries = List::with_capacity(group.entries as usize)?;
        if !self.read_group(group, &mut entries)? {
            return Err(MAP_LOST);
        }
        for (index, entry) in entries.iter().enumerate().rev() {
            let before = first(&group) + index as u64;
            match *entry {
                _ if before >= left => {}
                Entry::Data(data) if Span::at(data.logical, data.sectors()).contains(sector) => {
                    search.push(data.at + (sector - data.logical), true)?
                }
                Entry::Zeroed(span, at) if span.contains(sector) => search.push(at, false)?,
                _ => {}
            }
            if search.is_full() {
                search.cursor = before;
                return Ok(());
            }
        }
        search.cursor = first(&group);
        Ok(())
    }
}
