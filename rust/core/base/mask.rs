// SPDX-License-Identifier: GPL-2.0

//! Sets of the sectors in one packet, or in any other run of up to 32.

use super::units::{DiscSector, NonZeroSectors, Sectors, Span};
use core::ops::{BitAnd, BitOr, BitOrAssign, Range, Sub};

/// Bit `n` stands for the sector at offset `n` in the packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mask(pub(crate) u32);

impl Mask {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn range(offsets: Range<Sectors>) -> Self {
        let below = |end: Sectors| 1u32.checked_shl(end.0).map_or(u32::MAX, |bit| bit - 1);

        Self(below(offsets.end) & !below(offsets.start))
    }

    /// The first `len` sectors.
    pub(crate) fn all(len: impl Into<Sectors>) -> Self {
        Self::range(Sectors::ZERO..len.into())
    }

    pub(crate) fn one(offset: Sectors) -> Self {
        Self(1u32.checked_shl(offset.0).unwrap_or(0))
    }

    /// The sectors of `part`, which lies in one packet.
    pub(crate) fn of(part: Span<DiscSector>, unit: NonZeroSectors) -> Self {
        let first = part.start % unit;

        Self::range(first..first + part.len())
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn has(self, offset: Sectors) -> bool {
        !(self & Self::one(offset)).is_empty()
    }

    pub(crate) fn len(self) -> Sectors {
        Sectors(self.0.count_ones())
    }

    /// Whether so much of a packet is bad that it is replaced as a whole.
    pub(crate) fn is_most_of(self, unit: NonZeroSectors) -> bool {
        self.len() > unit / 2
    }

    pub(crate) fn filter(self, mut keep: impl FnMut(Sectors) -> bool) -> Self {
        self.iter()
            .filter(|&offset| keep(offset))
            .fold(Self::NONE, |all, offset| all | Self::one(offset))
    }

    /// The offset of each sector.
    pub(crate) fn iter(self) -> impl Iterator<Item = Sectors> {
        self.runs()
            .flat_map(|run| (run.start.0..run.end.0).map(Sectors))
    }

    /// The offsets of each run of neighbours.
    pub(crate) fn runs(mut self) -> impl Iterator<Item = Range<Sectors>> {
        core::iter::from_fn(move || {
            let first = self.0.trailing_zeros();
            let run = Sectors(first)..Sectors(first + self.0.checked_shr(first)?.trailing_ones());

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

/// Where the sector at this `offset` lies in a buffer.
pub(crate) fn sector(offset: Sectors) -> Range<usize> {
    offset.byte_range(Sectors::ONE)
}
