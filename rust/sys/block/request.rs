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
    /// Copies up to `len` bytes, to the request if it is a read and from it if it is a write. Returns how
    /// many there were.
    ///
    /// # Safety
    ///
    /// The request must be a read or a write, since the bios of others have no pages. `buffer` must be valid
    /// for `len` bytes of reading in the first case, and of writing in the second.
    #[inline]
    unsafe fn copy(&mut self, buffer: *mut u8, len: usize) -> usize {
        let (to_bio, mut done) = (self.operation == Operation::Read, 0);

        while done < len {
            if self.iter.bi_size > 0 {
                // SAFETY: By the invariant, `iter` is a position in `bio`. The caller vouches for the rest.
                done += unsafe {
                    ffi::optiblk_bio_copy(
                        self.bio,
                        &mut self.iter,
                        buffer.add(done).cast(),
                        len - done,
                        to_bio,
                    )
                };
            } else if self.next.is_null() {
                break;
            } else {
                self.bio = self.next;
                // SAFETY: By the invariant, this is a bio of a request in flight.
                let (iter, next) = unsafe { ((*self.bio).bi_iter, (*self.bio).bi_next) };

                (self.iter, self.next) = (iter, next);
            }
        }
        done
    }

    /// Fills `buffer` with the next bytes of a write. What lies past its end reads as zeros.
    #[inline]
    pub fn take(&mut self, buffer: &mut [u8]) {
        let done = match self.operation {
            // SAFETY: The request is a write, and all of `buffer` may be written.
            Operation::Write => unsafe { self.copy(buffer.as_mut_ptr(), buffer.len()) },
            _ => 0,
        };

        if done < buffer.len() {
            buffer[done..].fill(0);
        }
    }

    /// Stores the next bytes of a read. What lies past its end is dropped.
    #[inline]
    pub fn put(&mut self, data: &[u8]) {
        if self.operation == Operation::Read {
            // SAFETY: The request is a read, so `data` is only read.
            unsafe { self.copy(data.as_ptr().cast_mut(), data.len()) };
        }
    }
}
