// SPDX-License-Identifier: GPL-2.0

//! What a volume lives on, opened without the driver.

pub(crate) mod contents;
mod drives;
mod held;

pub(crate) use held::Held;

use crate::{
    desktop,
    device::Device,
    foreign, loop_device,
    null::{self, FileStore},
    system::{block_folder, explain_permission, nodes_in, patiently, same},
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use optiblk::Process;
use optiblk_core::{
    base::units::Sectors,
    device::{
        mmc::{Mmc, Transport},
        Drive,
    },
};
use rustix::fs::{flock, FlockOperation, OFlags};
use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Optical,
    Block,
    /// A file that stands for a block device.
    Image,
    /// A file made by `null blank`.
    NullImage,
}

pub(crate) struct Target {
    pub(crate) path: PathBuf,
    pub(crate) kind: Kind,
    /// The sysfs folder, of a device.
    folder: PathBuf,
    /// The limit on the speed of a drive.
    pub(crate) speed: Option<u32>,
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::ResourceBusy | ErrorKind::WouldBlock | ErrorKind::ExecutableFileBusy => {
            anyhow!("it is in use: mounted, or held by another device or program")
        }
        ErrorKind::PermissionDenied if !rustix::process::geteuid().is_root() => {
            explain_permission(error)
        }
        _ => anyhow!(error).context("cannot open it"),
    }
}

fn lock(file: &File) -> Result<()> {
    patiently(|| Ok(flock(file, FlockOperation::NonBlockingLockExclusive)?)).map_err(explain)
}

