// SPDX-License-Identifier: GPL-2.0

//! The kernel's hash, clocks, random numbers and count of memory.

use crate::ffi;
use kernel::bindings;

/// The XXH64 hash of `data`.
#[inline]
pub fn xxh64(data: &[u8], seed: u64) -> u64 {
    // SAFETY: The function reads exactly the slice.
    unsafe { ffi::xxh64(data.as_ptr().cast(), data.len(), seed) }
}

/// Nanoseconds since the start of 1970.
pub fn wall_clock() -> u64 {
    // SAFETY: It can be called in any context.
    u64::try_from(unsafe { bindings::ktime_get_real() }).unwrap_or(0)
}

/// Microseconds since boot, suspend included.
pub fn uptime() -> u64 {
    // SAFETY: It can be called in any context.
    let nanoseconds = unsafe { bindings::ktime_get_with_offset(bindings::tk_offsets_TK_OFFS_BOOT) };
    nanoseconds.unsigned_abs() / 1000
}

/// A random number.
pub fn random() -> u64 {
    // SAFETY: It can be called in any context.
    unsafe { bindings::get_random_u64() }
}

/// The machine's memory, in bytes.
pub fn memory() -> u64 {
    let mut info = bindings::sysinfo::default();
    // SAFETY: It fills the structure that it is given.
    unsafe { bindings::si_meminfo(&mut info) };
    (info.totalram as u64).saturating_mul(info.mem_unit.into())
}
