// SPDX-License-Identifier: GPL-2.0

//! How long a read waits during a long copy, and what such reads cost the copy.

use crate::{row, row_at_least};
use optiblk_core::{base::units::Sectors, layout::common::Options};
use optiblk_sim::Media;
use optiblk_testing::{
    BusyCopy, Kind, Log, Mdt, Player, Rig, TestHost, Writable, MIB, NO_IDLE_FLUSH,
};
use std::cell::LazyCell;

/// The microseconds between two reads.
const INTERVAL: u64 = 5_000_000;

/// A disc of full size, and how it is used.
#[derive(Clone, Copy)]
struct Setting {
    name: &'static str,
    kind: Kind,
    speed: Option<u32>,
    buffer_mib: Option<u32>,
    /// The data that is on the disc before the copy, and is read during it.
    old_mib: u32,
    copy_mib: u32,
    /// The target for the 99th percentile, in seconds.
    target: f64,
}

/// The microseconds that the copy takes, and those of each read.
fn copy<L: Writable>(rig: &Rig, setting: Setting, interval: Option<u64>) -> (u64, Vec<u64>) {
    let (rig, usual) = (rig.copy(), Options::default());
    let options = Options {
        buffer_sectors: setting
            .buffer_mib
            .map_or(usual.buffer_sectors, |mib| Sectors(mib * MIB)),
        ..usual
    };
    let drive = rig.device().with_speed(setting.speed);
    let mut volume = Player::<L>::start(drive, &options, None, NO_IDLE_FLUSH).unwrap();
    let old = setting.old_mib * MIB;
    let copy = BusyCopy {
        sectors: old..old + setting.copy_mib * MIB,
        data: BusyCopy::filler,
        readable: old,
        interval,
    };
    let start = TestHost::microseconds();
    let latencies = copy.run(&mut volume).unwrap();

    (TestHost::microseconds() - start, latencies)
}

fn rows<L: Writable>(setting: Setting) {
    let name = format!(
        "A cold 4 KiB read every 5 s during a copy, {}",
        setting.name
    );
    let rig = LazyCell::new(|| {
        let rig = Rig::full_size(setting.kind, 0).format(None);
        let mut volume = Player::<L>::open(&rig, &Options::default()).unwrap();

        for start in (0..setting.old_mib).map(|mib| mib * MIB) {
            volume.write(start, &BusyCopy::filler(0..MIB)).unwrap();
        }
        volume.close().unwrap();
        rig
    });
    let shared = LazyCell::new(|| copy::<L>(&rig, setting, Some(INTERVAL)));

    row(
        &format!("{name}: 99th percentile"),
        "s",
        setting.target,
        || {
            let mut latencies = shared.1.clone();

            latencies.sort_unstable();
            latencies[(latencies.len() * 99).div_ceil(100) - 1] as f64 / 1e6
        },
    );
    row_at_least(
        &format!("{name}: the copy's rate against no reads"),
        "times",
        0.7,
        || copy::<L>(&rig, setting, None).0 as f64 / shared.0 as f64,
    );
}

pub(crate) fn all() {
    let usual = |name, kind| Setting {
        name,
        kind,
        speed: None,
        buffer_mib: None,
        old_mib: 1024,
        copy_mib: 2560,
        target: 2.0,
    };

    rows::<Log>(usual("DVD+R", Kind::Dvd));
    rows::<Log>(usual("BD-R", Kind::BluRay));
    rows::<Mdt>(usual("DVD+RW", Kind::Rewritable(Media::DvdPlusRw)));
    rows::<Log>(Setting {
        speed: Some(4),
        buffer_mib: Some(64),
        old_mib: 256,
        copy_mib: 384,
        target: 4.0,
        ..usual("CD-R at 4x with a 64M buffer", Kind::Sequential(Media::CdR))
    });
}
