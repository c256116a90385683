// SPDX-License-Identifier: GPL-2.0

//! Discs on a desktop. With `desktop = on` in the configuration, udev has a disc attached when it is put in, so
//! that udisks shows it, and has it unmounted and ejected when the drive's button is pressed.

mod lock;
mod properties;
mod waiting;

pub(crate) use properties::device_properties;
pub(crate) use waiting::{detach, device_to_mount, release, remove_marker, waiting_device};

use crate::{
    attach,
    config::Config,
    device::Device,
    follower::FOLDER,
    freeze::stack_on,
    in_hand, output,
    system::{block_folder, kernel_log, run},
    target::{Kind, Target},
};
use anyhow::{Context, Result};
use clap::Subcommand;
use std::{
    env, fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process,
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Print a drive's properties for udev
    Properties { drive: PathBuf },
    /// Attach the disc that has been put in a drive
    Insert { drive: PathBuf },
    /// Unmount and detach all that is on a drive, and open its tray
    Eject { device: PathBuf },
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        env::set_var(lock::JOB_VARIABLE, "1");
        let result = match self {
            Self::Properties { drive } => {
                return output::print(properties::drive_properties(&drive)?)
            }
            Self::Insert { drive } => insert(&drive),
            Self::Eject { device } => eject(&device),
        };

        // No terminal shows what a program that udev has started prints.
        result.inspect_err(|error| kernel_log("optiblk", &format!("{error:#}")))
    }
}

/// Whether the configuration has `desktop = on`. An invalid file counts as off, because a failure here would keep
/// udev from making the device's links. The next attach reports the mistake.
fn is_enabled() -> bool {
    Config::load().is_ok_and(|config| config.desktop)
}

/// Whether the setting is on, and `path` is an optical drive.
fn is_desktop_drive(path: &Path) -> bool {
    is_enabled() && Target::new(path).is_ok_and(|target| target.kind == Kind::Optical)
}

/// A file that lasts until the next boot, for a drive or a device and one `purpose`.
fn run_file(node: &Path, purpose: &str) -> PathBuf {
    Path::new(FOLDER)
        .join(node.file_name().unwrap_or_default())
        .with_extension(purpose)
}

/// Whether the device is mounted anywhere. Mounts are matched by their source's name,
/// since a mount of btrfs does not have its device's number.
fn is_mounted(node: &Path) -> bool {
    run(process::Command::new("findmnt").arg("--source").arg(node)).is_ok()
}

/// The name of a device-mapper device, such as an unlocked LUKS volume.
fn mapping_name(node: &Path) -> Option<String> {
    let folder = block_folder(fs::metadata(node).ok()?.rdev());

    Some(
        fs::read_to_string(folder.join("dm/name"))
            .ok()?
            .trim_end()
            .into(),
    )
}

fn insert(drive: &Path) -> Result<()> {
    if Device::find(drive)?.is_some() {
        return Ok(());
    }
    let _lock = lock::for_inserting(drive)?;
    let udevadm = |words: [&str; 2]| run(process::Command::new("udevadm").args(words));

    // A command that was waited for may have attached the disc, or changed it. Events of other devices may outlast the timeout.
    let _ = udevadm(["settle", "--timeout=10"]);
    let properties = udevadm(["info", &drive.to_string_lossy()])?;

    if Device::find(drive)?.is_some()
        || !properties
            .lines()
            .any(|line| line == "E: OPTIBLK_DESKTOP=1")
    {
        return Ok(());
    }
    waiting::add_marker(&attach::Command::for_desktop(drive).attach()?.0)
}

/// Handles a press of the button. The disc stays in after any failure,
/// since a tray that does not open is the only sign that the user gets.
fn eject(path: &Path) -> Result<()> {
    let drive = Device::target_of(path)?;
    let (lock, devices) = (lock::for_ejecting(&drive)?, Device::on(&drive)?);

    // An earlier press is being handled, or has already detached everything.
    if lock.is_none() || devices.is_empty() {
        return Ok(());
    }
    // The present comes last, because its parity can be added only when no point is attached.
    let detached = devices
        .into_iter()
        .rev()
        .try_for_each(|device| take_down(device, &drive));

    detached
        .and_then(|()| in_hand::move_tray(&drive, true))
        .with_context(|| format!("{} is not ejected", drive.display()))
}

/// Unmounts and locks all that is on a device, and detaches the device.
fn take_down(device: Device, drive: &Path) -> Result<()> {
    for node in stack_on(&device.node) {
        while is_mounted(&node) {
            // The error has umount's own words, for the kernel's log.
            run(process::Command::new("umount").arg("--").arg(&node))?;
        }
        if let Some(name) = mapping_name(&node) {
            run(process::Command::new("cryptsetup").args(["close", "--", &name]))?;
        }
    }
    // Unmounting what mount.optiblk has mounted detaches too.
    Device::on(drive)?
        .into_iter()
        .find(|left| left.node == device.node)
        .map_or(Ok(()), detach)
}