impl Target {
    pub(crate) fn new(path: &Path) -> Result<Self> {
        let metadata = fs::metadata(path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => anyhow!("no such file or device"),
            _ => explain(error),
        })?;
        let folder = block_folder(metadata.rdev());
        let kind = if metadata.file_type().is_block_device() {
            // SCSI's codes for write-once and for CD-ROM devices.
            let optical = fs::read_to_string(folder.join("device/type"))
                .is_ok_and(|code| matches!(code.trim(), "4" | "5"));
            if optical {
                Kind::Optical
            } else {
                Kind::Block
            }
        } else {
            ensure!(
                metadata.is_file(),
                "it is no drive, block device or image file"
            );
            let mut store = FileStore::new(File::open(path).map_err(explain)?)?;
            let null =
                optiblk_sim::image::is_image(&mut store).map_err(|error| store.explain(error))?;
            if null {
                Kind::NullImage
            } else if let Some(refusal) = foreign::container(&File::open(path)?) {
                bail!(refusal);
            } else {
                Kind::Image
            }
        };
        Ok(Self {
            path: path.into(),
            kind,
            folder,
            speed: None,
        })
    }

    /// Whether the target is a null image that belongs in a null drive. Without that module, a server
    /// simulates the drive itself.
    pub(crate) fn needs_null_drive(&self) -> bool {
        self.kind == Kind::NullImage && Path::new("/sys/module/optinull").exists()
    }

    /// Fails if the target has a user that can be named. A device that only waits on the desktop is detached.
    pub(crate) fn check_unused(&self) -> Result<()> {
        desktop::release(&self.path)?;
        if let Some(device) =
            Device::find(&self.path)?.filter(|device| !same(&device.node, &self.path))
        {
            bail!(
                "it is in use: attached as {0}; unmount it, or run 'optiblk detach {0}'",
                device.node.display()
            );
        }
        if let Some(device) = Device::caching_on(&self.path)?.first() {
            bail!("it is in use: the cache of {}", device.node.display());
        }
        if let Some(node) = loop_device::find(&self.path) {
            bail!("it is in use by {0}; unmount or detach what uses that, or run 'losetup --detach {0}'", node.display());
        }
        if let Some(drive) = null::Drive::holding(&self.path)?.first() {
            bail!("it is in use: loaded in {drive}; name the drive instead");
        }
        Ok(())
    }

    fn open_file(&self, write: bool, exclusive: bool) -> io::Result<File> {
        let mut flags = match self.kind {
            // An empty drive, or a blank disc, opens only this way.
            Kind::Optical => OFlags::NONBLOCK,
            Kind::Block => OFlags::DIRECT,
            Kind::Image | Kind::NullImage => OFlags::empty(),
        };
        flags.set(OFlags::EXCL, exclusive && !flags.is_empty());
        let flags = flags.bits().try_into().map_err(io::Error::other)?;
        File::options()
            .read(true)
            .write(write)
            .custom_flags(flags)
            .open(&self.path)
    }

    /// Opens the target, and keeps mounts, udev and other runs of this tool away from it.
    pub(crate) fn claim(&self, write: bool) -> Result<File> {
        self.check_unused()?;
        let file = patiently(|| self.open_file(write, true)).map_err(explain)?;
        lock(&file)?;
        // A user may have come while this waited for the lock.
        self.check_unused()?;
        Ok(file)
    }

    /// Does [`Self::claim`] for writes of any alignment.
    pub(crate) fn claim_for_stream(&self) -> Result<File> {
        ensure!(self.kind == Kind::Block, "it is an optical drive");
        self.claim_buffered()
    }

    /// Does [`Self::claim`] for reads and writes through the page cache.
    pub(crate) fn claim_buffered(&self) -> Result<File> {
        let file = self.claim(true)?;
        rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
        Ok(file)
    }

    /// Opens the target as the core's drive, unless the driver may be writing to it.
    pub(crate) fn open_to_read(&self) -> Result<Box<dyn Drive>> {
        self.check_not_written()?;
        self.open(false)
    }

    /// Fails if the module or a server may be writing to the target. Its records would change under a
    /// reader, and a drive could tell the reader of the writer's errors.
    fn check_not_written(&self) -> Result<()> {
        desktop::release(&self.path)?;
        let devices = Device::on(&self.path)?;
        for device in &devices {
            let (node, target) = (device.node.display(), device.target());
            ensure!(
                !same(&device.node, &self.path),
                "this is an attached device; name its target, {}",
                target.display()
            );
            ensure!(
                !device.is_writing()?,
                "it is attached for writing as {node}; detach that first"
            );
        }
        // Without the privilege to ask the driver, any device on it may be writing.
        let node = loop_device::find(&self.path).unwrap_or(self.path.clone());
        let holders = block_folder(fs::metadata(node)?.rdev()).join("holders");
        let ours = |node: &PathBuf| node.to_string_lossy().starts_with("/dev/optiblk");
        if let Some(node) = nodes_in(holders).find(ours).filter(|_| devices.is_empty()) {
            bail!(
                "it is in use by {}; detach that first, or run this as root",
                node.display()
            );
        }
        let is_served = self
            .open_file(false, false)
            .is_ok_and(|file| optiblk_fsctl::has_writer(&file));

        ensure!(
            !is_served,
            "it is in use: it is mounted or attached, or 'optiblk serve' is writing to it; unmount or detach it, or end that command"
        );
        Ok(())
    }

    /// Keeps other runs of this tool from setting up a loop device on an image, and waits for them.
    pub(crate) fn lock(&self) -> Result<File> {
        let file = self.open_file(false, false).map_err(explain)?;
        lock(&file)?;
        Ok(file)
    }

    /// The maker, model and firmware of a drive.
    pub(crate) fn model(&self) -> Option<String> {
        let part = |name| fs::read_to_string(self.folder.join("device").join(name)).ok();
        let parts = [part("vendor")?, part("model")?, part("rev")?];
        Some(
            parts
                .iter()
                .flat_map(|part| part.split_whitespace())
                .collect::<Vec<_>>()
                .join(" "),
        )
    }

    /// Whether the kernel knows that it cannot be written.
    pub(crate) fn is_read_only(&self) -> bool {
        self.attribute("ro") == Some(1)
    }

    fn attribute(&self, name: &str) -> Option<u32> {
        fs::read_to_string(self.folder.join(name))
            .ok()?
            .trim()
            .parse()
            .ok()
    }

    fn max_sectors(&self) -> Sectors {
        Sectors(self.attribute("queue/max_sectors_kb").unwrap_or(64) / 2)
    }

    fn block_bytes(&self) -> u32 {
        self.attribute("queue/logical_block_size").unwrap_or(0)
    }

    fn optical(&self, file: File) -> Result<Mmc<Process, impl Transport>> {
        Ok(drives::optical(file, self.max_sectors())?
            .with_speed(self.speed)
            .with_door_lock())
    }

    /// Opens an optical drive for writing, with the commands that only such a drive has.
    pub(crate) fn open_optical(&self) -> Result<Mmc<Process, impl Transport>> {
        ensure!(self.kind == Kind::Optical, "it is no optical drive");
        self.optical(self.claim(true)?)
    }

    /// Opens the target as the core's drive.
    pub(crate) fn open(&self, write: bool) -> Result<Box<dyn Drive>> {
        let file = if write {
            self.claim(true)?
        } else {
            self.open_file(false, false).map_err(explain)?
        };

        ensure!(
            !write || self.kind == Kind::Optical || !self.is_read_only(),
            "the device is read-only"
        );
        self.as_drive(file)
    }

    fn as_drive(&self, file: File) -> Result<Box<dyn Drive>> {
        Ok(match self.kind {
            Kind::Optical => Box::new(self.optical(file)?),
            Kind::NullImage => drives::simulated(file)?,
            Kind::Block | Kind::Image => {
                let block = self.block_bytes();
                ensure!(
                    block <= 4096,
                    "it has blocks of {block} bytes, and the most is 4096"
                );
                optiblk::block::open(file, block).context("cannot find its size")?
            }
        })
    }
}
