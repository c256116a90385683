// SPDX-License-Identifier: GPL-2.0

//! The `slip` layout, on simulated WORM discs and on disks.

mod bytes;
mod cache;
mod claims;
mod contents;
mod drives;
mod formatting;
mod map;
mod power;
mod refusal;
mod room;
mod scan;

use crate::conformance::{clean, options, reattach, reopen, soil, with, Conforming};
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, NonZeroSectors, Sectors, Span},
    device::{mmc::Data, sense::Sense, DriveError},
    error::{Error, Result},
    layout::common::{
        format::{Plan, SlipChoices},
        Options, Overwrite, Share,
    },
    ondisc::superblock::LayoutKind,
    ops::format::format,
};
use optiblk_sim::Media;
use optiblk_testing::{pattern, Kind, Model, Rig, Slip, SlipVolume, TestHost, MIB};
use std::{cell::RefCell, ops::Range, rc::Rc};

const WORM: Kind = Kind::Once(Media::Worm);
const RRM: Kind = Kind::Once(Media::BdRRrm);

/// The size of most volumes here.
const SECTORS: u32 = 4000;

/// Seeds of a drive with a blank check, and of one without.
const CHECKING: u64 = 0;
const BLIND: u64 = 2;

/// Bands of 1,000 blocks and 16 more, with at most 10 slips.
fn plan(overwrite: Overwrite) -> Plan<'static> {
    Plan {
        layout: Some(LayoutKind::Slip),
        sectors: Some(Sectors(SECTORS)),
        slip: SlipChoices {
            overwrite: Some(overwrite),
            band: Some(1016),
            realignment: Some(16),
            slips: Some(10),
            map: Some(Share::Sectors(Sectors(16 * MIB))),
            ..SlipChoices::default()
        },
        ..Plan::default()
    }
}

impl Conforming for Slip {
    const DISCS: [Kind; 2] = [WORM, RRM];

    fn formatted(kind: Kind, sectors: u32, defects_per_million: u32, seed: u64) -> Rig {
        let plan = Plan {
            sectors: Some(Sectors(sectors)),
            ..plan(Overwrite::Relocate)
        };

        with(Rig::blank(kind, 64 * MIB, defects_per_million, seed), &plan)
    }

    fn has_excusable_doubt(rig: &Rig, volume: &SlipVolume) -> bool {
        let status = volume.status();
        let (end, block) = (
            status.geometry.map.end.0 - status.map_left.0,
            status.geometry.rules.block.count(),
        );

        status.condition.read_only == Some(Error::DamagedMap)
            && rig.unreadable_units(end..end + 64 * block, block).len() >= 2
    }
}

fn formatted(kind: Kind, seed: u64, overwrite: Overwrite) -> Rig {
    with(Rig::blank(kind, 64 * MIB, 0, seed), &plan(overwrite))
}

fn attach(rig: &Rig) -> Result<SlipVolume> {
    SlipVolume::open(rig, &options())
}

fn attach_accepting_loss(rig: &Rig) -> Result<SlipVolume> {
    let options = Options {
        accept_loss: true,
        ..options()
    };
    SlipVolume::open(rig, &options)
}

/// An attached WORM disc that refuses second writes.
fn worm(seed: u64) -> (Rig, SlipVolume) {
    let rig = formatted(WORM, seed, Overwrite::Refuse);
    let volume = attach(&rig).unwrap();
    (rig, volume)
}

fn home(volume: &SlipVolume, sector: u32) -> u32 {
    volume.status().geometry.home(LogicalSector(sector)).0
}

fn first_spare(volume: &SlipVolume) -> u32 {
    volume.status().geometry.spares.start.0
}

/// Writes and flushes the first version of some sectors.
fn put(volume: &mut SlipVolume, start: u32, len: u32) -> Result {
    volume.write(start, &pattern(start, len, 1))?;
    volume.flush()
}

/// Where these sectors lie after another attach, once they have read back as their first version.
fn places(rig: &Rig, volume: SlipVolume, sectors: Range<u32>) -> Vec<u32> {
    let (mut volume, len) = (reopen(rig, volume), sectors.end - sectors.start);
    assert!(volume.read(sectors.start, len).unwrap() == pattern(sectors.start, len, 1));
    sectors.map(|sector| volume.locate(sector)).collect()
}

/// The blocks of the map that hold pages.
fn pages(rig: &Rig, volume: &SlipVolume) -> Vec<u32> {
    let status = volume.status();
    let (map, block) = (status.geometry.map, status.geometry.rules.block.count());
    let used = Span::new(map.start, DiscSector(map.end.0 - status.map_left.0));
    let starts = used
        .split(status.geometry.rules.block)
        .map(|page| page.start.0);
    starts
        .filter(|at| rig.peek(at + block - 1, 1)[2008..].starts_with(b"OPTIBLKP"))
        .collect()
}

const READ: u8 = 0x28;
const WRITE_AND_VERIFY: u8 = 0x2e;
const VERIFY: u8 = 0x2f;

/// The sectors of a ten-byte command.
fn addressed(cdb: &[u8]) -> Range<u32> {
    let start = u32::from_be_bytes(*cdb[2..].first_chunk().unwrap());
    start..start + u32::from(u16::from_be_bytes([cdb[7], cdb[8]]))
}

type Trace = Rc<RefCell<Vec<(u8, Range<u32>)>>>;

/// The reads, writes and blank checks that the drive gets from now on.
fn trace(rig: &Rig) -> Trace {
    let trace = Trace::default();
    let list = trace.clone();
    rig.set_quirk(move |cdb, _, result| {
        if [READ, WRITE_AND_VERIFY, VERIFY].contains(&cdb[0]) {
            list.borrow_mut().push((cdb[0], addressed(cdb)));
        }
        result
    });
    trace
}

/// A failure that names a sector.
fn failure_at(key: u8, asc: u8, sector: u32) -> DriveError {
    let mut sense = [0; 18];
    (sense[0], sense[2], sense[12]) = (0xf0, key, asc);
    sense[3..7].copy_from_slice(&sector.to_be_bytes());
    DriveError::Sense(Sense::parse(&sense).unwrap())
}
