// SPDX-License-Identifier: GPL-2.0

//! Sets of the sectors in one packet, or in any other run of up to 32.

use super::units::{bytes, DiscSector, Divide, Span};
use core::ops::{BitAnd, BitOr, BitOrAssign, Range, Sub};

/// Bit `n` stands for the packet's sector `n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mask(pub(crate) u32);

impl Mask {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn range(sectors: Range<u32>) -> Self {
        let below = |end: u32| 1u32.checked_shl(end).map_or(u32::MAX, |bit| bit - 1);
        Self(below(sectors.end) & !below(sectors.start))
    }

    pub(crate) fn all(unit: u32) -> Self {
        Self::range(0..unit)
    }

    pub(crate) fn one(index: u32) -> Self {
        Self(1u32.checked_shl(index).unwrap_or(0))
    }

    /// The sectors of `part`, which lies in one packet.
    pub(crate) fn of(part: Span<DiscSector>, unit: u32) -> Self {
        let first = part.start.0.rest(unit);
        Self::range(first..first + part.len())
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn has(self, index: u32) -> bool {
        !(self & Self::one(index)).is_empty()
    }

    pub(crate) fn len(self) -> u32 {
        self.0.count_ones()
    }

    /// Whether so much of a packet is bad that it is replaced as a whole.
    pub(crate) fn is_most_of(self, unit: u32) -> bool {
        self.len() > unit / 2
    }

    pub(crate) fn filter(self, mut keep: impl FnMut(u32) -> bool) -> Self {
        self.iter()
            .filter(|&index| keep(index))
            .fold(Self::NONE, |all, index| all | Self::one(index))
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = u32> {
        self.runs().flatten()
    }

    /// Each run of neighbours.
    pub(crate) fn runs(mut self) -> impl Iterator<Item = Range<u32>> {
        core::iter::from_fn(move || {
            let first = self.0.trailing_zeros();
            let run = first..first + self.0.checked_shr(first)?.trailing_ones();
            self = self - Self::range(run.clone());
            Some(run)
        })
    }
}

impl BitOr for Mask {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Mask {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Mask {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Mask {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// Where sector `index` lies in a buffer.
pub(crate) fn sector(index: u32) -> Range<usize> {
    bytes(index)..bytes(index + 1)
}
