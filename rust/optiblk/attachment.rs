// SPDX-License-Identifier: GPL-2.0

//! An attached device: the lower device, the volume on it and the disk that shows it.

use crate::{
    drive,
    host::Kernel,
    refusal::Refusal,
    volume::{Driver, Volume, Words},
};
use kernel::{prelude::*, sync::Arc};
use optiblk_core::{
    drive::Drive,
    log::{Options, Recovery, Scan, Status, MAX_REQUEST},
    units::SECTOR_BYTES,
};
use optiblk_sys::block::{Disk, DiskConfig, DiskNumber, Lower};

/// A discard walks the map under its lock, which bounds its length.
const MAX_ZERO_BYTES: u32 = 1 << 30;

/// Fields drop in order: the disk goes before its driver, and its number last.
pub(crate) struct Attachment {
    disk: Disk<Driver>,
    driver: Arc<Driver>,
    number: DiskNumber,
}

/// Not inlined, so that the volume's halves are on the stack only while this runs.
#[inline(never)]
fn start(
    scan: Scan<Kernel, KBox<dyn Drive + Send>>,
    options: &Options,
    number: u32,
) -> Result<Arc<Driver>, Refusal> {
    let (mut log, state) = scan.finish(options).map_err(Refusal::Volume)?;
    // Some drives cannot lock. A swap is noticed either way.
    let _ = log.drive().lock_door(true);
    Ok(Arc::pin_init(
        Driver::new(Volume::new(number, log, state)?),
        GFP_KERNEL,
    )?)
}

impl Attachment {
    pub(crate) fn new(target: &CStr, mut options: Options) -> Result<Self, Refusal> {
        let write = !(options.read_only || options.volatile || options.salvage);
        let lower = Arc::new(
            Lower::open(target, write).map_err(Refusal::Open)?,
            GFP_KERNEL,
        )
        .map_err(Error::from)?;
        options.write_protected = write && !lower.is_writable();
        let number = DiskNumber::new()?;
        let scan = Scan::new(drive::open(&lower)?, &options).map_err(Refusal::Volume)?;
        let driver = start(scan, &options, number.get())?;

        let status = driver.worker.status();
        let block_bytes = 1 << SECTOR_BYTES.ilog2();
        let config = DiskConfig {
            bytes: optiblk_core::units::size(status.superblock.sectors),
            block_bytes,
            max_transfer_bytes: MAX_REQUEST * block_bytes,
            max_zero_bytes: MAX_ZERO_BYTES,
            rotational: lower.is_rotational(),
            read_only: status.read_only.is_some(),
        };
        let disk = Disk::new(
            fmt!("optiblk{}", number.get()),
            &config,
            driver.clone(),
            lower,
        )?;
        pr_info!(
            "optiblk{}: {} MiB on {} ({})\n",
            number.get(),
            config.bytes >> 20,
            target,
            status.medium
        );
        if status.recovery != Recovery::default() {
            pr_notice!("optiblk{}: {}\n", number.get(), Words(status.recovery));
        }
        // For the first report of its state, and for any repair.
        driver.worker.wake();
        Ok(Self {
            disk,
            driver,
            number,
        })
    }

    pub(crate) fn number(&self) -> u32 {
        self.number.get()
    }

    pub(crate) fn status(&self) -> Status {
        self.driver.worker.status()
    }

    /// Detaches what is in `slot`, unless it is open. Returns what went wrong on the way.
    pub(crate) fn detach(slot: &mut Option<Self>) -> Result<Option<Refusal>, Refusal> {
        slot.iter_mut()
            .try_for_each(|this| this.disk.retire())
            .map_err(|_| Refusal::InUse)?;
        let Some(Self {
            disk,
            driver,
            number,
        }) = slot.take()
        else {
            return Ok(None);
        };
        drop(disk);
        let unsaved = driver.worker.close().err().map(Refusal::Unsaved);
        if let Some(unsaved) = unsaved {
            pr_err!("optiblk{}: {}\n", number.get(), Words(unsaved));
        }
        Ok(unsaved)
    }
}
