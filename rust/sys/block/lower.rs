// SPDX-License-Identifier: GPL-2.0

//! The block device below a disk, and plain I/O to it past its page cache.

use crate::ffi;
use core::{mem::MaybeUninit, ptr::NonNull};
use kernel::{
    bindings,
    error::{from_err_ptr, to_result},
    fs::file::flags,
    page::PAGE_SIZE,
    prelude::*,
    sync::Arc,
};

/// A block device that is held exclusively. An optical drive may be empty.
///
/// # Invariants
///
/// `file` is an open block device, claimed with the address of `holder`.
pub struct Lower {
    file: NonNull<bindings::file>,
    /// Whether the driver may send writes to the device. After [`Self::open_again`], this can be true
    /// although `file` is open only for reading.
    writable: bool,
    holder: Arc<u8>,
}

// SAFETY: An open block device may be used and closed from any task.
unsafe impl Send for Lower {}
// SAFETY: The methods only read, or call functions that do their own locking.
unsafe impl Sync for Lower {}

impl Lower {
    /// Opens `path`, for writing too if that is wanted and the device allows it.
    pub fn open(path: &CStr, write: bool) -> Result<Self> {
        Self::claim(path, write, Arc::new(0, GFP_KERNEL)?)
    }

    /// Opens `path` like [`Self::open`], and shares the exclusive claim of `self` on the device.
    pub fn open_again(&self, path: &CStr, write: bool) -> Result<Self> {
        match Self::claim(path, write, self.holder.clone()) {
            // Without CONFIG_BLK_DEV_WRITE_MOUNTED, the first open blocks every later open for
            // writing, even by the same holder. The kernel has checked the permission to write by
            // then, and an open for reading still fails if anyone else holds the device. So do as a
            // file system does when it is remounted for writing: keep a file that is open for
            // reading, and send writes unless the device is read-only.
            Err(EBUSY) if write => {
                let mut lower = Self::claim(path, false, self.holder.clone())?;

                lower.writable = !lower.is_read_only();
                Ok(lower)
            }
            opened => opened,
        }
    }

    fn claim(path: &CStr, write: bool, holder: Arc<u8>) -> Result<Self> {
        let address = Arc::as_ptr(&holder).cast_mut().cast();
        let open = |write: bool| {
            // SAFETY: The modes are constants, `path` is a C string, and the holder is only a name.
            from_err_ptr(unsafe {
                let mode = ffi::optiblk_open_read | if write { ffi::optiblk_open_write } else { 0 };
                bindings::bdev_file_open_by_path(
                    path.as_char_ptr(),
                    mode,
                    address,
                    core::ptr::null(),
                )
            })
        };
        let (file, writable) = match open(write) {
            Err(error) if write && (error == EACCES || error == EROFS) => (open(false)?, false),
            file => (file?, write),
        };
        let lower = Self {
            file: NonNull::new(file).ok_or(EINVAL)?,
            writable,
            holder,
        };
        // SAFETY: The device is open. What was written through its page cache must be below it.
        to_result(unsafe { bindings::sync_blockdev(lower.bdev()) })?;
        Ok(lower)
    }

    /// Whether `path` names this device.
    pub fn is_at(&self, path: &CStr) -> bool {
        let mut number = 0;
        // SAFETY: `path` is a C string, and the device is open, so its number does not change.
        unsafe {
            bindings::lookup_bdev(path.as_char_ptr(), &mut number) == 0
                && number == (*self.bdev()).bd_dev
        }
    }

    pub(super) fn file(&self) -> *mut bindings::file {
        self.file.as_ptr()
    }

    pub(super) fn bdev(&self) -> *mut bindings::block_device {
        // SAFETY: By the invariant, the file is an open block device.
        unsafe { bindings::file_bdev(self.file.as_ptr()) }
    }

    /// A snapshot of its queue's limits.
    pub(super) fn limits(&self) -> bindings::queue_limits {
        // SAFETY: An open device has a queue. The kernel too reads its limits without a lock.
        unsafe { (&raw const (*(*self.bdev()).bd_queue).limits).read_volatile() }
    }

    fn is_read_only(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { ffi::optiblk_bdev_read_only(self.bdev()) }
    }

    /// Whether the driver may write to the device.
    pub fn is_writable(&self) -> bool {
        self.writable && !self.is_read_only()
    }

    /// Whether the file is open for writing, which writes through the page cache require.
    pub(super) fn has_writable_file(&self) -> bool {
        // SAFETY: By the invariant the file is open, and its access mode never changes.
        unsafe { (*self.file()).f_flags & flags::O_ACCMODE != flags::O_RDONLY }
    }

    /// Its size.
    pub fn bytes(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { ffi::optiblk_bdev_bytes(self.bdev()) }.unsigned_abs()
    }

    /// The size of its smallest transfer.
    pub fn block_bytes(&self) -> u32 {
        self.limits().logical_block_size
    }

    /// Whether seeks cost time.
    pub fn is_rotational(&self) -> bool {
        self.limits().features & bindings::BLK_FEAT_ROTATIONAL != 0
    }
}

