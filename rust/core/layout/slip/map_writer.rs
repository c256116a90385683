// SPDX-License-Identifier: GPL-2.0

//! Writing the map.
//!
//! A commit writes its pages twice. The pages before the last page of the first copy carry the state of the
//! previous commit, so a commit counts either whole or not at all. The pages of a commit that does not count
//! can still be read later. The next commit therefore writes the whole open group again, and leaves all
//! earlier pages out of the group.

use super::{
    burn::{BurnOutcome, Burner, Obstacle},
    disc::{SlipDisc, MAX_GAP},
    entry::Entry,
    identity::LastPage,
    page::{entries_in_page, Group, Header, MapState, FULL_GROUP, MAX_GROUP},
    Geometry, State,
};
use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        list::List,
        units::{count, DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
};
use core::num::NonZeroU32;

/// The most pages in one write. A power cut may keep any of these pages and lose the others.
const PAGES_AT_ONCE: u32 = 8;

/// The most slips in a row in the map. Together with the pages that a power cut loses, they leave a gap of
/// fewer than [`MAX_GAP`] blocks.
pub(super) const MAX_MAP_ROW: u32 = MAX_GAP - PAGES_AT_ONCE - 1;

/// The open group is written again, densely, once its pages take this much more than twice the room that
/// its entries need. That bounds what an attach has to read.
const MAX_SPREAD: Sectors = Sectors(2048);

/// The map's open group, and the state of its last commit.
///
/// # Invariants
///
/// - The first `committed.group.entries` of `entries` are in the map on the disc, and the rest are pending.
/// - Once loading has ended, the first `applied` of `entries` are in the tables. Entries are applied before
///   they are recorded.
/// - `entries` has room for [`MAX_GROUP`] entries, and a group that is full is closed before the next step
///   of a commit. Adding an entry therefore needs no memory.
/// - `needs_rewrite` is set while the disc may have pages of a commit that is not complete.
pub(super) struct MapWriter<H: Host> {
    entries: List<H, Entry>,
    applied: usize,
    committed: MapState,
    /// Whether the next commit has to write the whole open group.
    needs_rewrite: bool,
    /// Whether attach has found something that calls for a commit, even without new entries.
    needs_repair: bool,
}

impl<H: Host> MapWriter<H> {
    /// Makes the writer of a map that has no pages yet.
    pub(super) fn new(geometry: &Geometry) -> core::result::Result<Self, NoMemory> {
        let group = Group {
            pages: Span::at(geometry.map.start, Sectors::ZERO),
            ..Group::default()
        };
        Ok(Self {
            entries: List::with_capacity(MAX_GROUP as usize)?,
            applied: 0,
            committed: MapState {
                group,
                next_spare: geometry.spares.start,
                ..MapState::default()
            },
            needs_rewrite: true,
            needs_repair: false,
        })
    }

    /// Lends the list of entries to the loader, which reads each group into the list, the open group last.
    pub(super) fn group_buffer(&mut self) -> &mut List<H, Entry> {
        &mut self.entries
    }

    /// Goes on from the commit that the loader has found. The tables have all of that commit's entries.
    pub(super) fn resume(&mut self, committed: MapState, needs_rewrite: bool) {
        self.committed = committed;
        self.applied = self.entries.len();
        self.needs_rewrite = needs_rewrite;
    }

    /// Has the next commit write the whole open group, from `next_page` on.
    pub(super) fn restart_at(&mut self, next_page: DiscSector) {
        self.committed.group.pages.end = next_page;
        self.needs_rewrite = true;
    }

    /// Asks for a commit even if nothing is written to the volume.
    pub(super) fn request_repair(&mut self) {
        self.needs_repair = true;
    }

    pub(super) fn needs_repair(&self) -> bool {
        self.needs_repair
    }

    /// Whether [`Self::record`] has anything to do.
    pub(super) fn has_work(&self) -> bool {
        !self.pending().is_empty() || self.is_full() || self.needs_repair
    }

    /// The number of entries in the open group.
    pub(super) fn len(&self) -> u32 {
        count(self.entries.len())
    }

    /// Whether the open group has to be closed before it gets more entries.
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

    /// Adds an entry, which [`Self::apply_new`] passes on to the tables.
    pub(super) fn push(&mut self, entry: Entry) -> Result {
        Ok(self.entries.push(entry)?)
    }

    /// Calls `apply` on each entry that the tables lack. After a failure, the next call begins with the entry
    /// that has failed.
    pub(super) fn apply_new(&mut self, mut apply: impl FnMut(&Entry) -> Result) -> Result {
        while let Some(entry) = self.entries.get(self.applied) {
            apply(entry)?;
            self.applied += 1;
        }
        Ok(())
    }

    /// Whether the open group is spread over so many pages that it is worth writing again, and fits into
    /// `room`. A group that is about to be closed has no later chance, so it gets no allowance.
    fn is_worth_compacting(&self, geometry: &Geometry, room: Sectors) -> bool {
        let dense = geometry.map_sectors(self.len());
        let allowance = if self.is_full() {
            Sectors::ZERO
        } else {
            MAX_SPREAD
        };

        self.committed.group.pages.len() > 2 * dense + allowance && room >= dense
    }

