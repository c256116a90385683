// SPDX-License-Identifier: GPL-2.0

//! A folio of a block device's page cache, held still so that it can be read in place.

use super::Lower;
use crate::ffi;
use core::{marker::PhantomData, ops::Range, ptr::NonNull};
use kernel::{
    bindings,
    error::from_err_ptr,
    page::{PAGE_SHIFT, PAGE_SIZE},
    prelude::*,
};

/// The most bytes that are lent at once. They are hashed and then copied, and stay in the CPU's cache between.
const RUN_BYTES: usize = 32 * 1024;

/// # Invariants
///
/// The pointer is a counted reference to a folio that this value has locked. Once [`Self::lock`] has
/// returned it, its bytes are initialised and do not change: a write, a read from the device and a new
/// mapping all take the lock, and it has no mapping or pin. No file system has buffers in it, since the
/// device is held exclusively.
pub(super) struct Folio<'a>(NonNull<bindings::folio>, PhantomData<&'a Lower>);

impl<'a> Folio<'a> {
    /// Locks the folio that has the byte `offset`. Fails with `ENOENT` if that is not in memory, and
    /// with `EAGAIN` if it could change, or is locked and the caller will not `wait`.
    pub(super) fn lock(lower: &'a Lower, offset: u64, wait: bool) -> Result<Self> {
        let index = (offset >> PAGE_SHIFT).try_into()?;
        // SAFETY: The file is open, and the flags are constants.
        let folio = from_err_ptr(unsafe {
            let flags =
                ffi::optiblk_folio_locked | if wait { 0 } else { ffi::optiblk_folio_no_wait };
            ffi::optiblk_get_folio(lower.file(), index, flags)
        })?;
        // INVARIANT: It came locked and with a reference, and is only returned if it cannot change.
        let this = Self(NonNull::new(folio).ok_or(ENOENT)?, PhantomData);
        // SAFETY: The folio is locked and counted.
        unsafe {
            if !ffi::optiblk_folio_is_uptodate(folio) {
                Err(ENOENT)
            } else if ffi::optiblk_folio_is_mapped(folio) || ffi::optiblk_folio_is_pinned(folio) {
                Err(EAGAIN)
            } else {
                Ok(this)
            }
        }
    }

    /// Starts to read the folio that has the byte `offset`, unless it is in memory, and returns its end.
    /// A new one is as large as `len` bytes allow. Fails if it is locked, or no memory is at hand.
    pub(super) fn start_reading(lower: &'a Lower, offset: u64, len: usize) -> Result<u64> {
        let (file, index) = (lower.file(), (offset >> PAGE_SHIFT).try_into()?);
        // SAFETY: The file is open.
        let folio = from_err_ptr(unsafe { ffi::optiblk_grab_folio(file, index, len) })?;
        // INVARIANT: It came locked and with a reference, and is not returned.
        let this = Self(NonNull::new(folio).ok_or(ENOENT)?, PhantomData);
        let end = this.range().end;
        // SAFETY: The folio is locked and counted. The read takes over the lock, which keeps the folio
        // in the page cache until it ends, so only the reference is left to give up.
        unsafe {
            if !ffi::optiblk_folio_is_uptodate(folio) {
                core::mem::forget(this);
                ffi::optiblk_read_folio(file, folio);
                ffi::optiblk_folio_put(folio);
            }
        }
        Ok(end)
    }

    /// The bytes of the device that it has.
    pub(super) fn range(&self) -> Range<u64> {
        let folio = self.0.as_ptr();
        // SAFETY: By the invariant the folio is locked, so it is neither split nor moved.
        let (start, len) = unsafe {
            (
                ffi::optiblk_folio_position(folio),
                ffi::optiblk_folio_bytes(folio),
            )
        };
        start..start + len as u64
    }

    /// Offers `take` the folio's blocks of `BLOCK` bytes that lie in `wanted`, a run at a time, until it
    /// declines a run. Returns the end of what was accepted.
    #[inline]
    pub(super) fn lend<const BLOCK: usize>(
        &self,
        wanted: Range<u64>,
        take: &mut dyn FnMut(&[u8]) -> bool,
    ) -> u64 {
        const { assert!(PAGE_SIZE % BLOCK == 0) };
        let (range, mut offset) = (self.range(), wanted.start);
        // SAFETY: The folio is locked and counted.
        let maps_by_page = unsafe { ffi::optiblk_folio_maps_by_page(self.0.as_ptr()) };
        let longest = if maps_by_page { BLOCK } else { RUN_BYTES };
        let within = |offset: u64| usize::try_from(offset.checked_sub(range.start)?).ok();
        while let Some(within) = within(offset).filter(|within| within % BLOCK == 0) {
            let left = wanted.end.min(range.end).saturating_sub(offset);
            let len =
                usize::try_from(left).map_or(longest, |left| left.min(longest)) / BLOCK * BLOCK;

            if len == 0 {
                break;
            }
            // SAFETY: The run lies in the part of the folio that is mapped, and by the invariant its bytes are
            // initialised and stay as they are. Any mapping that `take` makes ends before this one.
            let taken = unsafe {
                let address = ffi::optiblk_map_folio(self.0.as_ptr(), within);
                let taken = take(core::slice::from_raw_parts(address.cast(), len));
                ffi::optiblk_unmap(address);
                taken
            };
            if !taken {
                break;
            }
            offset += len as u64;
        }
        offset
    }
}

impl Drop for Folio<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the lock and the reference are ours.
        unsafe {
            ffi::folio_unlock(self.0.as_ptr());
            ffi::optiblk_folio_put(self.0.as_ptr());
        }
    }
}
