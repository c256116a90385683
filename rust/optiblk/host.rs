// SPDX-License-Identifier: GPL-2.0

//! The kernel as the core's host.

use kernel::{
    alloc::{
        flags::{GFP_NOWAIT, __GFP_NOWARN},
        Flags,
    },
    prelude::*,
    time::{delay::fsleep, Delta},
};
use optiblk_core::host::{Host, NoMemory, Sink, Source};
use optiblk_sys::{
    block::Cursor,
    process::{self, IoPath},
    series, system,
};

pub(crate) struct Kernel;

/// The core copes with every failure. The worker must not wait for memory, since the page
/// allocator would keep it until the very writes that it serves have finished.
fn flags() -> Flags {
    __GFP_NOWARN
        | if IoPath::is_entered() {
            GFP_NOWAIT
        } else {
            GFP_KERNEL
        }
}

impl Host for Kernel {
    type Array<T: Send + 'static> = KVVec<T>;
    type Boxed<T: Send + 'static> = KBox<T>;

    fn boxed<T: Send + 'static>(value: T) -> Result<KBox<T>, NoMemory> {
        KBox::new(value, flags()).map_err(|_| NoMemory)
    }

    fn array<T: Send + 'static>(
        len: usize,
        mut fill: impl FnMut() -> T,
    ) -> Result<KVVec<T>, NoMemory> {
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

    fn now() -> u64 {
        system::wall_clock()
    }

    fn uptime() -> u64 {
        system::uptime()
    }

    fn is_interrupted() -> bool {
        process::is_killed()
    }

    fn random() -> u64 {
        system::random()
    }

    fn sleep(milliseconds: u32) {
        fsleep(Delta::from_millis(milliseconds.into()));
    }
}

/// A request's pages.
pub(crate) struct Pages<'a>(pub(crate) Cursor<'a>);

impl Source for Pages<'_> {
    fn take(&mut self, buffer: &mut [u8]) {
        self.0.take(buffer);
    }
}

impl Sink for Pages<'_> {
    fn put(&mut self, data: &[u8]) {
        self.0.put(data);
    }
}

/// Lets the kernel's print macros show a value of the core.
pub(crate) struct Words<T>(pub(crate) T);

impl<T: core::fmt::Display> kernel::fmt::Display for Words<T> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        self.0.fmt(f)
    }
}
