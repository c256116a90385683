// SPDX-License-Identifier: GPL-2.0

//! Is this still the `mdt` disc that was attached, in the state that its tables in memory describe?
//!
//! The newest sheets have a random stamp, which tells the disc from an older or a diverged copy. Those
//! sheets survive a lap of another writer's work, however, so the check also looks for newer records:
//! a writer begins with a defect table, and goes on in the journal's next slot.

use super::{
    disc::Disc,
    geometry::SLACK,
    page::{copies, Stamp},
};
use crate::{
    base::{
        mask::{sector, Mask},
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    cache::Platform,
    device::{Drive, Interruptions},
    error::Result,
    layout::common::guard::{identify_by_superblock, Claim, Identify, MediaGuard, Verdict},
    ondisc::record::Kind,
};

/// Every defect table has a sheet among this many packets at the start of its room.
const TABLE_PLACES: usize = SLACK as usize + 1;

/// Tries for each copy of a page. There are four copies, and a failed read takes a drive seconds.
const TRIES: u32 = 2;

/// A sheet is absent once this many of its four copies have something else. Two may be defective.
const ABSENT_COPIES: u32 = 3;

/// What the volume's records look like on the right disc.
#[derive(Default)]
pub(super) struct Footprint {
    /// The newest sheets of tables and transactions that are known to be whole, the newest first.
    sheets: [Option<(DiscSector, Stamp)>; 3],
    /// The highest update counter that has been read or sent.
    update: u64,
    /// The highest [`Stamp::rank`] that has been read from the journal or sent there.
    transaction: (u64, bool),
    /// The rooms of the two defect tables.
    pub(super) tables: Option<[DiscSector; 2]>,
    /// The slots that the next transaction begins with.
    pub(super) next_slots: [Option<DiscSector>; 2],
    /// The sectors in the tables' rooms that a check has failed to read, and does not try again.
    unreadable: [[Mask; TABLE_PLACES]; 2],
}

impl Footprint {
    /// Takes note of a page that is on the disc, or may be.
    pub(super) fn note_page(&mut self, kind: Kind, stamp: Stamp) {
        match kind {
            Kind::Defects => self.update = self.update.max(stamp.number),
            Kind::Journal => self.transaction = self.transaction.max(stamp.rank()),
            _ => {}
        }
    }

    /// Takes note of a whole sheet that is at least as new as all that came before.
    pub(super) fn note_sheet(&mut self, at: DiscSector, stamp: Stamp) {
        if !self.sheets.contains(&Some((at, stamp))) {
            self.sheets = [Some((at, stamp)), self.sheets[0], self.sheets[1]];
        }
    }

    /// Forgets what was known of the packets in `span`, which are being overwritten.
    pub(super) fn overwrite(&mut self, span: Span<DiscSector>, unit: NonZeroSectors) {
        for sheet in &mut self.sheets {
            sheet.take_if(|&mut (at, _)| span.contains(at));
        }
        for (&room, masks) in self.tables.iter().flatten().zip(&mut self.unreadable) {
            for (mask, index) in masks.iter_mut().zip(0u32..) {
                if span.contains(room + index * unit) {
                    *mask = Mask::NONE;
                }
            }
        }
    }
}

/// What the room of one defect table shows.
#[derive(Default)]
struct TableSearch {
    has_newer_table: bool,
    has_newest_sheet: bool,
    has_unreadable_packet: bool,
}

impl<H: Platform, D: Drive> Disc<H, D> {
    /// Reads sector `index` of the packet `at` into its place in `packet`, and returns whether it could.
    fn read_copy(&mut self, at: DiscSector, index: Sectors, packet: &mut [u8]) -> Result<bool> {
        let reading = self.read_sectors(at, Mask::one(index), packet, TRIES)?;
        Ok(reading.missing.is_empty())
    }

    /// The stamp of the sheet `at`, if it is one of this `kind`. It passes over the `unreadable`
    /// sectors, and adds to them.
    fn read_stamp(
        &mut self,
        (kind, at): (Kind, DiscSector),
        unreadable: &mut Mask,
        packet: &mut [u8],
    ) -> Result<Option<Stamp>> {
        for index in copies(0, self.superblock.unit) {
            if unreadable.has(index) || !self.read_copy(at, index, packet)? {
                *unreadable |= Mask::one(index);
                continue;
            }
            let page = &packet[sector(index)];
            let stamp = Stamp::read::<H>((&self.superblock, kind), at, page)?;
            if stamp.is_some() || page.iter().all(|&byte| byte == 0) {
                return Ok(stamp);
            }
        }
        Ok(None)
    }

    fn search_table(&mut self, copy: usize, packet: &mut [u8]) -> Result<TableSearch> {
        let (unit, mut search) = (self.superblock.unit, TableSearch::default());
        let Some(rooms) = self.footprint.tables else {
            return Ok(search);
        };
        let newest = self.footprint.sheets[0].map(|(_, stamp)| stamp);
        for index in 0..=SLACK {
            let mut unreadable = self.footprint.unreadable[copy][index as usize];
            let place = (Kind::Defects, rooms[copy] + index * unit);
            let stamp = self.read_stamp(place, &mut unreadable, packet)?;
            self.footprint.unreadable[copy][index as usize] = unreadable;
            search.has_newer_table |= stamp.is_some_and(|new| new.number > self.footprint.update);
            search.has_newest_sheet |= stamp.is_some() && stamp == newest;
            search.has_unreadable_packet |= stamp.is_none() && !unreadable.is_empty();
        }
        Ok(search)
    }

    fn has_newer_transaction(&mut self, packet: &mut [u8]) -> Result<bool> {
        for at in self.footprint.next_slots.into_iter().flatten() {
            let stamp = self.read_stamp((Kind::Journal, at), &mut Mask::default(), packet)?;
            if stamp.is_some_and(|stamp| stamp.rank() > self.footprint.transaction) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Looks for the newest sheet whose place can be read.
    fn identify_by_sheets(&mut self, packet: &mut [u8]) -> Result<Verdict> {
        for (at, stamp) in self.footprint.sheets.into_iter().flatten() {
            let mut absent = 0;
            for index in copies(0, self.superblock.unit) {
                if !self.read_copy(at, index, packet)? {
                    continue;
                }
                if stamp.is_on(&packet[sector(index)]) {
                    return Ok(Verdict::Same);
                }
                absent += 1;
            }
            if absent >= ABSENT_COPIES {
                return Ok(Verdict::Different);
            }
        }
        let (id, head) = (self.superblock.id(), self.superblock.head);
        identify_by_superblock(self.io.drive(), id, head, packet)
    }

    fn compare_with_footprint(&mut self, packet: &mut [u8]) -> Result<Verdict> {
        let main = self.search_table(0, packet)?;
        // The secondary table lies a long seek away, and says nothing that a whole main room does not.
        let is_advanced = main.has_newer_table
            || self.has_newer_transaction(packet)?
            || (main.has_unreadable_packet && self.search_table(1, packet)?.has_newer_table);
        if is_advanced {
            Ok(Verdict::Advanced)
        } else if main.has_newest_sheet {
            Ok(Verdict::Same)
        } else {
            self.identify_by_sheets(packet)
        }
    }
}

impl<H: Platform, D: Drive> Identify<H> for Disc<H, D> {
    const CLAIM: Claim = Claim::SameState;

    fn guard(&mut self) -> (&mut MediaGuard, Interruptions) {
        self.io.guard_now()
    }

    fn identify(&mut self) -> Result<Verdict> {
        if !self.swappable {
            return Ok(Verdict::Same);
        }
        let verdict = self.with_back(Self::compare_with_footprint);
        // If the whole disc was unreadable for a moment, its tables deserve another try.
        if verdict == Ok(Verdict::Unknown) {
            self.footprint.unreadable = Default::default();
        }
        verdict
    }
}
