// SPDX-License-Identifier: GPL-2.0

//! The table of closed tracks. It stays in the image, since a BD-R can have thousands.

use super::{
    footer::{ensure, Footer},
    record::Record,
};
use crate::{units::Lba, Error, Store};

pub(super) const ENTRY_BYTES: u64 = 32;

type Entry = Record<32>;

/// Byte offsets of an entry's fields.
mod at {
    pub(super) const NUMBER: usize = 0;
    pub(super) const SESSION: usize = 4;
    pub(super) const START: usize = 8;
    pub(super) const END: usize = 12;
}

/// A run of recorded sectors. Tracks and sessions are numbered from one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Track {
    pub(crate) number: u32,
    pub(crate) session: u32,
    pub(crate) start: Lba,
    /// The first sector after those recorded.
    pub(crate) end: Lba,
}

impl Track {
    pub(super) fn read<S: Store>(
        store: &mut S,
        footer: &Footer,
        number: u32,
    ) -> Result<Track, Error> {
        let mut entry = Entry::zeroed();

        store.read_at(footer.track_offset(number.saturating_sub(1)), &mut entry.0)?;
        let track = Track {
            number: entry.u32(at::NUMBER),
            session: entry.u32(at::SESSION),
            start: Lba(entry.u32(at::START)),
            end: Lba(entry.u32(at::END)),
        };
        let block = footer.media().map_or(1, crate::Media::block_sectors);
        let placed = track.start < track.end && track.end <= footer.open_start;

        ensure(entry.is_sound(), "a track's checksum is wrong")?;
        ensure(track.number == number, "a track has the wrong number")?;
        ensure(
            placed && track.end.is_aligned(block),
            "a track is out of place",
        )?;
        Ok(track)
    }

    pub(super) fn write<S: Store>(&self, store: &mut S, footer: &Footer) -> Result<(), Error> {
        let mut entry = Entry::zeroed();
        let offset = footer.track_offset(self.number.saturating_sub(1));

        entry.set_u32(at::NUMBER, self.number);
        entry.set_u32(at::SESSION, self.session);
        entry.set_u32(at::START, self.start.0);
        entry.set_u32(at::END, self.end.0);
        Ok(store.write_at(offset, entry.seal())?)
    }
}

/// Checks that the tracks follow each other, so that a search by address or session works.
pub(super) fn check<S: Store>(store: &mut S, footer: &Footer) -> Result<(), Error> {
    let (mut end, mut session) = (Lba(0), 1);

    for number in 1..=footer.tracks {
        let track = Track::read(store, footer, number)?;
        let expected = if number > footer.session_tracks {
            track.session == footer.sessions + 1
        } else {
            (session..=footer.sessions).contains(&track.session)
        };

        ensure(track.start >= end, "two tracks overlap")?;
        ensure(expected, "a track is in the wrong session")?;
        (end, session) = (track.end, track.session);
    }
    Ok(())
}
