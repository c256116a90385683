// SPDX-License-Identifier: GPL-2.0

//! The `slip` layout on the disc of patent EP 0 428 208, and beside `log`.

use crate::{fact, row, seconds};
use optiblk_core::{
    error::Error,
    layout::{
        common::{
            format::{Plan, SlipChoices},
            Options, Overwrite,
        },
        slip::Status,
    },
    ops::format::format,
};
use optiblk_sim::Media;
use optiblk_testing::{
    bytes, pattern, size, Kind, Player, Rig, SlipVolume, TestHost, Volume, Writable, MIB,
};
use std::cell::LazyCell;

/// Sectors in the patent's 128 bands, its defects per million, and the sectors in an extent.
const SECTORS: u32 = 128 * 16_384;
const DEFECTS: u32 = 3000;
const EXTENT: u32 = 32;

fn fill(volume: &mut Player<impl Writable>, shuffled: bool) {
    let mut starts: Vec<_> = (0..SECTORS).step_by(EXTENT as usize).collect();
    if shuffled {
        fastrand::Rng::with_seed(1).shuffle(&mut starts);
    }
    for start in starts {
        volume.write(start, &pattern(start, EXTENT, 1)).unwrap();
    }
    volume.flush().unwrap();
}

/// Reads all of it in order, and panics on a wrong byte.
fn read_back(volume: &mut Player<impl Writable>) {
    for start in (0..SECTORS).step_by(MIB as usize) {
        assert!(
            volume.read(start, MIB).unwrap() == pattern(start, MIB, 1),
            "at {start}"
        );
    }
}

struct Figures {
    status: Status,
    memory: usize,
    write: f64,
    attach: f64,
    read: f64,
}

fn measure(shuffled: bool) -> Figures {
    let rig = Rig::full_size(Kind::Once(Media::Worm), DEFECTS).format(None);
    let open = |options: &Options| SlipVolume::open(&rig, options).unwrap();
    let write = seconds(&rig, || fill(&mut open(&Options::default()), shuffled));
    rig.power_cycle();
    let attach = seconds(&rig, || open(&Options::default()));
    let before = TestHost::allocated();
    let mut volume = open(&Options {
        read_only: true,
        ..Options::default()
    });
    let memory = TestHost::allocated() - before;
    let read = seconds(&rig, || read_back(&mut volume));
    assert_eq!(
        (volume.status().live.0, rig.stats().violations),
        (SECTORS, 0)
    );
    Figures {
        status: volume.status(),
        memory,
        write,
        attach,
        read,
    }
}

/// The seconds that `log` takes to read back the same, on a DVD+R, which has the same mechanics.
fn log_read() -> f64 {
    let rig = Rig::full_size(Kind::Dvd, DEFECTS).format(Some(SECTORS));
    let open = || Volume::open(&rig, &Options::default()).unwrap();
    fill(&mut open(), true);
    rig.power_cycle();
    let mut volume = open();
    seconds(&rig, || read_back(&mut volume))
}

pub(crate) fn patent() {
    for (order, shuffled) in [("in order", false), ("in random order", true)] {
        let disc = LazyCell::new(|| measure(shuffled));
        let name = |what| format!("WORM disc filled {order}: {what}");
        let spares =
            |status: &Status| size((status.geometry.spares.len() - status.spares_left).0) as f64;
        fact(&name("slips in a band, mean"), "slips", || {
            f64::from(disc.status.slips) / 128.0
        });
        fact(&name("spares used"), "MiB", || {
            spares(&disc.status) / 1_048_576.0
        });
        fact(&name("memory to attach"), "MiB", || {
            disc.memory as f64 / 1_048_576.0
        });
        row(&name("attach"), "s", 10.0, || disc.attach);
        fact(&name("write"), "min", || disc.write / 60.0);
        fact(&name("read back in order"), "min", || disc.read / 60.0);
        if shuffled {
            row(
                &name("that read, against the same on log"),
                "times",
                0.5,
                || disc.read / log_read(),
            );
        }
    }
}

/// The seconds to attach a disc whose spares or map have been used up by random 4 KiB writes.
fn attach_used_up(media: Media, flush_every: u32) -> f64 {
    let rig = Rig::full_size(Kind::Once(media), DEFECTS);
    let slip = SlipChoices {
        overwrite: Some(Overwrite::Relocate),
        ..SlipChoices::default()
    };
    format::<TestHost>(
        &mut rig.device(),
        &Plan {
            slip,
            ..Plan::default()
        },
    )
    .unwrap();
    let open = || SlipVolume::open(&rig, &Options::default()).unwrap();
    let (mut volume, mut random) = (open(), fastrand::Rng::with_seed(1));
    let refusal = (1..).find_map(|index| {
        let written = volume.write(2 * random.u32(..128 * MIB), &[1; bytes(2)]);
        written
            .and_then(|()| {
                if index % flush_every == 0 {
                    volume.flush()
                } else {
                    Ok(())
                }
            })
            .err()
    });
    assert_eq!((refusal, volume.close()), (Some(Error::Full), Ok(())));
    rig.power_cycle();
    seconds(&rig, open)
}

pub(crate) fn times() {
    for (name, media, flush_every) in [
        ("WORM disc: random 4 KiB writes", Media::Worm, u32::MAX),
        (
            "WORM disc: random 4 KiB writes, each flushed",
            Media::Worm,
            1,
        ),
        (
            "BD-R RRM: random 4 KiB writes, each flushed",
            Media::BdRRrm,
            1,
        ),
    ] {
        row(&format!("Attach a used-up {name}"), "s", 10.0, || {
            attach_used_up(media, flush_every)
        });
    }
}
