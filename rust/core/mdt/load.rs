// SPDX-License-Identifier: GPL-2.0

//! Attach: the newest tables, and the journal's changes since. It writes nothing.

use super::{
    batch::Batch,
    collection::{Collection, Group},
    disc::Disc,
    geometry::SLACK,
    mask::Mask,
    page::{each_page, pages_in_sheet, Page},
    recover,
    sum::Sum,
    Recovery, State,
};
use crate::{
    codec::Decoder,
    drive::Drive,
    error::{check_interrupt, Error, Result},
    host::{Host, Lock},
    record::Kind,
    units::DiscSector,
};

/// What a writer needs to know.
#[derive(Clone, Copy, Default)]
pub(super) struct Loaded {
    pub(super) recovery: Recovery,
    /// Which copies of the tables are damaged or out of date.
    pub(super) stale: [bool; 2],
    /// The journal's used slots, and the number of its next changes.
    pub(super) journal: (u32, u64),
}

pub(super) struct Loader<'a, H: Host, D, L> {
    pub(super) disc: &'a mut Disc<H, D>,
    pub(super) state: &'a L,
    pub(super) batch: &'a mut Batch<H>,
    pub(super) packet: &'a mut [u8],
    pub(super) salvage: bool,
    pub(super) found: Loaded,
}

