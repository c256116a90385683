// SPDX-License-Identifier: GPL-2.0

//! Addresses and times. A bare `u32` beside them is a number of sectors.

use core::ops::{Add, AddAssign};

/// The size of a sector on every medium.
pub const SECTOR_BYTES: usize = 2048;

/// [`SECTOR_BYTES`] for arithmetic on file offsets and rates.
pub(crate) const SECTOR_BYTES_U64: u64 = 2048;

/// [`SECTOR_BYTES`] as MMC reports it.
pub(crate) const SECTOR_BYTES_U32: u32 = 2048;

/// The size in memory of `sectors`, or a size that no slice has if it does not fit.
pub(crate) fn bytes(sectors: u32) -> usize {
    usize::try_from(sectors).map_or(usize::MAX, |n| n.saturating_mul(SECTOR_BYTES))
}

/// The address of a sector.
///
/// Arithmetic saturates. No disc reaches `u32::MAX`, so a sum that overflows is out of range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lba(pub(crate) u32);

impl Lba {
    /// The number of sectors from `start` up to here, or zero if `start` lies further on.
    pub(crate) fn since(self, start: Lba) -> u32 {
        self.0.saturating_sub(start.0)
    }

    /// The address `sectors` earlier, or zero.
    pub(crate) fn back(self, sectors: u32) -> Lba {
        Lba(self.0.saturating_sub(sectors))
    }

    /// Whether a block of `sectors` starts here.
    pub(crate) fn is_aligned(self, sectors: u32) -> bool {
        self.0.checked_rem(sectors) == Some(0)
    }

    /// Where the sector lies in an image.
    pub(crate) fn offset(self) -> u64 {
        u64::from(self.0) * SECTOR_BYTES_U64
    }
}

impl Add<u32> for Lba {
    type Output = Lba;

    fn add(self, sectors: u32) -> Lba {
        Lba(self.0.saturating_add(sectors))
    }
}

/// Modelled time in nanoseconds. Sums saturate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nanos(pub u64);

impl Nanos {
    /// A time given in microseconds.
    pub const fn from_micros(micros: u64) -> Nanos {
        Nanos(micros.saturating_mul(1000))
    }

    /// A time given in milliseconds.
    pub const fn from_millis(millis: u64) -> Nanos {
        Nanos(millis.saturating_mul(1_000_000))
    }

    /// The time that has passed since `earlier`.
    pub fn since(self, earlier: Nanos) -> Nanos {
        Nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add for Nanos {
    type Output = Nanos;

    fn add(self, other: Nanos) -> Nanos {
        Nanos(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Nanos {
    fn add_assign(&mut self, other: Nanos) {
        *self = *self + other;
    }
}
