// SPDX-License-Identifier: GPL-2.0

//! Chance without state: the same seed and question always get the same answer.

/// A well-mixed function of `seed` and `index`: output number `index` of SplitMix64.
///
/// Images store a seed in place of their defects, so this is part of the image format.
pub(crate) fn draw(seed: u64, index: u64) -> u64 {
    let mut x = seed.wrapping_add(index.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
