// SPDX-License-Identifier: GPL-2.0

//! The numbers in the names of disks.

use crate::ffi;
use kernel::{bindings, prelude::*};

/// The lowest number that no other disk of this module has.
///
/// # Invariants
///
/// The number is allocated in the module's IDA.
pub struct DiskNumber(c_uint);

impl DiskNumber {
    /// Takes a number.
    pub fn new() -> Result<Self> {
        // SAFETY: The IDA is a static, and locks itself.
        let number = unsafe {
            bindings::ida_alloc_range(ffi::optiblk_disk_numbers(), 0, 0xffff, bindings::GFP_KERNEL)
        };
        c_uint::try_from(number)
            .map(Self)
            .map_err(|_| Error::from_errno(number))
    }

    /// The number.
    pub fn get(&self) -> u32 {
        self.0
    }
}

impl Drop for DiskNumber {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the number is allocated.
        unsafe { bindings::ida_free(ffi::optiblk_disk_numbers(), self.0) }
    }
}
