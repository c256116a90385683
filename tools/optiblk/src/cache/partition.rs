// SPDX-License-Identifier: GPL-2.0

//! A cache's partition, without the driver.

use super::target;
use crate::{loop_device, output, size::in_sectors};
use anyhow::Result;
use optiblk::Process;
use optiblk_core::{
    base::{host::Lock, units::DiscSector},
    cache::{Cache, Header, Partition, Store},
    device,
    device::{Drive, Medium},
};
use std::{cell::RefCell, path::Path};

/// A block device or file, in whole pairs of sectors, which is all that making, listing and
/// forgetting take. Reading it writes out what the driver has left in its page cache.
pub(crate) struct Direct<D> {
    drive: RefCell<D>,
    bytes: u64,
}

impl<D: Drive> Direct<D> {
    pub(crate) fn new(drive: D, medium: &Medium) -> Self {
        Self {
            drive: RefCell::new(drive),
            bytes: medium.capacity.offset().size(),
        }
    }
}

fn sector(offset: u64) -> DiscSector {
    DiscSector::at(in_sectors(offset))
}

impl<D: Drive> Partition for Direct<D> {
    fn bytes(&self) -> u64 {
        self.bytes
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> device::Result {
        self.drive.borrow_mut().read(sector(offset), buffer, true)
    }

    fn write(&self, offset: u64, data: &[u8]) -> device::Result {
        self.drive.borrow_mut().write(sector(offset), data)
    }

    fn sync(&self) -> device::Result {
        self.drive.borrow_mut().flush()
    }
}

fn open(path: &Path, write: bool) -> Result<Direct<Box<dyn Drive>>> {
    // What the driver has written to a file may still be in its loop device.
    let node = loop_device::find(path).filter(|_| !write);
    let mut drive = target(node.as_deref().unwrap_or(path))?.open(write)?;
    let medium = drive.medium()?;
    Ok(Direct::new(drive, &medium))
}

/// The bytes that the cache at `path` can hold.
pub(super) fn capacity(path: &Path) -> Result<u64> {
    Ok(Header::read::<Process>(&open(path, false)?)?.capacity())
}

/// A cache, as the driver would find it.
pub(super) struct Opened {
    partition: Direct<Box<dyn Drive>>,
    cache: RefCell<Cache<Process>>,
}

impl Opened {
    pub(super) fn new(path: &Path, write: bool) -> Result<Self> {
        let partition = open(path, write)?;
        let cache = output::spin(format!("reading {}", path.display()), || {
            Cache::open(&partition, u64::MAX)
        })?;
        Ok(Self {
            partition,
            cache: RefCell::new(cache),
        })
    }
}

impl Lock<Cache<Process>> for Opened {
    fn with<R>(&self, f: impl FnOnce(&mut Cache<Process>) -> R) -> R {
        self.cache.with(f)
    }
}

impl Store<Process> for Opened {
    type Partition = Direct<Box<dyn Drive>>;

    fn partition(&self) -> &Self::Partition {
        &self.partition
    }
}
