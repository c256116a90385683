// SPDX-License-Identifier: GPL-2.0

//! Flushing a disk before suspend and shutdown, and leaving its disc alone during hibernation.
//!
//! The driver core prepares every device for suspend once tasks are frozen, and before it stops any.
//! It shuts devices down from the newest to the oldest, and so ours before those below the disk.

use super::{DiskHandle, Gendisk, Operations};
use crate::ffi;
use core::ptr::NonNull;
use kernel::{
    bindings,
    error::{from_err_ptr, to_result},
    prelude::*,
};

/// Whether the system is suspending or hibernating. Always false while no [`PowerClass`] exists.
///
/// A command that is queued during a suspend runs after the resume, perhaps on another disc. And in a
/// hibernation, devices and workers run again after the snapshot of memory, so that the snapshot can be
/// saved; the resumed system knows nothing of what they did in that time. A driver must therefore start
/// no write of its own accord while this is true.
pub fn is_entering_sleep() -> bool {
    // SAFETY: The function only reads static variables.
    unsafe { ffi::optiblk_is_entering_sleep() }
}

/// A number that changes with each system sleep, before a drive under a [`PowerWatch`] resumes.
pub(super) fn sleep_count() -> i32 {
    // SAFETY: The function only reads an atomic variable.
    unsafe { ffi::optiblk_sleep_count() }
}

/// The class of the devices that stand for a [`PowerWatch`]. Only one can exist.
///
/// # Invariants
///
/// The class is registered.
pub struct PowerClass(());

impl PowerClass {
    /// Registers it.
    pub fn new() -> Result<Self> {
        // SAFETY: The class is a constant, and a second registration fails for its name.
        to_result(unsafe { ffi::optiblk_power_register() }).map(Self)
    }
}

impl Drop for PowerClass {
    fn drop(&mut self) {
        // SAFETY: By the invariant, it is registered.
        unsafe { ffi::optiblk_power_unregister() }
    }
}

/// Has a disk flushed before the power goes.
///
/// # Invariants
///
/// `device` is registered, and its driver data is the disk of `_handle`.
pub struct PowerWatch<T> {
    device: NonNull<bindings::device>,
    _handle: DiskHandle<T>,
}

// SAFETY: A device may be removed from any task, and the handle is `Send`.
unsafe impl<T: Operations> Send for PowerWatch<T> {}

impl<T> PowerWatch<T> {
    /// Begins to watch for shutdown, and perhaps for `suspend`. Fails unless there is a [`PowerClass`].
    pub fn new(handle: DiskHandle<T>, number: u32, suspend: bool) -> Result<Self> {
        let disk = handle.get().0.as_ptr();
        // SAFETY: The handle keeps the disk valid until `drop` has taken it from the device.
        let device = from_err_ptr(unsafe { ffi::optiblk_power_add(disk, number, suspend) })?;
        Ok(Self {
            device: NonNull::new(device).ok_or(ENOMEM)?,
            _handle: handle,
        })
    }
}

impl<T> Drop for PowerWatch<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the device is registered. This waits for a callback that runs.
        unsafe { ffi::optiblk_power_remove(self.device.as_ptr()) }
    }
}

/// # Safety
///
/// `disk` must be the driver data of a [`PowerWatch`]'s device, which is locked.
#[no_mangle]
unsafe extern "C" fn optiblk_power_going(disk: *mut bindings::gendisk) {
    // SAFETY: By the invariant of `PowerWatch`, a handle keeps the disk and its driver alive.
    let disk = unsafe { Gendisk::from_raw(disk) };
    // The power goes either way, and the volume keeps the error.
    let _ = disk.flush();
}

ffi::assert_declared!(optiblk_power_going);
