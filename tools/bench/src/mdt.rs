// SPDX-License-Identifier: GPL-2.0

//! What the `mdt` layout costs in writes, and in time to format and attach.

use crate::{row, seconds};
use optiblk_core::layout::common::Options;
use optiblk_sim::Media;
use optiblk_testing::{bytes, Kind, MdtVolume, Rig, MIB};

fn open(rig: &Rig) -> MdtVolume {
    MdtVolume::open(rig, &Options::default()).unwrap()
}

fn fill(volume: &mut MdtVolume, mebibytes: u32, byte: u8) {
    let data = vec![byte; bytes(MIB)];
    (0..mebibytes).for_each(|index| volume.write(index * MIB, &data).unwrap());
    volume.flush().unwrap();
}

/// The sectors that the drive writes for `work` on a DVD+RW whose first 256 MiB hold data.
fn cost(work: impl FnOnce(&mut MdtVolume)) -> f64 {
    let rig = Rig::full_size(Kind::Rewritable(Media::DvdPlusRw), 0).format(None);
    let mut volume = open(&rig);
    fill(&mut volume, 256, 1);
    let before = rig.stats().sectors_written;
    work(&mut volume);
    (rig.stats().sectors_written - before) as f64
}

pub(crate) fn writes() {
    row(
        "Writes beyond the data, 256 MiB overwritten in order, DVD+RW",
        "%",
        2.0,
        || (cost(|volume| fill(volume, 256, 2)) / f64::from(256 * MIB) - 1.0) * 100.0,
    );
    row(
        "Writes for a random 4 KiB overwrite and flush, mean of 2,000, DVD+RW",
        "packets",
        6.0,
        || {
            let mut random = fastrand::Rng::with_seed(1);
            let write = |volume: &mut MdtVolume| {
                for _ in 0..2000 {
                    volume
                        .write(2 * random.u32(..128 * MIB), &[2; bytes(2)])
                        .unwrap();
                    volume.flush().unwrap();
                }
            };
            cost(write) / 2000.0 / 16.0
        },
    );
}

pub(crate) fn times() {
    row("Format a new DVD+RW", "s", 60.0, || {
        let rig = Rig::full_size(Kind::Rewritable(Media::DvdPlusRw), 0);
        seconds(&rig, || rig.clone().format(None))
    });
    for (name, media) in [
        ("CD-RW", Media::CdRw),
        ("DVD+RW", Media::DvdPlusRw),
        ("BD-RE", Media::BdRe),
    ] {
        row(&format!("Attach a full {name}"), "s", 10.0, || {
            let rig = Rig::full_size(Kind::Rewritable(media), 0).format(None);
            let mut volume = open(&rig);
            let mebibytes = volume.status().geometry.data.len() / MIB;
            fill(&mut volume, mebibytes.0, 1);
            volume.close().unwrap();
            rig.power_cycle();
            seconds(&rig, || open(&rig))
        });
    }
}
