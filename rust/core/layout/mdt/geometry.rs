// SPDX-License-Identifier: GPL-2.0

//! Where everything lies, and the info packets that say so.

use super::{
    disc::Disc,
    page::{pages_in_sheet, BODY_BYTES},
};
use crate::{
    base::{
        codec::{Decoder, Encoder},
        host::Host,
        units::{count, DiscSector, Divide, LogicalSector, Span, SECTOR_BYTES},
    },
    cache::Platform,
    device::Drive,
    error::{check, Error, Result},
    layout::common::Share,
    ondisc::{
        record::Kind,
        superblock::{check_flags, Superblock, PLACES_BYTES},
    },
};

/// Packets by which the room for a defect table exceeds the table, to rotate in and to slip into.
pub(super) const SLACK: u32 = 8;

/// The most single sectors that are replaced. A scratch across a whole BD takes under half.
pub(super) const MAX_REPLACED: u32 = 1 << 18;

/// Checksums in a page of the ledger.
pub(super) const SUMS_IN_PAGE: u32 = 247;

const SLOTS: core::ops::RangeInclusive<u32> = 32..=512;
const TABLE_PACKETS: core::ops::RangeInclusive<u32> = 8..=512;
const MIN_SPARE_PACKETS: u32 = 8;
const MIN_DATA: u32 = 512;

/// Where the parts of a volume lie. Each is whole packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub(super) unit: u32,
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

fn ledger_sheets(packets: u32, unit: u32) -> u32 {
    packets.parts(SUMS_IN_PAGE * pages_in_sheet(unit))
}

impl Geometry {
    /// Divides the room between the info packets. The volume gets `sectors`, or all that is left.
    pub(super) fn plan(
        superblock: &Superblock,
        sectors: Option<u32>,
        spares: Option<Share>,
    ) -> Result<Self> {
        let Superblock {
            unit, start, end, ..
        } = *superblock;
        let (first, last, all) = (start + unit, end.back(unit), end.0.wholes(unit));
        let spare_packets = match spares {
            None => (all / 100 * 6 + all % 100 * 6 / 100).max(MIN_SPARE_PACKETS),
            Some(Share::Sectors(sectors)) => sectors.parts(unit),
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
        let table_bytes = spare_sectors.min(MAX_REPLACED) * entry_bytes + ledger * 4;
        let table_packets = table_bytes.parts(count(BODY_BYTES) * pages_in_sheet(unit));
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
            let wanted = journal.end.0 + MIN_DATA + spare_sectors + copy + unit;
            return Err(Error::TooSmall {
                wanted,
                found: end.0,
            });
        }
        // An even size lets a file system with 4 KiB blocks use all of it.
        let sectors = sectors.unwrap_or(room) & !1;
        if !(1..=room).contains(&sectors) {
            return Err(Error::BadSize { limit: room });
        }
        Ok(Self {
            unit,
            tables: [first, secondary],
            table_packets,
            journal,
            data: Span::at(journal.end, sectors),
            spares: spare_area,
        })
    }

    pub(super) fn encode(&self) -> [u8; PLACES_BYTES] {
        let mut places = [0; PLACES_BYTES];
        Encoder(&mut places)
            .u32(0)
            .u32(self.tables[0].0)
            .u32(self.tables[1].0)
            .u32(self.table_packets)
            .u32(self.journal.start.0)
            .u32(self.journal.len())
            .u32(self.data.start.0)
            .u32(self.spares.start.0)
            .u32(self.spares.len());
        places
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
        let this = Self {
            unit,
            tables: [fields.disc(), fields.disc()],
            table_packets: fields.u32(),
            journal: Span::at(fields.disc(), fields.u32()),
            data: Span::at(fields.disc(), sectors),
            spares: Span::at(fields.disc(), fields.u32()),
        };
        check(
            TABLE_PACKETS.contains(&this.table_packets),
            at,
            "table size",
            this.table_packets,
        )?;
        check(
            SLOTS.contains(&this.slots()),
            at,
            "journal size",
            this.journal.len(),
        )?;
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
        self.journal.len().wholes(self.unit)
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
        ledger_sheets(self.data.len().parts(self.unit), self.unit)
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
        Span::at(self.data.start + span.start.0, span.len())
    }

    pub(super) fn logical(&self, home: DiscSector) -> LogicalSector {
        LogicalSector(home - self.data.start)
    }
}

/// The places of the main and the secondary info packet.
pub fn info_packets(superblock: &Superblock) -> [DiscSector; 2] {
    [superblock.start, superblock.end.back(superblock.unit)]
}

/// Fills the info packet that will lie `at`.
pub(super) fn encode_info<H: Host>(packet: &mut [u8], superblock: &Superblock, at: DiscSector) {
    for sector in packet.chunks_mut(SECTOR_BYTES) {
        sector.fill(0);
        Encoder(sector).bytes(&superblock.places);
        superblock.owner.seal::<H>(sector, Kind::Info, at);
    }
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
        let open = |sector| owner.open::<H>(sector, Kind::Info, at + 1).transpose();
        match packet.chunks(SECTOR_BYTES).find_map(open).transpose()? {
            Some(body) => {
                geometry = geometry.or(Some(Geometry::decode(body, &disc.superblock, at)?))
            }
            None => lost = lost.or(Some(Error::InfoLost(name))),
        }
    }
    let superblock = &disc.superblock;
    let fallback = || Geometry::decode(&superblock.places, superblock, superblock.head);
    Ok((geometry.map_or_else(fallback, Ok)?, lost))
}
