// SPDX-License-Identifier: GPL-2.0

//! A device as the block layer's driver: which disc it serves, and how that changes.
//!
//! A drive tells nobody of a swap, so it is looked at on each open and by the watcher. A new disc
//! then takes the place of the old disc. Programs that had the device open must not write to the new
//! disc. If the old disc was ours, they must not read the new disc either, since they were promised no
//! other disc's bytes.

mod operations;
mod requests;
mod status;

use crate::{
    attachment::Setup,
    drive::{self, Scsi},
    error::ControlError,
    host::{Kernel, Show},
    volume::{IfBusy, Volume},
    watcher::Looks,
};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use optiblk_core::{
    base::units::{Id, SECTOR_BYTES},
    device::{
        mmc::{Tray, TrayStatus},
        DriveError,
    },
    error::Error as CoreError,
    volume::{Loss, Status},
};
use optiblk_sys::{
    block::{Gendisk, Shape},
    wait::LongHeld,
};

const EMPTY: ControlError = ControlError::Volume(CoreError::Drive(DriveError::NoDisc));

#[inline(never)]
pub(crate) fn id_of(volume: &Volume) -> Option<Id> {
    volume
        .engine()
        .status()
        .outline()
        .map(|outline| outline.superblock.id())
}

/// What requests need to know.
struct Current {
    /// The volume, or why there is none.
    volume: Result<Arc<Volume>, ControlError>,
    /// Someone who knew another disc still has the device open.
    fenced: bool,
    /// The first loss of data outside the present volume, until a detach or an eject has reported it.
    loss: Option<Loss>,
}

impl Current {
    /// The first loss of data that has not been reported yet.
    fn loss(&self) -> Option<Loss> {
        self.loss
            .or_else(|| self.volume.as_ref().ok()?.engine().loss())
    }
}

/// What a change of disc needs to know. The lock is held throughout the change.
struct MediaState {
    /// Only an optical drive has a tray.
    tray: Option<Tray<Kernel, Scsi>>,
    /// What the disk was last given. A volume that turns read-only later fails writes with its reason.
    shape: Shape,
    open: bool,
    locked: bool,
    /// The drive has a disc that has yet to be opened.
    open_is_due: bool,
    /// The new disc is not opened before the last user of the old disc has closed the device.
    awaits_close: bool,
    /// An eject has stopped the kernel from closing the tray, until the drive has a disc again.
    keeps_tray_open: bool,
}

#[pin_data]
pub(crate) struct Device {
    pub(crate) setup: Setup,
    #[pin]
    media: Mutex<MediaState>,
    #[pin]
    current: Mutex<Current>,
    /// The tasks that are handing a request to the volume. The count rises only under the lock of `current`.
    submitters: AtomicU32,
    changed: AtomicBool,
    /// The disc took writes when it was found.
    came_writable: AtomicBool,
    has_tray: bool,
    pub(crate) looks: Arc<Looks>,
}

impl Device {
    /// Opens the disc that is there. Only an empty drive is no reason to fail, and only for the present.
    #[inline(never)]
    pub(crate) fn new(setup: Setup) -> Result<Arc<Self>, ControlError> {
        let mut tray = drive::transport(&setup)?.map(Tray::new);
        // From here on, the tray knows of any swap. What fails here fails again below.
        let _ = tray.as_mut().map(|tray| tray.poll(true));
        let volume = match Volume::open(&setup) {
            Err(error) if error != EMPTY || setup.claim.past => return Err(error),
            volume => volume,
        };

        Self::assemble(setup, tray, volume)
    }

