// SPDX-License-Identifier: GPL-2.0

//! What the kernel, the tool or a test hands to the core.

use core::{cell::RefCell, ops::DerefMut};

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

/// Memory, checksums, time and randomness.
pub trait Host: 'static {
    /// An owned slice on the heap.
    type Array<T: Send + 'static>: DerefMut<Target = [T]> + Send;

    /// An owned value on the heap.
    type Boxed<T: Send + 'static>: DerefMut<Target = T> + Send + Unpin;

    /// Moves a value to the heap, where it is not copied from one stack frame to the next.
    fn boxed<T: Send + 'static>(value: T) -> Result<Self::Boxed<T>, NoMemory>;

    /// Allocates `len` values made by `fill`.
    fn array<T: Send + 'static>(
        len: usize,
        fill: impl FnMut() -> T,
    ) -> Result<Self::Array<T>, NoMemory>;

    /// Allocates `len` zero bytes.
    fn zeros(len: usize) -> Result<Self::Array<u8>, NoMemory>;

    /// Allocates a copy of `data`.
    fn copy(data: &[u8]) -> Result<Self::Array<u8>, NoMemory> {
        let mut copy = Self::zeros(data.len())?;
        copy.copy_from_slice(data);
        Ok(copy)
    }

    /// The XXH64 hash of `data`.
    fn xxh64(data: &[u8], seed: u64) -> u64;

    /// Nanoseconds since the start of 1970, in UTC.
    fn now() -> u64;

    /// Microseconds on a clock that is never set, and that runs on during suspend.
    fn uptime() -> u64;

    /// A number that nobody can guess.
    fn random() -> u64;

    /// Waits.
    fn sleep(milliseconds: u32);

    /// Whether the calling task has been killed, and waits only for this call to return.
    fn is_interrupted() -> bool {
        false
    }
}

/// Guards what the worker shares with the tasks that submit requests.
///
/// The core never holds it across a drive command or a wait.
pub trait Lock<T> {
    /// Calls `f` with the lock held.
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R;
}

impl<T> Lock<T> for RefCell<T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut self.borrow_mut())
    }
}

/// The data of a write request. It may change at any time, so the core reads each byte once.
pub trait Source {
    /// Fills `buffer` with the next bytes.
    fn take(&mut self, buffer: &mut [u8]);
}

impl Source for &[u8] {
    fn take(&mut self, buffer: &mut [u8]) {
        let (head, rest) = self.split_at(buffer.len().min(self.len()));
        buffer[..head.len()].copy_from_slice(head);
        *self = rest;
    }
}

/// The memory of a read request.
pub trait Sink {
    /// Stores the next bytes.
    fn put(&mut self, data: &[u8]);
}

impl Sink for &mut [u8] {
    fn put(&mut self, data: &[u8]) {
        let len = data.len().min(self.len());
        let (head, rest) = core::mem::take(self).split_at_mut(len);
        head.copy_from_slice(&data[..len]);
        *self = rest;
    }
}
