// SPDX-License-Identifier: GPL-2.0

//! The `mdt` layout, on simulated rewritable discs and on disks.

mod bytes;
mod cache;
mod contents;
mod defects;
mod deferred;
mod formatting;
mod journal;
mod power;
mod tables;
mod wear;

use crate::conformance::{clean, options, reattach, soil, with, Conforming};
use optiblk_core::{
    base::units::{NonZeroSectors, Sectors},
    device::mmc::Data,
    error::Result,
    layout::common::{format::Plan, Options, Share},
    ondisc::superblock::LayoutKind,
};
use optiblk_sim::Media;
use optiblk_testing::{sectors_in, Kind, Mdt, MdtVolume, Model, Op, Rig, MIB};
use std::{cell::RefCell, ops::Range, rc::Rc};

const CD: Kind = Kind::Rewritable(Media::CdRw);
const DVD: Kind = Kind::Rewritable(Media::DvdPlusRw);

/// The size of most volumes here.
const SECTORS: u32 = 1000;

fn plan(sectors: u32, spares: u32) -> Plan<'static> {
    Plan {
        layout: Some(LayoutKind::Mdt),
        sectors: Some(Sectors(sectors)),
        spares: Some(Share::Sectors(Sectors(spares))),
        certify: Some(false),
        ..Plan::default()
    }
}

impl Conforming for Mdt {
    const DISCS: [Kind; 2] = [DVD, CD];

    fn formatted(kind: Kind, sectors: u32, defects_per_million: u32, seed: u64) -> Rig {
        with(
            Rig::blank(kind, 16 * MIB, defects_per_million, seed),
            &plan(sectors, 2048),
        )
    }

    /// The workloads here damage no journal slot, so no doubt has an excuse.
    fn has_excusable_doubt(_: &Rig, _: &MdtVolume) -> bool {
        false
    }
}

/// A small medium without defects, with a volume of [`SECTORS`].
fn formatted(kind: Kind) -> Rig {
    with(Rig::blank(kind, 16 * MIB, 0, 0), &plan(SECTORS, 1024))
}

fn attach(rig: &Rig) -> Result<MdtVolume> {
    MdtVolume::open(rig, &options())
}

/// Attaches so that even a small flush writes its packets in their places, as a large flush does.
fn attach_undeferred(rig: &Rig) -> Result<MdtVolume> {
    let options = Options {
        defers_flushes: false,
        ..options()
    };

    MdtVolume::open(rig, &options)
}

/// A [`formatted`] volume, written all over and still attached.
fn filled(kind: Kind) -> (Rig, MdtVolume, Model) {
    filled_by(kind, attach)
}

fn filled_by(kind: Kind, attach: fn(&Rig) -> Result<MdtVolume>) -> (Rig, MdtVolume, Model) {
    let rig = formatted(kind);
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
    model
        .run(&mut volume, &[Op::Write(0, SECTORS), Op::Flush])
        .unwrap();
    (rig, volume, model)
}

/// A write unit, or any other length to cut a span by.
fn unit_of(sectors: u32) -> NonZeroSectors {
    NonZeroSectors::new(Sectors(sectors)).unwrap()
}

/// Where a sector lies unless it is spared.
fn home(volume: &MdtVolume, sector: u32) -> u32 {
    volume.status().geometry.data.start.0 + sector
}

/// The sectors of each write that an optical drive gets from now on.
fn record_writes(rig: &Rig) -> Rc<RefCell<Vec<Range<u32>>>> {
    let writes = Rc::<RefCell<Vec<_>>>::default();
    let list = writes.clone();
    rig.set_quirk(move |cdb, data, result| {
        if let (0x2a, Data::Out(data), Ok(_)) = (cdb[0], data, &result) {
            let at = u32::from_be_bytes(*cdb[2..].first_chunk().unwrap());
            list.borrow_mut().push(at..at + sectors_in(data));
        }
        result
    });
    writes
}

/// The slots that `ops` write, in order.
fn slots_of(rig: &Rig, volume: &mut MdtVolume, model: &mut Model, ops: &[Op]) -> Vec<u32> {
    let (writes, journal) = (record_writes(rig), volume.status().geometry.journal);
    model.run(volume, ops).unwrap();
    let starts = writes.take().into_iter().map(|write| write.start);
    starts
        .filter(|start| (journal.start.0..journal.end.0).contains(start))
        .collect()
}

/// The sectors that fail reads. Asserts that all others are current.
fn lost(model: &Model, volume: &mut MdtVolume) -> Vec<u32> {
    let sectors = model
        .survey(volume)
        .into_iter()
        .zip(model.current())
        .zip(0..);
    let lost = sectors.filter_map(|((found, wanted), sector)| {
        assert!(
            found.is_none() || found == wanted,
            "sector {sector} is {found:?}, not {wanted:?}"
        );
        found.is_none().then_some(sector)
    });
    lost.collect()
}