    /// A device is built on the stack, and that frame must not lie under the opening of a volume.
    #[inline(never)]
    fn assemble(
        mut setup: Setup,
        tray: Option<Tray<Kernel, Scsi>>,
        volume: Result<Arc<Volume>, ControlError>,
    ) -> Result<Arc<Self>, ControlError> {
        // A point means nothing on another volume.
        setup.options.only = volume
            .as_deref()
            .ok()
            .filter(|_| setup.claim.past)
            .and_then(id_of);
        let (has_tray, looks) = (tray.is_some(), Arc::new(Looks::default(), GFP_KERNEL)?);
        let media = MediaState {
            tray,
            shape: Shape::default(),
            open: false,
            locked: false,
            open_is_due: false,
            awaits_close: false,
            keeps_tray_open: false,
        };
        let device = try_pin_init!(Self {
            setup,
            media <- new_mutex!(media),
            current <- new_mutex!(Current { volume, fenced: false, loss: None }),
            submitters: AtomicU32::new(0),
            changed: AtomicBool::new(false),
            came_writable: AtomicBool::new(false),
            has_tray,
            looks,
        });
        let device = Arc::pin_init(device, GFP_KERNEL)?;
        device.take_shape(&mut device.media.lock());
        device.set_door(&mut device.media.lock());
        device.announce();
        Ok(device)
    }

    pub(crate) fn has_tray(&self) -> bool {
        self.has_tray
    }

    /// Whether the disc took writes when it was found.
    pub(crate) fn came_writable(&self) -> bool {
        self.came_writable.load(Ordering::Relaxed)
    }

    pub(crate) fn volume(&self) -> Result<Arc<Volume>, ControlError> {
        self.current.lock().volume.clone()
    }

    /// Calls `f` on the volume, which is not closed meanwhile. Requests wait for `f`.
    pub(crate) fn inspect<R>(&self, f: impl FnOnce(Result<&Volume, ControlError>) -> R) -> R {
        f(self
            .current
            .lock()
            .volume
            .as_deref()
            .map_err(|error| *error))
    }

    pub(crate) fn status(&self) -> Option<Status> {
        self.inspect(|volume| Some(volume.ok()?.engine().status()))
    }

    /// Records the shape that the disk has to have from now on.
    fn take_shape(&self, media: &mut MediaState) {
        media.shape = self.shape();
        self.came_writable
            .store(media.shape.writable, Ordering::Relaxed);
    }

    pub(crate) fn shape(&self) -> Shape {
        let Some(status) = self.status() else {
            return Shape::default();
        };
        let volume = status.outline();

        Shape {
            bytes: status.sectors().size(),
            unit_bytes: status.unit().count() << SECTOR_BYTES.ilog2(),
            writable: volume
                .as_ref()
                .is_some_and(|volume| volume.read_only.is_none())
                && !self.current.lock().fenced,
            partitioned: volume.is_some(),
        }
    }

    /// Tells the kernel log what is in the device.
    fn announce(&self) {
        let (number, mib) = (self.setup.number, self.shape().bytes >> 20);
        match self.inspect(|volume| volume.map(|volume| volume.engine().status())) {
            Ok(Status::Plain(status)) => {
                pr_info!("optiblk{number}: {mib} MiB, plain on {}\n", status.0.name)
            }
            Ok(status) => status.outline().into_iter().for_each(|volume| {
                let layout = volume.superblock.layout.name();
                pr_info!(
                    "optiblk{number}: {mib} MiB, {layout} on {}\n",
                    volume.medium
                );
                if let Some(notice) = volume.notice {
                    pr_notice!("optiblk{number}: {}\n", Show(notice));
                }
            }),
            Err(error) => pr_info!("optiblk{number}: {}\n", Show(error)),
        }
    }

    /// Uses the tray, if there is one, when that cannot come between a write and its late error.
    fn with_tray<R>(
        &self,
        media: &mut MediaState,
        if_busy: IfBusy,
        f: impl FnOnce(&mut Tray<Kernel, Scsi>) -> R,
    ) -> Option<R> {
        let tray = media.tray.as_mut()?;

        // The tray of a device that shows a point waits for the target's turn by itself.
        if self.setup.claim.past {
            drop(if_busy.lock(&self.setup.claim.target.turn)?);
        }
        match self.volume() {
            Ok(volume) => volume.between_rounds(if_busy, || f(tray)),
            Err(_) => Some(f(tray)),
        }
    }

