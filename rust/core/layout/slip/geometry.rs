// SPDX-License-Identifier: GPL-2.0

//! Where everything lies, and the limits on slipping.

use super::page::entries_in_page;
use crate::{
    base::{
        codec::{encode, Decoder},
        invariant::Bug,
        units::{DiscSector, LogicalSector, NonZeroSectors, Sectors, Span, MAX_DISC_SECTORS},
    },
    device::MAX_UNIT,
    error::{check, Error, Result},
    layout::common::Overwrite,
    ondisc::superblock::{check_flags, Superblock, LAYOUT_FIELDS_BYTES},
};

/// The highest limit on slips in a row.
pub(super) const MAX_ROW: u32 = 64;

const RELOCATE: u32 = 1;
const STRICT: u32 = 2;

/// How data slips. Sizes are in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    /// Sectors that are written, and slip, together.
    pub block: NonZeroSectors,
    /// The size of a band, with its realignment zone.
    pub band: u32,
    /// The size of a band's realignment zone.
    pub realignment: u32,
    /// The most slips in a band.
    pub slips: u32,
    /// The most slips in a row.
    pub row: u32,
    /// Whether too many slips in a row fail a write in a band, as they do in the spares. Otherwise the
    /// write goes to the spares.
    pub strict: bool,
    /// What becomes of a second write.
    pub overwrite: Overwrite,
}

/// The size of a band under rules that have been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BandSize {
    /// The sectors of the disc in a band, with its realignment zone.
    pub(super) whole: NonZeroSectors,
    /// The sectors of the volume in a band.
    pub(super) payload: NonZeroSectors,
}

impl Rules {
    /// Checks the rules, and returns the size of a band or else what is wrong with them.
    pub(super) fn band_size(&self) -> core::result::Result<BandSize, &'static str> {
        const ZONE_TOO_LARGE: &str = "the realignment zone takes at most half of a band";

        if self.band > MAX_DISC_SECTORS / self.block {
            return Err("a band takes at most 128 GiB");
        }
        if self.realignment > self.band / 2 {
            return Err(ZONE_TOO_LARGE);
        }
        let size_of = |blocks: u32| NonZeroSectors::new(self.block * blocks).ok_or(ZONE_TOO_LARGE);
        let size = BandSize {
            whole: size_of(self.band)?,
            payload: size_of(self.band - self.realignment)?,
        };

        if self.slips > self.realignment {
            Err("the slips in a band must fit into its realignment zone")
        } else if self.row > MAX_ROW {
            Err("at most 64 slips in a row can be allowed")
        } else {
            Ok(size)
        }
    }

    /// The sectors that the bands take for a volume of `sectors`. The last band may be short.
    pub(super) fn extent(&self, band_size: BandSize, sectors: Sectors) -> Sectors {
        let zones = sectors
            .div_ceil(band_size.payload)
            .saturating_mul(self.realignment);
        let blocks = sectors.div_ceil(self.block).saturating_add(zones);

        self.block.get().saturating_mul(blocks)
    }
}

/// Where the parts of a volume lie.
///
/// # Invariants
///
/// The bands, the spares and the map lie in that order without overlap, and `band_size` is what `rules`
/// give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// How data slips.
    pub rules: Rules,
    /// Sectors in the volume.
    pub sectors: Sectors,
    /// The bands.
    pub bands: Span<DiscSector>,
    /// The spares.
    pub spares: Span<DiscSector>,
    /// The map.
    pub map: Span<DiscSector>,
    pub(super) band_size: BandSize,
}

impl Geometry {
    pub(super) fn encode(&self) -> core::result::Result<[u8; LAYOUT_FIELDS_BYTES], Bug> {
        let (rules, mut places) = (&self.rules, [0; LAYOUT_FIELDS_BYTES]);
        let relocate = if rules.overwrite == Overwrite::Relocate {
            RELOCATE
        } else {
            0
        };
        let strict = if rules.strict { STRICT } else { 0 };
        encode(&mut places, |out| {
            out.u32(relocate | strict)
                .u32(rules.block.count())
                .u32(rules.band)
                .u32(rules.realignment)
                .u32(rules.slips)
                .u32(rules.row)
                .u32(self.spares.start.0)
                .u32(self.map.start.0);
        })?;
        Ok(places)
    }

    pub(super) fn decode(superblock: &Superblock) -> Result<Self> {
        let Superblock {
            head: at,
            start,
            end,
            sectors,
            ..
        } = *superblock;
        let mut places = Decoder(&superblock.layout_fields);
        let flags = places.u32();
        check_flags(flags, RELOCATE | STRICT, "slip flags")?;
        let stored_block = places.sectors();
        let block = NonZeroSectors::new(stored_block)
            .filter(|block| block.count().is_power_of_two() && *block <= superblock.unit)
            .ok_or(Error::Invalid {
                at,
                field: "block size",
                found: stored_block.0,
            })?;
        let rules = Rules {
            block,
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
        let (spares, map) = (places.disc(), places.disc());
        let band_size = rules.band_size().map_err(|_| Error::Invalid {
            at,
            field: "band size or limit",
            found: rules.band,
        })?;
        let bands = Span::new(
            start,
            start.saturating_add(rules.extent(band_size, sectors)),
        );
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
            band_size,
        })
    }

    /// Where a sector lies if nothing slips.
    pub fn home(&self, sector: LogicalSector) -> DiscSector {
        self.band_of(sector).start + sector % self.band_size.payload
    }

    /// The band of a sector of the volume.
    pub fn band_of(&self, sector: LogicalSector) -> Span<DiscSector> {
        self.band(sector.offset() / self.band_size.payload)
    }

    /// The band that has the disc sector `at`. The span is empty if `at` lies after the last band.
    pub(super) fn band_at(&self, at: DiscSector) -> Span<DiscSector> {
        self.band((at - self.bands.start) / self.band_size.whole)
    }

    fn band(&self, index: u32) -> Span<DiscSector> {
        let len = self.band_size.whole.get();
        let start = self.bands.start.saturating_add(len.saturating_mul(index));

        Span::new(start, start.saturating_add(len)).intersect(self.bands)
    }

    /// The number of bands.
    pub fn band_count(&self) -> u32 {
        self.sectors.div_ceil(self.band_size.payload)
    }

    /// The sectors of the volume that share a block with `sector`.
    pub(super) fn block_of(&self, sector: LogicalSector) -> Span<LogicalSector> {
        let block = self.rules.block;
        Span::at(sector.floor(block), block)
    }

    /// Where data can lie.
    pub(super) fn data(&self) -> Span<DiscSector> {
        Span::new(self.bands.start, self.spares.end)
    }

    /// Sectors in both copies of this many map entries.
    pub(super) fn map_sectors(&self, entries: u32) -> Sectors {
        2 * entries.div_ceil(entries_in_page(self.rules.block).get()) * self.rules.block
    }
}
