// SPDX-License-Identifier: GPL-2.0

//! A block device through its page cache.

use super::{folio::Folio, Lower};
use crate::ffi;
use kernel::{bindings, error::to_result, prelude::*, sync::Arc};

/// The size of the device's buffers. With smaller ones, each page would carry several.
const BLOCK_BYTES: c_int = 4096;

const PREFETCH_BYTES: usize = 256 * 1024;

/// Reads and writes a [`Lower`] through its page cache, with no read-ahead but what is asked for.
pub struct PageCache(Arc<Lower>);

/// Turns the result of a read or write of `len` bytes into success or failure.
fn whole(done: isize, len: usize) -> Result {
    match usize::try_from(done) {
        Ok(done) => (done == len).then_some(()).ok_or(ENOSPC),
        Err(_) => Err(Error::from_errno(done.try_into()?)),
    }
}

impl PageCache {
    /// Fails with `EROFS` unless `lower` can be written.
    pub fn new(lower: Arc<Lower>) -> Result<Self> {
        if !lower.is_writable() || !lower.has_writable_file() {
            return Err(EROFS);
        }
        // SAFETY: The file is an open block device that is held exclusively, and the advice is a
        // constant. Nothing else can change the size of its buffers while it is held.
        unsafe {
            to_result(bindings::set_blocksize(lower.file(), BLOCK_BYTES))?;
            to_result(bindings::vfs_fadvise(
                lower.file(),
                0,
                0,
                ffi::optiblk_advice_random,
            ))?;
        }
        Ok(Self(lower))
    }

    /// The device.
    pub fn lower(&self) -> &Arc<Lower> {
        &self.0
    }

    fn transfer(&self, offset: u64, buffer: &mut [u8], flags: c_int) -> Result<isize> {
        let offset = offset.try_into()?;
        // SAFETY: The file is open, and at most `buffer.len()` bytes are written. The lock that the
        // device's own `read_iter` takes guards only against a change of the buffers' size.
        Ok(unsafe {
            ffi::optiblk_filemap_read(
                self.0.file(),
                offset,
                buffer.as_mut_ptr().cast(),
                buffer.len(),
                flags,
            )
        })
    }

    /// Fills `buffer` if that takes no I/O, and no wait for any.
    pub fn peek(&self, offset: u64, buffer: &mut [u8]) -> bool {
        // SAFETY: It is a constant.
        let flags = unsafe { ffi::optiblk_read_memory_only };
        self.transfer(offset, buffer, flags)
            .and_then(|done| whole(done, buffer.len()))
            .is_ok()
    }

    /// Offers `take` runs of the 4 KiB blocks from `offset` on where they lie in memory, until it declines
    /// one. It starts no I/O, and may `wait` for what has been started. Returns `false` if the first block
    /// is absent.
    pub fn lend(
        &self,
        offset: u64,
        len: usize,
        wait: bool,
        take: &mut dyn FnMut(&[u8]) -> bool,
    ) -> bool {
        let (mut at, end) = (offset, offset.saturating_add(len as u64));
        while at < end {
            let folio = match Folio::lock(&self.0, at, wait) {
                Err(error) => return at > offset || error != ENOENT,
                Ok(folio) => folio,
            };
            at = folio.lend::<{ BLOCK_BYTES as usize }>(at..end, take);
            if at < folio.range().end {
                break;
            }
        }
        true
    }

    /// Starts to read `len` bytes into memory.
    pub fn prefetch(&self, mut offset: u64, len: usize) {
        let end = self.0.bytes().min(offset.saturating_add(len as u64));
        // The kernel's read-ahead makes large folios only for a stream, and a page at a time costs
        // more than the copy. The device works on one folio while the next is made.
        while offset < end {
            let left = usize::try_from(end - offset).unwrap_or(len);
            match Folio::start_reading(&self.0, offset, left.min(PREFETCH_BYTES)) {
                Ok(next) => offset = next,
                Err(_) => return self.advise(offset, left),
            }
        }
    }

    /// Leaves it to the kernel's read-ahead, which passes over locked folios and reclaims memory.
    fn advise(&self, offset: u64, len: usize) {
        if let (Ok(offset), Ok(len)) = (offset.try_into(), len.try_into()) {
            // SAFETY: The file is open, and the advice is a constant.
            unsafe {
                bindings::vfs_fadvise(self.0.file(), offset, len, ffi::optiblk_advice_will_need)
            };
        }
    }

    /// Fills `buffer`. Fails with `ENOSPC` if the device ends before that.
    pub fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> Result {
        // An error is reported only by a call that reads nothing.
        loop {
            match self.transfer(offset, buffer, 0)? {
                done @ 1.. if done.unsigned_abs() < buffer.len() => {
                    buffer = &mut buffer[done.unsigned_abs()..];
                    offset += done.unsigned_abs() as u64;
                }
                done => return whole(done, buffer.len()),
            }
        }
    }

    /// Writes `data` into memory. Fails with `ENOSPC` if the device ends before that.
    pub fn write(&self, offset: u64, mut data: &[u8]) -> Result {
        let mut position = offset.try_into()?;
        loop {
            // SAFETY: The file is open for writing, and at most `data.len()` bytes are read.
            match unsafe {
                bindings::kernel_write(
                    self.0.file(),
                    data.as_ptr().cast(),
                    data.len(),
                    &mut position,
                )
            } {
                done @ 1.. if done.unsigned_abs() < data.len() => {
                    data = &data[done.unsigned_abs()..]
                }
                done => return whole(done, data.len()),
            }
        }
    }

    /// Makes all earlier writes durable, or says that one has failed.
    pub fn sync(&self) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::vfs_fsync(self.0.file(), 1) })
    }
}
