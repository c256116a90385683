// SPDX-License-Identifier: GPL-2.0

//! A device as the block layer's driver: which disc it serves, and how that changes.
//!
//! A drive tells nobody of a swap, so it is looked at on each open and by the watcher. A new disc
//! then takes the place of the old. Those who had the device open must not write to it, and if the
//! old one was ours they must not read it either, since they were promised no other disc's bytes.

use crate::{
    disc::{Disc, Source},
    drive::{self, Scsi},
    host::{Kernel, Words},
    refusal::Refusal,
};
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use optiblk_core::{
    drive::{
        mmc::{Sighting, Tray},
        DriveError,
    },
    error::Error as Fault,
    layout::Status,
    units::{size, Id},
};
use optiblk_sys::{
    block::{Gendisk, Opening, Operation, Operations, Request, Shape, TrayCommand},
    process::require_admin,
    series::Errno,
};

const EMPTY: Refusal = Refusal::Volume(Fault::Drive(DriveError::NoDisc));

#[inline(never)]
fn id_of(disc: &dyn Disc) -> Option<Id> {
    disc.status().outline().map(|volume| volume.superblock.id())
}

/// What requests need to know.
struct Current {
    /// The disc, or why there is none.
    disc: Result<Arc<dyn Disc>, Refusal>,
    /// Someone who knew another disc still has the device open.
    fenced: bool,
}

/// What a change of disc needs to know. Its lock is held throughout one.
struct Bay {
    /// Only an optical drive has one.
    tray: Option<Tray<Kernel, Scsi>>,
    /// What the disk was last given. A volume that turns read-only later fails writes with its reason.
    shape: Shape,
    open: bool,
    locked: bool,
    /// The drive has a disc that has yet to be opened.
    due: bool,
    /// That has to wait for the last close.
    held: bool,
}

#[pin_data]
pub(crate) struct Device {
    pub(crate) source: Source,
    #[pin]
    bay: Mutex<Bay>,
    #[pin]
    current: Mutex<Current>,
    changed: AtomicBool,
}

impl Device {
    /// Opens the disc that is there. Only an empty drive is no reason to fail, and only for the present.
    pub(crate) fn new(mut source: Source) -> Result<Arc<Self>, Refusal> {
        let mut tray = drive::transport(&source.hold)?.map(Tray::new);
        // From here on, the tray knows of any swap. What fails here fails again below.
        let _ = tray.as_mut().map(|tray| tray.look(true));
        let disc = match source.open() {
            Err(refusal) if refusal != EMPTY || source.hold.past => return Err(refusal),
            disc => disc,
        };
        source.only = disc
            .as_deref()
            .ok()
            .filter(|_| source.hold.past)
            .and_then(id_of);
        let bay = Bay {
            tray,
            shape: Shape::default(),
            open: false,
            locked: false,
            due: false,
            held: false,
        };
        let device = try_pin_init!(Self {
            source,
            bay <- new_mutex!(bay),
            current <- new_mutex!(Current { disc, fenced: false }),
            changed: AtomicBool::new(false),
        });
        let device = Arc::pin_init(device, GFP_KERNEL)?;
        let shape = device.shape();
        device.bay.lock().shape = shape;
        device.set_door(&mut device.bay.lock());
        device.announce();
        Ok(device)
    }

    pub(crate) fn has_tray(&self) -> bool {
        self.bay.lock().tray.is_some()
    }

    /// Whether its disc took writes when it was found.
    pub(crate) fn came_writable(&self) -> bool {
        self.bay.lock().shape.writable
    }

    pub(crate) fn disc(&self) -> Result<Arc<dyn Disc>, Refusal> {
        self.current.lock().disc.clone()
    }

    /// Calls `f` on the disc, which is not closed meanwhile. Requests wait for it.
    pub(crate) fn inspect<R>(&self, f: impl FnOnce(Result<&dyn Disc, Refusal>) -> R) -> R {
        f(self
            .current
            .lock()
            .disc
            .as_deref()
            .map_err(|refusal| *refusal))
    }

    pub(crate) fn status(&self) -> Option<Status> {
        self.inspect(|disc| disc.ok().map(Disc::status))
    }

    pub(crate) fn shape(&self) -> Shape {
        let status = self.status();
        match (status.as_ref().and_then(Status::outline), &status) {
            (Some(volume), _) => Shape {
                bytes: size(volume.superblock.sectors),
                writable: volume.read_only.is_none() && !self.current.lock().fenced,
                partitioned: true,
            },
            (None, Some(Status::Plain(status))) => Shape {
                bytes: size(status.0.recorded.0),
                ..Shape::default()
            },
            (None, _) => Shape::default(),
        }
    }