    /// Whether the volume may still be written, if only to close it, and whether that is `volatile`.
    fn takes_writes(&self, volatile: bool) -> bool {
        let status = self.status();
        let volume = status.as_ref().and_then(Status::outline);
        volume.is_some_and(|volume| {
            volume.volatile == volatile && matches!(volume.read_only, None | Some(CoreError::Full))
        })
    }

    /// Locks the door while a disc is in use, by any device on the drive.
    fn set_door(&self, media: &mut MediaState) {
        let wanted = self.takes_writes(false) || (media.open && self.volume().is_ok());
        if core::mem::replace(&mut media.locked, wanted) != wanted {
            let mut locks = self.setup.claim.target.door.lock_patiently();
            *locks = if wanted {
                *locks + 1
            } else {
                locks.saturating_sub(1)
            };
            // Some drives cannot lock. A swap is noticed either way.
            self.with_tray(media, IfBusy::Wait, |tray| tray.lock(*locks > 0));
        }
    }

    /// Stops serving the disc, for this `reason`, and records what could not be saved.
    fn unload(&self, media: &mut MediaState, save: bool, reason: ControlError) {
        let mut current = self.current.lock();

        current.loss = current.loss();
        let Ok(volume) = core::mem::replace(&mut current.volume, Err(reason)) else {
            return;
        };
        drop(current);
        self.wait_for_submitters();
        media.awaits_close = media.open && id_of(&volume).is_some();
        self.changed.store(true, Ordering::Release);
        volume.close(save);
        if let Some(loss) = volume.engine().loss() {
            pr_err!("optiblk{}: {}\n", self.setup.number, Show(loss));
            self.current.lock().loss.get_or_insert(loss);
        }
    }

    fn take_loss(&self) -> Option<ControlError> {
        self.current.lock().loss.take().map(ControlError::Loss)
    }

    /// Waits until the buffered writes have been dealt with, so that closing the volume is quick.
    /// Fails only if the task is killed.
    pub(crate) fn wait_until_saved(&self) -> Result {
        match self.volume() {
            // A flush that has nothing to do still waits for the worker's present round.
            Ok(volume) => volume.flush(),
            // The watcher may be reading a new disc.
            Err(_) => self.media.lock_killable().map(drop),
        }
    }

    /// Brings the disk and the door into line with the disc. Without a disc, an open disk keeps its
    /// size, so that its readers meet an error and not the end of the disk.
    fn reshape(&self, media: &mut MediaState, disk: &Gendisk) {
        if !media.open || self.volume().is_ok() {
            self.take_shape(media);
            disk.set_shape(media.shape);
        }
        self.set_door(media);
    }

