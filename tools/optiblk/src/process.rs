// SPDX-License-Identifier: GPL-2.0

//! The standard library as the core's host.

use crate::file_cache::FileCache;
use optiblk_core::{
    base::{
        host::{Host, Lock, LockClass, NoMemory},
        time::{Duration, Instant, UnixNanos},
    },
    cache::Platform,
};
use rustix::time::{clock_gettime, ClockId};
use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::SystemTime,
};

/// A process, whose threads may share a volume's engine.
pub struct Process;

/// A counted reference to a value behind a mutex.
pub struct Shared<T>(Arc<Mutex<T>>);

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Lock<T> for Shared<T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut locked(&self.0))
    }
}

/// Takes a mutex. A thread that has panicked may have left the value half changed, so that panic spreads.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no thread has panicked")
}

impl Host for Process {
    type Array<T> = Vec<T>;
    type Boxed<T> = Box<T>;
    type Shared<T> = Shared<T>;

    fn shared<T>(value: T, _class: LockClass) -> Result<Shared<T>, NoMemory> {
        Ok(Shared(Arc::new(Mutex::new(value))))
    }

    fn boxed<T>(value: T) -> Result<Box<T>, NoMemory> {
        Ok(Box::new(value))
    }

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Vec<T>, NoMemory> {
        let mut array = Vec::new();

        array.try_reserve_exact(len).map_err(|_| NoMemory)?;
        array.resize_with(len, fill);
        Ok(array)
    }

    fn zeros(len: usize) -> Result<Vec<u8>, NoMemory> {
        Self::array(len, || 0)
    }

    fn xxh64(data: &[u8], seed: u64) -> u64 {
        xxhash_rust::xxh64::xxh64(data, seed)
    }

    fn now() -> UnixNanos {
        let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();

        UnixNanos(u64::try_from(elapsed.as_nanos()).unwrap_or(u64::MAX))
    }

    fn uptime() -> Instant {
        let time = clock_gettime(ClockId::Boottime);

        Instant::from_micros((time.tv_sec * 1_000_000 + time.tv_nsec / 1000).unsigned_abs())
    }

    fn random() -> u64 {
        getrandom::u64().expect("Linux always has getrandom(2)")
    }

    fn sleep(duration: Duration) {
        std::thread::sleep(std::time::Duration::from_micros(duration.as_micros()));
    }

    /// A process that is killed ends at once.
    fn is_interrupted() -> bool {
        false
    }

    /// A process is frozen throughout a hibernation.
    fn is_entering_sleep() -> bool {
        false
    }
}

impl Platform for Process {
    type Cache = Arc<FileCache>;
}
