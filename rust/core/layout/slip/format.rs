// SPDX-License-Identifier: GPL-2.0

//! Formatting: the bands' sizes, the map's first page, and the head.

use super::{burn::BurnOutcome, disc::BlockState, Geometry, Opening, Overwrite, Rules, Slip};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, NonZeroSectors, Sectors, Span, MAX_DISC_SECTORS},
    },
    cache::Platform,
    device::{Access, Drive, Medium, MAX_UNIT, PAIR},
    error::{Error, Result},
    layout::common::{
        format::{self, has_superblocks, reads_back, Event, Plan, SlipChoices},
        guard::ChecksumsInMemory,
        io::Io,
        state::Capacity,
        Options, Share, MAX_REQUEST,
    },
    ondisc::{
        notice,
        superblock::{LayoutKind, Superblock, COPIES, HEAD_SECTORS},
    },
};
use core::cell::RefCell;

/// The band of patent EP 0 428 208, its realignment zone, and its limits on slips.
const BAND: u32 = 16_448;
const REALIGNMENT: u32 = 64;
const SLIPS: u32 = 49;
const ROW: u32 = 7;

/// On a small medium, bands shrink so that there are this many of them.
const MIN_BANDS: u32 = 8;

/// The smallest default realignment zone, in blocks.
const MIN_REALIGNMENT: u32 = 8;

/// With at least this many bands, the room for a short last band goes to the spares.
const MANY_BANDS: u32 = 64;

/// The least room for bands, in sectors.
const MIN_DATA: Sectors = Sectors(1024);

impl SlipChoices {
    /// The rules for bands that have this much `room`. They have yet to be checked.
    fn rules(&self, room: Sectors, block: NonZeroSectors) -> Rules {
        let scaled = (room / block / MIN_BANDS).clamp(8 * MIN_REALIGNMENT, BAND);
        let band = self.band.unwrap_or(scaled);
        let zone = (band / (BAND / REALIGNMENT))
            .max(MIN_REALIGNMENT)
            .min(band / 2);
        let realignment = self
            .realignment
            .unwrap_or(zone.max(self.slips.unwrap_or(0)));
        let slips = (realignment.saturating_mul(SLIPS) / REALIGNMENT)
            .max(ROW)
            .min(realignment);
        Rules {
            block,
            band,
            realignment,
            slips: self.slips.unwrap_or(slips),
            row: self.row.unwrap_or(ROW),
            strict: self.strict.unwrap_or(false),
            overwrite: self.overwrite.unwrap_or(Overwrite::Refuse),
        }
    }
}

/// The size of an area: what the user has `chosen`, or else its usual `share`.
fn area(
    chosen: Option<Share>,
    share: u32,
    whole: Sectors,
    least: Sectors,
    why: &'static str,
) -> Result<Sectors> {
    let sectors = chosen.map_or(Share::Permille(share).of(whole).max(least), |chosen| {
        chosen.of(whole)
    });
    let sectors = sectors.min(MAX_DISC_SECTORS).ceil(MAX_UNIT);
    if sectors < least {
        return Err(Error::BadPlan(why));
    }
    Ok(sectors)
}

pub(crate) fn lay_out<H: Host>(medium: &Medium, plan: &Plan<'_>) -> Result<Superblock> {
    let (block, notice) = (medium.block, plan.extras.sectors()?.ceil(MAX_UNIT));
    let (start, end) = (
        DiscSector::at(HEAD_SECTORS + notice),
        medium
            .capacity
            .min(DiscSector::at(MAX_DISC_SECTORS))
            .floor(MAX_UNIT),
    );
    let (spare_share, map_share) = match plan.slip.overwrite {
        Some(Overwrite::Relocate) => (250, 50),
        _ => (60, 20),
    };
    let spares = area(
        plan.spares,
        spare_share,
        end.offset(),
        4 * MAX_REQUEST,
        "the spares must be at least 2M",
    )?;
    let map = area(
        plan.slip.map,
        map_share,
        end.offset(),
        (64 * block).max(Sectors(512)),
        "the map must be at least 1M, and 4M on a BD",
    )?;
    let (wanted, found) = (start.offset() + spares + map + MIN_DATA, end.offset());
    if wanted > found {
        return Err(Error::TooSmall { wanted, found });
    }
    let room = end - start - spares - map;
    let rules = plan.slip.rules(room, block);
    let band_size = rules.band_size().map_err(Error::BadPlan)?;
    let (bands, short) = (room / band_size.whole, room % band_size.whole);
    let whole = bands * band_size.payload;
    let limit = (whole + short.saturating_sub(rules.realignment * block)).floor(PAIR);
    // An even size lets a file system with 4 KiB blocks use all of it.
    let sectors = plan
        .sectors
        .unwrap_or(if bands >= MANY_BANDS { whole } else { limit })
        .floor(PAIR);
    if sectors.is_zero() || sectors > limit {
        return Err(Error::BadSize { limit });
    }
    // What the bands leave goes to the spares, unless their size is set.
    let bands = Span::at(start, rules.extent(band_size, sectors));
    let map = Span::new(end.back(map), end);
    let first_spare = plan
        .spares
        .map_or(bands.end.ceil(MAX_UNIT), |_| map.start.back(spares));
    let geometry = Geometry {
        rules,
        sectors,
        bands,
        spares: Span::new(first_spare, map.start),
        map,
        band_size,
    };
    Ok(Superblock {
        notice,
        start,
        end,
        sectors,
        layout_fields: geometry.encode()?,
        ..plan.superblock::<H>(LayoutKind::Slip, medium)
    })
}

