// SPDX-License-Identifier: GPL-2.0

//! Applying a mapping record, whose sectors lie among the log's other sectors.

use super::{add_point, check_budget, Walk};
use crate::{
    base::{
        invariant::OrBug,
        units::{Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::{check, Result},
    layout::{
        common::{budget::SECTOR_STEPS, map::Place, skip::SkipList},
        log::{
            mapping::{is_whole, Header, Link, MappingEntry, MappingSector},
            summary::Entry,
        },
    },
    ondisc::{
        record::{Kind, Tag},
        superblock::FRAME,
    },
};

impl<H: Platform, D: Drive> Walk<'_, H, D> {
    /// Applies those sectors of a mapping record that can be read, and returns the record's header if
    /// none is missing. Each sector stands alone, so applying only some does no harm.
    pub(super) fn apply_mapping(&mut self, link: Link) -> Result<Option<Header>> {
        let superblock = self.disc.superblock;
        let mut runs = SkipList::<H>::default();
        let mut record: Option<(Header, H::Array<bool>)> = None;
        let mut missing = Sectors::ONE;
        for piece in link.place.split(FRAME) {
            if missing.is_zero() {
                break;
            }
            // Real records do not overlap, so even with a rewind the search covers the log only a few
            // times. Searching beyond that counts against the budget.
            self.searched += u64::from(piece.len());
            let usual = 4 * u64::from(self.end - superblock.start);
            let again = self.searched.saturating_sub(usual);
            self.budget
                .check::<H>(again.saturating_mul(SECTOR_STEPS), 0)?;
            self.disc.load(piece, false)?;
            for at in piece.iter() {
                let tagged = |data: &[u8]| Tag::find(data, Kind::Mapping, at.next()).is_some();
                let whole = |data: &[u8]| is_whole::<H>(&superblock, data, at);
                let skipped = self.disc.skips.next_usable(at) != at;
                // Summaries and data lie between the sectors of a record, and get no second try.
                if skipped
                    || !self.disc.get(Span::single(at)).is_some_and(tagged)
                    || !self.disc.confirm(at, whole)?
                {
                    continue;
                }
                let data = self.disc.get(Span::single(at)).or_bug()?;
                let body = superblock
                    .owner
                    .open::<H>(data, Kind::Mapping, at.next())?
                    .or_bug()?;
                let Some(sector) = MappingSector::decode(body, at, link, &superblock)? else {
                    continue;
                };
                let (header, seen) = match &mut record {
                    Some(record) => record,
                    None => {
                        missing = sector.header.sectors;
                        self.check_budget(missing.index())?;
                        record.insert((sector.header, H::array(missing.index(), || false)?))
                    }
                };
                check(
                    sector.header == *header,
                    at,
                    "length",
                    sector.header.sectors.0,
                )?;
                if !core::mem::replace(&mut seen[sector.index.index()], true) {
                    missing -= Sectors::ONE;
                }
                sector.entries(&superblock, |listed| {
                    check_budget(
                        self.budget,
                        &self.map,
                        &self.points,
                        [&self.disc.skips, &runs],
                        seen.len(),
                    )?;
                    let entry = match listed {
                        MappingEntry::Entry(entry) => *entry,
                        MappingEntry::Point(named) => return add_point(&mut self.points, named),
                    };
                    Ok(match entry {
                        Entry::Data(span, at) => self.map.update(span, Place::Data(at)),
                        Entry::Zeroed(span, at) => self.map.update(span, Place::Zeroed(at)),
                        Entry::Skip(run) => runs.insert(run, link.to.back(Sectors::ONE)),
                    }?)
                })?;
            }
        }
        self.disc.skips.absorb(&runs)?;
        Ok(record
            .filter(|_| missing.is_zero())
            .map(|(header, _)| header))
    }
}
