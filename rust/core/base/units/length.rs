// SPDX-License-Identifier: GPL-2.0

//! Lengths in sectors.

use super::SECTOR_BYTES;
use crate::base::invariant::Bug;
use core::{
    cmp::Ordering,
    fmt,
    iter::Sum,
    num::NonZeroU32,
    ops::{Add, AddAssign, Div, Mul, Range, Rem, Sub, SubAssign},
};

/// The result of arithmetic on an address or a length, which must not overflow. A test panics if it
/// does. The kernel gets a value that lies beyond every disc, so the check before each write fails.
#[inline]
#[track_caller]
pub(super) fn in_range(result: Option<u32>) -> u32 {
    match result {
        Some(value) => value,
        None => {
            Bug::here();
            u32::MAX
        }
    }
}

/// A number of sectors: a length, a distance or an offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sectors(pub u32);

impl Sectors {
    /// No sectors.
    pub const ZERO: Self = Self(0);

    /// One sector.
    pub const ONE: Self = Self(1);

    /// More sectors than any disc has.
    pub const MAX: Self = Self(u32::MAX);

    /// The whole sectors in a buffer.
    #[inline]
    pub fn in_buffer(buffer: &[u8]) -> Self {
        Self::of_count(buffer.len() / SECTOR_BYTES)
    }

    /// The length of a collection that has one item for each sector.
    #[inline]
    pub fn of_count(len: usize) -> Self {
        Self(super::count(len))
    }

    /// The length of a buffer of this many sectors, which also is the offset of that sector in a buffer.
    #[inline]
    pub const fn bytes(self) -> usize {
        self.0 as usize * SECTOR_BYTES
    }

    /// The size in bytes, for offsets in a device and for people.
    #[inline]
    pub const fn size(self) -> u64 {
        self.0 as u64 * SECTOR_BYTES as u64
    }

    /// Where `len` sectors at this offset lie in a buffer.
    #[inline]
    pub fn byte_range(self, len: impl Into<Self>) -> Range<usize> {
        self.bytes()..self.bytes() + len.into().bytes()
    }

    /// The number as an index or a length of a collection that has one item for each sector.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// Whether there are no sectors.
    #[inline]
    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }

    /// The offsets of this many sectors, from zero on.
    #[inline]
    pub fn offsets(self) -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..self.0).map(Self)
    }

    /// The difference, unless `other` is longer.
    #[inline]
    pub fn checked_sub(self, other: impl Into<Self>) -> Option<Self> {
        self.0.checked_sub(other.into().0).map(Self)
    }

    /// What is left after `other` has been taken away, which may be nothing.
    #[inline]
    pub fn saturating_sub(self, other: impl Into<Self>) -> Self {
        Self(self.0.saturating_sub(other.into().0))
    }

    /// The sum of lengths that have not been checked against a limit yet.
    #[inline]
    pub fn saturating_add(self, other: impl Into<Self>) -> Self {
        Self(self.0.saturating_add(other.into().0))
    }

    /// The product of numbers that have not been checked against a limit yet.
    #[inline]
    pub fn saturating_mul(self, factor: u32) -> Self {
        Self(self.0.saturating_mul(factor))
    }

    /// The number of `unit`s that it takes to hold this many sectors.
    #[inline]
    pub fn div_ceil(self, unit: NonZeroSectors) -> u32 {
        self / unit + u32::from(!(self % unit).is_zero())
    }

    /// Rounds down to a multiple of `unit`.
    #[inline]
    pub fn floor(self, unit: NonZeroSectors) -> Self {
        self - self % unit
    }

    /// Rounds up to a multiple of `unit`.
    #[inline]
    pub fn ceil(self, unit: NonZeroSectors) -> Self {
        unit * self.div_ceil(unit)
    }
}

/// A length that can be divided by, such as a write unit, a block or a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NonZeroSectors(NonZeroU32);

impl NonZeroSectors {
    /// One sector.
    pub const ONE: Self = Self::of::<1>();

    /// A constant length. Zero fails the build.
    pub const fn of<const SECTORS: u32>() -> Self {
        const { Self(NonZeroU32::new(SECTORS).unwrap()) }
    }

