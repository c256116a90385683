// SPDX-License-Identifier: GPL-2.0

//! Devices that were attached for the desktop, and wait for a user to mount them. They yield to any command.

use super::{is_desktop_drive, is_enabled, is_mounted, lock, mapping_name, run_file};
use crate::{device::Device, freeze::stack_on, status::Report, system::same};
use anyhow::Result;
use std::{
    fs,
    path::{Path, PathBuf},
};

/// The file that exists for such a device. It has the bytes that had been written to the volume before the attach.
fn marker(node: &Path) -> PathBuf {
    run_file(node, "desktop")
}

fn written_bytes(device: &Device) -> Result<String> {
    Ok(Report::of_device(device)?
        .number("written_bytes")
        .to_string())
}

pub(super) fn add_marker(device: &Device) -> Result<()> {
    Ok(fs::write(marker(&device.node), written_bytes(device)?)?)
}

/// Removes the marker of a device that has been detached, or whose number has been given out again.
pub(crate) fn remove_marker(node: &Path) {
    let _ = fs::remove_file(marker(node));
}

/// Whether nobody has mounted or unlocked anything on the device.
fn is_idle(device: &Device) -> bool {
    stack_on(&device.node)
        .iter()
        .all(|node| !is_mounted(node) && mapping_name(node).is_none())
}

/// The waiting device that `path` is or holds. For a drive, this also takes [`lock::for_command`].
pub(crate) fn waiting_device(path: &Path) -> Result<Option<Device>> {
    if rustix::process::geteuid().is_root() && is_desktop_drive(path) {
        lock::for_command(path)?;
    }
    Ok(Device::find(path)?.filter(|device| marker(&device.node).exists() && is_idle(device)))
}

/// The device that `mount.optiblk` is to mount as it is: a waiting device, or any idle device that udisks names.
pub(crate) fn device_to_mount(path: &Path) -> Result<Option<Device>> {
    let is_offered = |device: &Device| {
        same(&device.node, path) && !device.past && is_enabled() && is_idle(device)
    };

    Ok(waiting_device(path)?.or(Device::find(path)?.filter(is_offered)))
}

/// Detaches any device, and adds parity unless the device has only waited. A disc that was merely put in may be
/// about to be rescued, and must stay as it is.
pub(crate) fn detach(device: Device) -> Result<()> {
    match fs::read_to_string(marker(&device.node)) {
        Ok(at_attach) if at_attach == written_bytes(&device)? => device.detach(),
        _ => device.detach_and_protect(),
    }
}

/// Detaches the [`waiting_device`] of a `drive` that a command needs for itself.
pub(crate) fn release(drive: &Path) -> Result<()> {
    waiting_device(drive)?
        .filter(|device| !same(&device.node, drive))
        .map_or(Ok(()), detach)
}
