// SPDX-License-Identifier: GPL-2.0

//! Addresses, ranges of sectors, and identities.
//!
//! Every address that comes from a disc, a drive or a user is checked against [`MAX_SECTORS`]
//! where it enters, so the sum of an address and a length cannot overflow.
//!
//! The layouts are compiled into the crate that names their host. Small functions that are not generic
//! are therefore marked `#[inline]` wherever requests use them by the sector.

use core::{
    fmt,
    ops::{Add, Sub},
};

/// Bytes in a sector.
pub const SECTOR_BYTES: usize = 2048;

/// A sector of zeros.
pub(crate) static ZEROS: [u8; SECTOR_BYTES] = [0; SECTOR_BYTES];

/// The most sectors that a disc or a volume may have: 2 TiB.
pub const MAX_SECTORS: u32 = 1 << 30;

/// The most of a disc that is used, and of a disk by any layout but `log`: 128 GiB. A BD-R XL has 119.
pub(crate) const MAX_DISC_SECTORS: u32 = 1 << 26;

/// The bytes in `sectors` sectors, which also is the offset of that sector in a buffer.
#[inline]
pub const fn bytes(sectors: u32) -> usize {
    sectors as usize * SECTOR_BYTES
}

/// The size of `sectors` sectors, for offsets in a device and for people.
#[inline]
pub const fn size(sectors: u32) -> u64 {
    sectors as u64 * SECTOR_BYTES as u64
}

/// The whole sectors in a buffer.
#[inline]
pub fn sectors_in(buffer: &[u8]) -> u32 {
    count(buffer.len() / SECTOR_BYTES)
}

/// A length as a 32-bit count. The collections here are all far shorter than the bound.
#[inline]
pub(crate) fn count(len: usize) -> u32 {
    u32::try_from(len).unwrap_or(u32::MAX)
}

/// A kind of sector address.
pub trait Address: Copy + Ord + Add<u32, Output = Self> + Sub<Output = u32> {}

macro_rules! address {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub u32);

        impl Address for $name {}

        impl Add<u32> for $name {
            type Output = Self;

            #[inline]
            fn add(self, sectors: u32) -> Self {
                Self(self.0.saturating_add(sectors))
            }
        }

        /// The distance forward from `earlier`, which is zero if that lies later.
        impl Sub for $name {
            type Output = u32;

            #[inline]
            fn sub(self, earlier: Self) -> u32 {
                self.0.saturating_sub(earlier.0)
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

/// Division by a size that is never zero, for which the compiler would still keep a panic.
pub(crate) trait Divide {
    /// The whole parts of this size.
    fn wholes(self, size: u32) -> u32;
    /// What those leave.
    fn rest(self, size: u32) -> u32;
    /// The parts that it takes to hold it all.
    fn parts(self, size: u32) -> u32;
}

impl Divide for u32 {
    #[inline]
    fn wholes(self, size: u32) -> u32 {
        self / size.max(1)
    }

    #[inline]
    fn rest(self, size: u32) -> u32 {
        self % size.max(1)
    }

    #[inline]
    fn parts(self, size: u32) -> u32 {
        self.div_ceil(size.max(1))
    }
}

impl DiscSector {
    /// Rounds down to a multiple of `sectors`.
    #[inline]
    pub fn floor(self, sectors: u32) -> Self {
        Self(self.0 - self.0.rest(sectors))
    }

    /// Whether it is a multiple of `sectors`.
    #[inline]
    pub fn is_multiple(self, sectors: u32) -> bool {
        self.floor(sectors) == self
    }

    /// Rounds up to a multiple of `sectors`.
    #[inline]
    pub fn ceil(self, sectors: u32) -> Self {
        (self + (sectors - 1)).floor(sectors)
    }

    /// The address `sectors` earlier, stopping at the disc's start.
    #[inline]
    pub fn back(self, sectors: u32) -> Self {
        Self(self.0.saturating_sub(sectors))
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
    pub fn at(start: A, len: u32) -> Self {
        Self::new(start, start + len)
    }

    /// The number of sectors.
    pub fn len(self) -> u32 {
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
        (0..self.len()).map(move |offset| self.start + offset)
    }
}

impl Span<DiscSector> {
    /// Moves both ends out to multiples of `sectors`.
    #[inline]
    pub(crate) fn round_out(self, sectors: u32) -> Self {
        Self::new(self.start.floor(sectors), self.end.ceil(sectors))
    }

    /// Cuts the span at every multiple of `sectors`.
    #[inline]
    pub fn split(self, sectors: u32) -> impl Iterator<Item = Self> {
        let mut rest = self;
        core::iter::from_fn(move || {
            let piece = rest.intersect(Span::at(rest.start.floor(sectors), sectors));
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
