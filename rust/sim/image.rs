// SPDX-License-Identifier: GPL-2.0

//! Disc images: one sparse file with each sector at its natural offset.
//!
//! After the sectors comes the trailer: a mark for each sector, the table of closed tracks, and
//! the footer, which ends the file. A file with no footer is a pressed disc.

mod disc;
mod footer;
mod marks;
mod record;
mod tracks;

pub(crate) use disc::Disc;
pub use footer::ENDURANCES;
pub(crate) use footer::VERSION;
pub use marks::Damage;
pub(crate) use tracks::Track;

use crate::{Error, Media, Store};
use core::ops::RangeInclusive;
use footer::Footer;

/// Makes the empty `store` a blank disc, as it is sold.
///
/// `sectors` is rounded down to whole blocks and defaults to the real medium's size. Of every
/// million blocks, about `defects_per_million` are unwritable or weak; `seed` decides which.
pub fn blank<S: Store>(
    store: &mut S,
    media: Media,
    sectors: Option<u32>,
    defects_per_million: u32,
    seed: u64,
) -> Result<(), Error> {
    let sectors = sectors.unwrap_or(media.sectors());

    if !(media.block_sectors()..=media.sectors()).contains(&sectors) {
        return Err(Error::Size { media, sectors });
    }
    if defects_per_million > marks::MILLION {
        return Err(Error::DefectRate);
    }
    if store.size() != 0 {
        return Err(Error::NotEmpty);
    }
    let sectors = sectors - sectors % media.block_sectors();

    Footer::blank(media, sectors, defects_per_million, seed).write(store)?;
    if media == Media::DvdRam || media.is_random_once() {
        Disc::open(store)?.format(sectors, crate::units::Lba(sectors))?;
    }
    Ok(())
}

/// Has the blocks of a rewritable disc wear out after about this many `writes`.
pub fn set_endurance<S: Store>(store: &mut S, writes: u32) -> Result<(), Error> {
    Disc::open(store)?.set_endurance(writes)
}

/// Scratches a disc that is in no drive, outward from its first track, and returns how many sectors
/// that makes weak. A pressed disc gains a trailer.
pub fn scratch<S: Store>(store: &mut S, micrometres: u32) -> Result<u32, Error> {
    Disc::open(store)?.scratch(micrometres)
}

/// Damages `sectors` of a disc that is in no drive. A pressed disc gains a trailer.
pub fn damage<S: Store>(
    store: &mut S,
    sectors: RangeInclusive<u32>,
    damage: Damage,
) -> Result<(), Error> {
    Disc::open(store)?.damage(sectors, damage)
}

/// Makes the plain file `store` a pressed disc with further sessions, of one track each, that begin
/// at `starts`. It gains a trailer.
pub fn divide<S: Store>(store: &mut S, starts: &[u32]) -> Result<(), Error> {
    Disc::open(store)?.divide(starts)
}

/// Whether `store` ends in a footer, be it sound, damaged or of a newer version.
pub fn is_image<S: Store>(store: &mut S) -> Result<bool, Error> {
    Ok(footer::find(store)?.is_some())
}

/// What a file is as a disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// The medium, or `None` for a pressed disc.
    pub media: Option<Media>,
    /// The number of sectors, recorded or not.
    pub sectors: u32,
}

/// Checks `store` as a load would, and says what it holds.
pub fn inspect<S: Store>(store: &mut S) -> Result<Summary, Error> {
    let disc = Disc::open(store)?;

    Ok(Summary {
        media: disc.media(),
        sectors: disc.end().0 + disc.spares().0,
    })
}
