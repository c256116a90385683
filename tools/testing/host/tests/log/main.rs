// SPDX-License-Identifier: GPL-2.0

//! The `log` layout and the skip list, on simulated drives and disks.

mod attach;
mod bytes;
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

use optiblk::archive::Archive;
use optiblk_core::drive::{sense::Sense, DriveError};
use optiblk_sim::Media;
use optiblk_testing::{Kind, Model, Op, Rig, Volume};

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

/// Writes to sector 0 and its neighbours until the log has grown to `end`, in large commits.
fn fill_to(volume: &mut Volume, model: &mut Model, end: u32) {
    while volume.status().end.0 < end {
        let len = (end - volume.status().end.0).min(500);
        model.run(volume, &[Op::Write(0, len), Op::Flush]).unwrap();
    }
}

/// Detaches, attaches again, and checks the contents and that the drive saw no forbidden write.
fn reattach(rig: &Rig, volume: Volume, model: &Model) -> Volume {
    volume.close().unwrap();
    rig.power_cycle();
    let mut volume = rig.attach().unwrap();
    model.check(&mut volume);
    assert_eq!(rig.stats().violations, 0);
    volume
}

/// Makes reads of these sectors fail, and no others.
fn soil(rig: &Rig, dirt: std::ops::Range<u32>) {
    rig.set_quirk(move |cdb, _, result| {
        let read = (cdb[0] == 0x28).then(|| u32::from_be_bytes(*cdb[2..].first_chunk().unwrap()));
        match read.filter(|&at| at < dirt.end && at + u32::from(cdb[8]) > dirt.start) {
            Some(_) => Err(DriveError::Sense(Sense::new(3, 0x11, 0))),
            None => result,
        }
    });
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