    /// Looks at the drive, and follows what has happened there. It may wait for a new disc to `spin_up`.
    fn refresh(&self, media: &mut MediaState, disk: &Gendisk, if_busy: IfBusy, spin_up: bool) {
        let tray_status = self
            .with_tray(media, if_busy, |tray| tray.poll(spin_up))
            .and_then(Result::ok);
        if tray_status == Some(TrayStatus::Reset) {
            self.volume()
                .iter()
                .for_each(|volume| volume.confirm_disc());
            if media.locked {
                self.with_tray(media, IfBusy::Wait, |tray| tray.lock(true));
            }
        }
        if tray_status == Some(TrayStatus::New) && core::mem::take(&mut media.keeps_tray_open) {
            media
                .tray
                .iter()
                .for_each(|tray| _ = tray.transport().set_auto_close(true));
        }
        let lost = self.inspect(|volume| volume.is_ok_and(|volume| volume.engine().is_lost()));
        let reason = match tray_status {
            Some(TrayStatus::Empty | TrayStatus::Loading) => Some(EMPTY),
            Some(TrayStatus::New) => Some(ControlError::Swapped),
            _ => lost.then_some(ControlError::Swapped),
        };
        if let Some(reason) =
            reason.filter(|&reason| reason != EMPTY || self.volume().err() != Some(EMPTY))
        {
            self.unload(media, false, reason);
            disk.drop_pages();
            media.open_is_due = reason != EMPTY;
            self.reshape(media, disk);
        }
        if media.open_is_due && !media.awaits_close {
            self.current.lock().volume = Err(ControlError::Opening);
            let volume = match Volume::open(&self.setup) {
                // The watcher reads the disc in the place of the task that was killed.
                Err(ControlError::Volume(CoreError::Interrupted)) => return,
                volume => volume,
            };

            media.open_is_due = false;
            self.changed.fetch_or(volume.is_ok(), Ordering::Release);
            let mut current = self.current.lock();

            (current.volume, current.fenced) = (volume, media.open);
            drop(current);
            self.announce();
            self.reshape(media, disk);
        }
    }

    /// Follows the drive if it is free now, and tells the system of a change or of a press of the eject button.
    pub(crate) fn poll(&self, disk: &Gendisk) {
        // A task that is changing the disc follows the drive itself, and may take long.
        let Some(mut media) = self.media.try_lock() else {
            return;
        };

        self.refresh(&mut media, disk, IfBusy::GiveUp, false);
        let is_eject_requested = self.setup.claim.lower.is_writable()
            && !self.setup.claim.past
            && self.with_tray(&mut media, IfBusy::GiveUp, Tray::take_eject_request) == Some(true);

        drop(media);
        if is_eject_requested {
            // If the event lacks memory, the user presses the button again.
            let _ = disk.raise_event(c"DISK_EJECT_REQUEST=1");
        }
        if self.changed.load(Ordering::Relaxed) {
            disk.check_media_change();
        }
    }

    /// Takes the disc out, unless more than `openers` have the device open. Returns any loss of
    /// data that has not been reported yet.
    pub(crate) fn eject(
        &self,
        disk: &Gendisk,
        openers: u32,
    ) -> Result<Option<ControlError>, ControlError> {
        let media = &mut *self.media.lock_killable()?;
        if media.tray.is_none() {
            return Err(ControlError::NoTray);
        }
        if disk.openers() > openers {
            return Err(ControlError::InUse);
        }
        if self.setup.claim.is_shared() {
            return Err(ControlError::Shared);
        }
        self.refresh(media, disk, IfBusy::WaitKillably, false);
        // Pages that cannot be written are a loss, and no reason to keep the disc in.
        let written = disk.write_pages();

        if self.current.lock().loss().is_none() {
            written?;
        }
        if let Ok(volume) = self.volume() {
            volume.flush()?;
        }
        self.unload(media, true, EMPTY);
        disk.drop_pages();
        self.reshape(media, disk);
        // Some of the programs that udev runs for the event open the drive in a way that closes the tray.
        // The event may come only after a detach, so that does not restore the setting.
        media.keeps_tray_open |= media
            .tray
            .iter()
            .any(|tray| tray.transport().set_auto_close(false));
        // Another program may have locked the door too.
        let opened = self.with_tray(media, IfBusy::Wait, |tray| {
            let _ = tray.lock(false);
            tray.set_open(true)
        });
        media.open_is_due = false;
        disk.check_media_change();
        opened.transpose().map_err(CoreError::from)?;
        Ok(self.take_loss())
    }

    /// Lets go of the disc for good. Returns any loss of data that has not been reported yet.
    pub(crate) fn close(&self) -> Option<ControlError> {
        let media = &mut *self.media.lock_patiently();
        self.unload(media, true, EMPTY);
        self.set_door(media);
        self.take_loss()
    }
}
