// SPDX-License-Identifier: GPL-2.0

//! Commands take what the user has in hand: a mount point, a partition, a dm-crypt device, or the drive.

use crate::{
    desktop,
    device::Device,
    output,
    protecting::{Unprotected, UNPROTECTED},
    target::{Kind, Target},
};
use anyhow::{bail, ensure, Context, Result};
use std::{
    fs,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
    process::Command,
};

/// The node of the optiblk device below a folder, a partition or a stacked device. Any other path stays as it is.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    match fs::metadata(path) {
        Ok(folder) if folder.is_dir() => {
            // Listing the devices says so if the user lacks the privilege.
            Device::all()?;
            let device = Device::below(folder.dev())?;

            Ok(device
                .with_context(|| {
                    format!(
                        "{} is a folder, and no optiblk device is mounted there",
                        path.display()
                    )
                })?
                .node)
        }
        Ok(node) if node.file_type().is_block_device() && Device::find(path)?.is_none() => {
            Ok(Device::below(node.rdev())?.map_or(path.into(), |device| device.node))
        }
        _ => Ok(path.into()),
    }
}

/// The mount point of the file system that has this `folder`.
fn top_folder(folder: &Path) -> Result<PathBuf> {
    let (folder, number) = (folder.canonicalize()?, fs::metadata(folder)?.dev());
    let inside = folder
        .ancestors()
        .take_while(|above| fs::metadata(above).is_ok_and(|found| found.dev() == number));

    Ok(inside.last().unwrap_or(&folder).into())
}

/// Unmounts the file system that has `path`, if that is a folder. Returns the device, or its target if the unmount has detached the device.
fn unmount(path: &Path) -> Result<PathBuf> {
    let node = resolve(path)?;

    if !path.is_dir() {
        return Ok(node);
    }
    let target = Device::target_of(&node)?;

    let folder = top_folder(path)?;
    let status = Command::new("umount")
        .arg("--")
        .arg(&folder)
        .status()
        .context("cannot start umount")?;

    // umount has named the cause itself.
    match status.code() {
        Some(0) => {}
        Some(code) if code == i32::from(UNPROTECTED) => bail!(Unprotected(target)),
        _ => bail!("unmounting {} has failed", folder.display()),
    }
    Ok(
        if Device::on(&target)?
            .iter()
            .any(|device| device.node == node)
        {
            node
        } else {
            target
        },
    )
}

pub(crate) fn detach(path: &Path) -> Result<()> {
    let (is_folder, rest) = (path.is_dir(), unmount(path)?);

    if is_folder && Device::find(&rest)?.is_none_or(|device| device.node != rest) {
        return Ok(());
    }
    desktop::detach(Device::at(&rest)?)
}

pub(crate) fn eject(path: &Path) -> Result<()> {
    let mut path = unmount(path)?;

    // The desktop gets a new device for the next disc.
    if let Some(device) = desktop::waiting_device(&path)? {
        path = device.target();
        desktop::detach(device)?;
    }
    if !path.exists() || Device::find(&path)?.is_some() {
        return Device::at(&path)?.eject();
    }
    let name = path.display();

    output::spin(format!("ejecting {name}"), || move_tray(&path, true))
        .with_context(|| name.to_string())
}

/// Opens or closes the tray of a drive that nothing is using.
pub(crate) fn move_tray(drive: &Path, open: bool) -> Result<()> {
    let target = Target::new(drive)?;

    ensure!(
        target.kind == Kind::Optical,
        "it is no optical drive, and has nothing to eject"
    );
    // Claiming fails while the drive is mounted.
    drop(target.claim(false)?);
    if let Some(tray) = target.hold(false)?.tray() {
        tray.lock(false).and_then(|()| tray.set_open(open))?;
        (!open).then(|| tray.poll(true)).transpose()?;
    }
    Ok(())
}
