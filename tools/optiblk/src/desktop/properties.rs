// SPDX-License-Identifier: GPL-2.0

//! What the udev rules are told about drives and devices.

use super::{is_desktop_drive, is_enabled, lock};
use crate::device::Device;
use anyhow::Result;
use std::path::Path;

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

/// Says whether desktops are to get the discs of a `drive`, and who acts on its eject button. udev's own rule
/// would unlock the door and eject, with no regard for buffered writes or unfinished parity.
pub(super) fn drive_properties(drive: &Path) -> Result<String> {
    let is_enabled = is_enabled();
    let button = match Device::find(drive)? {
        _ if is_enabled && lock::for_ejecting(drive)?.is_none() => "nobody",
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
    if !is_desktop_drive(target) {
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