impl Drop for Lower {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the file is ours to close. Pages that others have cached miss
        // what was written past them. `bdev_fput` gives up the claim before it returns.
        unsafe {
            bindings::invalidate_bdev(self.bdev());
            bindings::bdev_fput(self.file.as_ptr());
        }
    }
}

/// The most pages in one bio: the kernel's `BIO_MAX_VECS`.
const BIO_VECS: usize = 256;

/// # Safety
///
/// Only for `bio_await`, with a pointer to a `&mut dyn FnMut()` as its `work`.
unsafe extern "C" fn submit(bio: *mut bindings::bio, work: *mut c_void) {
    // SAFETY: The bio is ready to be submitted, and the caller vouches for `work`.
    unsafe {
        bindings::submit_bio(bio);
        (*work.cast::<&mut dyn FnMut()>())();
    }
}

/// Reads and writes a [`Lower`] one bio at a time. It owns that bio's memory, so it never waits
/// for a pool that the requests above have emptied.
pub struct BioPort {
    lower: Arc<Lower>,
    table: KVec<bindings::bio_vec>,
}

// SAFETY: The table's page pointers mean nothing between calls.
unsafe impl Send for BioPort {}

impl BioPort {
    /// Makes a port.
    pub fn new(lower: Arc<Lower>) -> Result<Self> {
        Ok(Self {
            lower,
            table: KVec::from_elem(Default::default(), BIO_VECS, GFP_KERNEL)?,
        })
    }

    /// The device.
    pub fn lower(&self) -> &Lower {
        &self.lower
    }

    /// Fills `buffer`, which must be on the heap, from the byte `offset`. Calls `meanwhile` before it
    /// waits for the last of it.
    pub fn read(&mut self, offset: u64, buffer: &mut [u8], meanwhile: &mut dyn FnMut()) -> Result {
        // SAFETY: The device may write all of `buffer`, which is borrowed until it is done.
        unsafe {
            self.transfer(
                bindings::req_op_REQ_OP_READ,
                offset,
                (buffer.as_mut_ptr(), buffer.len()),
                meanwhile,
            )
        }
    }

    /// Writes `data`, which must be on the heap, at the byte `offset`. Calls `meanwhile` before it
    /// waits for the last of it.
    pub fn write(&mut self, offset: u64, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        if !self.lower.writable {
            return Err(EROFS);
        }
        let flags = bindings::req_op_REQ_OP_WRITE | 1 << bindings::req_flag_bits___REQ_SYNC;
        // SAFETY: The device only reads `data`, which is borrowed until it is done.
        unsafe {
            self.transfer(
                flags,
                offset,
                (data.as_ptr().cast_mut(), data.len()),
                meanwhile,
            )
        }
    }

    /// Empties the device's write cache.
    pub fn flush(&mut self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.lower.bdev()) })
    }

    /// # Safety
    ///
    /// `address` must be valid for `len` bytes of what the operation in `flags` does to memory.
    unsafe fn transfer(
        &mut self,
        flags: bindings::blk_opf_t,
        offset: u64,
        (address, len): (*mut u8, usize),
        meanwhile: &mut dyn FnMut(),
    ) -> Result {
        // SAFETY: It only looks at the address.
        if len > 0 && !unsafe { ffi::optiblk_is_heap(address.cast()) } {
            return Err(EFAULT);
        }
        let mut done = 0;
        while done < len {
            // One page less where the memory does not begin with one, so that whole blocks still fit.
            let pages = BIO_VECS - usize::from(address.addr() % PAGE_SIZE != 0);
            let piece = u32::try_from((pages * PAGE_SIZE).min(len - done))?;
            let vecs = u16::try_from(self.table.len())?;
            let is_last = done + piece as usize == len;
            let mut work: &mut dyn FnMut() = &mut || is_last.then(&mut *meanwhile).unwrap_or(());
            let mut bio = MaybeUninit::<bindings::bio>::uninit();
            let bio = bio.as_mut_ptr();
            // SAFETY: The bio and its table outlive the I/O, which `bio_await` waits for, and so
            // does `work`. The table has room for every page of the piece, and the caller
            // vouches for the memory.
            let status = unsafe {
                let start = address.add(done).cast();
                bindings::bio_init(bio, self.lower.bdev(), self.table.as_mut_ptr(), vecs, flags);
                (*bio).bi_iter.bi_sector = (offset + done as u64) >> 9;
                let mapped = bindings::is_vmalloc_addr(start);
                if !mapped {
                    bindings::bio_add_virt_nofail(bio, start, piece);
                }
                let added = !mapped || bindings::bio_add_vmalloc(bio, start, piece);
                let status = if added {
                    bindings::bio_await(bio, (&raw mut work).cast(), Some(submit));
                    bindings::blk_status_to_errno((*bio).bi_status)
                } else {
                    EINVAL.to_errno()
                };
                if mapped && flags == bindings::req_op_REQ_OP_READ {
                    ffi::optiblk_invalidate_vmap(start, piece as c_int);
                }
                bindings::bio_uninit(bio);
                status
            };
            to_result(status)?;
            done += piece as usize;
        }
        Ok(())
    }
}
