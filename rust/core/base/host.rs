// SPDX-License-Identifier: GPL-2.0

//! What the kernel, the tool or a test hands to the core.

use super::time::{Duration, Instant, UnixNanos};
use core::{cell::RefCell, ops::DerefMut};

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

/// Memory, locks, checksums, time and randomness.
pub trait Host: Sized + 'static {
    /// An owned slice on the heap.
    type Array<T>: DerefMut<Target = [T]>;

    /// An owned value on the heap.
    type Boxed<T>: DerefMut<Target = T>;

    /// A counted reference to a value behind a lock.
    type Shared<T>: Lock<T> + Clone;

    /// Puts a value behind a new lock of this class.
    fn shared<T>(value: T, class: LockClass) -> Result<Self::Shared<T>, NoMemory>;

    /// Moves a value to the heap, where it is not copied from one stack frame to the next.
    fn boxed<T>(value: T) -> Result<Self::Boxed<T>, NoMemory>;

    /// Allocates `len` values made by `fill`.
    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Self::Array<T>, NoMemory>;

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

    /// The date and time.
    fn now() -> UnixNanos;

    /// The present moment, for measuring lengths of time.
    fn uptime() -> Instant;

    /// A number that nobody can guess.
    fn random() -> u64;

    /// Waits for at least this long.
    fn sleep(duration: Duration);

    /// Whether the calling task has been killed, and waits only for this call to return.
    fn is_interrupted() -> bool;

    /// Whether the machine is suspending or hibernating. A write that no request has asked for could
    /// then reach a disc that is swapped during the sleep, or leave the disc newer than the saved memory.
    fn is_entering_sleep() -> bool;
}

/// The locks that the core makes, in the order in which a task takes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockClass {
    /// The idle readers with which submitting tasks copy cache hits from memory.
    HitReader,
    /// The requests that wait for a worker.
    Queues,
    /// A volume's write buffer and tables.
    State,
    /// A part of the write buffer's memory.
    Stripe,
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
