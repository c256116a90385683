// SPDX-License-Identifier: GPL-2.0

//! Attach: the newest tables. It writes nothing.

use super::{
    batch::Batch,
    collection::{Collection, Group, Kept},
    disc::Disc,
    entry::Entry,
    geometry::SLACK,
    page::{each_page, pages_in_sheet, Page},
    Recovery, State,
};
use crate::{
    base::{codec::Decoder, host::Lock, units::DiscSector},
    cache::Platform,
    device::Drive,
    error::{check_interrupt, Error, Result},
    layout::common::budget::Budget,
    ondisc::{checksum::Sum, record::Kind},
};

/// What a writer needs to know.
#[derive(Clone, Copy, Default)]
pub(super) struct Loaded {
    pub(super) recovery: Recovery,
    /// The copy of the defect table that is in the worse state.
    pub(super) worse: usize,
    /// The journal's used slots, and the number of its next changes.
    pub(super) journal: (u32, u64),
}

/// What one copy has of a sheet of the ledger.
#[derive(Clone, Copy, Default)]
struct Sighting {
    /// Its pages of the right version, and those of them that are sound.
    pages: (usize, usize),
    /// The highest version among its pages.
    version: u64,
}

pub(super) struct Loader<'a, H: Platform, D, L> {
    pub(super) disc: &'a mut Disc<H, D>,
    pub(super) state: &'a L,
    pub(super) batch: &'a mut Batch<H>,
    pub(super) packet: &'a mut [u8],
    pub(super) salvage: bool,
    pub(super) budget: Budget,
    /// The steps that have gone to entries for ranges.
    pub(super) steps: u64,
    pub(super) found: Loaded,
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Loader<'_, H, D, L> {
    pub(super) fn load(mut self) -> Result<Loaded> {
        let update = self.defect_table()?;
        self.ledger(update)?;
        self.found.recovery.mismatch &= !self.found.recovery.salvaged;
        self.replay()?;
        Ok(self.found)
    }

    /// Fails, unless this is a salvage.
    pub(super) fn lose(&mut self, what: &'static str) -> Result {
        self.found.recovery.salvaged = true;
        self.salvage.then_some(()).ok_or(Error::TableLost(what))
    }

    /// Calls `f` on the pages in the packet `at`. Returns whether one may have no readable copy.
    pub(super) fn sheet(
        &mut self,
        kind: Kind,
        at: DiscSector,
        mut f: impl FnMut(Page<&[u8]>) -> Result,
    ) -> Result<bool> {
        check_interrupt::<H>()?;
        let damaged = self.disc.read_sheet(at, self.packet)?;
        let Disc {
            superblock,
            footprint,
            ..
        } = &mut *self.disc;
        each_page::<H>((superblock, kind), at, self.packet, &mut |page| {
            footprint.note_page(kind, page.stamp);
            f(page)
        })?;
        Ok(damaged)
    }

    pub(super) fn apply(&mut self, group: Group<'_>) -> Result {
        for page in group.pages {
            let at = page.at.floor(self.disc.superblock.unit);
            self.disc.footprint.note_sheet(at, group.stamp);
        }
        self.state.with(|state| {
            group.entries(|entry, at| {
                state.tables.check(entry, at)?;
                if let Entry::Available(span) | Entry::Unusable(span) | Entry::Zeroed(span) = entry
                {
                    self.steps += u64::from(span.len() / 2);
                }
                self.budget
                    .check::<H>(self.steps + state.tables.sorting_steps(), 0)?;
                let tables = &mut *state.tables;
                tables.apply(entry).map_err(|error| match (error, entry) {
                    (Error::TableFull, Entry::Replaced(..)) => {
                        Error::OverLimit(tables.replaced.len(), "replaced sectors")
                    }
                    (Error::TableFull, Entry::Moved(..)) => {
                        Error::OverLimit(tables.moved.len(), "replaced packets")
                    }
                    (Error::TableFull, Entry::Marked(..)) => {
                        Error::OverLimit(tables.marked.len(), "packets with lost sectors")
                    }
                    _ => error,
                })
            })
        })
    }

    /// Loads the newest defect table of which the two copies have all pages, and returns its
    /// update counter if there is one.
    #[inline(never)]
    fn defect_table(&mut self) -> Result<Option<u64>> {
        let geometry = self.state.with(|state| state.tables.geometry);
        self.disc.footprint.tables = Some(geometry.tables);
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
            return self.lose("the defect table").map(|()| None);
        };
        self.apply(table)?;
        let [main, secondary] = [0, 1].map(|source| {
            let has = |sound: bool| {
                let enough = |page: &Page<Kept>| page.body.source == source && page.sound >= sound;
                table.has_all(|same| same.iter().any(enough))
            };
            (has(false), has(true))
        });
        self.found.worse = usize::from(secondary < main);
        self.found.recovery.mismatch = !(main.1 && secondary.1);
        self.state
            .with(|state| (state.tables.update, state.tables.pages) = (update, table.stamp.pages));
        Ok(Some(table.stamp.number))
    }

    /// Loads the checksums, in the versions that the defect table of this `update` names.
    #[inline(never)]
    fn ledger(&mut self, update: Option<u64>) -> Result {
        let (geometry, pages) = self
            .state
            .with(|state| (state.tables.geometry, state.tables.ledger_pages()));
        let sheets = if update.is_some() {
            geometry.ledger_sheets()
        } else {
            0
        };
        let mut lacking = H::array(pages as usize, || true)?;
        let mut mains = H::array(sheets as usize, Sighting::default)?;
        for index in 0..sheets {
            mains[index as usize] = self.ledger_sheet(0, index, &mut lacking)?.0;
        }
        for (index, main) in (0..sheets).zip(mains.iter()) {
            let (secondary, wanted) = self.ledger_sheet(1, index, &mut lacking)?;
            // A second copy is written only once a defect table names the first.
            if main.version == secondary.version && Some(main.version) > update {
                self.lose("the newest defect table")?;
            }
            let damaged = main.pages.1.min(secondary.pages.1) < wanted;
            self.found.recovery.mismatch |= damaged;
            self.state.with(|state| {
                let tables = &mut *state.tables;
                // The version of a checkpoint that was cut short is never given again.
                tables.update = tables.update.max(main.version).max(secondary.version);
                let sheet = &mut tables.sheets[index as usize];
                (sheet.dirty, sheet.worse) = (damaged, usize::from(secondary.pages < main.pages));
            });
        }
        for page in (0..pages).filter(|&page| lacking[page as usize]) {
            self.lose("the table of checksums")?;
            self.state
                .with(|state| state.tables.page(page).fill(Sum::UNKNOWN));
        }
        Ok(())
    }

    /// Loads what a `copy` has of sheet `index`. Returns that, and the pages that it should have.
    fn ledger_sheet(
        &mut self,
        copy: usize,
        index: u32,
        lacking: &mut [bool],
    ) -> Result<(Sighting, usize)> {
        let state = self.state;
        let (version, at, own) = state.with(|state| {
            let (tables, unit) = (&*state.tables, state.tables.geometry.unit);
            let in_sheet = pages_in_sheet(unit);
            (
                tables.sheets[index as usize].version,
                tables.locate(tables.geometry.ledger(copy).start + index * unit),
                index * in_sheet..tables.ledger_pages().min((index + 1) * in_sheet),
            )
        });
        let mut seen = Sighting::default();
        self.sheet(Kind::Ledger, at, |page| {
            seen.version = seen.version.max(page.stamp.number);
            if page.stamp.number == version && own.contains(&page.index) {
                let mut body = Decoder(page.body);
                state.with(|state| state.tables.page(page.index).fill_with(|| Sum(body.u64())));
                lacking[page.index as usize] = false;
                seen.pages = (seen.pages.0 + 1, seen.pages.1 + usize::from(page.sound));
            }
            Ok(())
        })?;
        if version == 0 {
            own.for_each(|page| lacking[page as usize] = false);
            return Ok((seen, 0));
        }
        Ok((seen, own.len()))
    }
}
