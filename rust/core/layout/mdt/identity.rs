// SPDX-License-Identifier: GPL-2.0

//! Checking that the drive still has the `mdt` disc that was attached, in the state that the tables in
//! memory describe.
//!
//! The newest metadata packets have a random stamp, which tells the disc from an older or a diverged
//! copy. Those packets can survive another writer's work, however, so the check also looks for newer
//! records: a writer begins with a defect table, and goes on in the journal's next slot.

use super::{
    geometry::SLACK,
    packet_io::PacketIo,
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

/// Every defect table has a packet among this many at the start of its area.
const TABLE_PLACES: usize = SLACK as usize + 1;

/// Tries for each copy of a page. There are four copies, and a failed read takes a drive seconds.
const TRIES: u32 = 2;

/// A metadata packet is absent once this many of the four copies of its first page hold something else.
/// Two copies may be defective.
const ABSENT_COPIES: u32 = 3;

/// What the volume's records look like on the right disc.
#[derive(Default)]
pub(super) struct Footprint {
    /// The newest packets of defect tables and transactions that are known to be intact, newest first.
    newest_packets: [Option<(DiscSector, Stamp)>; 3],
    /// The highest update counter that has been read or sent.
    update: u64,
    /// The highest [`Stamp::rank`] that has been read from the journal or sent there.
    transaction: (u64, bool),
    /// The starts of the two defect tables' areas.
    tables: Option<[DiscSector; 2]>,
    /// The slots that the next transaction begins with.
    next_slots: [Option<DiscSector>; 2],
    /// The sectors in the tables' areas that a check has failed to read, and does not try again.
    unreadable: [[Mask; TABLE_PLACES]; 2],
}

impl Footprint {
    pub(super) fn set_tables(&mut self, tables: [DiscSector; 2]) {
        self.tables = Some(tables);
    }

    pub(super) fn set_next_slots(&mut self, slots: [Option<DiscSector>; 2]) {
        self.next_slots = slots;
    }

    /// Takes note of a page that is on the disc, or may be.
    pub(super) fn note_page(&mut self, kind: Kind, stamp: Stamp) {
        match kind {
            Kind::Defects => self.update = self.update.max(stamp.number),
            Kind::Journal => self.transaction = self.transaction.max(stamp.rank()),
            _ => {}
        }
    }

    /// Takes note of an intact metadata packet that is at least as new as all that came before.
    pub(super) fn note_packet(&mut self, at: DiscSector, stamp: Stamp) {
        if !self.newest_packets.contains(&Some((at, stamp))) {
            self.newest_packets = [
                Some((at, stamp)),
                self.newest_packets[0],
                self.newest_packets[1],
            ];
        }
    }

    /// Forgets what was known of the packets in `span`, which are being overwritten.
    pub(super) fn overwrite(&mut self, span: Span<DiscSector>, unit: NonZeroSectors) {
        for packet in &mut self.newest_packets {
            packet.take_if(|&mut (at, _)| span.contains(at));
        }
        for (&area, masks) in self.tables.iter().flatten().zip(&mut self.unreadable) {
            for (mask, index) in masks.iter_mut().zip(0u32..) {
                if span.contains(area + index * unit) {
                    *mask = Mask::NONE;
                }
            }
        }
    }
}

/// What the area of one defect table shows.
#[derive(Default)]
struct TableSearch {
    has_newer_table: bool,
    has_newest_packet: bool,
    has_unreadable_packet: bool,
}

impl<H: Platform, D: Drive> PacketIo<H, D> {
    /// Reads sector `index` of the packet `at` into its place in `packet`, and returns whether it could.
    fn read_copy(&mut self, at: DiscSector, index: Sectors, packet: &mut [u8]) -> Result<bool> {
        let reading = self.read_sectors(at, Mask::one(index), packet, TRIES)?;
        Ok(reading.missing.is_empty())
    }

    /// The stamp of the packet `at`, if that is a metadata packet of this `kind`. Skips the `unreadable`
    /// sectors, and adds those that fail now.
    fn read_stamp(
        &mut self,
        kind: Kind,
        at: DiscSector,
        unreadable: &mut Mask,
        packet: &mut [u8],
    ) -> Result<Option<Stamp>> {
        for index in copies(0, self.superblock.unit) {
            if unreadable.has(index) || !self.read_copy(at, index, packet)? {
                *unreadable |= Mask::one(index);
                continue;
            }
            let page = &packet[sector(index)];
            let stamp = Stamp::read::<H>(&self.superblock, kind, at, page)?;
            if stamp.is_some() || page.iter().all(|&byte| byte == 0) {
                return Ok(stamp);
            }
        }
        Ok(None)
    }

    fn search_table(&mut self, copy: usize, packet: &mut [u8]) -> Result<TableSearch> {
        let (unit, mut search) = (self.superblock.unit, TableSearch::default());
        let Some(areas) = self.footprint.tables else {
            return Ok(search);
        };
        let newest = self.footprint.newest_packets[0].map(|(_, stamp)| stamp);
        for index in 0..=SLACK {
            let mut unreadable = self.footprint.unreadable[copy][index as usize];
            let at = areas[copy] + index * unit;
            let stamp = self.read_stamp(Kind::Defects, at, &mut unreadable, packet)?;
            self.footprint.unreadable[copy][index as usize] = unreadable;
            search.has_newer_table |= stamp.is_some_and(|new| new.number > self.footprint.update);
            search.has_newest_packet |= stamp.is_some() && stamp == newest;
            search.has_unreadable_packet |= stamp.is_none() && !unreadable.is_empty();
        }
        Ok(search)
    }

    fn has_newer_transaction(&mut self, packet: &mut [u8]) -> Result<bool> {
        for at in self.footprint.next_slots.into_iter().flatten() {
            let stamp = self.read_stamp(Kind::Journal, at, &mut Mask::default(), packet)?;
            if stamp.is_some_and(|stamp| stamp.rank() > self.footprint.transaction) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Looks for the newest metadata packet whose place can be read.
    fn identify_by_newest_packets(&mut self, packet: &mut [u8]) -> Result<Verdict> {
        for (at, stamp) in self.footprint.newest_packets.into_iter().flatten() {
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
        // The secondary table lies a long seek away, and says nothing that a readable main area does not.
        let is_advanced = main.has_newer_table
            || self.has_newer_transaction(packet)?
            || (main.has_unreadable_packet && self.search_table(1, packet)?.has_newer_table);
        if is_advanced {
            Ok(Verdict::Advanced)
        } else if main.has_newest_packet {
            Ok(Verdict::Same)
        } else {
            self.identify_by_newest_packets(packet)
        }
    }
}

impl<H: Platform, D: Drive> Identify<H> for PacketIo<H, D> {
    const CLAIM: Claim = Claim::SameState;

    fn guard(&mut self) -> (&mut MediaGuard, Interruptions) {
        self.io.guard_now()
    }

    fn identify(&mut self) -> Result<Verdict> {
        if !self.swappable {
            return Ok(Verdict::Same);
        }
        let verdict = self.with_scratch(Self::compare_with_footprint);
        // If the whole disc was unreadable for a moment, its tables deserve another try.
        if verdict == Ok(Verdict::Unknown) {
            self.footprint.unreadable = Default::default();
        }
        verdict
    }
}
