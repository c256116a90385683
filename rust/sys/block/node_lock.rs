// SPDX-License-Identifier: GPL-2.0

//! The BSD lock on a device node, by which programs keep udev from probing the device.

use crate::ffi;
use core::ptr::NonNull;
use kernel::{bindings, error::from_err_ptr, prelude::*};

/// A device node that can be locked. Dropping the value releases the lock.
///
/// # Invariants
///
/// This value holds a reference on `file`.
pub struct NodeLock {
    file: NonNull<bindings::file>,
}

// SAFETY: A file may be used and closed from any task.
unsafe impl Send for NodeLock {}
// SAFETY: The kernel's functions for file locks do their own locking.
unsafe impl Sync for NodeLock {}

impl NodeLock {
    /// Finds the node at `path`, without opening its device.
    pub fn new(path: &CStr) -> Result<Self> {
        // SAFETY: `path` is a C string.
        let file = from_err_ptr(unsafe { ffi::optiblk_open_node(path.as_char_ptr()) })?;

        // INVARIANT: A file that has just been opened comes with a reference.
        Ok(Self {
            file: NonNull::new(file).ok_or(EINVAL)?,
        })
    }

    /// Takes the exclusive lock unless another file has a lock. Returns whether this value has the lock.
    pub fn try_lock(&self) -> bool {
        // SAFETY: By the invariant, the file is valid.
        unsafe { ffi::optiblk_flock(self.file.as_ptr(), true) == 0 }
    }

    /// Releases the lock, if this value has it.
    pub fn unlock(&self) {
        // SAFETY: By the invariant, the file is valid. Unlocking cannot fail.
        unsafe { ffi::optiblk_flock(self.file.as_ptr(), false) };
    }
}

impl Drop for NodeLock {
    fn drop(&mut self) {
        self.unlock();
        // SAFETY: By the invariant, the reference is ours.
        unsafe { bindings::fput(self.file.as_ptr()) }
    }
}
