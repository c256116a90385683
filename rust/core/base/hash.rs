// SPDX-License-Identifier: GPL-2.0

//! Buckets of the hash tables in memory.

/// The place of `number` among `buckets`. Fibonacci hashing keeps strided numbers apart.
#[inline]
pub(crate) fn bucket(number: u32, buckets: usize) -> usize {
    let mixed = u64::from(number.wrapping_mul(0x9e37_79b9)) * buckets as u64;
    usize::try_from(mixed >> 32).unwrap_or(0)
}
