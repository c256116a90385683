// SPDX-License-Identifier: GPL-2.0

//! What differs from one medium to the next.

use crate::Error;
use core::{fmt, str::FromStr};

/// A medium that can be made blank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    /// Single-layer DVD+R.
    DvdPlusR,
    /// Single-layer BD-R in sequential recording mode, without spares.
    BdR,
}

/// Media that exist but are not simulated, told apart from typing errors.
const UNSUPPORTED: [&str; 12] = [
    "cd-r", "cd-rw", "dvd-r", "dvd-rw", "dvd+r-dl", "dvd+rw", "dvd-ram", "bd-r-dl", "bd-r-xl",
    "bd-re", "bd-r-rrm", "worm",
];

impl Media {
    /// Every simulated medium.
    pub const ALL: [Media; 2] = [Media::DvdPlusR, Media::BdR];

    /// The name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Media::DvdPlusR => "dvd+r",
            Media::BdR => "bd-r",
        }
    }

    /// The number of sectors on a full-sized disc.
    pub fn sectors(self) -> u32 {
        self.spec().family.layer_sectors()
    }

    /// The number of sectors that are recorded, and lost, together.
    pub fn block_sectors(self) -> u32 {
        self.spec().family.block_sectors()
    }

    pub(crate) fn spec(self) -> &'static Spec {
        match self {
            Media::DvdPlusR => &DVD_PLUS_R,
            Media::BdR => &BD_R,
        }
    }
}

impl FromStr for Media {
    type Err = Error;

    fn from_str(name: &str) -> Result<Media, Error> {
        let matches = |known: &str| known.eq_ignore_ascii_case(name);

        if let Some(media) = Media::ALL.into_iter().find(|m| matches(m.name())) {
            return Ok(media);
        }
        let known = UNSUPPORTED.into_iter().find(|known| matches(known));
        Err(known.map_or(Error::UnknownMedia, Error::UnsupportedMedia))
    }
}

impl fmt::Display for Media {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Media that share a laser, a track pitch and an error-correcting code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Cd,
    Dvd,
    Bd,
}

/// The largest block of any family.
pub(crate) const MAX_BLOCK_SECTORS: u32 = 32;

impl Family {
    pub(crate) fn block_sectors(self) -> u32 {
        match self {
            Family::Cd => 1,
            Family::Dvd => 16,
            Family::Bd => MAX_BLOCK_SECTORS,
        }
    }

    pub(crate) fn layer_sectors(self) -> u32 {
        match self {
            Family::Cd => 360_000,
            Family::Dvd => 2_295_104,
            Family::Bd => 12_219_392,
        }
    }

    /// The speed called 1x, in bytes per second.
    pub(crate) fn base_rate(self) -> u32 {
        match self {
            Family::Cd => 153_600,
            Family::Dvd => 1_385_000,
            Family::Bd => 4_495_000,
        }
    }
}

/// The rules of one MMC profile.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Spec {
    pub(crate) profile: u16,
    pub(crate) family: Family,
    pub(crate) max_tracks: u32,
    pub(crate) max_sessions: u32,
    /// Unreadable sectors between two tracks of a session.
    pub(crate) track_gap: u32,
    /// Unreadable sectors between two sessions.
    pub(crate) session_gap: u32,
}

pub(crate) const CD_ROM: Spec = pressed(0x08, Family::Cd);
pub(crate) const DVD_ROM: Spec = pressed(0x10, Family::Dvd);
pub(crate) const BD_ROM: Spec = pressed(0x40, Family::Bd);

pub(crate) const DVD_PLUS_R: Spec = Spec {
    profile: 0x1b,
    family: Family::Dvd,
    max_tracks: 169,
    max_sessions: 153,
    track_gap: 16,
    session_gap: 2048,
};

pub(crate) const BD_R: Spec = Spec {
    profile: 0x41,
    family: Family::Bd,
    max_tracks: 7927,
    max_sessions: 7927,
    track_gap: 0,
    session_gap: 0,
};

/// Every profile of the drive, in the descending order in which MMC lists them.
pub(crate) const PROFILES: [&Spec; 5] = [&BD_R, &BD_ROM, &DVD_PLUS_R, &DVD_ROM, &CD_ROM];

/// The size of a four-layer BD, the largest disc made.
pub(crate) const MAX_SECTORS: u32 = 62_500_864;

const fn pressed(profile: u16, family: Family) -> Spec {
    Spec {
        profile,
        family,
        max_tracks: 99,
        max_sessions: 99,
        track_gap: 0,
        session_gap: 0,
    }
}

/// The smallest pressed medium that holds `sectors`.
pub(crate) fn pressed_for(sectors: u32) -> &'static Spec {
    const DUAL_LAYER_DVD: u32 = 4_173_824;

    if sectors <= Family::Cd.layer_sectors() {
        &CD_ROM
    } else if sectors <= DUAL_LAYER_DVD {
        &DVD_ROM
    } else {
        &BD_ROM
    }
}
