// SPDX-License-Identifier: GPL-2.0

//! What it costs to reach a point, and to read a whole disc without the driver.

use crate::{is_wanted, row, seconds};
use optiblk::archive::{Archive, Findings};
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, PointNumber, Span},
    device::Drive,
    layout::common::{survey::Use, Options},
    ops::revert::revert,
};
use optiblk_sim::Media;
use optiblk_testing::{
    bytes, Kind, MdtVolume, Player, Rig, SlipVolume, TestHost, Volume, Writable,
};

const POINTS: u32 = 10_000;

fn open(rig: &Rig) -> Archive {
    Archive::salvage(Box::new(rig.device()), None).unwrap()
}

/// A DVD+R with 0.3% defects, filled by random writes of 4 KiB, in 10,000 marks.
fn full_dvd() -> Rig {
    let rig = Rig::full_size(Kind::Dvd, 3_000).format(None);
    let (mut volume, mut random) = (
        Volume::open(&rig, &Options::default()).unwrap(),
        fastrand::Rng::with_seed(1),
    );
    let slots = volume.status().condition.superblock.sectors.0 / 2;
    for left in (1..=POINTS / 2).rev() {
        // Each round makes two points: its flush, and the mark.
        let writes = (volume.status().room.0 - 2048) / left * 92 / 100 / 2;
        (0..writes).for_each(|_| {
            volume
                .write(random.u32(..slots) * 2, &[1; bytes(2)])
                .unwrap()
        });
        volume.mark(&format!("mark {left}")).unwrap();
    }
    assert!(volume.status().point.number.0 == POINTS && volume.status().room.0 < 4096);
    volume.close().unwrap();
    rig
}

/// The slowest attach of every 97th point and the last. With `by_name`, the tool first reads the points.
fn slowest(rig: &Rig, by_name: bool) -> f64 {
    let attach = |number| {
        rig.power_cycle();
        seconds(rig, || {
            by_name.then(|| open(rig).points().unwrap());
            let options = Options {
                at: Some(number),
                ..Options::default()
            };
            Volume::open(rig, &options).unwrap()
        })
    };
    (1..POINTS)
        .step_by(97)
        .chain([POINTS])
        .map(PointNumber)
        .map(attach)
        .fold(0.0, f64::max)
}

/// One pass over what is recorded, which leaves out the defects.
fn sequential(rig: &Rig) -> f64 {
    let (plan, mut drive, mut buffer) =
        (open(rig).plan().unwrap(), rig.device(), vec![0; bytes(512)]);
    drive.medium().unwrap();
    let areas = plan
        .within(Span::new(DiscSector(0), plan.end()))
        .filter(|(_, purpose)| *purpose <= Use::Spared);
    seconds(rig, || {
        for piece in areas.flat_map(|(area, _)| area.split(NonZeroSectors::of::<512>())) {
            let _ = drive.read(piece.start, &mut buffer[..bytes(piece.len().0)], false);
        }
    })
}

fn sweeps(name: &str, rig: &Rig) {
    let once = sequential(rig);
    let ratio = |verb: &str, sweep: fn(&mut Archive) -> Findings| {
        row(
            &format!("History: {verb} {name}, against one sequential read"),
            "times",
            1.15,
            || {
                rig.power_cycle();
                seconds(rig, || assert_eq!(sweep(&mut open(rig)).damaged, [])) / once
            },
        );
    };
    ratio("check", |archive| archive.check(&mut |_, _| ()).unwrap());
    ratio("export", |archive| {
        archive.export(|_, _| Ok(()), &mut |_, _| ()).unwrap()
    });
}

/// Writes all of a volume in order.
fn fill<L: Writable>(rig: &Rig, mut volume: Player<L>) {
    let sectors = open(rig).sectors().0;
    (0..sectors / 256).for_each(|index| volume.write(index * 256, &[1; bytes(256)]).unwrap());
    volume.close().unwrap();
}

pub(crate) fn all() {
    if !is_wanted("History:") {
        return;
    }
    let rig = full_dvd();
    let name = "History: attach any of the 10,000 points of a full DVD+R";
    row(&format!("{name}, by number"), "s", 15.0, || {
        slowest(&rig, false)
    });
    row(&format!("{name}, by name or time"), "s", 15.0, || {
        slowest(&rig, true)
    });
    sweeps("that DVD+R", &rig);
    revert::<TestHost>(&mut rig.device(), PointNumber(POINTS * 9 / 10), false).unwrap();
    row(
        "History: attach its present after a revert",
        "s",
        10.0,
        || {
            rig.power_cycle();
            seconds(&rig, || rig.attach().unwrap())
        },
    );

    let rig = Rig::full_size(Kind::Rewritable(Media::DvdPlusRw), 3_000).format(None);
    fill(&rig, MdtVolume::open(&rig, &Options::default()).unwrap());
    sweeps("a full DVD+RW", &rig);
    let rig = Rig::full_size(Kind::Once(Media::Worm), 3_000).format(None);
    fill(&rig, SlipVolume::open(&rig, &Options::default()).unwrap());
    sweeps("a full WORM disc", &rig);
}