    /// Returns `None` for no sectors.
    pub const fn new(len: Sectors) -> Option<Self> {
        match NonZeroU32::new(len.0) {
            Some(len) => Some(Self(len)),
            None => None,
        }
    }

    /// The length.
    #[inline]
    pub const fn get(self) -> Sectors {
        Sectors(self.0.get())
    }

    /// The length as a bare number, for a record, a command or a bit mask.
    #[inline]
    pub const fn count(self) -> u32 {
        self.0.get()
    }

    /// See [`Sectors::bytes`].
    #[inline]
    pub const fn bytes(self) -> usize {
        self.get().bytes()
    }

    /// A multiple of this length, or the largest length if that is too long.
    #[inline]
    pub const fn times(self, factor: NonZeroU32) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl From<NonZeroSectors> for Sectors {
    #[inline]
    fn from(len: NonZeroSectors) -> Self {
        len.get()
    }
}

impl From<NonZeroSectors> for NonZeroU32 {
    #[inline]
    fn from(len: NonZeroSectors) -> Self {
        len.0
    }
}

/// Defines the arithmetic that both kinds of length have. Each result is a [`Sectors`].
macro_rules! arithmetic {
    ($name:ident, $other:ident) => {
        impl<L: Into<Sectors>> Add<L> for $name {
            type Output = Sectors;

            #[inline]
            #[track_caller]
            fn add(self, other: L) -> Sectors {
                Sectors(in_range(Sectors::from(self).0.checked_add(other.into().0)))
            }
        }

        impl<L: Into<Sectors>> Sub<L> for $name {
            type Output = Sectors;

            #[inline]
            #[track_caller]
            fn sub(self, other: L) -> Sectors {
                Sectors(in_range(Sectors::from(self).0.checked_sub(other.into().0)))
            }
        }

        impl Mul<u32> for $name {
            type Output = Sectors;

            #[inline]
            #[track_caller]
            fn mul(self, factor: u32) -> Sectors {
                Sectors(in_range(Sectors::from(self).0.checked_mul(factor)))
            }
        }

        impl Mul<$name> for u32 {
            type Output = Sectors;

            #[inline]
            #[track_caller]
            fn mul(self, len: $name) -> Sectors {
                len * self
            }
        }

        /// A fraction of the length.
        impl Div<u32> for $name {
            type Output = Sectors;

            #[inline]
            #[track_caller]
            fn div(self, divisor: u32) -> Sectors {
                Sectors(in_range(Sectors::from(self).0.checked_div(divisor)))
            }
        }

        /// The whole units in the length.
        impl Div<NonZeroSectors> for $name {
            type Output = u32;

            #[inline]
            fn div(self, unit: NonZeroSectors) -> u32 {
                Sectors::from(self).0 / unit.0
            }
        }

        /// What the whole units leave.
        impl Rem<NonZeroSectors> for $name {
            type Output = Sectors;

            #[inline]
            fn rem(self, unit: NonZeroSectors) -> Sectors {
                Sectors(Sectors::from(self).0 % unit.0)
            }
        }

        impl PartialEq<$other> for $name {
            #[inline]
            fn eq(&self, other: &$other) -> bool {
                Sectors::from(*self).0 == Sectors::from(*other).0
            }
        }

        impl PartialOrd<$other> for $name {
            #[inline]
            fn partial_cmp(&self, other: &$other) -> Option<Ordering> {
                Some(Sectors::from(*self).0.cmp(&Sectors::from(*other).0))
            }
        }

        impl From<$name> for u64 {
            #[inline]
            fn from(len: $name) -> Self {
                Sectors::from(len).0.into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

arithmetic!(Sectors, NonZeroSectors);
arithmetic!(NonZeroSectors, Sectors);

impl<L: Into<Self>> AddAssign<L> for Sectors {
    #[inline]
    #[track_caller]
    fn add_assign(&mut self, other: L) {
        *self = *self + other;
    }
}

impl<L: Into<Self>> SubAssign<L> for Sectors {
    #[inline]
    #[track_caller]
    fn sub_assign(&mut self, other: L) {
        *self = *self - other;
    }
}

impl Sum for Sectors {
    fn sum<I: Iterator<Item = Self>>(lengths: I) -> Self {
        lengths.fold(Self::ZERO, Add::add)
    }
}
