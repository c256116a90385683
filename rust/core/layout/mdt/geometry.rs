// SPDX-License-Identifier: GPL-2.0

//! Where everything lies, and the info packets that say so.

use super::{
    disc::Disc,
    page::{sheets_for, BODY_BYTES},
};
use crate::{
    base::{
        codec::{encode, Decoder},
        host::Host,
        invariant::{Bug, OrBug},
        units::{count, DiscSector, LogicalSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    },
    cache::Platform,
    device::{Drive, PAIR},
    error::{check, Error, Result},
    layout::common::Share,
    ondisc::{
        record::Kind,
        superblock::{check_flags, Superblock, LAYOUT_FIELDS_BYTES},
    },
};
use core::num::NonZeroU32;

/// Packets by which the room for a defect table exceeds the table, to rotate in and to slip into.
pub(super) const SLACK: u32 = 8;

/// The most single sectors that are replaced. A scratch across a whole BD takes under half.
pub(super) const MAX_REPLACED: Sectors = Sectors(1 << 18);

/// Checksums in a page of the ledger.
pub(super) const SUMS_IN_PAGE: u32 = 247;

const SLOTS: core::ops::RangeInclusive<u32> = 32..=512;
const TABLE_PACKETS: core::ops::RangeInclusive<u32> = 8..=512;
const MIN_SPARE_PACKETS: u32 = 8;
const MIN_DATA: Sectors = Sectors(512);

/// Where the parts of a volume lie. Each is whole packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub(super) unit: NonZeroSectors,
    /// The number of packets in the journal.
    pub(super) slots: NonZeroU32,
    /// The main and the secondary copy of the tables: room for the defect table, then the ledger.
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

fn ledger_sheets(packets: u32, unit: NonZeroSectors) -> u32 {
    sheets_for(packets.div_ceil(SUMS_IN_PAGE), unit)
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
        let (spare_sectors, ledger) = (spare_packets.min(all) * unit, ledger_sheets(all, unit));
        // An entry has two bytes for its distance from the last, and the spare's address.
        let entry_bytes = 2 + end.0.max(1).ilog2() / 7 + 1;
        let table_bytes = spare_sectors.min(MAX_REPLACED).0 * entry_bytes + ledger * 4;
        let table_packets = sheets_for(count((table_bytes as usize).div_ceil(BODY_BYTES)), unit);
        let table_packets = table_packets.max(*TABLE_PACKETS.start());
        let copy = (table_packets + SLACK + ledger) * unit;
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

    pub(super) fn encode(&self) -> core::result::Result<[u8; LAYOUT_FIELDS_BYTES], Bug> {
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

    /// Packets in the journal.
    pub(super) fn slots(&self) -> u32 {
        self.slots.get()
    }

    /// The packets that the data area touches.
    pub(super) fn packets(&self) -> Span<DiscSector> {
        Span::new(self.data.start, self.data.end.ceil(self.unit))
    }

    /// The room for one copy of the defect table.
    pub fn defect_table(&self, copy: usize) -> Span<DiscSector> {
        Span::at(self.tables[copy], (self.table_packets + SLACK) * self.unit)
    }

    pub(super) fn ledger_sheets(&self) -> u32 {
        ledger_sheets(self.data.len().div_ceil(self.unit), self.unit)
    }

    /// The homes of one copy of the ledger.
    pub fn ledger(&self, copy: usize) -> Span<DiscSector> {
        Span::at(
            self.defect_table(copy).end,
            self.ledger_sheets() * self.unit,
        )
    }

    /// One copy of the defect table and of the ledger.
    pub(super) fn copy(&self, copy: usize) -> Span<DiscSector> {
        Span::new(self.tables[copy], self.ledger(copy).end)
    }

    /// The areas whose packets can be replaced.
    pub(super) fn movable(&self) -> [Span<DiscSector>; 4] {
        [self.packets(), self.journal, self.ledger(0), self.ledger(1)]
    }

    pub(super) fn homes(&self, span: Span<LogicalSector>) -> Span<DiscSector> {
        Span::at(self.data.start + span.start.offset(), span.len())
    }

    pub(super) fn logical(&self, home: DiscSector) -> LogicalSector {
        LogicalSector::at(home - self.data.start)
    }
}

/// The places of the main and the secondary info packet.
pub fn info_packets(superblock: &Superblock) -> [DiscSector; 2] {
    [superblock.start, superblock.end.back(superblock.unit)]
}

/// Fills the info packet that will lie `at`.
pub(super) fn encode_info<H: Host>(
    packet: &mut [u8],
    superblock: &Superblock,
    at: DiscSector,
) -> Result {
    for sector in packet.chunks_mut(SECTOR_BYTES) {
        sector.fill(0);
        encode(sector, |out| {
            out.bytes(&superblock.layout_fields);
        })?;
        superblock.owner.write_tag::<H>(sector, Kind::Info, at)?;
    }
    Ok(())
}

/// Reads both info packets. Returns the geometry, and why it must not be written if one is lost.
pub(super) fn read_info<H: Platform, D: Drive>(
    disc: &mut Disc<H, D>,
    packet: &mut [u8],
) -> Result<(Geometry, Option<Error>)> {
    let (mut geometry, mut lost) = (None, None);
    let names = ["the main info packet", "the secondary info packet"];
    for (at, name) in info_packets(&disc.superblock).into_iter().zip(names) {
        let owner = disc.superblock.owner;
        disc.read_sheet(at, packet)?;
        let open = |sector| owner.open::<H>(sector, Kind::Info, at.next()).transpose();
        match packet.chunks(SECTOR_BYTES).find_map(open).transpose()? {
            Some(body) => {
                geometry = geometry.or(Some(Geometry::decode(body, &disc.superblock, at)?))
            }
            None => lost = lost.or(Some(Error::InfoLost(name))),
        }
    }
    let superblock = &disc.superblock;
    let fallback = || Geometry::decode(&superblock.layout_fields, superblock, superblock.head);
    Ok((geometry.map_or_else(fallback, Ok)?, lost))
}