    /// Tells the kernel log what is in the device.
    fn announce(&self) {
        let (number, mib) = (self.source.number, self.shape().bytes >> 20);
        match self.inspect(|disc| disc.map(Disc::status)) {
            Ok(Status::Plain(status)) => {
                pr_info!("optiblk{number}: {mib} MiB, plain on {}\n", status.0.name)
            }
            Ok(status) => status.outline().into_iter().for_each(|volume| {
                let layout = volume.superblock.method.name();
                pr_info!(
                    "optiblk{number}: {mib} MiB, {layout} on {}\n",
                    volume.medium
                );
                if let Some(notice) = volume.notice {
                    pr_notice!("optiblk{number}: {}\n", Words(notice));
                }
            }),
            Err(refusal) => pr_info!("optiblk{number}: {}\n", Words(refusal)),
        }
    }

    /// Uses the tray, if there is one, when that cannot come between a write and its late error.
    /// Without `wait`, only if the drive is free now.
    fn with_tray<R>(
        &self,
        bay: &mut Bay,
        wait: bool,
        f: impl FnOnce(&mut Tray<Kernel, Scsi>) -> R,
    ) -> Option<R> {
        let (mut call, mut result) = (Some((f, bay.tray.as_mut()?)), None);
        let mut call = || result = call.take().map(|(f, tray)| f(tray));
        match self.disc() {
            Ok(disc) => disc.between_rounds(wait, &mut call),
            Err(_) => call(),
        }
        result
    }

    /// Whether the volume may still be written, if only to close it, and whether that is `volatile`.
    fn takes_writes(&self, volatile: bool) -> bool {
        let status = self.status();
        let volume = status.as_ref().and_then(Status::outline);
        volume.is_some_and(|volume| {
            volume.volatile == volatile && matches!(volume.read_only, None | Some(Fault::Full))
        })
    }

    /// Locks the door while a disc is in use, by any device on the drive.
    fn set_door(&self, bay: &mut Bay) {
        let wanted = self.takes_writes(false) || (bay.open && self.disc().is_ok());
        if core::mem::replace(&mut bay.locked, wanted) != wanted {
            let mut locks = self.source.hold.target.door.lock();
            *locks = if wanted {
                *locks + 1
            } else {
                locks.saturating_sub(1)
            };
            // Some drives cannot lock. A swap is noticed either way.
            self.with_tray(bay, true, |tray| tray.lock(*locks > 0));
        }
    }

    /// Stops serving the disc, for this `reason`, and records what could not be saved.
    fn unload(&self, bay: &mut Bay, save: bool, reason: Refusal) {
        let Ok(disc) = core::mem::replace(&mut self.current.lock().disc, Err(reason)) else {
            return;
        };
        bay.held = bay.open && !matches!(disc.status(), Status::Plain(_));
        self.changed.store(true, Ordering::Release);
        if let Err(unsaved) = disc.close(save).map_err(Refusal::Unsaved) {
            pr_err!("optiblk{}: {}\n", self.source.number, Words(unsaved));
            self.source.losses.note(unsaved);
        }
    }

    /// Brings the disk and the door into line with the disc. Without one, an open disk keeps its size,
    /// so that its readers meet an error and not its end.
    fn reshape(&self, bay: &mut Bay, disk: &Gendisk) {
        if !bay.open || self.disc().is_ok() {
            bay.shape = self.shape();
            disk.set_shape(bay.shape);
        }
        self.set_door(bay);
    }

    /// Looks at the drive, and follows what has happened there. It may `wait` for the worker to let
    /// go of the drive, and for a new disc to `spin_up`.
    fn refresh(&self, bay: &mut Bay, disk: &Gendisk, wait: bool, spin_up: bool) {
        let sighting = self
            .with_tray(bay, wait, |tray| tray.look(spin_up))
            .and_then(Result::ok);
        if sighting == Some(Sighting::Reset) {
            self.disc().iter().for_each(|disc| disc.confirm());
            if bay.locked {
                self.with_tray(bay, true, |tray| tray.lock(true));
            }
        }
        let lost = self.inspect(|disc| disc.is_ok_and(Disc::is_lost));
        let reason = match sighting {
            Some(Sighting::Empty | Sighting::Loading) => Some(EMPTY),
            Some(Sighting::New) => Some(Refusal::Swapped),
            _ => lost.then_some(Refusal::Swapped),
        };
        if let Some(reason) =
            reason.filter(|&reason| reason != EMPTY || self.disc().err() != Some(EMPTY))
        {
            self.unload(bay, false, reason);
            disk.drop_pages();
            bay.due = reason != EMPTY;
            self.reshape(bay, disk);
        }
        if bay.due && !bay.held {
            let disc = self.source.open();
            bay.due = matches!(disc, Err(Refusal::Volume(Fault::Interrupted)));
            self.changed.fetch_or(disc.is_ok(), Ordering::Release);
            *self.current.lock() = Current {
                disc,
                fenced: bay.open,
            };
            self.announce();
            self.reshape(bay, disk);
        }
    }

