// SPDX-License-Identifier: GPL-2.0

//! The `log` layout and the skip list, on simulated drives and disks.

mod attach;
pub(crate) mod bytes;
mod contents;
mod damage;
mod dead_zones;
mod defects;
mod drives;
mod ends;
mod failed_reads;
mod heads;
mod keep;
mod media;
mod memory;
mod mending;
mod power;
mod room;
mod seal;
mod skip;
mod streams;

use crate::conformance::{reattach, soil, Conforming};
use optiblk::archive::Archive;
use optiblk_core::error::Error;
use optiblk_sim::Media;
use optiblk_testing::{Kind, Log, Model, Op, Rig, Volume, MIB};

const CD_R: Kind = Kind::Sequential(Media::CdR);
const DVD_R: Kind = Kind::Sequential(Media::DvdR);

/// The sequential media. A small BD-R DL or XL is a BD-R.
const DISCS: [Kind; 5] = [
    CD_R,
    DVD_R,
    Kind::Dvd,
    Kind::Sequential(Media::DvdPlusRDl),
    Kind::BluRay,
];

impl Conforming for Log {
    const DISCS: [Kind; 2] = [Kind::Dvd, CD_R];

    fn formatted(kind: Kind, sectors: u32, defects_per_million: u32, seed: u64) -> Rig {
        Rig::blank(kind, 64 * MIB, defects_per_million, seed).format(Some(sectors))
    }

    fn has_excusable_doubt(rig: &Rig, volume: &Volume) -> bool {
        let condition = volume.status().condition;
        let (damage, unit) = (
            condition.recovery.unreadable,
            condition.superblock.unit.count(),
        );
        let unreadable = || rig.unreadable_units(damage.start.0..damage.end.0, unit);

        condition.read_only == Some(Error::DamagedEnd)
            && unreadable().windows(2).any(|pair| match pair[1] - pair[0] {
                gap if gap == unit => true,
                // Some drives read the link between the two units as zeros.
                gap if gap == 2 * unit => {
                    rig.peek(pair[0] + unit, unit).iter().all(|&byte| byte == 0)
                }
                _ => false,
            })
    }
}

/// Writes to sector 0 and its neighbours until the log has grown to `end`, in large commits.
fn fill_to(volume: &mut Volume, model: &mut Model, end: u32) {
    while volume.status().end.0 < end {
        let len = (end - volume.status().end.0).min(500);
        model.run(volume, &[Op::Write(0, len), Op::Flush]).unwrap();
    }
}

/// Opens what is left of a disc, as `check` and `export` do.
fn salvage(rig: &Rig) -> Archive {
    Archive::salvage(Box::new(rig.device()), None).unwrap()
}

/// Flushes this many versions of sector 0.
fn flushes(volume: &mut Volume, model: &mut Model, count: usize) {
    model
        .run(volume, &[Op::Write(0, 1), Op::Flush].repeat(count))
        .unwrap();
}
