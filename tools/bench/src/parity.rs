// SPDX-License-Identifier: GPL-2.0

//! What it costs to add parity to a full disc.

use crate::{fact, is_wanted, row, seconds};
use optiblk::parity::{protect, Amount, Request};
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span},
    device::Drive,
    layout::common::format::Plan,
    ops::{
        append::{Appender, TornEnd},
        format::format,
    },
};
use optiblk_sim::Media;
use optiblk_testing::{bytes, Kind, Rig, TestHost};
use std::fs;

const CHUNK: NonZeroSectors = NonZeroSectors::of::<512>();

/// Appends equal sectors, which the simulator keeps in little memory.
fn burn(rig: &Rig, sectors: Sectors) {
    let (mut drive, filler) = (rig.device(), vec![1; CHUNK.bytes()]);
    let start = drive.medium().unwrap().next.unwrap();

    for chunk in Span::at(start, sectors).split(CHUNK) {
        drive
            .write(chunk.start, &filler[..bytes(chunk.len().0)])
            .unwrap();
    }
    drive.flush().unwrap();
}

fn read(rig: &Rig, sectors: Sectors) {
    let (mut drive, mut buffer) = (rig.device(), vec![0; CHUNK.bytes()]);

    drive.medium().unwrap();
    for chunk in Span::at(DiscSector(0), sectors).split(CHUNK) {
        drive
            .read(chunk.start, &mut buffer[..bytes(chunk.len().0)], false)
            .unwrap();
    }
}

/// A figure of this process's memory, in MiB.
fn memory(name: &str) -> f64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix(name))
        .unwrap();

    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}

fn full_disc(name: &str, make: impl FnOnce() -> Rig) {
    let name = format!("Parity: protect a full {name}");

    if !is_wanted(&name) {
        return;
    }
    let rig = make();
    let recording = (rig.device().medium().unwrap().capacity.offset() / 100 * 88).floor(CHUNK);

    burn(&rig, recording);
    format::<TestHost>(
        &mut rig.device(),
        &Plan {
            keep: true,
            ..Plan::default()
        },
    )
    .unwrap();
    let (untouched, written, before) = (rig.copy(), rig.stats().sectors_written, memory("VmRSS:"));

    // This makes the kernel forget the earlier peak.
    fs::write("/proc/self/clear_refs", "5").unwrap();
    let protecting = seconds(&rig, || {
        let mut drive = rig.device();
        let mut appender = Appender::<TestHost>::open(&mut drive, None, TornEnd::Refuse).unwrap();

        protect(
            &mut appender,
            &Request::new(Amount::DEFAULT),
            &mut |_, _| {},
        )
        .unwrap()
    });
    let (peak, written) = (
        memory("VmHWM:") - before,
        Sectors((rig.stats().sectors_written - written).try_into().unwrap()),
    );
    let reading = seconds(&untouched, || read(&untouched, recording));
    let burning = seconds(&untouched, || burn(&untouched, written));

    row(
        &format!("{name}: drive time less the burn, against one sequential read"),
        "times",
        2.5,
        || (protecting - burning) / reading,
    );
    row(&format!("{name}: memory"), "MiB", 1024.0, || peak);
    fact(&format!("{name}: disc for 10% of parity"), "%", || {
        100.0 * f64::from(written.0) / f64::from(recording.0)
    });
}

pub(crate) fn all() {
    full_disc("DVD+R", || Rig::full_size(Kind::Dvd, 0));
    full_disc("BD-R XL", || {
        Rig::full_size(Kind::Sequential(Media::BdRXl), 0)
    });
}
