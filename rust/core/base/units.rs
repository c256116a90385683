// SPDX-License-Identifier: GPL-2.0

//! Addresses, ranges of sectors, and identities.
//!
//! Every address and length that comes from a disc, a drive or a user is checked against
//! [`MAX_SECTORS`] where it enters, so their sums cannot overflow. An overflow is a bug.
//!
//! The layouts are compiled into the crate that names their host. Small functions that are not generic
//! are therefore marked `#[inline]` wherever requests use them by the sector.

mod length;

pub use length::{NonZeroSectors, Sectors};

use core::{
    fmt,
    ops::{Add, Rem, Sub},
};
use length::in_range;

/// Bytes in a sector.
pub const SECTOR_BYTES: usize = 2048;

/// A sector of zeros.
pub(crate) static ZEROS: [u8; SECTOR_BYTES] = [0; SECTOR_BYTES];

/// The most sectors that a disc or a volume may have: 2 TiB.
pub const MAX_SECTORS: Sectors = Sectors(1 << 30);

/// The most of a disc that is used, and of a disk by any layout but `log`: 128 GiB. A BD-R XL has 119.
pub(crate) const MAX_DISC_SECTORS: Sectors = Sectors(1 << 26);

/// A length as a 32-bit count. The collections here are all far shorter than the bound.
#[inline]
#[track_caller]
pub(crate) fn count(len: usize) -> u32 {
    in_range(u32::try_from(len).ok())
}

/// A kind of sector address.
pub trait Address: Copy + Ord + Add<Sectors, Output = Self> + Sub<Output = Sectors> {}

macro_rules! address {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub u32);

        impl Address for $name {}

        impl $name {
            /// The address that has this many sectors before it.
            #[inline]
            pub const fn at(offset: Sectors) -> Self {
                Self(offset.0)
            }

            /// The sectors before this address.
            #[inline]
            pub const fn offset(self) -> Sectors {
                Sectors(self.0)
            }

            /// The following sector.
            #[inline]
            #[track_caller]
            pub fn next(self) -> Self {
                self + Sectors::ONE
            }

            /// The address `len` earlier, stopping at sector 0.
            #[inline]
            pub fn back(self, len: impl Into<Sectors>) -> Self {
                Self::at(self.offset().saturating_sub(len))
            }

            /// The sum with a length, where either has not been checked against a limit yet.
            #[inline]
            pub fn saturating_add(self, len: impl Into<Sectors>) -> Self {
                Self::at(self.offset().saturating_add(len))
            }

            /// Rounds down to a multiple of `unit`.
            #[inline]
            pub fn floor(self, unit: NonZeroSectors) -> Self {
                Self::at(self.offset().floor(unit))
            }

            /// Rounds up to a multiple of `unit`.
            #[inline]
            pub fn ceil(self, unit: NonZeroSectors) -> Self {
                Self::at(self.offset().ceil(unit))
            }

            /// Whether the address is a multiple of `unit`.
            #[inline]
            pub fn is_multiple(self, unit: NonZeroSectors) -> bool {
                (self % unit).is_zero()
            }
        }

        impl<L: Into<Sectors>> Add<L> for $name {
            type Output = Self;

            #[inline]
            #[track_caller]
            fn add(self, len: L) -> Self {
                Self::at(self.offset() + len)
            }
        }

        /// The distance forward from `earlier`, which is zero if that lies later.
        impl Sub for $name {
            type Output = Sectors;

            #[inline]
            fn sub(self, earlier: Self) -> Sectors {
                self.offset().saturating_sub(earlier.offset())
            }
        }

        /// The sector's offset in its `unit`.
        impl Rem<NonZeroSectors> for $name {
            type Output = Sectors;

            #[inline]
            fn rem(self, unit: NonZeroSectors) -> Sectors {
                self.offset() % unit
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

address! {
    /// A sector of the volume, as a file system sees it.
    LogicalSector
}

address! {
    /// A sector of the medium, as the drive sees it.
    DiscSector
}

/// The number of a point in a log's history. The first point has number 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PointNumber(pub u32);

impl PointNumber {
    /// What a record has where there is no point.
    pub const NONE: Self = Self(0);

    /// The first point of a log.
    pub const FIRST: Self = Self(1);

    /// The following number. Only a forged record can have the last number, which stays as it is.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for PointNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The sectors from `start` up to, and not including, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span<A> {
    /// The first sector.
    pub start: A,
    /// The sector after the last.
    pub end: A,
}

impl<A: Address> Span<A> {
    /// The span between two addresses, which is empty if they are not in order.
    pub fn new(start: A, end: A) -> Self {
        let end = end.max(start);
        Self { start, end }
    }

    /// The `len` sectors from `start`.
    #[track_caller]
    pub fn at(start: A, len: impl Into<Sectors>) -> Self {
        Self::new(start, start + len.into())
    }

    /// One sector.
    #[track_caller]
    pub fn single(sector: A) -> Self {
        Self::at(sector, Sectors::ONE)
    }

    /// The number of sectors.
    pub fn len(self) -> Sectors {
        self.end - self.start
    }

    /// Whether there are no sectors.
    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }

    /// Whether `sector` is one of them.
    pub fn contains(self, sector: A) -> bool {
        self.start <= sector && sector < self.end
    }

    /// The sectors that are also in `other`.
    pub fn intersect(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }

    /// The smallest span that has these sectors and those of `other`.
    pub(crate) fn hull(self, other: Self) -> Self {
        Self::new(self.start.min(other.start), self.end.max(other.end))
    }

    /// Each sector in turn.
    pub fn iter(self) -> impl Iterator<Item = A> {
        self.len().offsets().map(move |offset| self.start + offset)
    }
}

impl Span<DiscSector> {
    /// Moves both ends out to multiples of `unit`.
    #[inline]
    pub fn round_out(self, unit: NonZeroSectors) -> Self {
        Self::new(self.start.floor(unit), self.end.ceil(unit))
    }

    /// Cuts the span at every multiple of `unit`.
    #[inline]
    pub fn split(self, unit: NonZeroSectors) -> impl Iterator<Item = Self> {
        let mut rest = self;

        core::iter::from_fn(move || {
            let piece = Span::new(
                rest.start,
                rest.end.min(rest.start.floor(unit).saturating_add(unit)),
            );

            rest.start = piece.end;
            (!piece.is_empty()).then_some(piece)
        })
    }
}

/// An identity, which is shown as a UUID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Id(pub [u8; 16]);

impl Id {
    /// Reads what `Display` shows, with or without its dashes.
    pub fn parse(text: &str) -> Option<Self> {
        let mut digits = text.chars().filter(|&digit| digit != '-');
        let value = (0..32).try_fold(0u128, |value, _| {
            Some((value << 4) | u128::from(digits.next()?.to_digit(16)?))
        })?;
        digits.next().is_none().then_some(Self(value.to_be_bytes()))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, byte)| {
            let dash = if matches!(index, 4 | 6 | 8 | 10) {
                "-"
            } else {
                ""
            };
            write!(f, "{dash}{byte:02x}")
        })
    }
}
