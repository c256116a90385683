// SPDX-License-Identifier: GPL-2.0

//! What every layout that can be written must pass. A new layout implements [`Conforming`], and is
//! added to [`for_each_layout`].

/// Makes a module for each layout, with a test for each of these generic functions.
macro_rules! for_each_layout {
    ($($test:ident),* $(,)?) => {
        for_each_layout!(@one log, Log, $($test),*);
        for_each_layout!(@one mdt, Mdt, $($test),*);
        for_each_layout!(@one slip, Slip, $($test),*);
    };
    (@one $name:ident, $layout:ident, $($test:ident),*) => {
        mod $name {$(
            #[test]
            fn $test() {
                super::$test::<optiblk_testing::$layout>();
            }
        )*}
    };
}

mod bugs;
pub(crate) mod cuts;
mod damage;
mod engine;
mod faults;
mod newer;
mod power;
pub(crate) mod reader;
mod turns;

use optiblk_core::{
    base::units::Sectors,
    device::{mmc::Data, sense::Sense, DriveError},
    error::Result,
    layout::common::{format::Plan, Options},
    ops::format::format,
};
use optiblk_testing::{sectors_in, Kind, Model, Op, Player, Rig, TestHost, Writable};
use std::ops::Range;

/// The size of the volumes here.
const SECTORS: u32 = 1000;

/// What the suite needs to know of a layout.
pub(crate) trait Conforming: Writable + Sized {
    /// Two kinds of disc that take the layout. Every layout also takes a disk.
    const DISCS: [Kind; 2];

    /// A medium with a volume of this many `sectors`, which takes overwrites.
    fn formatted(kind: Kind, sectors: u32, defects_per_million: u32, seed: u64) -> Rig;

    /// Whether the volume's end is in doubt, and the disc has the damage that explains the doubt. A
    /// tear next to a defect or to an earlier tear looks like rot, and only that may need the user's word.
    fn has_excusable_doubt(rig: &Rig, volume: &Player<Self>) -> bool;
}

/// The two discs and a disk.
fn kinds<L: Conforming>() -> [Kind; 3] {
    [L::DISCS[0], L::DISCS[1], Kind::Disk]
}

/// Formats a medium.
pub(crate) fn with(rig: Rig, plan: &Plan<'_>) -> Rig {
    format::<TestHost>(&mut rig.device(), plan).unwrap();
    rig
}

/// A write buffer of 2 MiB.
pub(crate) fn options() -> Options {
    Options {
        buffer_sectors: Sectors(1024),
        ..Options::default()
    }
}

fn attach<L: Writable>(rig: &Rig) -> Result<Player<L>> {
    Player::open(rig, &options())
}

/// A medium without defects, whose volume has been written all over and detached.
fn filled<L: Conforming>(kind: Kind) -> (Rig, Model) {
    let (rig, mut model) = (L::formatted(kind, SECTORS, 0, 0), Model::new(SECTORS));
    let mut volume = attach::<L>(&rig).unwrap();

    model
        .run(&mut volume, &[Op::Write(0, SECTORS), Op::Flush])
        .unwrap();
    volume.close().unwrap();
    (rig, model)
}

/// Detaches, and attaches again after checking that the drive saw no forbidden write.
pub(crate) fn reopen<L: Writable>(rig: &Rig, volume: Player<L>) -> Player<L> {
    volume.close().unwrap();
    rig.power_cycle();
    assert_eq!(rig.stats().violations, 0);
    attach(rig).unwrap()
}

/// Does [`reopen`], and checks the contents.
pub(crate) fn reattach<L: Writable>(rig: &Rig, volume: Player<L>, model: &Model) -> Player<L> {
    let mut volume = reopen(rig, volume);

    model.check(&mut volume);
    volume
}

/// Makes an optical drive fail the reads of these sectors, until the drive gets another quirk.
pub(crate) fn soil(rig: &Rig, dirt: Range<u32>) {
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

/// Undoes [`soil`].
pub(crate) fn clean(rig: &Rig) {
    rig.set_quirk(|_, _, result| result);
}
