// SPDX-License-Identifier: GPL-2.0

//! Where the parts of a volume lie on the disc.

use super::page::{packets_for_pages, BODY_BYTES};
use crate::{
    base::{
        codec::{encode, Decoder},
        invariant::OrBug,
        units::{count, DiscSector, LogicalSector, NonZeroSectors, Sectors, Span},
    },
    device::PAIR,
    error::{check, Error, Result},
    layout::common::Share,
    ondisc::superblock::{check_flags, Superblock, LAYOUT_FIELDS_BYTES},
};
use core::num::NonZeroU32;

/// The packets that the area of a defect table has beyond the table's length. Updates rotate through
/// them, and a packet that fails is written again in one of them.
pub(super) const SLACK: u32 = 8;

/// The most single sectors that are replaced. A scratch across a whole BD takes under half.
pub(super) const MAX_REPLACED: Sectors = Sectors(1 << 18);

/// Checksums in a page of the checksum table.
pub(super) const SUMS_IN_PAGE: u32 = 247;

const SLOTS: core::ops::RangeInclusive<u32> = 32..=512;
const TABLE_PACKETS: core::ops::RangeInclusive<u32> = 8..=512;
const MIN_SPARE_PACKETS: u32 = 8;
const MIN_DATA: Sectors = Sectors(512);

/// Where the parts of a volume lie.
///
/// # Invariants
///
/// The parts lie between the info packets, are not empty, do not overlap, and consist of whole packets.
/// Only `data` may end within a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub(super) unit: NonZeroSectors,
    /// The number of packets in the journal.
    pub(super) slots: NonZeroU32,
    /// The main and the secondary copy of the tables: the area for the defect table, and then the
    /// checksum table.
    pub tables: [DiscSector; 2],
    /// The most packets in a defect table.
    pub table_packets: u32,
    /// The journal.
    pub journal: Span<DiscSector>,
    /// The homes of the volume's sectors, in order.
    pub data: Span<DiscSector>,
    /// The spares.
    pub spares: Span<DiscSector>,
}

/// A span whose start and length come from the disc, and have not been checked against a limit yet.
pub(super) fn unchecked_span(start: DiscSector, len: impl Into<Sectors>) -> Span<DiscSector> {
    Span::new(start, start.saturating_add(len))
}

fn checksum_packets(packets: u32, unit: NonZeroSectors) -> u32 {
    packets_for_pages(packets.div_ceil(SUMS_IN_PAGE), unit)
}

impl Geometry {
    /// Divides the room between the info packets. The volume gets `sectors`, or all that is left.
    pub(super) fn plan(
        superblock: &Superblock,
        sectors: Option<Sectors>,
        spares: Option<Share>,
    ) -> Result<Self> {
        let Superblock {
            unit, start, end, ..
        } = *superblock;
        let (first, last, all) = (start + unit, end.back(unit), end.offset() / unit);
        let spare_packets = match spares {
            None => (all / 100 * 6 + all % 100 * 6 / 100).max(MIN_SPARE_PACKETS),
            Some(Share::Sectors(sectors)) => sectors.div_ceil(unit),
            Some(Share::Permille(share)) => all.saturating_mul(share) / 1000,
        };
        if spare_packets < MIN_SPARE_PACKETS {
            return Err(Error::BadPlan(
                "the spares must be at least 8 packets: 256K on a DVD, 512K on a CD or BD",
            ));
        }
        let (spare_sectors, checksums) =
            (spare_packets.min(all) * unit, checksum_packets(all, unit));
        // An entry has two bytes for its distance from the previous entry, and the spare's address.
        let entry_bytes = 2 + end.0.max(1).ilog2() / 7 + 1;
        let table_bytes = spare_sectors.min(MAX_REPLACED).0 * entry_bytes + checksums * 4;
        let table_packets =
            packets_for_pages(count((table_bytes as usize).div_ceil(BODY_BYTES)), unit);
        let table_packets = table_packets.max(*TABLE_PACKETS.start());
        let copy = (table_packets + SLACK + checksums) * unit;
        let slots = (all / 128).clamp(*SLOTS.start(), *SLOTS.end());

        let journal = Span::at(first + copy, slots * unit);
        let secondary = last.back(copy);
        let spare_area = Span::new(secondary.back(spare_sectors), secondary);
        let room = spare_area.start - journal.end;
        if room < MIN_DATA && spares.is_some() && secondary - journal.end >= 2 * MIN_DATA {
            return Err(Error::BadPlan("the spares leave no room for a volume"));
        } else if room < MIN_DATA {
            let wanted = journal.end.offset() + MIN_DATA + spare_sectors + copy + unit;
            return Err(Error::TooSmall {
                wanted,
                found: end.offset(),
            });
        }
        // An even size lets a file system with 4 KiB blocks use all of it.
        let sectors = sectors.unwrap_or(room).floor(PAIR);
        if !(Sectors::ONE..=room).contains(&sectors) {
            return Err(Error::BadSize { limit: room });
        }
        Ok(Self {
            unit,
            slots: NonZeroU32::new(slots).or_bug()?,
            tables: [first, secondary],
            table_packets,
            journal,
            data: Span::at(journal.end, sectors),
            spares: spare_area,
        })
    }

