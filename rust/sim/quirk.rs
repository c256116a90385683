// SPDX-License-Identifier: GPL-2.0

//! The ways in which real drives are known, or suspected, to differ.

use crate::{named::named, Error};
use core::{fmt, str::FromStr};

named! {
    /// One way in which a drive differs from the plainest drive.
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
        /// A reset raises no unit attention and hides that of a new disc, as behind libata.
        HiddenReset = "hidden-reset",
        /// Unreadable sectors fail with 4/3E/02.
        TimeoutSense = "timeout-sense",
        /// Unreadable sectors fail with 4/00/00.
        VagueSense = "vague-sense",
        /// After a read between two writes, writes get 5/2C/00 until the next flush.
        WantsFlush = "wants-flush",
        /// A write of several packets to a formatted CD-RW gets 5/21/02.
        OnePacket = "one-packet",
        /// Closing a session takes ten minutes, and hangs without the immediate bit.
        SlowClose = "slow-close",
        /// Closing a session is followed by 6/28/00.
        CloseAttention = "close-attention",
        /// The track of a CD can be closed only as track FFh.
        CloseFf = "close-ff",
        /// The track of a CD is closed only together with its session.
        NoTrackClose = "no-track-close",
        /// A read with FUA is served from the cache like any other.
        IgnoreFua = "ignore-fua",
        /// A read with FUA gets 5/24/00.
        RefuseFua = "refuse-fua",
        /// FUA works, but the mode parameter header does not say so.
        UndeclaredFua = "undeclared-fua",
        /// Fixed packets are refused with 5/26/00 while a CD-RW is blank or appendable.
        PickyPage = "picky-page",
        /// The write parameters also govern DVD+R, formatted DVD-RW and the next writable address.
        ObeysPage = "obeys-page",
        /// Underrun protection on a CD is refused with 5/26/00.
        NoBurnFree = "no-burn-free",
        /// Fields that most drives ignore in FORMAT UNIT and SET STREAMING are checked.
        StrictFields = "strict-fields",
        /// The track information of a CD declares 28 bytes, and stale bytes follow.
        StaleTrackInfo = "stale-track-info",
        /// A CD-RW is formatted only with format code 7.
        OldFormat = "old-format",
        /// The write parameters come after a block descriptor, and asking for too many bytes fails.
        OldModeSense = "old-mode-sense",
        /// CD-R and DVD-R cannot be written in packets.
        NoPackets = "no-packets",
        /// A BD-R that is not formatted yet shows the pseudo-overwrite feature as current.
        EagerOverwrite = "eager-overwrite",
        /// A DVD-RW with a damaged track has a capacity of FFFD0001h sectors, and must be blanked.
        WildCapacity = "wild-capacity",
        /// A DVD-RW with a damaged track has no tracks at all, and must be blanked.
        ZeroTracks = "zero-tracks",
    }
}

impl Quirk {
    /// The quirks with which the drive does not declare FUA.
    pub(crate) const OF_FUA: [Quirk; 3] =
        [Quirk::IgnoreFua, Quirk::RefuseFua, Quirk::UndeclaredFua];
}

/// A set of quirks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quirks(u64);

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
