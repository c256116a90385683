// SPDX-License-Identifier: GPL-2.0

//! What the `log` layout costs in room, in drive time and in memory.

use crate::{row, row_at_least, seconds};
use optiblk_core::{
    base::units::Sectors,
    error::{Error, Result},
    layout::common::{Options, BUFFER_SECTORS},
};
use optiblk_testing::{bytes, Kind, Rig, Volume, MIB};
use std::cell::LazyCell;

/// A way to write a volume.
#[derive(Clone, Copy)]
struct Habit {
    /// Sectors in a write.
    len: u32,
    random: bool,
    /// Writes between flushes.
    flush_every: u32,
    buffer_sectors: u32,
}

impl Habit {
    fn new(len: u32, random: bool, flush_every: u32) -> Self {
        let buffer_sectors = Options::default().buffer_sectors;
        Self {
            len,
            random,
            flush_every,
            buffer_sectors: buffer_sectors.0,
        }
    }

    fn open(self, rig: &Rig) -> Volume {
        let options = Options {
            buffer_sectors: Sectors(self.buffer_sectors),
            ..Options::default()
        };
        Volume::open(rig, &options).unwrap()
    }

    fn write(self, volume: &mut Volume, writes: u32) -> Result {
        let slots = volume.status().condition.superblock.sectors.0 / self.len;
        let data = vec![1; bytes(self.len)];
        let mut random = fastrand::Rng::with_seed(1);
        for index in 1..=writes {
            let slot = if self.random {
                random.u32(..slots)
            } else {
                index % slots
            };
            volume.write(slot * self.len, &data)?;
            if index % self.flush_every == 0 {
                volume.flush()?;
            }
        }
        volume.flush()
    }

    /// The disc sectors that each write takes, detach included.
    fn cost(self, kind: Kind, writes: u32) -> f64 {
        let rig = Rig::full_size(kind, 0).format(None);
        let before = rig.stats().sectors_written;
        let mut volume = self.open(&rig);
        self.write(&mut volume, writes)
            .and_then(|()| volume.close())
            .unwrap();
        (rig.stats().sectors_written - before) as f64 / f64::from(writes)
    }

    /// The drive time for 1 GiB on a DVD.
    fn write_seconds(self) -> f64 {
        let rig = Rig::full_size(Kind::Dvd, 0).format(None);
        let mut volume = self.open(&rig);
        seconds(&rig, || {
            self.write(&mut volume, 1024 * MIB / self.len).unwrap()
        })
    }

    /// Fills a disc that has defects, and attaches it after a power cut and after a detach.
    fn fill(self, kind: Kind) -> Full {
        let rig = Rig::full_size(kind, 3_000).format(None);
        let mut volume = self.open(&rig);
        assert_eq!(self.write(&mut volume, u32::MAX), Err(Error::Full));
        volume.flush().unwrap();
        let cut = rig.copy();
        let mut full = Full {
            map_bytes: volume.status().map_bytes as f64,
            ..Full::default()
        };
        volume.close().unwrap();
        for rig in [cut, rig] {
            rig.power_cycle();
            let mut attached = None;
            full.seconds = full
                .seconds
                .max(seconds(&rig, || attached = rig.attach().ok()));
            let mut volume = attached.unwrap();
            let status = volume.status();
            assert_eq!(status.outline().health().name(), "full");
            full.map_bytes = full.map_bytes.max(status.map_bytes as f64);
            (full.sectors, full.extents) = (status.condition.superblock.end.0.into(), 0.0);
            volume
                .volume()
                .extents(&mut |_, _| full.extents += 1.0)
                .unwrap();
        }
        full
    }
}

/// The worst figures of a full disc.
#[derive(Default)]
struct Full {
    seconds: f64,
    map_bytes: f64,
    sectors: f64,
    extents: f64,
}

pub(crate) fn rate() {
    let name = "Random 4 KiB writes on log, DVD+R: rate against 1 MiB writes in order";
    row_at_least(name, "times", 0.9, || {
        let time = |len, random| Habit::new(len, random, u32::MAX).write_seconds();
        time(MIB, false) / time(2, true)
    });
}

pub(crate) fn maps() {
    let name = "Full DVD+R, random 2 KiB writes: map, for each sector";
    row(name, "bytes", 6.0, || {
        let full = Habit::new(1, true, u32::MAX).fill(Kind::Dvd);
        full.map_bytes / full.sectors
    });
    for (name, habit) in [
        ("1 MiB writes in order", Habit::new(MIB, false, u32::MAX)),
        ("random 4 KiB writes", Habit::new(2, true, u32::MAX)),
        ("random 4 KiB writes, each flushed", Habit::new(2, true, 1)),
    ] {
        let (name, full) = (
            format!("Full BD-R 25, {name}"),
            LazyCell::new(|| habit.fill(Kind::BluRay)),
        );
        row(&format!("{name}: attach"), "s", 10.0, || full.seconds);
        if habit.random {
            row(
                &format!("{name}: map, for each extent"),
                "bytes",
                24.0,
                || full.map_bytes / full.extents,
            );
            row(
                &format!("{name}: map, for each sector"),
                "bytes",
                6.0,
                || full.map_bytes / full.sectors,
            );
        } else {
            row(&format!("{name}: map"), "MiB", 8.0, || {
                full.map_bytes / f64::from(1 << 20)
            });
        }
    }
}

pub(crate) fn room() {
    for (kind, name) in [(Kind::Dvd, "DVD+R"), (Kind::BluRay, "BD-R")] {
        row(
            &format!("Disc beyond the data, 2 GiB in 1 MiB writes, {name}"),
            "%",
            1.0,
            || (Habit::new(MIB, false, u32::MAX).cost(kind, 2048) / f64::from(MIB) - 1.0) * 100.0,
        );
        row(
            &format!("Disc for a random 4 KiB write and flush, mean of 20,000, {name}"),
            "write units",
            1.25,
            || Habit::new(2, true, 1).cost(kind, 20_000) / f64::from(kind.unit()),
        );
    }
}

pub(crate) fn attach() {
    let large = Habit::new(MIB, false, u32::MAX);
    let with_buffer = |buffer_sectors, habit| Habit {
        buffer_sectors,
        ..habit
    };
    let habits = [
        ("1 MiB writes in order", large),
        (
            "the same through a 256 MiB buffer",
            with_buffer(BUFFER_SECTORS.end().0, large),
        ),
        ("random 4 KiB writes", Habit::new(2, true, u32::MAX)),
        (
            "random 2 KiB writes through a 1 MiB buffer",
            with_buffer(BUFFER_SECTORS.start().0, Habit::new(1, true, u32::MAX)),
        ),
        ("random 4 KiB writes, each flushed", Habit::new(2, true, 1)),
        (
            "random 4 KiB writes, every 60th flushed",
            Habit::new(2, true, 60),
        ),
    ];
    for (name, habit) in habits {
        row(&format!("Attach a full DVD+R: {name}"), "s", 10.0, || {
            habit.fill(Kind::Dvd).seconds
        });
    }
}
