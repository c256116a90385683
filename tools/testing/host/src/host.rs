// SPDX-License-Identifier: GPL-2.0

//! A host with a made-up clock, predictable randomness and allocations that fail on request.

use crate::{lock::TestLock, TestCache};
use optiblk::Process;
use optiblk_core::{
    base::{
        host::{Host, LockClass, NoMemory},
        time::{Duration, Instant, UnixNanos},
    },
    cache::Platform,
};
use std::{cell::Cell, ops::Range, rc::Rc};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    static FAILING: Cell<(u64, u64)> = const { Cell::new((0, 0)) };
    static CLOCK: Cell<u64> = const { Cell::new(0) };
    static UPTIME: Cell<u64> = const { Cell::new(0) };
    static INTERRUPTED: Cell<bool> = const { Cell::new(false) };
    static HIBERNATING: Cell<bool> = const { Cell::new(false) };
    static RANDOM: Cell<u64> = const { Cell::new(0) };
}

/// The host. Its state is per thread.
pub struct TestHost;

impl TestHost {
    /// Restarts the clock and the random numbers, which count up from fixed values.
    pub fn reset() {
        CLOCK.set(1_700_000_000_000_000_000);
        RANDOM.set(0x0807_0605_0403_0201);
        INTERRUPTED.set(false);
        HIBERNATING.set(false);
    }

    /// Acts as a task that has been killed, until the next reset.
    pub fn interrupt() {
        INTERRUPTED.set(true);
    }

    /// Begins or ends a hibernation.
    pub fn set_hibernating(on: bool) {
        HIBERNATING.set(on);
    }

    /// Makes these allocations fail, counted from now.
    pub fn fail_allocations(range: Range<u64>) {
        ALLOCATIONS.set(0);
        FAILING.set((range.start, range.end));
    }

    /// Allocations asked for since [`Self::fail_allocations`].
    pub fn allocations() -> u64 {
        ALLOCATIONS.get()
    }

    /// The bytes that have been asked for, whether or not they have been freed since.
    pub fn allocated() -> usize {
        ALLOCATED.get()
    }

    /// The simulated time that has passed in this thread.
    pub fn microseconds() -> u64 {
        UPTIME.get()
    }

    /// Lets this many `milliseconds` pass.
    pub fn pause(milliseconds: u32) {
        Self::sleep(Duration::from_millis(milliseconds));
    }

    pub(crate) fn spend(microseconds: u64) {
        UPTIME.set(UPTIME.get() + microseconds);
    }

    fn allocate(bytes: usize) -> Result<(), NoMemory> {
        ALLOCATED.set(ALLOCATED.get() + bytes);
        let (start, end) = FAILING.get();
        let number = ALLOCATIONS.replace(ALLOCATIONS.get() + 1);
        (!(start..end).contains(&number))
            .then_some(())
            .ok_or(NoMemory)
    }
}

impl Host for TestHost {
    type Array<T> = Vec<T>;
    type Boxed<T> = Box<T>;
    type Shared<T> = TestLock<T>;

    fn shared<T>(value: T, class: LockClass) -> Result<TestLock<T>, NoMemory> {
        Self::allocate(size_of::<T>()).map(|()| TestLock::new(value, class))
    }

    fn boxed<T>(value: T) -> Result<Box<T>, NoMemory> {
        Self::allocate(size_of::<T>()).map(|()| Box::new(value))
    }

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Vec<T>, NoMemory> {
        Self::allocate(len * size_of::<T>()).and_then(|()| Process::array(len, fill))
    }

    fn zeros(len: usize) -> Result<Vec<u8>, NoMemory> {
        Self::allocate(len).map(|()| vec![0; len])
    }

    fn xxh64(data: &[u8], seed: u64) -> u64 {
        Process::xxh64(data, seed)
    }

    fn now() -> UnixNanos {
        UnixNanos(CLOCK.replace(CLOCK.get() + 1_000_000_000))
    }

    fn random() -> u64 {
        RANDOM.replace(RANDOM.get().wrapping_add(0x1010_1010_1010_1010))
    }

    /// Only sleeping and the hardware take time.
    fn uptime() -> Instant {
        Instant::from_micros(Self::microseconds())
    }

    fn sleep(duration: Duration) {
        Self::spend(duration.as_micros());
    }

    fn is_interrupted() -> bool {
        INTERRUPTED.get()
    }

    fn is_entering_sleep() -> bool {
        HIBERNATING.get()
    }
}

impl Platform for TestHost {
    type Cache = Rc<TestCache>;
}
