// SPDX-License-Identifier: GPL-2.0

//! Where everything lies, and the limits on slipping.

use super::page::entries_in_page;
use crate::{
    base::{
        codec::{Decoder, Encoder},
        units::{DiscSector, Divide, LogicalSector, Span, MAX_DISC_SECTORS},
    },
    device::MAX_UNIT,
    error::{check, Result},
    layout::common::Overwrite,
    ondisc::superblock::{check_flags, Superblock, PLACES_BYTES},
};

/// The highest limit on slips in a row.
pub(super) const MAX_ROW: u32 = 64;

const RELOCATE: u32 = 1;
const STRICT: u32 = 2;

/// How data slips. Sizes are in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    /// Sectors that are written, and slip, together.
    pub block: u32,
    /// The size of a band, with its realignment zone.
    pub band: u32,
    /// The size of that zone.
    pub realignment: u32,
    /// The most slips in a band.
    pub slips: u32,
    /// The most slips in a row.
    pub row: u32,
    /// Whether more than that in a band fail the write, as they do in the spares.
    pub strict: bool,
    /// What becomes of a second write.
    pub overwrite: Overwrite,
}

impl Rules {
    /// What is wrong with them, if anything.
    pub(super) fn fault(&self) -> Option<&'static str> {
        if self.band > MAX_DISC_SECTORS.wholes(self.block) {
            Some("a band takes at most 128 GiB")
        } else if self.realignment > self.band / 2 || self.band == 0 {
            Some("the realignment zone takes at most half of a band")
        } else if self.slips > self.realignment {
            Some("the slips in a band must fit into its realignment zone")
        } else {
            (self.row > MAX_ROW).then_some("at most 64 slips in a row can be allowed")
        }
    }

    /// Sectors of the volume in a band.
    pub(super) fn payload(&self) -> u32 {
        (self.band - self.realignment) * self.block
    }

    /// Sectors in the bands of a volume of this size. The last one may be short.
    pub(super) fn extent(&self, sectors: u32) -> u32 {
        let zones = sectors
            .parts(self.payload())
            .saturating_mul(self.realignment);
        (sectors.parts(self.block).saturating_add(zones)).saturating_mul(self.block)
    }
}

/// Where the parts of a volume lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// How data slips.
    pub rules: Rules,
    /// Sectors in the volume.
    pub sectors: u32,
    /// The bands.
    pub bands: Span<DiscSector>,
    /// The spares.
    pub spares: Span<DiscSector>,
    /// The map.
    pub map: Span<DiscSector>,
}

impl Geometry {
    pub(super) fn encode(&self) -> [u8; PLACES_BYTES] {
        let (rules, mut places) = (&self.rules, [0; PLACES_BYTES]);
        let relocate = u32::from(rules.overwrite == Overwrite::Relocate) * RELOCATE;
        Encoder(&mut places)
            .u32(relocate | (u32::from(rules.strict) * STRICT))
            .u32(rules.block)
            .u32(rules.band)
            .u32(rules.realignment)
            .u32(rules.slips)
            .u32(rules.row)
            .u32(self.spares.start.0)
            .u32(self.map.start.0);
        places
    }

    pub(super) fn decode(superblock: &Superblock) -> Result<Self> {
        let Superblock {
            head: at,
            start,
            end,
            sectors,
            ..
        } = *superblock;
        let mut places = Decoder(&superblock.places);
        let flags = places.u32();
        check_flags(flags, RELOCATE | STRICT, "slip flags")?;
        let rules = Rules {
            block: places.u32(),
            band: places.u32(),
            realignment: places.u32(),
            slips: places.u32(),
            row: places.u32(),
            strict: flags & STRICT != 0,
            overwrite: if flags & RELOCATE == 0 {
                Overwrite::Refuse
            } else {
                Overwrite::Relocate
            },
        };
        let (spares, map, block) = (places.disc(), places.disc(), rules.block);
        check(
            block.is_power_of_two() && block <= superblock.unit,
            at,
            "block size",
            block,
        )?;
        check(
            rules.fault().is_none(),
            at,
            "band size or limit",
            rules.band,
        )?;
        let bands = Span::at(start, rules.extent(sectors));
        check(
            bands.end <= spares && spares.is_multiple(MAX_UNIT),
            at,
            "start of the spares",
            spares.0,
        )?;
        check(
            spares < map && map < end && map.is_multiple(MAX_UNIT),
            at,
            "start of the map",
            map.0,
        )?;
        Ok(Self {
            rules,
            sectors,
            bands,
            spares: Span::new(spares, map),
            map: Span::new(map, end),
        })
    }

    /// Where a sector lies if nothing slips.
    pub fn home(&self, sector: LogicalSector) -> DiscSector {
        self.band_of(sector).start + sector.0.rest(self.rules.payload())
    }

    /// The band of a sector of the volume.
    pub fn band_of(&self, sector: LogicalSector) -> Span<DiscSector> {
        self.band(sector.0.wholes(self.rules.payload()))
    }

    /// The band around a sector of the disc, which is empty if there is none.
    pub(super) fn band_at(&self, at: DiscSector) -> Span<DiscSector> {
        self.band((at - self.bands.start).wholes(self.rules.band * self.rules.block))
    }

    fn band(&self, index: u32) -> Span<DiscSector> {
        let len = self.rules.band * self.rules.block;
        Span::at(self.bands.start + index.saturating_mul(len), len).intersect(self.bands)
    }

    /// The number of bands.
    pub fn band_count(&self) -> u32 {
        self.sectors.parts(self.rules.payload())
    }

    /// The sectors of the volume that share a block with this one.
    pub(super) fn block_of(&self, sector: LogicalSector) -> Span<LogicalSector> {
        let block = self.rules.block;
        Span::at(LogicalSector(sector.0 - sector.0.rest(block)), block)
    }

    /// Where data can lie.
    pub(super) fn data(&self) -> Span<DiscSector> {
        Span::new(self.bands.start, self.spares.end)
    }

    /// Sectors in both copies of this many map entries.
    pub(super) fn map_sectors(&self, entries: u32) -> u32 {
        2 * entries.parts(entries_in_page(self.rules.block)) * self.rules.block
    }
}
