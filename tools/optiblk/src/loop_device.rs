// SPDX-License-Identifier: GPL-2.0

//! Loop devices, through which the driver reaches an image file.

use crate::system::{nodes_in, patiently, run, same};
use anyhow::{ensure, Context, Result};
use rustix::process::geteuid;
use std::{
    ffi::OsStr,
    fs,
    io::ErrorKind,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::Command,
};

/// A loop device that goes away once this value and the device's last user have.
pub(crate) struct LoopDevice(pub(crate) PathBuf);

impl LoopDevice {
    pub(crate) fn new(image: &Path, read_only: bool) -> Result<Self> {
        ensure!(
            geteuid().is_root(),
            "it takes a loop device: run this as root"
        );
        if !Path::new("/dev/loop-control").exists() {
            // If this fails, losetup says what is missing.
            let _ = run(Command::new("modprobe").arg("loop"));
        }
        let mut losetup = Command::new("losetup");
        losetup.args(read_only.then_some("--read-only"));
        let node = run(losetup.args(["--find", "--show", "--"]).arg(image));
        Ok(Self(node.context("cannot set up a loop device")?.into()))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = run(Command::new("losetup").arg("--detach").arg(&self.0));
    }
}

/// The file behind `node`, if that is a loop device.
pub(crate) fn backing_file(node: &Path) -> Option<PathBuf> {
    let folder = Path::new("/sys/block").join(node.file_name()?);
    let line = fs::read(folder.join("loop/backing_file")).ok()?;
    Some(OsStr::from_bytes(line.strip_suffix(b"\n")?).into())
}

/// Whether a loop device that nothing holds will go once udev has closed it.
fn is_leaving(node: &Path) -> bool {
    let folder = Path::new("/sys/block").join(node.file_name().unwrap_or_default());
    fs::read(folder.join("loop/autoclear")).is_ok_and(|flag| flag.starts_with(b"1"))
        && nodes_in(folder.join("holders")).next().is_none()
}

/// A loop device on the file at `image`.
pub(crate) fn find(image: &Path) -> Option<PathBuf> {
    let look = || {
        nodes_in("/sys/block")
            .find(|node| backing_file(node).is_some_and(|file| same(&file, image)))
    };
    let settled = patiently(|| match look() {
        Some(node) if is_leaving(&node) => Err(ErrorKind::ResourceBusy.into()),
        found => Ok(found),
    });
    settled.unwrap_or_else(|_| look())
}
