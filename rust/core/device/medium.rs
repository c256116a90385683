// SPDX-License-Identifier: GPL-2.0

//! The description of a disc or a block device.

use super::{MIN_UNIT, PAIR};
use crate::base::units::{DiscSector, NonZeroSectors, Sectors, Span, MAX_SECTORS, SECTOR_BYTES};

/// How a medium can be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only at the next writable address.
    Sequential,
    /// Anywhere, and each block once.
    Once,
    /// Anywhere and repeatedly: a block device or a file.
    Random,
    /// Anywhere and repeatedly, in whole units that wear and that a power cut can tear.
    Overwrite,
    /// As [`Self::Overwrite`], once [`Recorder::format_medium`](super::Recorder::format_medium) has run.
    Unformatted,
    /// Not by optiblk: the disc is closed, or of a kind that no layout writes.
    Closed,
    /// Not at all.
    Pressed,
}

impl Access {
    /// Whether the medium takes writes anywhere, and so can be read anywhere.
    pub fn is_anywhere(self) -> bool {
        self.is_in_place() || self == Self::Once
    }

    /// Whether the medium takes writes anywhere, and can overwrite sectors.
    pub fn is_in_place(self) -> bool {
        matches!(self, Self::Random | Self::Overwrite)
    }
}

/// The description of the disc in a drive, or of a block device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Medium {
    /// The kind of medium as it is shown to people, such as `DVD+R`.
    pub name: &'static str,
    /// How the medium can be written.
    pub access: Access,
    /// Whether recorded sectors can change.
    pub rewritable: bool,
    /// Whether a track may end in two sectors that cannot be read, as on a recorded CD.
    pub run_out: bool,
    /// Sectors in the smallest read: 1 or [`PAIR`].
    pub min_read: NonZeroSectors,
    /// The write unit: the sectors that the medium writes, and loses, at once.
    pub unit: NonZeroSectors,
    /// Sectors in the smallest write, which may be less than a unit.
    pub block: NonZeroSectors,
    /// The sectors in an error-correction block, which a DVD or a BD mostly loses as a whole. Other
    /// media lose single sectors, and have `None`.
    pub correction_block: Option<NonZeroSectors>,
    /// The end of the sectors that the medium can hold.
    pub capacity: DiscSector,
    /// The capacity after [`Recorder::format_medium`](super::Recorder::format_medium), if that is known
    /// to differ; otherwise zero.
    pub formatted_capacity: DiscSector,
    /// The least that closing the first session of this blank disc uses up, where that is far more than
    /// the session holds; otherwise zero.
    pub first_session: Sectors,
    /// The most that lies between two later sessions of a sequential disc.
    pub session_gap: Sectors,
    /// The number of tracks up to which a sequential disc is sure to take a further session.
    pub max_tracks: u16,
    /// Whether the disc is a BD-R that is formatted for pseudo-overwrite, and so has a single session.
    pub pseudo_overwrite: bool,
    /// Whether the medium goes on after [`MAX_SECTORS`], where all addresses stop.
    pub oversized: bool,
    /// The number of the last track that holds data, or 1 where that is not known.
    pub tracks: u16,
    /// The start of the last track that holds data.
    pub last_track: DiscSector,
    /// The start of the last closed session, where a file system is looked for.
    pub last_session: DiscSector,
    /// The end of what can be read.
    pub recorded: DiscSector,
    /// How many of the sectors just before `recorded` may be a link, which holds no data.
    pub link: Sectors,
    /// Whether an unreadable link follows every recording.
    pub links: bool,
    /// Whether the last track that holds data is in a session that takes more.
    pub open: bool,
    /// The next writable address, on sequential media. A damaged track has none until it is repaired.
    pub next: Option<DiscSector>,
}

/// A track of a disc.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Track {
    /// The sectors of the track that are recorded.
    pub recorded: Span<DiscSector>,
    /// The number of the track's session.
    pub session: u16,
}

impl Medium {
    /// Where the room for a new volume begins.
    pub fn first_free(&self) -> DiscSector {
        match self.access {
            Access::Sequential => self.next.unwrap_or(self.recorded),
            _ => DiscSector(0),
        }
    }

    /// What this many further sessions use up that hold only a head of `head` sectors each.
    pub fn cost_of_sessions(&self, sessions: u32, head: Sectors) -> Sectors {
        sessions * (self.session_gap + head + 4 * self.unit)
    }

    /// This medium with the capacity that it has once the drive has formatted it.
    pub fn once_formatted(&self) -> Self {
        Self {
            capacity: self.capacity.max(self.formatted_capacity),
            ..*self
        }
    }

    /// A block device or file of `bytes` bytes, with blocks of `block_bytes`. What lies past
    /// [`MAX_SECTORS`] goes unused, and a last sector that is short reads as padded with zeros.
    pub fn block(bytes: u64, block_bytes: u32) -> Self {
        let sector = |sectors: u64| {
            DiscSector::at(
                sectors
                    .try_into()
                    .map_or(MAX_SECTORS, Sectors)
                    .min(MAX_SECTORS),
            )
        };
        let capacity = sector(bytes / SECTOR_BYTES as u64).floor(PAIR);
        Self {
            name: "block device",
            access: Access::Random,
            rewritable: true,
            run_out: false,
            min_read: if block_bytes as usize > SECTOR_BYTES {
                PAIR
            } else {
                NonZeroSectors::ONE
            },
            unit: MIN_UNIT,
            block: PAIR,
            correction_block: None,
            capacity,
            formatted_capacity: DiscSector(0),
            first_session: Sectors::ZERO,
            session_gap: Sectors::ZERO,
            max_tracks: 1,
            pseudo_overwrite: false,
            oversized: bytes > MAX_SECTORS.size(),
            tracks: 1,
            last_track: DiscSector(0),
            last_session: DiscSector(0),
            recorded: sector(bytes.div_ceil(SECTOR_BYTES as u64)),
            link: Sectors::ZERO,
            links: false,
            open: false,
            next: None,
        }
    }

    /// Whether nothing is recorded.
    pub fn is_blank(&self) -> bool {
        self.recorded == DiscSector(0)
    }
}
