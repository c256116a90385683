// SPDX-License-Identifier: GPL-2.0

//! The ways in which real drives are known, or suspected, to differ.

use crate::{named::named, Error};
use core::{fmt, str::FromStr};

named! {
    /// One such way.
    Quirk {
        /// Blank sectors and links read as zeros.
        BlankZeros = "blank-zeros",
        /// Blank sectors fail with 5/63/00, and unreadable ones of a CD with 5/64/00.
        BlankEnd = "blank-end",
        /// Blank sectors fail with 8/00/00.
        BlankCheck = "blank-check",
        /// A blank CD begins at sector -150.
        NegativeStart = "negative-start",
        /// Every sequential medium loses a block at each stop, and at an underrun.
        LinkGaps = "link-gaps",
        /// A flush leaves a partial block in the buffer.
        NoPadding = "no-padding",
        /// A flush closes the track.
        ClosingFlush = "closing-flush",
        /// After a flush, the next three queries for the disc or a track get 2/04/07.
        EarlyFlush = "early-flush",
        /// A write that finds the buffer full gets 2/04/08 instead of waiting for room.
        FlowControl = "flow-control",
        /// A write that meets an earlier one's error gets 5/21/02, and the next command the error.
        LateRefusal = "late-refusal",
        /// A power cut during a recording damages the track.
        Fragile = "fragile",
        /// A damaged track still has a next writable address.
        MildDamage = "mild-damage",
        /// There is no REPAIR TRACK.
        NoRepair = "no-repair",
        /// A damaged track cannot be closed.
        NoClose = "no-close",
        /// Above half of its top speed, recording fails every 512 sectors or so.
        Shaky = "shaky",
        /// Three commands find a new disc becoming ready, before the drive tells of it.
        SlowStart = "slow-start",
        /// It tells nobody of a new disc.
        SilentSwap = "silent-swap",
        /// A transfer of over 32 KiB fails, as behind some USB bridges.
        SmallTransfers = "small-transfers",
        /// VERIFY cannot check that sectors are blank.
        NoBlankCheck = "no-blank-check",
        /// It only reads, sees only closed sessions, and takes every disc for a pressed one.
        Reader = "reader",
    }
}

/// A set of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quirks(u32);

impl Quirks {
    /// Whether `quirk` is one of them.
    pub fn has(self, quirk: Quirk) -> bool {
        self.0 & (1 << quirk as u32) != 0
    }
}

impl FromIterator<Quirk> for Quirks {
    fn from_iter<I: IntoIterator<Item = Quirk>>(quirks: I) -> Quirks {
        Quirks(
            quirks
                .into_iter()
                .fold(0, |set, quirk| set | (1 << quirk as u32)),
        )
    }
}

/// Names with commas between them, or `none`.
impl FromStr for Quirks {
    type Err = Error;

    fn from_str(list: &str) -> Result<Quirks, Error> {
        let names = list
            .split(',')
            .map(str::trim)
            .filter(|name| !["", "none"].contains(name));
        let find = |name: &str| {
            Quirk::ALL
                .into_iter()
                .find(|quirk| quirk.name().eq_ignore_ascii_case(name))
        };

        names
            .map(|name| find(name).ok_or(Error::UnknownQuirk))
            .collect()
    }
}

impl fmt::Display for Quirks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut names = Quirk::ALL
            .into_iter()
            .filter(|&quirk| self.has(quirk))
            .map(Quirk::name);

        f.write_str(names.next().unwrap_or("none"))?;
        names.try_for_each(|name| write!(f, ",{name}"))
    }
}
