// SPDX-License-Identifier: GPL-2.0

//! What the block layer asks of a device besides requests: opens, closes and the optical ioctls.

use super::Device;
use crate::{error::ControlError, host::Kernel, request::Request, volume::IfBusy};
use core::sync::atomic::Ordering;
use kernel::prelude::*;
use optiblk_core::{base::host::Host, volume::Status};
use optiblk_sys::{
    block::{self, Gendisk, Opening, Operations, TrayCommand},
    process::require_admin,
    series::Errno,
    wait::LongHeld,
};

impl Operations for Device {
    fn queue(&self, request: block::Request) {
        if let Some(request) = Request::new(request) {
            self.submit(request);
        }
    }

    fn open(&self, disk: &Gendisk, how: Opening) -> Result {
        let media = &mut *self.media.lock_killable()?;
        // A disc that the drive or a lack of memory made us refuse gets another chance.
        media.open_is_due |= self.volume().is_err_and(ControlError::may_pass);
        // While the door is locked and the drive is at work, its own commands would meet a swap.
        // The kernel keeps other tasks from opening the disk meanwhile, so a commit is not waited for.
        let is_committing =
            self.inspect(|volume| volume.is_ok_and(|volume| volume.engine().wants_flush()));
        let if_busy = if media.open || is_committing {
            IfBusy::GiveUp
        } else {
            IfBusy::WaitKillably
        };

        self.refresh(media, disk, if_busy, !how.nonblocking);
        if Kernel::is_interrupted() {
            return Err(EINTR);
        }
        disk.check_media_change();
        if !how.nonblocking {
            // For ENOMEDIUM, the kernel sets the size to zero, and a reader would take that for the end.
            self.volume().map_err(|_| {
                if media.open {
                    EIO
                } else {
                    Errno::NoMedium.into()
                }
            })?;
            if how.write && matches!(self.status(), Some(Status::Plain(_))) {
                return Err(EROFS);
            }
        }
        // An open that met ENOMEDIUM may have zeroed the size after the disc had come.
        disk.set_shape(media.shape);
        media.open = true;
        self.set_door(media);
        Ok(())
    }

    fn release(&self, disk: &Gendisk) {
        if let Some(volume) = self
            .volume()
            .ok()
            .filter(|volume| volume.engine().wants_flush())
        {
            // A close cannot fail. The volume keeps any error, and the flush goes on after a kill.
            let _ = volume.flush();
        }
        let media = &mut *self.media.lock_patiently();
        (media.open, media.awaits_close) = (false, false);
        let fenced = core::mem::take(&mut self.current.lock().fenced);
        if fenced || self.volume().is_err() {
            self.reshape(media, disk);
        }
        self.set_door(media);
    }

    fn take_media_change(&self) -> bool {
        self.changed.swap(false, Ordering::Acquire)
    }

    fn has_medium(&self, disk: &Gendisk) -> Result<bool> {
        if !self.has_tray {
            return Err(ENOTTY);
        }
        self.refresh(
            &mut *self.media.lock_killable()?,
            disk,
            IfBusy::GiveUp,
            false,
        );
        if self.changed.load(Ordering::Relaxed) {
            disk.check_media_change();
        }
        Ok(self.volume().is_ok())
    }

    fn move_tray(&self, disk: &Gendisk, command: TrayCommand) -> Result {
        match command {
            // An eject writes the disc's closing record, and discards a volatile volume's writes.
            TrayCommand::Eject { writer: false }
                if (self.takes_writes(false) || self.takes_writes(true))
                    && require_admin().is_err() =>
            {
                Err(EPERM)
            }
            TrayCommand::Eject { .. } => match self.eject(disk, 1) {
                Ok(None) => Ok(()),
                Ok(Some(error)) | Err(error) => Err(error.errno()),
            },
            TrayCommand::Close => {
                let closed = self.with_tray(
                    &mut *self.media.lock_killable()?,
                    IfBusy::WaitKillably,
                    |tray| tray.set_open(false),
                );
                closed.ok_or(ENOTTY)?.map_err(|_| EIO)
            }
            TrayCommand::Lock(false) if disk.openers() > 1 => Err(EBUSY),
            // The door follows the use of the disc; `eject` only asks before it ejects.
            TrayCommand::Lock(_) => self.has_tray().then_some(()).ok_or(ENOTTY),
        }
    }

    fn last_session(&self) -> Option<u32> {
        match self.status()? {
            Status::Plain(status) => Some(status.0.last_session.0),
            _ => None,
        }
    }

    fn track(&self, number: u8) -> Result<(u8, u32)> {
        self.last_session().ok_or(EINVAL)?;
        let entry = self.with_tray(
            &mut *self.media.lock_killable()?,
            IfBusy::WaitKillably,
            |tray| tray.track(number),
        );
        entry.ok_or(ENOTTY)?.map_err(|_| EIO)
    }
}