/// Formats the medium. The superblocks are written last, so that a format that was interrupted before
/// them can be repeated.
pub(crate) fn format<H: Platform>(
    drive: &mut impl Drive,
    medium: &Medium,
    plan: &Plan<'_>,
) -> Result<Superblock> {
    let superblock = lay_out::<H>(medium, plan)?;
    let options = Options::with_smallest_buffer();
    let io = Io::new(drive, ChecksumsInMemory, None, &options)?;
    let (mut volume, state) =
        Opening::<H, _>::new(io, medium, &superblock, &options)?.finish(&options)?;
    let state = RefCell::new(state);
    if medium.access == Access::Random {
        volume
            .disc
            .io
            .write(DiscSector(0), &H::zeros(HEAD_SECTORS.bytes())?)?;
        format::clear_tail::<H>(volume.disc.io.drive(), medium)?;
    } else {
        volume.check_head()?;
    }
    plan.flaws
        .iter()
        .try_for_each(|&flaw| volume.avoid(&state, flaw).map(drop))?;
    if !state.borrow().tables.has_room(MAX_REQUEST, 1) {
        return Err(Error::BadPlan(
            "the known flaws take all of the spares or of the map",
        ));
    }
    volume.record_flaws(&state)?;
    volume.write_head(plan)?;
    Ok(superblock)
}

impl<H: Platform, D: Drive> Slip<H, D> {
    /// Fails if the disc has been written where the superblocks go.
    fn check_head(&mut self) -> Result {
        for at in COPIES.map(DiscSector::at) {
            if self.disc.probe(at)? == BlockState::Written {
                return Err(Error::BadPlan("the start of this disc is written and cannot be erased, so it cannot be formatted"));
            }
        }
        Ok(())
    }

    /// Writes the notice's files and then the head. Their places are fixed, so the data for a block
    /// that is bad or used is dropped, and nothing slips.
    fn write_head(&mut self, plan: &Plan<'_>) -> Result {
        let (disc, head) = (&mut self.disc, DiscSector(0));
        let burner = self.writer.as_mut().ok_or(Error::NotWritable)?.burner();
        let image = format::head::<H>(&disc.superblock, plan.extras)?;
        for mut rest in [
            Span::new(head + HEAD_SECTORS, head + Sectors::in_buffer(&image)),
            Span::at(head, HEAD_SECTORS),
        ] {
            while !rest.is_empty() {
                let data = &image[rest.start.offset().byte_range(rest.len().min(MAX_REQUEST))];
                let BurnOutcome { written, obstacle } =
                    burner.burn(disc, rest.start, data, true)?;
                rest.start =
                    rest.start + written + obstacle.map_or(Sectors::ZERO, |_| disc.block().get());
            }
        }
        let (drive, written) = (disc.io.drive(), (head, &*image));
        if !has_superblocks::<H>(drive, written)? {
            return Err(burner.failure(head + HEAD_SECTORS));
        }
        let text = (notice::DESCRIPTOR, notice::END - notice::DESCRIPTOR);
        if !(reads_back::<H>(drive, written, text)?
            && format::has_notice_files::<H>(drive, written, plan.extras, disc.superblock.notice)?)
        {
            plan.tell(Event::NoticeDamaged);
        }
        Ok(())
    }
}
