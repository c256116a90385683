// SPDX-License-Identifier: GPL-2.0

//! The record that ends an image: the medium, its geometry and how far it is recorded.

use super::{marks, record::Record, tracks};
use crate::{
    media::{self, Spec},
    units::{Lba, SECTOR_BYTES_U64},
    Error, Media, Store,
};

/// The newest format that this release reads, and the one that it writes.
pub(crate) const VERSION: u32 = 1;

const MAGIC: &[u8; 8] = b"optinull";
const BYTES: usize = 256;
const BYTES_U64: u64 = 256;
const FINALIZED: u32 = 1;
const FORMATTED: u32 = 2;
const DAMAGED: u32 = 4;
const PACKETS: u32 = 8;
const PSEUDO_OVERWRITE: u32 = 16;
const GROWING: u32 = 32;
const KNOWN_FLAGS: u32 = FINALIZED | FORMATTED | DAMAGED | PACKETS | PSEUDO_OVERWRITE | GROWING;

/// What a rewritable disc's endurance can be. A block may outlast it by a fifth, and wear has 16 bits.
pub const ENDURANCES: core::ops::RangeInclusive<u32> = 1..=50_000;

/// Byte offsets of the fields. The magic and the version keep their place in every version.
mod at {
    pub(super) const VERSION: usize = 8;
    pub(super) const PROFILE: usize = 12;
    pub(super) const POSITION: usize = 16;
    pub(super) const SECTORS: usize = 24;
    pub(super) const DEFECTS: usize = 28;
    pub(super) const SEED: usize = 32;
    pub(super) const TRACK_SLOTS: usize = 40;
    pub(super) const TRACKS: usize = 44;
    pub(super) const SESSIONS: usize = 48;
    pub(super) const SESSION_TRACKS: usize = 52;
    pub(super) const OPEN_START: usize = 56;
    pub(super) const NEXT: usize = 60;
    pub(super) const FLAGS: usize = 64;
    pub(super) const ENDURANCE: usize = 68;
    pub(super) const PREPARED: usize = 72;
    pub(super) const LINK: usize = 76;
    pub(super) const SPARES: usize = 80;
    pub(super) const SPARES_USED: usize = 84;
}

/// The state of a medium.
///
/// # Invariants
///
/// - `open_start <= next <= end - spares`; on recordable media all of these are on block boundaries.
/// - `sessions <= session_tracks <= tracks <= track_slots`.
/// - Unless `finalized`, the open track has a slot to be closed into or starts at `end`.
/// - A disc that is `formatted` takes writes anywhere, and is `finalized` with one track.
#[derive(Clone, Copy, Debug)]
pub(super) struct Footer {
    pub(super) spec: &'static Spec,
    pub(super) end: Lba,
    pub(super) defects_per_million: u32,
    pub(super) seed: u64,
    pub(super) track_slots: u32,
    /// The number of closed tracks.
    pub(super) tracks: u32,
    /// The number of closed sessions.
    pub(super) sessions: u32,
    /// How many of the closed tracks are in closed sessions.
    pub(super) session_tracks: u32,
    pub(super) open_start: Lba,
    /// The first sector of the open track that is not recorded.
    pub(super) next: Lba,
    pub(super) finalized: bool,
    /// Its track can be written anywhere.
    pub(super) formatted: bool,
    /// The end of what a format in the background has reached.
    pub(super) prepared: Lba,
    /// About how often a block can be written; zero unless the medium is rewritable.
    pub(super) endurance: u32,
    /// The open track's recording was broken off.
    pub(super) damaged: bool,
    /// The open track of a CD is recorded in packets.
    pub(super) packets: bool,
    /// Sectors at the end of the open track that are only a link.
    pub(super) link: u32,
    /// The sectors at the end of a BD-R that the drive keeps as spares, and how many of them are used.
    pub(super) spares: u32,
    pub(super) spares_used: u32,
    /// A BD-R is formatted for pseudo-overwrite.
    pub(super) pseudo_overwrite: bool,
    /// A DVD-RW has had a quick format, and grows with each write until its session is closed.
    pub(super) growing: bool,
}

/// The unchecked footer of `store` and its position, if there is one.
pub(super) fn find<S: Store>(store: &mut S) -> Result<Option<(Record<BYTES>, u64)>, Error> {
    let Some(position) = store.size().checked_sub(BYTES_U64) else {
        return Ok(None);
    };
    let mut record = Record::zeroed();

    store.read_at(position, &mut record.0)?;
    Ok(record.0.starts_with(MAGIC).then_some((record, position)))
}

