// SPDX-License-Identifier: GPL-2.0

//! What a disk answers as a CD-ROM drive: to `eject`, and to file systems that look for a session.
//!
//! The disk is not registered with the kernel's CD-ROM layer, which would refuse to let a write-once
//! disc be opened for writing, and would pass a user's commands on to the drive.

use super::{disk::driver_of, Gendisk, Opening, Operations};
use crate::ffi;
use core::{marker::PhantomData, ptr::NonNull};
use kernel::{
    bindings,
    error::from_result,
    prelude::*,
    uaccess::{UserPtr, UserSlice},
};

/// From `<uapi/linux/cdrom.h>`.
const CDROMREADTOCENTRY: c_uint = 0x5306;
const CDROMEJECT: c_uint = 0x5309;
const CDROMMULTISESSION: c_uint = 0x5310;
const CDROMCLOSETRAY: c_uint = 0x5319;
const CDROM_DRIVE_STATUS: c_uint = 0x5326;
const CDROM_LOCKDOOR: c_uint = 0x5329;
const CDROM_GET_CAPABILITY: c_uint = 0x5331;
const CDC_MULTI_SESSION: c_int = 0x20;
const CDROM_LBA: u8 = 1;
const CDS_NO_DISC: c_int = 1;
const CDS_DISC_OK: c_int = 4;

/// What a user asks of the tray.
#[derive(Clone, Copy)]
pub enum TrayCommand {
    /// Take the disc out.
    Eject {
        /// Whether the user has opened the disk for writing.
        writer: bool,
    },
    /// Pull the tray in.
    Close,
    /// Lock or unlock the door.
    Lock(bool),
}

/// The `cdrom_device_info` of a disk.
///
/// # Invariants
///
/// The pointer is from `optiblk_cdrom_alloc`, and this value owns it.
pub(super) struct Cdrom(NonNull<ffi::optiblk_cdrom>);

impl Cdrom {
    /// # Safety
    ///
    /// `disk` must belong to a `Disk<T>`, and not be added yet. It must not be open when the result
    /// is dropped, nor afterwards.
    pub(super) unsafe fn new<T: Operations>(disk: *mut bindings::gendisk) -> Result<Self> {
        // SAFETY: It only allocates.
        let cdrom = NonNull::new(unsafe { ffi::optiblk_cdrom_alloc() }).ok_or(ENOMEM)?;
        // SAFETY: Nobody else knows of either yet. Only those who have the disk open follow the link.
        unsafe {
            ffi::optiblk_cdrom_init(
                cdrom.as_ptr(),
                disk,
                Some(Callbacks::<T>::session),
                Some(Callbacks::<T>::track),
            )
        };
        Ok(Self(cdrom))
    }
}

impl Drop for Cdrom {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the memory is ours.
        unsafe { bindings::kfree(self.0.as_ptr().cast()) }
    }
}

pub(super) struct Callbacks<T>(PhantomData<T>);

impl<T: Operations> Callbacks<T> {
    /// # Safety
    ///
    /// `disk` must belong to a `Disk<T>` that is open, and `session` must be valid for writing.
    unsafe extern "C" fn session(
        disk: *mut bindings::gendisk,
        session: *mut ffi::cdrom_multisession,
    ) -> c_int {
        // SAFETY: The caller vouches for both.
        unsafe {
            let start = driver_of::<T>(disk).last_session();
            ffi::optiblk_cdrom_set_session(session, start.unwrap_or(0));
        }
        0
    }

    /// # Safety
    ///
    /// `disk` must belong to a `Disk<T>` that is open, and `argument` be what `command` takes.
    unsafe extern "C" fn track(
        disk: *mut bindings::gendisk,
        command: c_uint,
        argument: *mut c_void,
    ) -> c_int {
        from_result(|| {
            if command != CDROMREADTOCENTRY {
                return Err(ENOTTY);
            }
            // SAFETY: The caller vouches for both, and this command takes a `cdrom_tocentry`.
            unsafe {
                let (driver, entry) = (driver_of::<T>(disk), argument.cast());
                let (adr_control, start) = driver.track(ffi::optiblk_cdrom_track_number(entry))?;
                ffi::optiblk_cdrom_set_track(entry, adr_control, start);
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// `device` must be open, and its disk belong to a `Disk<T>`.
    pub(super) unsafe extern "C" fn ioctl(
        device: *mut bindings::block_device,
        mode: bindings::blk_mode_t,
        command: c_uint,
        argument: c_ulong,
    ) -> c_int {
        // SAFETY: The caller vouches for the device, which keeps its disk open for this call.
        let (driver, disk, whole) = unsafe {
            let disk = (*device).bd_disk;
            (
                driver_of::<T>(disk),
                Gendisk::from_raw(disk),
                (*disk).part0 == device,
            )
        };
        let tray = |command| driver.move_tray(disk, command).map(|()| 0);
        from_result(|| match command {
            _ if !whole => Err(ENOTTY),
            CDROMEJECT => tray(TrayCommand::Eject {
                writer: Opening::of(mode).write,
            }),
            CDROMCLOSETRAY => tray(TrayCommand::Close),
            CDROM_LOCKDOOR => tray(TrayCommand::Lock(argument != 0)),
            CDROM_DRIVE_STATUS => Ok(if driver.has_medium(disk)? {
                CDS_DISC_OK
            } else {
                CDS_NO_DISC
            }),
            CDROMMULTISESSION => report_session(driver.last_session().ok_or(ENOTTY)?, argument),
            // libblkid then looks at the last session, and bears with the gaps before it.
            CDROM_GET_CAPABILITY if driver.last_session().is_some() => Ok(CDC_MULTI_SESSION),
            _ => Err(ENOTTY),
        })
    }
}

/// Fills a user's `cdrom_multisession`: an address, a flag that it is valid, and its format.
fn report_session(start: u32, address: c_ulong) -> Result<c_int> {
    let mut session = [0; 6];
    let (mut reader, mut writer) =
        UserSlice::new(UserPtr::from_addr(address), session.len()).reader_writer();
    reader.read_slice(&mut session)?;
    if session[5] != CDROM_LBA {
        return Err(EINVAL);
    }
    session[..4].copy_from_slice(&start.to_ne_bytes());
    session[4] = 1;
    writer.write_slice(&session).map(|()| 0)
}
