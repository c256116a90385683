// SPDX-License-Identifier: GPL-2.0

//! "Is this still my disc?", for drives that do not report a swap.

mod cost;
mod table;

use optiblk_core::{
    base::units::Sectors,
    device::{mmc::Data, DriveError},
    error::Error,
    layout::common::{
        format::{Plan, SlipChoices},
        Overwrite,
    },
    ondisc::superblock::LayoutKind,
    ops::format::format,
};
use optiblk_sim::Media;
use optiblk_testing::{pattern, sectors_in, Kind, Player, Rig, TestHost, Writable, MIB};
use std::{cell::Cell, rc::Rc};

const CHANGED: Error = Error::Drive(DriveError::Changed);

/// Long enough to swap a disc.
fn pause() {
    TestHost::pause(3000);
}

fn medium_for(layout: LayoutKind) -> Kind {
    match layout {
        LayoutKind::Log => Kind::Dvd,
        LayoutKind::Mdt => Kind::Rewritable(Media::DvdPlusRw),
        LayoutKind::Slip => Kind::Once(Media::Worm),
    }
}

fn blank(layout: LayoutKind) -> Rig {
    Rig::blank(medium_for(layout), 64 * MIB, 0, 0)
}

fn formatted(rig: Rig, layout: LayoutKind, sectors: u32) -> Rig {
    let plan = Plan {
        layout: Some(layout),
        sectors: Some(Sectors(sectors)),
        certify: (layout == LayoutKind::Mdt).then_some(false),
        slip: SlipChoices {
            overwrite: (layout == LayoutKind::Slip).then_some(Overwrite::Relocate),
            ..SlipChoices::default()
        },
        ..Plan::default()
    };
    format::<TestHost>(&mut rig.device(), &plan).unwrap();
    rig
}

/// Writes and flushes one version of some sectors.
fn put(volume: &mut Player<impl Writable>, start: u32, len: u32, version: u32) {
    volume.write(start, &pattern(start, len, version)).unwrap();
    volume.flush().unwrap();
}

/// Follows the end of the last write that the drive has accepted.
fn watch_writes(rig: &Rig) -> Rc<Cell<u32>> {
    const WRITES: [u8; 2] = [0x2a, 0x2e];
    let end = Rc::new(Cell::new(0));
    let shared = end.clone();
    rig.set_quirk(move |cdb, data, result| {
        if let (true, Data::Out(data), Ok(_)) = (WRITES.contains(&cdb[0]), data, &result) {
            shared.set(u32::from_be_bytes(*cdb[2..].first_chunk().unwrap()) + sectors_in(data));
        }
        result
    });
    end
}
