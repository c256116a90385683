// SPDX-License-Identifier: GPL-2.0

//! Privileges and allocation context of the calling task.

use crate::ffi;
use kernel::{bindings, prelude::*, types::NotThreadSafe};

/// Fails with `EPERM` unless the calling task has `CAP_SYS_ADMIN`.
pub fn require_admin() -> Result {
    // SAFETY: `capable` takes any valid capability number.
    let allowed = unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as c_int) };
    allowed.then_some(()).ok_or(EPERM)
}

/// Whether the calling task has a fatal signal pending, or is already dying of one.
pub fn is_killed() -> bool {
    // SAFETY: This only reads the state of the calling task.
    unsafe { ffi::optiblk_is_killed() }
}

/// While this lives, the task's allocations start no I/O, and it is throttled only by the device
/// that it writes to. Otherwise reclaim could wait for the very requests that the task serves.
pub struct IoPath(c_uint, NotThreadSafe);

impl IoPath {
    /// Enters the scope.
    pub fn enter() -> Self {
        // SAFETY: This only changes the flags of the calling task.
        Self(unsafe { ffi::optiblk_enter_io_path() }, NotThreadSafe)
    }

    /// Whether the calling task is inside such a scope.
    pub fn is_entered() -> bool {
        // SAFETY: This only reads the flags of the calling task.
        unsafe { ffi::optiblk_in_io_path() }
    }
}

impl Drop for IoPath {
    fn drop(&mut self) {
        // SAFETY: The type is not `Send`, so this is the task whose flags were saved.
        unsafe { ffi::optiblk_leave_io_path(self.0) }
    }
}

/// While this lives, the task's allocations may wait, and start no I/O.
pub struct NoIo(c_uint, NotThreadSafe);

impl NoIo {
    /// Enters the scope.
    pub fn enter() -> Self {
        // SAFETY: This only changes the flags of the calling task.
        Self(unsafe { ffi::optiblk_noio_save() }, NotThreadSafe)
    }
}

impl Drop for NoIo {
    fn drop(&mut self) {
        // SAFETY: The type is not `Send`, so this is the task whose flags were saved.
        unsafe { ffi::optiblk_noio_restore(self.0) }
    }
}
