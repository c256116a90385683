// SPDX-License-Identifier: GPL-2.0

//! A null drive, through its configfs folder and its device.

use crate::{
    configfs::Item,
    system::{nodes_in, same},
};
use anyhow::{bail, Context, Result};
use optiblk_sim::{Damage, Fault, Quirks};
use rustix::fs::{Mode, OFlags};
use serde_json::{Map, Value};
use std::{
    fmt, fs,
    ops::RangeInclusive,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileTypeExt, MetadataExt},
    },
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant},
};

const MODULE: &str = "optinull";

/// How long sr may take to bind to a new drive.
const PROBE_TIME: Duration = Duration::from_secs(20);

pub(crate) struct Drive {
    item: Item,
    node: PathBuf,
    number: u64,
}

/// The device node and number of `item`, once sr has bound to it.
fn device_of(item: &Item) -> Result<Option<(PathBuf, u64)>> {
    let folder = format!("/sys/bus/scsi/devices/{}/block", item.get("address")?);

    Ok(nodes_in(folder).next().and_then(|node| {
        let number = fs::metadata(&node).ok()?.rdev();
        Some((node, number))
    }))
}

fn wait_for_device(item: &Item) -> Result<PathBuf> {
    let deadline = Instant::now() + PROBE_TIME;

    if !Path::new("/sys/bus/scsi/drivers/sr").exists() {
        // udev may load it too; if nobody does, the wait below says so.
        let _ = Command::new("modprobe").arg("sr_mod").output();
    }
    while Instant::now() < deadline {
        if let Some((node, _)) = device_of(item)? {
            return Ok(node);
        }
        thread::sleep(Duration::from_millis(10));
    }
    bail!("no /dev/srN appeared for the new drive; check that the sr_mod module is loaded")
}

/// Has sr and udev take in a change now, so that their commands do not mix with the user's next.
///
/// This only saves them a wait for the next poll, so a failure is of no consequence.
fn settle(node: &Path) {
    // Each open fetches one event, and a swap makes two.
    for _ in 0..2 {
        let _ = rustix::fs::open(node, OFlags::RDONLY | OFlags::NONBLOCK, Mode::empty());
    }
    if Path::new("/run/udev/control").exists() {
        let _ = Command::new("udevadm")
            .args(["settle", "--timeout=10"])
            .output();
    }
}

impl Drive {
    /// Adds a drive and returns its device node.
    pub(super) fn add(timing: &str) -> Result<PathBuf> {
        let (item, _cleanup) = Item::create(MODULE)?;
        // A write of no bytes would not reach the module.
        let timed = item.set("timing", format!("{timing}\n"));

        match timed.and_then(|()| wait_for_device(&item)) {
            Ok(node) => {
                settle(&node);
                Ok(node)
            }
            Err(error) => item.remove().and(Err(error)),
        }
    }

    fn among(items: Vec<Item>) -> Result<Vec<Self>> {
        let mut drives = Vec::new();

        for item in items {
            match device_of(&item) {
                Ok(Some((node, number))) => drives.push(Self { item, node, number }),
                Err(error) if item.exists() => return Err(error),
                // Someone else is adding or removing this one.
                _ => {}
            }
        }
        Ok(drives)
    }

    /// The drive whose device is `path`.
    pub(super) fn at(path: &Path) -> Result<Self> {
        let name = path.display();
        let advice = "'optiblk null add' makes one and prints its device";
        let node = fs::metadata(path).with_context(|| format!("there is no drive {name}"))?;
        let mut drives = Self::among(Item::all(MODULE)?)?.into_iter();

        drives
            .find(|drive| node.file_type().is_block_device() && drive.number == node.rdev())
            .with_context(|| format!("{name} is not a null drive; {advice}"))
    }

    /// The drives in which the file at `path` is loaded, under any name.
    pub(crate) fn holding(path: &Path) -> Result<Vec<Self>> {
        let mut drives = Self::among(Item::visible(MODULE)?)?;

        drives.retain(|drive| {
            let loaded = drive.item.get("image").unwrap_or_default();
            same(Path::new(&loaded), path)
        });
        Ok(drives)
    }

    /// The device number.
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    pub(super) fn remove(self) -> Result<()> {
        self.item.remove()
    }

    pub(super) fn load(&self, image: &Path) -> Result<()> {
        let line = [image.as_os_str().as_bytes(), b"\n"].concat();

        self.item.set("image", line)?;
        settle(&self.node);
        Ok(())
    }

    /// Unlike a load, this does not settle: an open would wait behind a command that hangs.
    pub(super) fn eject(&self) -> Result<()> {
        self.item.set("eject", "1")
    }

    pub(super) fn press_button(&self) -> Result<()> {
        self.item.set("button", "1")
    }

    pub(super) fn damage(&self, sectors: &RangeInclusive<u32>, kind: Damage) -> Result<()> {
        let line = format!("{kind} {}-{}", sectors.start(), sectors.end());
        self.item.set("damage", line)
    }

    pub(super) fn scratch(&self, micrometres: u32) -> Result<()> {
        self.item.set("damage", format!("scratch {micrometres}"))
    }

    pub(super) fn inject(&self, fault: Fault, after: u64) -> Result<()> {
        self.item.set("fault", format!("{fault} {after}"))
    }

    pub(super) fn set_quirks(&self, quirks: Quirks) -> Result<()> {
        self.item.set("quirks", quirks.to_string())
    }

    /// The counters by name, with the modelled time in seconds.
    pub(super) fn stats(&self) -> Result<Map<String, Value>> {
        let parse = |line: &str| {
            let (name, value) = line.split_once(' ')?;
            let value: u64 = value.parse().ok()?;

            Some(match name {
                "drive_nanoseconds" => {
                    let seconds = Duration::from_nanos(value).as_secs_f64();
                    ("drive_seconds".into(), seconds.into())
                }
                _ => (name.into(), value.into()),
            })
        };
        let stats: Option<_> = self.item.get("stats")?.lines().map(parse).collect();

        stats.context("cannot read the drive's counters; optinull.ko is from another release")
    }
}

impl PartialEq for Drive {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl fmt::Display for Drive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node.display().fmt(f)
    }
}
