// SPDX-License-Identifier: GPL-2.0

//! A regular file that the kernel reads and writes on its own account, as loop does.

use crate::ffi;
use core::ptr::NonNull;
use kernel::{bindings, error::from_err_ptr, fs::file::flags, prelude::*};

/// An open regular file.
///
/// # Invariants
///
/// `file` is a counted reference, and is open for writing if `writable`.
pub struct BackingFile {
    file: NonNull<bindings::file>,
    writable: bool,
}

// SAFETY: Any task may use and release a file. Its shared position is never used.
unsafe impl Send for BackingFile {}

impl BackingFile {
    /// Opens `path` as the calling task. Fails with `EINVAL` if it is no regular file.
    pub fn open(path: &CStr, writable: bool) -> Result<Self> {
        let access = if writable {
            flags::O_RDWR
        } else {
            flags::O_RDONLY
        };
        // Without `O_NONBLOCK`, a FIFO would wait for its other end before it could be refused.
        let flags = access | flags::O_LARGEFILE | flags::O_NONBLOCK | flags::O_NOCTTY;
        // SAFETY: `path` is a C string.
        let file = unsafe { bindings::filp_open(path.as_char_ptr(), flags.try_into()?, 0) };
        // INVARIANT: A successful open returns a reference, with the access asked for.
        let this = Self {
            file: NonNull::new(from_err_ptr(file)?).ok_or(EIO)?,
            writable,
        };
        // SAFETY: By the invariant, the file is live.
        let regular = unsafe { ffi::optiblk_file_is_regular(this.file.as_ptr()) };

        regular.then_some(this).ok_or(EINVAL)
    }

    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        // SAFETY: By the invariant, the file is live.
        let size = unsafe { ffi::optiblk_file_size(self.file.as_ptr()) };
        size.try_into().unwrap_or(0)
    }

    /// Writes the file's present path to the start of `buf`, and returns its length.
    pub fn path(&self, buf: &mut [u8]) -> Result<usize> {
        let (start, room) = (buf.as_mut_ptr(), c_int::try_from(buf.len())?);
        // SAFETY: By the invariant, the file is live. At most `room` bytes are written.
        let path = unsafe { bindings::file_path(self.file.as_ptr(), start.cast(), room) };
        // The path is built backwards from a NUL at the end of `buf`.
        let path = from_err_ptr(path)?.addr() - start.addr()..buf.len() - 1;
        let len = path.len();

        buf.copy_within(path, 0);
        Ok(len)
    }

    /// Fills `buf` from `offset`. Fails with `EIO` if the file ends before that.
    pub fn read_at(&self, offset: u64, mut buf: &mut [u8]) -> Result {
        let mut position = offset.try_into()?;

        while !buf.is_empty() {
            let (file, start) = (self.file.as_ptr(), buf.as_mut_ptr().cast());
            // SAFETY: By the invariant, the file is live. At most `buf.len()` bytes are written.
            let done = unsafe { bindings::kernel_read(file, start, buf.len(), &mut position) };
            buf = buf.get_mut(progress(done)?..).ok_or(EIO)?;
        }
        Ok(())
    }

    /// Writes all of `data` at `offset`. Fails with `EROFS` unless the file is open for that.
    pub fn write_at(&self, offset: u64, mut data: &[u8]) -> Result {
        let mut position = offset.try_into()?;

        if !self.writable {
            return Err(EROFS);
        }
        while !data.is_empty() {
            let (file, start) = (self.file.as_ptr(), data.as_ptr().cast());
            // SAFETY: By the invariant, the file is live and open for writing. At most
            // `data.len()` bytes are read.
            let done = unsafe { bindings::kernel_write(file, start, data.len(), &mut position) };
            data = data.get(progress(done)?..).ok_or(EIO)?;
        }
        Ok(())
    }
}

/// The bytes that a read or write transferred, which must be some.
fn progress(result: isize) -> Result<usize> {
    match usize::try_from(result) {
        Ok(0) => Err(EIO),
        Ok(bytes) => Ok(bytes),
        Err(_) => Err(Error::from_errno(result.try_into()?)),
    }
}

impl Drop for BackingFile {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the reference is ours.
        unsafe { bindings::fput(self.file.as_ptr()) }
    }
}
