// SPDX-License-Identifier: GPL-2.0

//! The `mdt` layout, on simulated rewritable discs and on disks.

mod bytes;
mod cache;
mod contents;
mod defects;
mod formatting;
mod journal;
mod power;
mod tables;
mod wear;

use optiblk_core::{
    drive::{mmc::Data, sense::Sense, DriveError},
    error::Result,
    format::{format, Plan, Share},
    layout::Options,
    superblock::Method,
    units::sectors_in,
};
use optiblk_sim::Media;
use optiblk_testing::{Kind, MdtVolume, Model, Op, Rig, TestHost, MIB};
use std::{cell::RefCell, ops::Range, rc::Rc};

const CD: Kind = Kind::Rewritable(Media::CdRw);
const DVD: Kind = Kind::Rewritable(Media::DvdPlusRw);

/// The size of most volumes here.
const SECTORS: u32 = 1000;

fn plan(sectors: u32, spares: u32) -> Plan<'static> {
    Plan {
        method: Some(Method::Mdt),
        sectors: Some(sectors),
        spares: Some(Share::Sectors(spares)),
        certify: Some(false),
        ..Plan::default()
    }
}

fn with(rig: Rig, plan: &Plan<'_>) -> Rig {
    format::<TestHost>(&mut rig.device(), plan).unwrap();
    rig
}

/// A small medium without defects, with a volume of [`SECTORS`].
fn formatted(kind: Kind) -> Rig {
    with(Rig::blank(kind, 16 * MIB, 0, 0), &plan(SECTORS, 1024))
}

fn options() -> Options {
    Options {
        buffer_sectors: 1024,
        ..Options::default()
    }
}

fn attach(rig: &Rig) -> Result<MdtVolume> {
    MdtVolume::open(rig, &options())
}

/// Such a volume, written all over and still attached.
fn filled(kind: Kind) -> (Rig, MdtVolume, Model) {
    let rig = formatted(kind);
    let (mut volume, mut model) = (attach(&rig).unwrap(), Model::new(SECTORS));
    model
        .run(&mut volume, &[Op::Write(0, SECTORS), Op::Flush])
        .unwrap();
    (rig, volume, model)
}

/// Where a sector lies unless it is spared.
fn home(volume: &MdtVolume, sector: u32) -> u32 {
    volume.status().geometry.data.start.0 + sector
}

/// Detaches, attaches again, and checks the contents and that the drive saw no forbidden write.
fn reattach(rig: &Rig, volume: MdtVolume, model: &Model) -> MdtVolume {
    volume.close().unwrap();
    rig.power_cycle();
    let mut volume = attach(rig).unwrap();
    model.check(&mut volume);
    assert_eq!(rig.stats().violations, 0);
    volume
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

/// Makes reads of these sectors fail until [`clean`].
fn soil(rig: &Rig, dirt: Range<u32>) {
    rig.set_quirk(move |cdb, data, result| {
        if let (0x28, Data::In(data)) = (cdb[0], data) {
            let first = u32::from_be_bytes(*cdb[2..].first_chunk().unwrap());
            if first < dirt.end && dirt.start < first + sectors_in(data) {
                return Err(DriveError::Sense(Sense::new(3, 0x11, 0)));
            }
        }
        result
    });
}

fn clean(rig: &Rig) {
    rig.set_quirk(|_, _, result| result);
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
