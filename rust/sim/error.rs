// SPDX-License-Identifier: GPL-2.0

//! Why a disc cannot be made, damaged or loaded. Commands fail with a `Sense` instead.

use crate::{Damage, Fault, Media, Quirk, StoreError};
use core::fmt;

/// A failure outside any command. Its message names the cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The store failed.
    Store,
    /// A text that is not of the form described here.
    Syntax(&'static str),
    /// A name that is no medium's.
    UnknownMedia,
    /// No quirk has this name.
    UnknownQuirk,
    /// A name that is no kind of damage.
    UnknownDamage,
    /// A name that is no fault.
    UnknownFault,
    /// A size that the medium cannot have.
    Size {
        /// The medium.
        media: Media,
        /// The number of sectors asked for.
        sectors: u32,
    },
    /// More than a million defects per million.
    DefectRate,
    /// An endurance for a medium that is written once, or one of zero.
    Endurance,
    /// A scratch with no length, or longer than the disc's radius.
    Scratch,
    /// A blank disc needs an empty store.
    NotEmpty,
    /// An empty file is no disc.
    Empty,
    /// The file is larger than any disc.
    TooLarge,
    /// The file holds CD sectors with their headers and error correction.
    RawSectors,
    /// The image comes from a later release.
    NewerVersion(u32),
    /// The image's trailer fails the check named here.
    Trailer(&'static str),
    /// A range of sectors that runs backwards or leaves the disc.
    Range {
        /// The first sector of the range.
        first: u32,
        /// The last sector of the range.
        last: u32,
        /// The number of sectors on the disc.
        sectors: u32,
    },
    /// Sessions that cannot be made, for the reason named here.
    Sessions(&'static str),
    /// The drive is empty.
    NoDisc,
    /// The drive was given less memory than its configuration needs.
    Memory,
}

impl From<StoreError> for Error {
    fn from(_: StoreError) -> Error {
        Error::Store
    }
}

/// Writes a complaint, and the names that would do.
fn choices(f: &mut fmt::Formatter<'_>, complaint: &str, names: &[&str]) -> fmt::Result {
    let last = names.len().saturating_sub(1);

    f.write_str(complaint)?;
    names
        .iter()
        .enumerate()
        .try_for_each(|(index, name)| match index {
            0 => write!(f, "; use {name}"),
            _ if index == last => write!(f, " or {name}"),
            _ => write!(f, ", {name}"),
        })
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Error::Store => f.write_str("the image file cannot be read or written"),
            Error::Syntax(form) => write!(f, "expected {form}"),
            Error::UnknownMedia => choices(f, "unknown medium", &Media::ALL.map(Media::name)),
            Error::UnknownQuirk => choices(f, "unknown quirk", &Quirk::ALL.map(Quirk::name)),
            Error::UnknownDamage => choices(f, "unknown damage", &Damage::ALL.map(Damage::name)),
            Error::UnknownFault => choices(f, "unknown fault", &Fault::ALL.map(Fault::name)),
            Error::Size { media, sectors } => write!(
                f,
                "a {media} has from {} to {} sectors of 2048 bytes, not {sectors}",
                media.block_sectors(),
                media.sectors(),
            ),
            Error::DefectRate => f.write_str("the defect rate must lie between 0 and 1"),
            Error::Endurance => {
                f.write_str("only rewritable media have an endurance, of 1 to 50000 writes")
            }
            Error::Scratch => f.write_str("a scratch is from 0.001 to 60 millimetres long"),
            Error::NotEmpty => f.write_str("a blank disc needs an empty file"),
            Error::Empty => f.write_str("the file is empty, and so is no disc"),
            Error::TooLarge => f.write_str("the file is larger than any disc"),
            Error::RawSectors => f.write_str(
                "the file holds raw 2352-byte CD sectors; \
                 convert it to 2048-byte sectors first, for example with bchunk",
            ),
            Error::NewerVersion(found) => write!(
                f,
                "the image has format version {found}, newer than version {} \
                 that this release reads; upgrade optiblk",
                crate::image::VERSION,
            ),
            Error::Trailer(what) => write!(f, "the image's trailer is damaged: {what}"),
            Error::Range { first, last, .. } if first > last => {
                write!(f, "the range {first}-{last} runs backwards")
            }
            Error::Range { last, sectors, .. } => write!(
                f,
                "sector {last} is not on the disc, whose last sector is {}",
                sectors.saturating_sub(1),
            ),
            Error::Sessions(why) => f.write_str(why),
            Error::NoDisc => f.write_str("there is no disc in the drive"),
            Error::Memory => f.write_str("the drive has too little memory for its write buffer"),
        }
    }
}

impl core::error::Error for Error {}