    /// Follows the drive if it is free now, and tells the system of a change.
    pub(crate) fn poll(&self, disk: &Gendisk) {
        self.refresh(&mut self.bay.lock(), disk, false, false);
        if self.changed.load(Ordering::Relaxed) {
            disk.check_media_change();
        }
    }

    /// Takes the disc out, unless more than `openers` have the device open. Returns any loss of
    /// data that has not been reported yet.
    pub(crate) fn eject(&self, disk: &Gendisk, openers: u32) -> Result<Option<Refusal>, Refusal> {
        let bay = &mut *self.bay.lock();
        if bay.tray.is_none() {
            return Err(Refusal::NoTray);
        }
        if disk.openers() > openers {
            return Err(Refusal::InUse);
        }
        if self.source.hold.is_shared() {
            return Err(Refusal::Shared);
        }
        self.refresh(bay, disk, true, false);
        // Pages that cannot be written are a loss, and no reason to keep the disc in.
        if let (Err(error), None) = (disk.write_pages(), self.source.losses.get()) {
            return Err(error.into());
        }
        self.unload(bay, true, EMPTY);
        disk.drop_pages();
        self.reshape(bay, disk);
        // Another program may have locked the door too.
        let opened = self.with_tray(bay, true, |tray| {
            let _ = tray.lock(false);
            tray.set_open(true)
        });
        bay.due = false;
        disk.check_media_change();
        opened.transpose().map_err(Fault::from)?;
        Ok(self.source.losses.take())
    }

    /// Lets go of the disc for good. Returns any loss of data that has not been reported yet.
    pub(crate) fn close(&self) -> Option<Refusal> {
        let bay = &mut *self.bay.lock();
        self.unload(bay, true, EMPTY);
        self.set_door(bay);
        self.source.losses.take()
    }
}

impl Operations for Device {
    fn queue(&self, request: Request) {
        let current = self.current.lock();
        let writes = matches!(request.operation(), Operation::Write | Operation::Zero);
        match &current.disc {
            Ok(disc) if !(disc.is_lost() || (writes && current.fenced)) => disc.queue(request),
            _ => {
                if !self.source.options.volatile {
                    let fault = DriveError::Changed.into();
                    self.source.losses.note_failure(&request, fault);
                }
                request.end(Err(EIO))
            }
        }
    }

    fn open(&self, disk: &Gendisk, how: Opening) -> Result {
        let bay = &mut *self.bay.lock();
        // A disc that the drive or a lack of memory made us refuse gets another chance.
        bay.due |= self.disc().is_err_and(Refusal::may_pass);
        // While the door is locked and the drive is at work, its own commands would meet a swap.
        self.refresh(bay, disk, !bay.open, !how.nonblocking);
        disk.check_media_change();
        if !how.nonblocking {
            // For ENOMEDIUM, the kernel sets the size to zero, and a reader would take that for the end.
            self.disc().map_err(|_| {
                if bay.open {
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
        disk.set_shape(bay.shape);
        bay.open = true;
        self.set_door(bay);
        Ok(())
    }

    fn release(&self, disk: &Gendisk) {
        if self.inspect(|disc| disc.is_ok_and(Disc::wants_flush)) {
            // A close cannot fail, and the volume keeps the error.
            let _ = disk.flush();
        }
        let bay = &mut *self.bay.lock();
        (bay.open, bay.held) = (false, false);
        let fenced = core::mem::take(&mut self.current.lock().fenced);
        if fenced || self.disc().is_err() {
            self.reshape(bay, disk);
        }
        self.set_door(bay);
    }

    fn take_media_change(&self) -> bool {
        self.changed.swap(false, Ordering::Acquire)
    }

    fn has_medium(&self, disk: &Gendisk) -> Result<bool> {
        self.has_tray().then(|| self.poll(disk)).ok_or(ENOTTY)?;
        Ok(self.disc().is_ok())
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
                Ok(Some(refusal)) | Err(refusal) => Err(refusal.errno()),
            },
            TrayCommand::Close => {
                let closed =
                    self.with_tray(&mut self.bay.lock(), true, |tray| tray.set_open(false));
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
        let entry = self.with_tray(&mut self.bay.lock(), true, |tray| tray.track(number));
        entry.ok_or(ENOTTY)?.map_err(|_| EIO)
    }
}
