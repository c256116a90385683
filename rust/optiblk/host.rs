// SPDX-License-Identifier: GPL-2.0

//! The kernel as the core's host.

use crate::cache::Cache;
use kernel::{
    alloc::{
        flags::{GFP_NOWAIT, __GFP_NOWARN},
        Flags,
    },
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
    time::{delay::fsleep, Delta},
};
use optiblk_core::{
    base::{
        host::{Host, Lock, LockClass, NoMemory},
        time::{Duration, Instant, UnixNanos},
    },
    cache::Platform,
};
use optiblk_sys::{
    block,
    process::{self, IoPath},
    series, system,
};

pub(crate) struct Kernel;

/// The core copes with every failure. The worker must not wait for memory, since the page
/// allocator could keep the worker waiting until the very writes that the worker serves have finished.
fn flags() -> Flags {
    __GFP_NOWARN
        | if IoPath::is_entered() {
            GFP_NOWAIT
        } else {
            GFP_KERNEL
        }
}

impl Host for Kernel {
    type Array<T> = KVVec<T>;
    type Boxed<T> = KBox<T>;
    type Shared<T> = Shared<T>;

    #[inline(never)]
    fn shared<T>(value: T, class: LockClass) -> Result<Shared<T>, NoMemory> {
        let value = Movable(value);
        // Each use of the macro makes a lockdep class of its own.
        let lock = match class {
            LockClass::HitReader => Arc::pin_init(new_mutex!(value, "hit_reader"), flags()),
            LockClass::Queues => Arc::pin_init(new_mutex!(value, "queues"), flags()),
            LockClass::State => Arc::pin_init(new_mutex!(value, "state"), flags()),
            LockClass::Stripe => Arc::pin_init(new_mutex!(value, "stripe"), flags()),
        };

        lock.map(Shared).map_err(|_: Error| NoMemory)
    }

    fn boxed<T>(value: T) -> Result<KBox<T>, NoMemory> {
        KBox::new(value, flags()).map_err(|_| NoMemory)
    }

    fn array<T>(len: usize, mut fill: impl FnMut() -> T) -> Result<KVVec<T>, NoMemory> {
        let mut array = KVVec::with_capacity(len, flags()).map_err(|_| NoMemory)?;
        for _ in 0..len {
            array.push_within_capacity(fill()).map_err(|_| NoMemory)?;
        }
        Ok(array)
    }

    fn zeros(len: usize) -> Result<KVVec<u8>, NoMemory> {
        series::zeros(len, flags()).map_err(|_| NoMemory)
    }

    fn copy(data: &[u8]) -> Result<KVVec<u8>, NoMemory> {
        let mut copy = KVVec::new();
        copy.extend_from_slice(data, flags())
            .map_err(|_| NoMemory)?;
        Ok(copy)
    }

    fn xxh64(data: &[u8], seed: u64) -> u64 {
        system::xxh64(data, seed)
    }

    fn now() -> UnixNanos {
        UnixNanos(system::wall_clock())
    }

    fn uptime() -> Instant {
        Instant::from_micros(system::uptime())
    }

    fn is_interrupted() -> bool {
        process::is_killed()
    }

    fn is_entering_sleep() -> bool {
        block::is_entering_sleep()
    }

    fn random() -> u64 {
        system::random()
    }

    fn sleep(duration: Duration) {
        fsleep(Delta::from_millis(duration.as_millis().into()));
    }
}

impl Platform for Kernel {
    type Cache = Arc<Cache>;
}

/// A value that is never pinned, so that a mutex lends it out mutably whatever its type.
struct Movable<T>(T);

impl<T> Unpin for Movable<T> {}

/// A counted reference to a value behind a mutex.
pub(crate) struct Shared<T>(Arc<Mutex<Movable<T>>>);

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Lock<T> for Shared<T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut self.0.lock().0)
    }
}

/// Lets the kernel's print macros show a value of the core.
pub(crate) struct Show<T>(pub(crate) T);

impl<T: core::fmt::Display> kernel::fmt::Display for Show<T> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        self.0.fmt(f)
    }
}
