// SPDX-License-Identifier: GPL-2.0

//! What a driver can do to its own disk when the medium changes.

use crate::ffi;
use kernel::{bindings, error::to_result, prelude::*, types::Opaque};

/// What a medium makes of a disk.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    /// Its size.
    pub bytes: u64,
    /// The least that the medium writes at once, or zero.
    pub unit_bytes: u32,
    /// Whether it takes writes.
    pub writable: bool,
    /// Whether a partition table on it counts.
    pub partitioned: bool,
}

/// A disk.
///
/// # Invariants
///
/// It is allocated, and its operations may be called.
#[repr(transparent)]
pub struct Gendisk(Opaque<bindings::gendisk>);

impl Gendisk {
    /// # Safety
    ///
    /// The invariant must hold for `disk` throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(disk: *mut bindings::gendisk) -> &'a Self {
        // SAFETY: The type is transparent, and the caller vouches for the pointer.
        unsafe { &*disk.cast() }
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::gendisk {
        self.0.get()
    }

    fn whole(&self) -> *mut bindings::block_device {
        // SAFETY: By the invariant the disk is valid, and this field never changes.
        unsafe { (*self.0.get()).part0 }
    }

    /// How many have it open, not counting one who is just opening or closing it.
    pub fn openers(&self) -> u32 {
        // SAFETY: By the invariant the disk is valid, and the count is atomic.
        unsafe { ffi::optiblk_disk_openers(self.0.get()) }
    }

    /// Gives it the shape of a new medium. If the write unit changes, this waits for the requests in flight.
    pub fn set_shape(&self, shape: Shape) {
        // SAFETY: By the invariant the disk is valid, and each call does its own locking.
        unsafe {
            ffi::optiblk_set_io_size(self.0.get(), shape.unit_bytes);
            bindings::set_capacity(self.0.get(), shape.bytes >> 9);
            bindings::set_disk_ro(self.0.get(), !shape.writable);
            ffi::optiblk_suppress_partitions(self.0.get(), !shape.partitioned);
        }
    }

    /// Drops its clean pages, also those that are mapped. It waits for reads in flight.
    pub fn drop_pages(&self) {
        // SAFETY: A valid disk has a block device, and that has a mapping.
        unsafe {
            bindings::invalidate_bdev(self.whole());
            bindings::invalidate_inode_pages2((*self.whole()).bd_mapping);
        }
    }

    /// Asks the driver whether the medium has changed, and if so tells the system.
    pub fn check_media_change(&self) {
        // SAFETY: By the invariant, the disk is valid and its operations may be called.
        unsafe { bindings::disk_check_media_change(self.0.get()) };
    }

    /// Raises a change uevent with one `NAME=value`. It may wait for memory, so no request must wait for it.
    pub fn raise_event(&self, variable: &CStr) -> Result {
        // SAFETY: By the invariant the disk is valid, and the string is only read.
        to_result(unsafe { ffi::optiblk_disk_changed(self.0.get(), variable.as_char_ptr()) })
    }

    /// Writes out its dirty pages.
    pub fn write_pages(&self) -> Result {
        // SAFETY: A valid disk has a block device.
        to_result(unsafe { bindings::sync_blockdev(self.whole()) })
    }

    /// Freezes the file system that is mounted on it, or else writes out its dirty pages.
    pub fn freeze(&self) -> Result<Frozen<'_>> {
        // SAFETY: A valid disk has a block device, and the call does its own locking.
        to_result(unsafe { bindings::bdev_freeze(self.whole()) })?;
        // INVARIANT: The freeze has just succeeded.
        Ok(Frozen(self))
    }

    /// Sends it a flush.
    pub fn flush(&self) -> Result {
        // SAFETY: A valid disk has a block device.
        to_result(unsafe { bindings::blkdev_issue_flush(self.whole()) })
    }
}

/// A disk on which nothing can be mounted, and no mounted file system changes, until this is dropped.
///
/// # Invariants
///
/// It holds one count of the disk's freeze.
pub struct Frozen<'a>(&'a Gendisk);

impl Frozen<'_> {
    /// Whether a file system is mounted on the whole disk. Only those have holder operations.
    pub fn has_file_system(&self) -> bool {
        // SAFETY: A valid disk has a block device. The pointer is only compared, so needs no lock.
        !unsafe { (&raw const (*self.0.whole()).bd_holder_ops).read_volatile() }.is_null()
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the count is ours. A file system logs its own failure to thaw.
        unsafe { bindings::bdev_thaw(self.0.whole()) };
    }
}