impl Footer {
    pub(super) fn blank(media: Media, sectors: u32, defects_per_million: u32, seed: u64) -> Footer {
        let spec = media.spec();

        Footer {
            spec,
            end: Lba(sectors),
            defects_per_million,
            seed,
            track_slots: spec.max_tracks.min(sectors / media.block_sectors()),
            tracks: 0,
            sessions: 0,
            session_tracks: 0,
            open_start: Lba(0),
            next: Lba(0),
            finalized: false,
            formatted: false,
            prepared: Lba(0),
            endurance: media.endurance().map_or(0, u32::from),
            damaged: false,
            packets: false,
            link: 0,
            spares: 0,
            spares_used: 0,
            pseudo_overwrite: false,
            growing: false,
        }
    }

    /// A pressed disc of one track.
    pub(super) fn pressed(sectors: u32) -> Footer {
        Footer {
            spec: media::pressed_for(sectors),
            end: Lba(sectors),
            defects_per_million: 0,
            seed: 0,
            track_slots: 1,
            tracks: 1,
            sessions: 1,
            session_tracks: 1,
            open_start: Lba(sectors),
            next: Lba(sectors),
            finalized: true,
            formatted: false,
            prepared: Lba(0),
            endurance: 0,
            damaged: false,
            packets: false,
            link: 0,
            spares: 0,
            spares_used: 0,
            pseudo_overwrite: false,
            growing: false,
        }
    }

    pub(super) fn media(&self) -> Option<Media> {
        Media::ALL.into_iter().find(|m| m.spec() == self.spec)
    }

    /// The first address past what the host can use.
    pub(super) fn user_end(&self) -> Lba {
        self.end.back(self.spares)
    }

    /// Where the mark of `lba` lies in the image.
    pub(super) fn mark_offset(&self, lba: Lba) -> u64 {
        self.end.offset() + u64::from(lba.0) * marks::ENTRY_BYTES
    }

    /// Where the closed track with this index lies in the image.
    pub(super) fn track_offset(&self, index: u32) -> u64 {
        self.mark_offset(self.end) + u64::from(index) * tracks::ENTRY_BYTES
    }

    /// Where the footer lies: as early as lets the file end on a sector boundary.
    fn position(&self) -> u64 {
        let end = self.track_offset(self.track_slots) + BYTES_U64;

        end.next_multiple_of(SECTOR_BYTES_U64) - BYTES_U64
    }

    /// The footer of `store`, or `None` if the file has none.
    pub(super) fn read<S: Store>(store: &mut S) -> Result<Option<Footer>, Error> {
        let Some((record, position)) = find(store)? else {
            return Ok(None);
        };
        let version = record.u32(at::VERSION);

        if version > VERSION {
            return Err(Error::NewerVersion(version));
        }
        ensure(record.is_sound(), "the footer's checksum is wrong")?;
        ensure(version == VERSION, "the version is zero")?;
        ensure(
            record.u32(at::FLAGS) & !KNOWN_FLAGS == 0,
            "an unknown flag is set",
        )?;

        let spec = media::PROFILES
            .into_iter()
            .find(|spec| u32::from(spec.profile) == record.u32(at::PROFILE));
        let footer = Footer {
            spec: spec.ok_or(Error::Trailer("the medium is unknown to this release"))?,
            end: Lba(record.u32(at::SECTORS)),
            defects_per_million: record.u32(at::DEFECTS),
            seed: record.u64(at::SEED),
            track_slots: record.u32(at::TRACK_SLOTS),
            tracks: record.u32(at::TRACKS),
            sessions: record.u32(at::SESSIONS),
            session_tracks: record.u32(at::SESSION_TRACKS),
            open_start: Lba(record.u32(at::OPEN_START)),
            next: Lba(record.u32(at::NEXT)),
            finalized: record.u32(at::FLAGS) & FINALIZED != 0,
            formatted: record.u32(at::FLAGS) & FORMATTED != 0,
            prepared: Lba(record.u32(at::PREPARED)),
            endurance: record.u32(at::ENDURANCE),
            damaged: record.u32(at::FLAGS) & DAMAGED != 0,
            packets: record.u32(at::FLAGS) & PACKETS != 0,
            link: record.u32(at::LINK),
            spares: record.u32(at::SPARES),
            spares_used: record.u32(at::SPARES_USED),
            pseudo_overwrite: record.u32(at::FLAGS) & PSEUDO_OVERWRITE != 0,
            growing: record.u32(at::FLAGS) & GROWING != 0,
        };

        footer.check()?;
        ensure(
            record.u64(at::POSITION) == position && footer.position() == position,
            "the file's size has changed",
        )?;
        Ok(Some(footer))
    }

