// SPDX-License-Identifier: GPL-2.0

//! The kernel as the core's host.

use kernel::{
    alloc::{flags::__GFP_NOWARN, Flags},
    prelude::*,
    time::{delay::fsleep, Delta},
};
use optiblk_core::host::{Host, NoMemory, Sink, Source};
use optiblk_sys::{block::Cursor, system};

pub(crate) struct Kernel;

/// The core copes with every failure. On the worker, its scope turns this into `GFP_NOIO`.
fn flags() -> Flags {
    GFP_KERNEL | __GFP_NOWARN
}

impl Host for Kernel {
    type Array<T: Send + 'static> = KVVec<T>;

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
        KVVec::zeroed(len, flags()).map_err(|_| NoMemory)
    }

    fn xxh64(data: &[u8], seed: u64) -> u64 {
        system::xxh64(data, seed)
    }

    fn now() -> u64 {
        system::wall_clock()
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
