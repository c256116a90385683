// SPDX-License-Identifier: GPL-2.0

//! A volume's figures, whatever its layout.

use crate::{
    base::units::{NonZeroSectors, Sectors},
    layout::{common::status::Outline, log, mdt, plain, slip},
};
use core::fmt;

/// A volume's figures.
#[derive(Clone, Copy)]
#[allow(clippy::large_enum_variant)] // There is no box here, and a status lives only for a call.
pub enum Status {
    /// The figures of a `log` volume.
    Log(log::Status),
    /// The figures of an `mdt` volume.
    Mdt(mdt::Status),
    /// The figures of a `slip` volume.
    Slip(slip::Status),
    /// The figures of a `plain` volume.
    Plain(plain::Status),
}

impl Status {
    /// The size of the volume.
    pub fn sectors(&self) -> Sectors {
        match self {
            Self::Log(status) => status.condition.superblock.sectors,
            Self::Mdt(status) => status.condition.superblock.sectors,
            Self::Slip(status) => status.condition.superblock.sectors,
            Self::Plain(status) => status.0.recorded.offset(),
        }
    }

    /// The least that the medium writes at once.
    pub fn unit(&self) -> NonZeroSectors {
        self.outline()
            .map_or(NonZeroSectors::of::<1>(), |outline| outline.superblock.unit)
    }

    /// The figures that every volume has which optiblk has formatted.
    pub fn outline(&self) -> Option<Outline<'_>> {
        match self {
            Self::Log(status) => Some(status.outline()),
            Self::Mdt(status) => Some(status.outline()),
            Self::Slip(status) => Some(status.outline()),
            Self::Plain(_) => None,
        }
    }
}

/// One `name=value` line for each field, as the `status` attribute shows them.
impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log(status) => status.fmt(f),
            Self::Mdt(status) => status.fmt(f),
            Self::Slip(status) => status.fmt(f),
            Self::Plain(status) => status.fmt(f),
        }
    }
}