    fn check(&self) -> Result<(), Error> {
        let block = self.media().map_or(1, Media::block_sectors);
        let addresses = [self.open_start, self.next, self.user_end(), self.end];
        let counts = [
            self.sessions,
            self.session_tracks,
            self.tracks,
            self.track_slots,
            self.spec.max_tracks,
        ];

        ensure(
            (1..=media::MAX_SECTORS).contains(&self.end.0),
            "the disc's size is out of range",
        )?;
        ensure(
            self.defects_per_million <= marks::MILLION,
            "the defect rate is out of range",
        )?;
        ensure(
            addresses.is_sorted() && addresses.iter().all(|lba| lba.is_aligned(block)),
            "the open track is out of place",
        )?;
        ensure(
            counts.is_sorted() && (self.sessions == 0) == (self.session_tracks == 0),
            "the numbers of tracks and sessions disagree",
        )?;
        ensure(
            self.link <= self.next.since(self.open_start) && Lba(self.link).is_aligned(block),
            "the link is out of place",
        )?;
        let rewritable = self.media().and_then(Media::endurance).is_some();
        let once = self.media().is_some_and(Media::is_random_once);
        let one_track = self.finalized && self.tracks == 1;

        ensure(
            rewritable == (self.endurance > 0) && self.endurance <= *ENDURANCES.end(),
            "the endurance is out of range",
        )?;
        ensure(
            !self.formatted || ((rewritable || once) && one_track),
            "a formatted disc has the wrong tracks",
        )?;
        ensure(
            self.prepared <= self.end,
            "the format has got past the disc's end",
        )?;
        ensure(
            self.spares_used <= self.spares
                && self.spares < self.end.0
                && (self.spares == 0 || self.media() == Some(Media::BdR))
                && (self.spares > 0 || !self.pseudo_overwrite),
            "the spares do not suit the disc",
        )?;
        ensure(
            !self.growing || (self.media() == Some(Media::DvdRw) && self.tracks == 0),
            "a quick format does not suit the disc",
        )?;
        if self.finalized {
            let closed = self.sessions > 0 && self.tracks == self.session_tracks;

            ensure(closed, "a finalized disc has an open session")
        } else {
            let closable = self.tracks < self.track_slots || self.open_start == self.user_end();

            ensure(self.media().is_some(), "a pressed disc is not finalized")?;
            ensure(closable, "the open track has no slot")
        }
    }

    pub(super) fn write<S: Store>(&self, store: &mut S) -> Result<(), Error> {
        let mut record = Record::<BYTES>::zeroed();

        record.0[..MAGIC.len()].copy_from_slice(MAGIC);
        record.set_u32(at::VERSION, VERSION);
        record.set_u32(at::PROFILE, u32::from(self.spec.profile));
        record.set_u64(at::POSITION, self.position());
        record.set_u32(at::SECTORS, self.end.0);
        record.set_u32(at::DEFECTS, self.defects_per_million);
        record.set_u64(at::SEED, self.seed);
        record.set_u32(at::TRACK_SLOTS, self.track_slots);
        record.set_u32(at::TRACKS, self.tracks);
        record.set_u32(at::SESSIONS, self.sessions);
        record.set_u32(at::SESSION_TRACKS, self.session_tracks);
        record.set_u32(at::OPEN_START, self.open_start.0);
        record.set_u32(at::NEXT, self.next.0);
        record.set_u32(
            at::FLAGS,
            (u32::from(self.finalized) * FINALIZED)
                | (u32::from(self.formatted) * FORMATTED)
                | (u32::from(self.damaged) * DAMAGED)
                | (u32::from(self.packets) * PACKETS)
                | (u32::from(self.pseudo_overwrite) * PSEUDO_OVERWRITE)
                | (u32::from(self.growing) * GROWING),
        );
        record.set_u32(at::ENDURANCE, self.endurance);
        record.set_u32(at::LINK, self.link);
        record.set_u32(at::SPARES, self.spares);
        record.set_u32(at::SPARES_USED, self.spares_used);
        record.set_u32(at::PREPARED, self.prepared.0);
        Ok(store.write_at(self.position(), record.seal())?)
    }
}

/// Fails with a damaged trailer, described by `otherwise`, unless `holds`.
pub(super) fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Error> {
    holds.then_some(()).ok_or(Error::Trailer(otherwise))
}
