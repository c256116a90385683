// SPDX-License-Identifier: GPL-2.0

//! What differs from one medium to the next.

use crate::{named::named, Error};
use core::str::FromStr;

named! {
    /// A medium that can be made blank.
    Media {
        /// An 80-minute CD-R.
        CdR = "cd-r",
        /// Single-layer DVD-R.
        DvdR = "dvd-r",
        /// Single-layer DVD+R.
        DvdPlusR = "dvd+r",
        /// Dual-layer DVD+R.
        DvdPlusRDl = "dvd+r-dl",
        /// Single-layer BD-R in sequential recording mode, without spares.
        BdR = "bd-r",
        /// Dual-layer BD-R. Only its size tells it from [`Media::BdR`].
        BdRDl = "bd-r-dl",
        /// Triple-layer BD-R. Only its size tells it from [`Media::BdR`].
        BdRXl = "bd-r-xl",
        /// CD-RW, which is formatted into fixed packets.
        CdRw = "cd-rw",
        /// DVD-RW, which is formatted for restricted overwrite.
        DvdRw = "dvd-rw",
        /// DVD+RW, which is formatted in the background.
        DvdPlusRw = "dvd+rw",
        /// DVD-RAM, which is sold formatted.
        DvdRam = "dvd-ram",
        /// Single-layer BD-RE.
        BdRe = "bd-re",
        /// A write-once disc that takes single sectors anywhere, with a DVD's size and mechanics.
        Worm = "worm",
        /// Single-layer BD-R that is formatted for random recording.
        BdRRrm = "bd-r-rrm",
    }
}

impl Media {
    /// The number of sectors on a full-sized disc.
    pub fn sectors(self) -> u32 {
        match self {
            Media::CdRw => 295_264,
            Media::DvdRam => 2_236_704,
            Media::CdR => 359_849,
            Media::DvdR => 2_298_496,
            Media::DvdPlusRDl => DUAL_LAYER_DVD,
            Media::BdRDl => 24_438_784,
            Media::BdRXl => 48_878_592,
            _ => self.spec().family.layer_sectors(),
        }
    }

    /// The number of sectors that are recorded, and lost, together.
    pub fn block_sectors(self) -> u32 {
        match self {
            Media::CdRw => CD_PACKET,
            Media::Worm => 1,
            _ => self.spec().family.block_sectors(),
        }
    }

    /// About how often a block can be written, if that is more than once.
    pub fn endurance(self) -> Option<u16> {
        match self {
            Media::DvdRam => Some(50_000),
            Media::CdRw | Media::DvdRw | Media::DvdPlusRw | Media::BdRe => Some(1000),
            _ => None,
        }
    }

    /// Whether it takes tracks and sessions while it is not formatted.
    pub(crate) fn is_sequential(self) -> bool {
        self.spec().max_tracks > 1
    }

    /// Whether the write parameters decide how it is recorded and closed.
    pub(crate) fn has_parameters(self) -> bool {
        matches!(self, Media::CdR | Media::CdRw | Media::DvdR | Media::DvdRw)
    }

    /// Whether it takes writes anywhere, and once.
    pub(crate) fn is_random_once(self) -> bool {
        matches!(self, Media::Worm | Media::BdRRrm)
    }

    pub(crate) fn spec(self) -> &'static Spec {
        match self {
            Media::DvdPlusR => &DVD_PLUS_R,
            Media::BdR | Media::BdRDl | Media::BdRXl => &BD_R,
            Media::CdR => &CD_R,
            Media::DvdR => &DVD_R,
            Media::DvdPlusRDl => &DVD_PLUS_R_DL,
            Media::CdRw => &CD_RW,
            Media::DvdRw => &DVD_RW,
            Media::DvdPlusRw => &DVD_PLUS_RW,
            Media::DvdRam => &DVD_RAM,
            Media::BdRe => &BD_RE,
            Media::Worm => &WORM,
            Media::BdRRrm => &BD_R_RRM,
        }
    }
}

impl FromStr for Media {
    type Err = Error;

    fn from_str(name: &str) -> Result<Media, Error> {
        let found = Media::ALL
            .into_iter()
            .find(|media| media.name().eq_ignore_ascii_case(name));

        found.ok_or(Error::UnknownMedia)
    }
}

/// Media that share a laser, a track pitch and an error-correcting code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Cd,
    Dvd,
    Bd,
}

/// Sectors in a packet of a CD-RW, and those that link it to the next and have no address.
pub(crate) const CD_PACKET: u32 = 32;
pub(crate) const CD_LINK: u32 = 7;

/// The largest block of any medium.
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

    /// The profile of its pressed discs.
    pub(crate) fn pressed(self) -> u16 {
        match self {
            Family::Cd => CD_ROM.profile,
            Family::Dvd => DVD_ROM.profile,
            Family::Bd => BD_ROM.profile,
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

const DVD_PLUS_R_DL: Spec = Spec {
    profile: 0x2b,
    max_tracks: 143,
    max_sessions: 127,
    ..DVD_PLUS_R
};
const DVD_R: Spec = Spec {
    profile: 0x11,
    max_tracks: 2302,
    max_sessions: 2302,
    session_gap: 6160,
    ..DVD_PLUS_R
};
const CD_R: Spec = Spec {
    track_gap: 150,
    session_gap: 11_400,
    ..pressed(0x09, Family::Cd)
};
const CD_RW: Spec = Spec {
    track_gap: 160,
    session_gap: 11_424,
    ..pressed(0x0a, Family::Cd)
};
const DVD_RW: Spec = Spec {
    profile: 0x14,
    ..DVD_PLUS_R
};
const DVD_PLUS_RW: Spec = one_track(0x1a, Family::Dvd);
const DVD_RAM: Spec = one_track(0x12, Family::Dvd);
const BD_RE: Spec = one_track(0x43, Family::Bd);
const WORM: Spec = one_track(0x04, Family::Dvd);
const BD_R_RRM: Spec = one_track(0x42, Family::Bd);

/// The profile of a DVD-RW once it is formatted.
pub(crate) const RESTRICTED_OVERWRITE: u16 = 0x13;

/// Every profile that an image can have.
pub(crate) const PROFILES: [&Spec; 15] = [
    &CD_R,
    &DVD_R,
    &DVD_PLUS_R_DL,
    &BD_RE,
    &BD_R_RRM,
    &BD_R,
    &BD_ROM,
    &DVD_PLUS_R,
    &DVD_PLUS_RW,
    &DVD_RW,
    &DVD_RAM,
    &DVD_ROM,
    &CD_RW,
    &CD_ROM,
    &WORM,
];

const DUAL_LAYER_DVD: u32 = 4_173_824;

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

const fn one_track(profile: u16, family: Family) -> Spec {
    Spec {
        max_tracks: 1,
        max_sessions: 1,
        ..pressed(profile, family)
    }
}

/// The smallest pressed medium that holds `sectors`.
pub(crate) fn pressed_for(sectors: u32) -> &'static Spec {
    if sectors <= Family::Cd.layer_sectors() {
        &CD_ROM
    } else if sectors <= DUAL_LAYER_DVD {
        &DVD_ROM
    } else {
        &BD_ROM
    }
}
