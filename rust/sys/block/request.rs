// SPDX-License-Identifier: GPL-2.0

//! A request that the block layer has handed to the driver.

use crate::ffi;
use core::{marker::PhantomData, mem::ManuallyDrop, ptr::NonNull};
use kernel::{bindings, prelude::*};

/// What a request asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// Read data.
    Read,
    /// Write data.
    Write,
    /// Make completed writes durable.
    Flush,
    /// Discard, or write zeroes.
    Zero,
    /// Anything else, such as a pass-through command.
    Other,
}

/// A request that has been started. Dropping it fails it.
///
/// # Invariants
///
/// The request is in flight, and only this value can end it: the timeout handler never does. Its
/// bios and their pages therefore stay valid.
pub struct Request(NonNull<bindings::request>);

// SAFETY: A request may be read and ended from any task.
unsafe impl Send for Request {}

impl Request {
    /// # Safety
    ///
    /// `request` must come from `queue_rq`, and the caller must then leave it alone.
    pub(super) unsafe fn start(request: NonNull<bindings::request>) -> Self {
        // SAFETY: The caller owns the request, which has not been started.
        unsafe { bindings::blk_mq_start_request(request.as_ptr()) };
        Self(request)
    }

    #[inline]
    fn flags(&self) -> u32 {
        // SAFETY: By the invariant the request is valid, and nothing changes this field in flight.
        unsafe { (*self.0.as_ptr()).cmd_flags }
    }

    /// What it asks for.
    #[inline]
    pub fn operation(&self) -> Operation {
        match self.flags() & ((1 << bindings::REQ_OP_BITS) - 1) {
            bindings::req_op_REQ_OP_READ => Operation::Read,
            bindings::req_op_REQ_OP_WRITE => Operation::Write,
            bindings::req_op_REQ_OP_FLUSH => Operation::Flush,
            bindings::req_op_REQ_OP_DISCARD | bindings::req_op_REQ_OP_WRITE_ZEROES => {
                Operation::Zero
            }
            _ => Operation::Other,
        }
    }

    /// Whether it must be durable before it ends.
    pub fn is_fua(&self) -> bool {
        self.flags() & (1 << bindings::req_flag_bits___REQ_FUA) != 0
    }

    /// Whether it is a direct write, whose result goes to the program that made it. Writeback
    /// throttling tells them by the same flags.
    pub fn is_direct(&self) -> bool {
        let direct =
            (1 << bindings::req_flag_bits___REQ_SYNC) | (1 << bindings::req_flag_bits___REQ_IDLE);

        self.flags() & (direct | (1 << bindings::req_flag_bits___REQ_META)) == direct
    }

    /// Its start, in units of 512 bytes, and its length in bytes.
    #[inline]
    pub fn extent(&self) -> (u64, u32) {
        // SAFETY: By the invariant the request is valid, and nothing changes these fields in flight.
        unsafe { ((*self.0.as_ptr()).__sector, (*self.0.as_ptr()).__data_len) }
    }

    /// A cursor at the start of its data.
    pub fn data(&mut self) -> Cursor<'_> {
        let operation = self.operation();
        // SAFETY: By the invariant the request is valid.
        let next = unsafe { (*self.0.as_ptr()).bio };
        Cursor {
            operation,
            bio: core::ptr::null_mut(),
            next,
            iter: Default::default(),
            request: PhantomData,
        }
    }

    /// Ends the request.
    pub fn end(self, result: Result) {
        ManuallyDrop::new(self).finish(result);
    }

    /// Must be the last use of `self`.
    fn finish(&mut self, result: Result) {
        let errno = result.map_or_else(Error::to_errno, |()| 0);
        // SAFETY: By the invariant it is ours to end, and both callers give up `self`.
        unsafe {
            bindings::blk_mq_end_request(self.0.as_ptr(), bindings::errno_to_blk_status(errno))
        }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.finish(Err(EIO));
    }
}

/// Moves through a request's pages. It copies and hands out no references, since the pages'
/// owner may change them at any time.
///
/// # Invariants
///
/// `next` is null or a bio of the borrowed request. While `iter` has bytes left, it is a position
/// in `bio`, which is one too.
pub struct Cursor<'a> {
    operation: Operation,
    bio: *mut bindings::bio,
    next: *mut bindings::bio,
    iter: bindings::bvec_iter,
    request: PhantomData<&'a mut Request>,
}

impl Cursor<'_> {
    /// Steps over at most `limit` bytes within one page, and returns them. The request must be a
    /// read or a write, since the bios of others have no pages.
    #[inline]
    fn step(&mut self, limit: usize) -> Option<bindings::bio_vec> {
        while self.iter.bi_size == 0 {
            self.bio = NonNull::new(self.next)?.as_ptr();
            // SAFETY: By the invariant, this is a bio of a request in flight.
            let (iter, next) = unsafe { ((*self.bio).bi_iter, (*self.bio).bi_next) };
            (self.iter, self.next) = (iter, next);
        }
        let mut page = bindings::bio_vec::default();
        // SAFETY: By the invariant, `iter` is a position in `bio`, and it has bytes left.
        unsafe { ffi::optiblk_bio_step(self.bio, &mut self.iter, limit, &mut page) };
        Some(page)
    }

    /// Fills `buffer` with the next bytes of a write. What lies past its end reads as zeros.
    pub fn take(&mut self, mut buffer: &mut [u8]) {
        while !buffer.is_empty() && self.operation == Operation::Write {
            let Some(mut page) = self.step(buffer.len()) else {
                break;
            };
            // SAFETY: `page` lies in one page of the request, and is no longer than `buffer`.
            unsafe { ffi::optiblk_copy_from_bvec(buffer.as_mut_ptr().cast(), &mut page) };
            buffer = &mut buffer[page.bv_len as usize..];
        }
        if !buffer.is_empty() {
            buffer.fill(0);
        }
    }

    /// Stores the next bytes of a read. What lies past its end is dropped.
    pub fn put(&mut self, mut data: &[u8]) {
        while !data.is_empty() && self.operation == Operation::Read {
            let Some(mut page) = self.step(data.len()) else {
                break;
            };
            // SAFETY: `page` lies in one page that a read may fill, and is no longer than `data`.
            unsafe { ffi::optiblk_copy_to_bvec(&mut page, data.as_ptr().cast()) };
            data = &data[page.bv_len as usize..];
        }
    }
}
