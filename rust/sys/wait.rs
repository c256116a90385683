// SPDX-License-Identifier: GPL-2.0

//! Waits that a fatal signal ends.
//!
//! A commit to a slow disc takes minutes. A task that waited for it uninterruptibly could not be
//! killed, and the kernel would report the task as hung.

use crate::{ffi, process::is_killed};
use core::sync::atomic::{AtomicU32, Ordering};
use kernel::{
    bindings,
    prelude::*,
    sync::{Mutex, MutexGuard},
    time::{Instant, Monotonic},
};

/// More ways to lock a mutex that may be held for long.
pub trait LongHeld<T> {
    /// Locks the mutex, or fails with `EINTR` once the task is killed.
    fn lock_killable(&self) -> Result<MutexGuard<'_, T>>;

    /// Locks the mutex in any case. Only a task that has been killed can be reported as hung.
    fn lock_patiently(&self) -> MutexGuard<'_, T>;
}

impl<T> LongHeld<T> for Mutex<T> {
    fn lock_killable(&self) -> Result<MutexGuard<'_, T>> {
        let raw = core::ptr::from_ref(self)
            .cast::<bindings::mutex>()
            .cast_mut();

        // SAFETY: `Mutex` is `repr(C)`, and its first field is the initialised C mutex in an `Opaque`.
        if unsafe { ffi::optiblk_mutex_lock_killable(raw) } != 0 {
            return Err(EINTR);
        }
        // SAFETY: The calling task has just locked the mutex.
        Ok(unsafe { MutexGuard::new(self, ()) })
    }

    fn lock_patiently(&self) -> MutexGuard<'_, T> {
        self.lock_killable().unwrap_or_else(|_| self.lock())
    }
}

/// Lets tasks wait for a condition that another task brings about.
#[derive(Default)]
pub struct Event(AtomicU32);

impl Event {
    /// Has the waiting tasks look at their conditions again.
    pub fn notify(&self) {
        self.0.fetch_add(1, Ordering::Release);
        // SAFETY: The function uses only the address, as a key.
        unsafe { ffi::optiblk_wake_waiters(self.0.as_ptr()) }
    }

    /// Waits until `condition` returns a value, or fails with `EINTR` once the task is killed.
    pub fn wait_for<R>(&self, condition: impl FnMut() -> Option<R>) -> Result<R> {
        self.wait(None, condition)
    }

    /// Does [`Self::wait_for`], and fails with `ETIMEDOUT` after this many milliseconds.
    pub fn wait_at_most<R>(&self, msecs: u32, condition: impl FnMut() -> Option<R>) -> Result<R> {
        self.wait(Some(msecs), condition)
    }

    fn wait<R>(&self, msecs: Option<u32>, mut condition: impl FnMut() -> Option<R>) -> Result<R> {
        let start = Instant::<Monotonic>::now();

        loop {
            let seen = self.0.load(Ordering::Acquire);

            if let Some(value) = condition() {
                return Ok(value);
            }
            let waited = u32::try_from(start.elapsed().as_millis()).unwrap_or(u32::MAX);
            let left = msecs.map(|msecs| msecs.saturating_sub(waited));

            if is_killed() {
                return Err(EINTR);
            } else if left == Some(0) {
                return Err(ETIMEDOUT);
            }
            // SAFETY: The counter outlives the call, which only reads it with `READ_ONCE`.
            unsafe { ffi::optiblk_wait_for_change(self.0.as_ptr(), seen, left.unwrap_or(0)) }
        }
    }
}