    pub(super) fn encode(&self) -> Result<[u8; LAYOUT_FIELDS_BYTES]> {
        let mut places = [0; LAYOUT_FIELDS_BYTES];
        encode(&mut places, |out| {
            out.u32(0)
                .u32(self.tables[0].0)
                .u32(self.tables[1].0)
                .u32(self.table_packets)
                .u32(self.journal.start.0)
                .u32(self.journal.len().0)
                .u32(self.data.start.0)
                .u32(self.spares.start.0)
                .u32(self.spares.len().0);
        })?;
        Ok(places)
    }

    /// Reads what [`Self::encode`] has put into the record `at`.
    pub(super) fn decode(places: &[u8], superblock: &Superblock, at: DiscSector) -> Result<Self> {
        let Superblock {
            unit,
            start,
            end,
            sectors,
            ..
        } = *superblock;
        let mut fields = Decoder(places);
        let flags = fields.u32();
        check_flags(flags, 0, "mdt flags")?;
        let (tables, table_packets) = ([fields.disc(), fields.disc()], fields.u32());
        let journal = unchecked_span(fields.disc(), fields.sectors());
        let data = unchecked_span(fields.disc(), sectors);
        let spares = unchecked_span(fields.disc(), fields.sectors());
        let slots = journal.len() / unit;

        check(
            TABLE_PACKETS.contains(&table_packets),
            at,
            "table size",
            table_packets,
        )?;
        check(SLOTS.contains(&slots), at, "journal size", journal.len().0)?;
        // The ends of these parts are computed from their starts, which must not overflow.
        for start in [tables[0], tables[1], data.start] {
            check(start < end, at, "place", start.0)?;
        }
        let slots = NonZeroU32::new(slots).or_bug()?;
        let this = Self {
            unit,
            slots,
            tables,
            table_packets,
            journal,
            data,
            spares,
        };
        let parts = [
            this.copy(0),
            this.copy(1),
            this.journal,
            this.packets(),
            this.spares,
        ];
        let room = Span::new(start + unit, end.back(unit));
        for (index, &part) in parts.iter().enumerate() {
            let whole = part.start.is_multiple(unit) && part.end.is_multiple(unit);
            let apart = parts[..index]
                .iter()
                .all(|other| other.intersect(part).is_empty());
            let fits = !part.is_empty() && room.intersect(part) == part;
            check(whole && apart && fits, at, "place", part.start.0)?;
        }
        Ok(this)
    }

    /// The number of packets in the journal.
    pub(super) fn slots(&self) -> u32 {
        self.slots.get()
    }

    pub(super) fn slot_home(&self, slot: u32) -> DiscSector {
        self.journal.start + slot * self.unit
    }

    /// The packets that the data area touches.
    pub(super) fn packets(&self) -> Span<DiscSector> {
        Span::new(self.data.start, self.data.end.ceil(self.unit))
    }

    /// The area for one copy of the defect table.
    pub fn defect_table(&self, copy: usize) -> Span<DiscSector> {
        Span::at(self.tables[copy], (self.table_packets + SLACK) * self.unit)
    }

    /// The number of metadata packets in one copy of the checksum table.
    pub(super) fn checksum_packets(&self) -> u32 {
        checksum_packets(self.data.len().div_ceil(self.unit), self.unit)
    }

    /// The homes of one copy of the checksum table.
    pub fn checksum_table(&self, copy: usize) -> Span<DiscSector> {
        Span::at(
            self.defect_table(copy).end,
            self.checksum_packets() * self.unit,
        )
    }

    /// The home of metadata packet `index` in one copy of the checksum table.
    pub(super) fn checksum_packet_home(&self, copy: usize, index: u32) -> DiscSector {
        self.checksum_table(copy).start + index * self.unit
    }

    /// One copy of the defect table and of the checksum table.
    pub(super) fn copy(&self, copy: usize) -> Span<DiscSector> {
        Span::new(self.tables[copy], self.checksum_table(copy).end)
    }

    /// The areas whose packets can be replaced.
    pub(super) fn movable(&self) -> [Span<DiscSector>; 4] {
        [
            self.packets(),
            self.journal,
            self.checksum_table(0),
            self.checksum_table(1),
        ]
    }

    pub(super) fn homes(&self, span: Span<LogicalSector>) -> Span<DiscSector> {
        Span::at(self.data.start + span.start.offset(), span.len())
    }

    pub(super) fn logical(&self, home: DiscSector) -> LogicalSector {
        LogicalSector::at(home - self.data.start)
    }
}