impl<H: Host, D: Drive, L: Lock<State<H>>> Loader<'_, H, D, L> {
    pub(super) fn load(mut self) -> Result<Loaded> {
        let table = self.defect_table()?;
        self.ledger(table)?;
        self.found.recovery.mismatch =
            self.found.stale.contains(&true) && !self.found.recovery.salvaged;
        self.journal()?;
        Ok(self.found)
    }

    /// Fails, unless this is a salvage.
    fn lose(&mut self, what: &'static str) -> Result {
        self.found.recovery.salvaged = true;
        self.salvage.then_some(()).ok_or(Error::TableLost(what))
    }

    /// Calls `f` on the pages in the packet `at`. Returns whether most of that is unreadable.
    fn sheet(
        &mut self,
        kind: Kind,
        at: DiscSector,
        f: impl FnMut(Page<&[u8]>) -> Result,
    ) -> Result<bool> {
        check_interrupt::<H>()?;
        let unit = self.disc.superblock.unit;
        let missing = self
            .disc
            .read_sectors(at, Mask::all(unit), self.packet, 1)?
            .missing;
        each_page::<H>((&self.disc.superblock, kind), at, self.packet, f)?;
        Ok(missing.is_most_of(unit))
    }

    fn apply(&mut self, group: Group<'_>) -> Result {
        self.disc.newest = Some((
            group.last().at.floor(self.disc.superblock.unit),
            group.stamp,
        ));
        self.state.with(|state| {
            group.entries(|entry, at| {
                state
                    .tables
                    .check(entry, at)
                    .and_then(|()| state.tables.apply(entry))
            })
        })
    }

    /// Loads the newest defect table of which the two copies have all pages, if there is one.
    #[inline(never)]
    fn defect_table(&mut self) -> Result<bool> {
        let geometry = self.state.with(|state| state.tables.geometry);
        let (mut pages, mut update) = (Collection::<H>::new(), 0);
        for (copy, source) in [(0, 0), (1, 1)] {
            // A table lies within its own length and the slack, and so has a sheet among these.
            let mut reach = SLACK + 1;
            for (packet, index) in geometry.defect_table(copy).split(geometry.unit).zip(0..) {
                if index >= reach {
                    break;
                }
                self.sheet(Kind::Defects, packet.start, |page| {
                    reach = reach.max(page.stamp.sheets(geometry.unit).saturating_add(SLACK));
                    update = update.max(page.stamp.number);
                    pages.add(page, source)
                })?;
            }
        }
        let Some(table) = pages.groups().filter(|group| group.is_complete()).last() else {
            return self.lose("the defect table").map(|()| false);
        };
        self.apply(table)?;
        self.found.stale = [0, 1].map(|source| {
            !table.has_all(|same| {
                same.iter()
                    .any(|page| page.body.source == source && page.sound)
            })
        });
        self.state
            .with(|state| (state.tables.update, state.tables.pages) = (update, table.stamp.pages));
        Ok(true)
    }

    /// Loads the checksums, in the versions that the defect `table` names if there is one.
    #[inline(never)]
    fn ledger(&mut self, table: bool) -> Result {
        let (geometry, pages) = self
            .state
            .with(|state| (state.tables.geometry, state.tables.ledger_pages()));
        let (in_sheet, state) = (pages_in_sheet(geometry.unit), self.state);
        let mut lacking = H::array(pages as usize, || true)?;
        for copy in 0..2 {
            for (packet, index) in geometry
                .ledger(copy)
                .split(geometry.unit)
                .zip(0u32..)
                .filter(|_| table)
            {
                let (version, at) = state.with(|state| {
                    (
                        state.tables.sheets[index as usize].version,
                        state.tables.locate(packet.start),
                    )
                });
                let own = index * in_sheet..pages.min((index + 1) * in_sheet);
                if version == 0 {
                    own.for_each(|page| lacking[page as usize] = false);
                    continue;
                }
                let mut sound = 0;
                self.sheet(Kind::Ledger, at, |page| {
                    if page.stamp.number == version && own.contains(&page.index) {
                        let mut body = Decoder(page.body);
                        state.with(|state| {
                            state.tables.page(page.index).fill_with(|| Sum(body.u64()))
                        });
                        lacking[page.index as usize] = false;
                        sound += usize::from(page.sound);
                    }
                    Ok(())
                })?;
                if sound < own.len() {
                    self.found.stale[copy] = true;
                    state.with(|state| state.tables.sheets[index as usize].dirty = true);
                }
            }
        }
        for page in (0..pages).filter(|&page| lacking[page as usize]) {
            self.lose("the table of checksums")?;
            state.with(|state| state.tables.page(page).fill(Sum::UNKNOWN));
        }
        Ok(())
    }

    /// Applies the journal's changes, and takes up a batch that has none yet.
    #[inline(never)]
    fn journal(&mut self) -> Result {
        let (slots, mut number) = self
            .state
            .with(|state| (state.tables.geometry.slots(), state.tables.first_number));
        let (mut pages, mut unreadable) =
            (Collection::<H>::new(), H::array(slots as usize, || false)?);
        // All of the ring is read, so that no damage can pass for its end.
        for offset in 0..slots {
            let at = self
                .state
                .with(|state| state.tables.slot_at(state.tables.slot(offset)));
            let keep = |page: Page<&[u8]>| match page.stamp.number >= number {
                true => pages.add(page, offset),
                false => Ok(()),
            };
            unreadable[offset as usize] = self.sheet(Kind::Journal, at, keep)?;
        }

        let (mut used, mut intent) = (0, None::<Group<'_>>);
        for group in pages.groups() {
            // A transaction is begun only when the one before it has been read back.
            if group.stamp.number > number {
                self.lose("a transaction of the journal")?;
                (number, intent) = (group.stamp.number, None);
            }
            let end = group.last().body.source + 1;
            if group.stamp.number < number || !group.is_complete() {
                continue;
            }
            if !group.stamp.intent {
                self.apply(group)?;
                self.found.recovery.mismatch |= !group.has_all(|same| same.len() > 1);
                (number, intent) = (number + 1, None);
            } else if end > used {
                intent = Some(group);
            }
            used = used.max(end);
        }
        self.found.journal = (used, number);
        self.found.recovery.doubtful_end = unreadable[used as usize..].starts_with(&[true, true]);
        if !self.found.recovery.salvaged {
            self.state.with(|state| state.tables.audit())?;
        }
        if let Some(intent) = intent {
            self.found.recovery.interrupted = true;
            self.found.recovery.torn = recover::take_up(self, intent)?;
        }
        Ok(())
    }
}
