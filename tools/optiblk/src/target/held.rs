// SPDX-License-Identifier: GPL-2.0

//! Keeping hold of a target: a server does so for its whole life, across changes of disc, and a command by the door.

use super::{drives, explain, Kind, Target};
use anyhow::{ensure, Result};
use optiblk::{block::io_error, Process};
use optiblk_core::device::{self, mmc::Tray, Drive};
use rustix::fs::{flock, FlockOperation};
use std::{fs::File, io};

pub(crate) struct Held {
    target: Target,
    file: File,
    tray: Option<Tray<Process, drives::Ioctl>>,
    is_writable: bool,
}

/// Keeps a drive's door locked until this is dropped.
pub(crate) struct DoorLock(Tray<Process, drives::Ioctl>);

impl Drop for DoorLock {
    fn drop(&mut self) {
        let _ = self.0.lock(false);
    }
}

impl Target {
    /// Locks the door for work that opens the drive several times. Returns `None` if there is no door that can be locked.
    pub(crate) fn lock_door(&self) -> Option<DoorLock> {
        let file = (self.kind == Kind::Optical)
            .then(|| self.open_file(false, false))?
            .ok()?;
        let mut tray = Tray::new(drives::Ioctl::new(file, self.max_sectors()).ok()?);

        tray.lock(true).ok().map(|()| DoorLock(tray))
    }

    /// Opens the target for a server. One that may `write` has it alone, and any others can share it.
    pub(crate) fn hold(self, write: bool) -> Result<Held> {
        let is_writable = write
            && !self.is_read_only()
            && rustix::fs::access(&self.path, rustix::fs::Access::WRITE_OK).is_ok();
        let file = if write {
            self.claim(is_writable)?
        } else {
            self.check_not_written()?;
            let file = self.open_file(false, false).map_err(explain)?;

            super::patiently(|| Ok(flock(&file, FlockOperation::NonBlockingLockShared)?))
                .map_err(explain)?;
            file
        };

        ensure!(
            self.block_bytes() <= 4096,
            "it has blocks of {} bytes, and the most is 4096",
            self.block_bytes()
        );
        if is_writable {
            optiblk_fsctl::announce_writer(&file)?;
        }
        if self.kind == Kind::NullImage {
            // Only here does a damaged image get its own words.
            drives::simulated(file.try_clone()?)?;
        }
        let tray = (self.kind == Kind::Optical)
            .then(|| drives::Ioctl::new(file.try_clone()?, self.max_sectors()).map(Tray::new));

        Ok(Held {
            tray: tray.transpose()?,
            target: self,
            file,
            is_writable,
        })
    }
}

impl Held {
    pub(crate) fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// Only an optical drive has a tray.
    pub(crate) fn tray(&mut self) -> Option<&mut Tray<Process, drives::Ioctl>> {
        self.tray.as_mut()
    }

    /// Stops following the drive.
    pub(crate) fn forget_tray(&mut self) {
        self.tray = None;
    }

    /// The core's drive for the disc that is there now.
    pub(crate) fn drive(&self) -> device::Result<Box<dyn Drive>> {
        let (file, target) = (self.file.try_clone().map_err(io_error)?, &self.target);
        let drive = match target.kind {
            // The tray locks the door.
            Kind::Optical => drives::optical(file, target.max_sectors())
                .map(|mmc| Box::new(mmc.with_speed(target.speed)) as _),
            _ => target.as_drive(file),
        };

        drive.map_err(|error| match error.downcast::<io::Error>() {
            Ok(error) => io_error(error),
            Err(_) => device::DriveError::BadReply("the header of the null image"),
        })
    }
}
