// SPDX-License-Identifier: GPL-2.0

//! Discs on a desktop. With `desktop = on` in the configuration, udev has a disc attached when it is put in, so
//! that udisks shows it, and has it unmounted and ejected when the drive's button is pressed.

use crate::{
    attach,
    config::Config,
    device::Device,
    follower,
    freeze::{mount_point, stack_on},
    in_hand, output,
    system::{block_folder, kernel_log, run, same},
    target::{Kind, Target},
};
use anyhow::{Context, Result};
use clap::Subcommand;
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process,
};

/// The file systems that udisks is to mount through `mount.optiblk`, and whether each needs to be given an owner.
const FILE_SYSTEMS: [(&str, bool); 8] = [
    ("BTRFS", false),
    ("EXFAT", true),
    ("EXT2", false),
    ("EXT3", false),
    ("EXT4", false),
    ("UDF", true),
    ("VFAT", true),
    ("XFS", false),
];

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
        let result = match self {
            Self::Properties { drive } => return output::print(drive_properties(&drive)?),
            Self::Insert { drive } => insert(&drive),
            Self::Eject { device } => eject(&device),
        };

        // No terminal shows what a program that udev has started prints.
        result.inspect_err(|error| kernel_log("optiblk", &format!("{error:#}")))
    }
}

/// A mistake in the configuration must not cost a device its links. The next attach reports the mistake.
fn is_enabled() -> bool {
    Config::load().is_ok_and(|config| config.desktop)
}

/// Says whether desktops are to get the discs of a `drive`, and who acts on its eject button. udev's own rule
/// would unlock the door and eject, with no regard for buffered writes.
fn drive_properties(drive: &Path) -> Result<String> {
    let is_enabled = is_enabled();
    let button = match Device::find(drive)? {
        Some(_) if is_enabled => "optiblk",
        Some(device) if device.is_writing()? => "nobody",
        _ => "udev",
    };

    Ok(format!(
        "OPTIBLK_DESKTOP={}\nOPTIBLK_BUTTON={button}",
        u8::from(is_enabled)
    ))
}

/// The properties with which udisks lets the user at the screen mount the device that is attached to `target`.
pub(crate) fn device_properties(target: &Path) -> Vec<String> {
    if !is_enabled() || !Target::new(target).is_ok_and(|target| target.kind == Kind::Optical) {
        return Vec::new();
    }
    let mut properties = vec!["OPTIBLK_BUTTON=optiblk".into(), "UDISKS_SYSTEM=0".into()];

    for (name, needs_owner) in FILE_SYSTEMS {
        properties.push(format!("UDISKS_MOUNT_OPTIONS_{name}_DRIVERS=optiblk"));
        if needs_owner {
            properties.extend(["DEFAULTS", "ALLOW"].map(|list| {
                format!("UDISKS_MOUNT_OPTIONS_{name}:OPTIBLK_{list}=uid=$UID,gid=$GID")
            }));
        }
    }
    properties
}

/// The file that exists for a device that was attached for the desktop, and not on a user's request.
fn marker(node: &Path) -> PathBuf {
    Path::new(follower::FOLDER)
        .join(node.file_name().unwrap_or_default())
        .with_extension("desktop")
}

/// Removes the marker of a device that has been detached, or whose number has been given out again.
pub(crate) fn remove_marker(node: &Path) {
    let _ = fs::remove_file(marker(node));
}

fn insert(drive: &Path) -> Result<()> {
    if Device::find(drive)?.is_some() {
        return Ok(());
    }
    let (device, _) = attach::Command::with_defaults(drive).attach()?;

    fs::create_dir_all(follower::FOLDER)?;
    Ok(fs::write(marker(&device.node), "")?)
}

/// The device that `path` is or holds, if it was attached for the desktop and nobody has mounted or unlocked it.
pub(crate) fn idle_device(path: &Path) -> Result<Option<Device>> {
    let is_idle = |node: &PathBuf| mount_point(node).is_none() && mapping_name(node).is_none();

    Ok(Device::find(path)?.filter(|device| {
        marker(&device.node).exists() && stack_on(&device.node).iter().all(is_idle)
    }))
}

/// Detaches the [`idle_device`] of a `drive` that a command needs for itself.
pub(crate) fn release(drive: &Path) -> Result<()> {
    idle_device(drive)?
        .filter(|device| !same(&device.node, drive))
        .map_or(Ok(()), Device::detach_and_protect)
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

/// The disc stays in after any failure, since a tray that does not open is the only sign that the user gets.
fn eject(path: &Path) -> Result<()> {
    let drive = Device::target_of(path)?;
    let devices = Device::on(&drive)?;

    // The handler of an earlier press has the drive.
    if devices.is_empty() {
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
        while let Some(folder) = mount_point(&node) {
            // The error has umount's own words, for the kernel's log.
            run(process::Command::new("umount").arg("--").arg(folder))?;
        }
        if let Some(name) = mapping_name(&node) {
            run(process::Command::new("cryptsetup").args(["close", "--", &name]))?;
        }
    }
    // Unmounting what mount.optiblk has mounted detaches too.
    Device::on(drive)?
        .into_iter()
        .find(|left| left.node == device.node)
        .map_or(Ok(()), Device::detach_and_protect)
}