    /// Records the pending entries, and closes the open group if it is full. The pages are put together in
    /// `stage`.
    pub(super) fn record<D: Drive>(
        &mut self,
        disc: &mut SlipDisc<H, D>,
        burner: &mut Burner,
        stage: &mut [u8],
        state: &impl Lock<State<H>>,
    ) -> Result
    where
        H: Platform,
    {
        if self.needs_rewrite || !self.pending().is_empty() {
            let mut new = self.committed;
            // Compacting may only use room that the buffered writes have not been promised.
            let room = state.with(|State { tables, buffer, .. }| {
                (new.next_spare, new.written) = (tables.next_spare, tables.written);
                tables
                    .map_left()
                    .saturating_sub(tables.map_needed(buffer.sectors(), buffer.ranges()))
            });
            let whole_group = self.needs_rewrite
                || self.len() <= entries_in_page(disc.block()).get()
                || self.is_worth_compacting(&disc.geometry, room);

            (new.group.entries, new.time) = (self.len(), H::now());
            self.needs_rewrite = true;
            self.committed = self.write_pages(disc, burner, stage, state, new, whole_group)?;
            self.needs_rewrite = false;
        }
        if self.is_full() {
            self.close_group();
        }
        self.needs_repair = false;
        Ok(())
    }

    /// Begins the next group. Its first commit will record the link to the group that is closed here.
    fn close_group(&mut self) {
        let closed = self.committed.group;

        self.committed.previous_group = closed;
        self.committed.group = Group {
            number: closed.number.saturating_add(1),
            entries: 0,
            pages: Span::at(closed.pages.end, Sectors::ZERO),
        };
        self.entries.truncate(0);
        self.applied = 0;
    }

    /// Writes both copies of the pending entries, or of the `whole_group`. Returns the `new` state, with the
    /// pages that its group has now.
    fn write_pages<D: Drive>(
        &self,
        disc: &mut SlipDisc<H, D>,
        burner: &mut Burner,
        stage: &mut [u8],
        state: &impl Lock<State<H>>,
        mut new: MapState,
        whole_group: bool,
    ) -> Result<MapState>
    where
        H: Platform,
    {
        let (block, map_end) = (disc.block(), disc.geometry.map.end);
        let first_entry = if whole_group {
            0
        } else {
            self.committed.group.entries
        };
        let in_page = entries_in_page(block).get();
        // Even a commit without entries has a page.
        let in_copy =
            NonZeroU32::new((self.len() - first_entry).div_ceil(entries_in_page(block).get()))
                .unwrap_or(NonZeroU32::MIN);
        let pages = in_copy.get();
        let (mut at, mut done, mut slips) = (self.next_page(), 0, 0);

        disc.commit_in_progress = Some(new.time);
        while done < 2 * pages {
            if whole_group && done == 0 {
                new.group.pages.start = at;
            }
            // The last page of the first copy makes the commit count. That page is written alone, after the
            // pages before it are safe, and before the second copy is begun.
            let phase_end = if done + 1 < pages {
                pages - 1
            } else if done < pages {
                pages
            } else {
                2 * pages
            };
            let wanted = Span::at(at, (phase_end - done).min(PAGES_AT_ONCE) * block);
            let span = wanted.intersect(Span::new(at, map_end));
            if span.is_empty() {
                return Err(Error::Full);
            }
            let before_flaw = state.with(|state| state.tables.free(span).len());
            let data = &mut stage[..before_flaw.bytes()];
            for (page, index) in data.chunks_mut(block.bytes()).zip(done..) {
                // A short page is filled up with earlier entries, which gives those entries further copies.
                let end = self
                    .len()
                    .min(first_entry + (index % in_copy + 1) * in_page);
                let header = Header {
                    map_state: if index + 1 < pages {
                        self.committed
                    } else {
                        new
                    },
                    is_complete: index + 1 == 2 * pages,
                    first: end.saturating_sub(in_page),
                    count: end.min(in_page),
                };
                header.encode::<H>(
                    &disc.superblock.owner,
                    &self.entries,
                    page,
                    at + (index - done) * block,
                )?;
            }
            let BurnOutcome { written, obstacle } = match data.is_empty() {
                true => BurnOutcome::stopped_by(Obstacle::Bad),
                false => burner.burn(disc, at, data, true)?,
            };
            at = at + written;
            done += written / block;
            if !written.is_zero() {
                slips = 0;
            }
            if obstacle.is_some() {
                at = at + block;
                slips += 1;
            }
            if slips > MAX_MAP_ROW {
                return Err(burner.failure(at));
            }
        }
        new.group.pages.end = at;
        disc.commit_in_progress = None;
        disc.last_page = Some(LastPage {
            at: at.back(block),
            time: new.time,
            is_complete: true,
        });
        Ok(new)
    }
}
