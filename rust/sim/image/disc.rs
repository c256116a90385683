// SPDX-License-Identifier: GPL-2.0

//! A medium and what can physically happen to it. It knows no commands and no time.

mod once;
mod rewritable;
mod sequential;
mod spares;

use super::{footer::Footer, marks, tracks, Damage, Track};
use crate::{
    media::{Spec, MAX_SECTORS},
    random, spiral,
    units::{self, Lba, SECTOR_BYTES, SECTOR_BYTES_U64},
    Error, Media, Store,
};
use core::ops::{Range, RangeInclusive};

static ZEROS: [u8; SECTOR_BYTES] = [0; SECTOR_BYTES];

/// An open image.
#[derive(Clone)]
pub(crate) struct Disc<S> {
    pub(crate) store: S,
    footer: Footer,
    /// The length of a pressed disc's file that has no trailer, and may end within a sector.
    bare_bytes: Option<u64>,
}

/// Whether the file is made of whole CD frames, the first of which starts with a sync pattern.
fn holds_raw_sectors<S: Store>(store: &mut S) -> Result<bool, Error> {
    const FRAME_BYTES: u64 = 2352;
    const SYNC: [u8; 12] = *b"\0\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\0";

    if store.size() % FRAME_BYTES != 0 {
        return Ok(false);
    }
    let mut start = [0; SYNC.len()];

    store.read_at(0, &mut start)?;
    Ok(start == SYNC)
}

impl<S: Store> Disc<S> {
    pub(crate) fn open(mut store: S) -> Result<Disc<S>, Error> {
        if let Some(footer) = Footer::read(&mut store)? {
            tracks::check(&mut store, &footer)?;
            return Ok(Disc {
                store,
                footer,
                bare_bytes: None,
            });
        }

        let size = store.size();
        let sectors = match u32::try_from(size.div_ceil(SECTOR_BYTES_U64)) {
            Ok(0) => return Err(Error::Empty),
            Ok(sectors) if sectors <= MAX_SECTORS => sectors,
            _ => return Err(Error::TooLarge),
        };

        if holds_raw_sectors(&mut store)? {
            return Err(Error::RawSectors);
        }
        Ok(Disc {
            store,
            footer: Footer::pressed(sectors),
            bare_bytes: Some(size),
        })
    }

    pub(crate) fn spec(&self) -> &'static Spec {
        self.footer.spec
    }

    /// The medium, or `None` for a pressed disc.
    pub(crate) fn media(&self) -> Option<Media> {
        self.footer.media()
    }

    /// Inlined, so that the compiler sees that it is never zero.
    #[inline(always)]
    pub(crate) fn block_sectors(&self) -> u32 {
        self.media()
            .map_or(self.spec().family.block_sectors(), Media::block_sectors)
            .max(1)
    }

    pub(crate) fn seed(&self) -> u64 {
        self.footer.seed
    }

    /// The first address past the part of the disc that the host can use.
    pub(crate) fn end(&self) -> Lba {
        self.footer.user_end()
    }

    /// Where the next block will be recorded.
    pub(crate) fn next(&self) -> Lba {
        self.footer.next
    }

    pub(crate) fn closed_tracks(&self) -> u32 {
        self.footer.tracks
    }

    pub(crate) fn closed_sessions(&self) -> u32 {
        self.footer.sessions
    }

    /// The number of tracks in closed sessions, which is all that a read-only drive sees.
    pub(crate) fn complete_tracks(&self) -> u32 {
        self.footer.session_tracks
    }

    /// The track that takes the next write, unless the disc is finalized.
    pub(crate) fn open_track(&self) -> Option<Track> {
        (!self.footer.finalized).then_some(Track {
            number: self.footer.tracks + 1,
            session: self.footer.sessions + 1,
            start: self.footer.open_start,
            end: self.footer.next,
        })
    }

    /// The track with this number, open or closed.
    pub(crate) fn track(&mut self, number: u32) -> Result<Option<Track>, Error> {
        if !(1..=self.footer.tracks).contains(&number) {
            Ok(self.open_track().filter(|open| open.number == number))
        } else if self.bare_bytes.is_some() {
            Ok(Some(self.only_track()))
        } else {
            Track::read(&mut self.store, &self.footer, number).map(Some)
        }
    }

    fn only_track(&self) -> Track {
        Track {
            number: 1,
            session: 1,
            start: Lba(0),
            end: self.end(),
        }
    }

    /// The first track, open or closed, that is `reached`. Every later one must be so too.
    pub(crate) fn first_track(
        &mut self,
        reached: impl Fn(&Track) -> bool,
    ) -> Result<Option<Track>, Error> {
        let mut found = self.open_track().filter(&reached);
        let (mut low, mut high) = (1, self.footer.tracks + 1);

        while low < high {
            let middle = low + (high - low) / 2;

            match self.track(middle)?.filter(&reached) {
                Some(track) => (found, high) = (Some(track), middle),
                None => low = middle + 1,
            }
        }
        Ok(found)
    }

    /// The track in which `lba` is recorded.
    pub(crate) fn track_at(&mut self, lba: Lba) -> Result<Option<Track>, Error> {
        let track = match self.open_track() {
            Some(open) if open.start <= lba => Some(open),
            _ => self.first_track(|track| lba < track.end)?,
        };

        Ok(track.filter(|track| (track.start..track.end).contains(&lba)))
    }

    /// Fills `buf` with the bytes that were given to the laser, whatever became of them.
    pub(crate) fn read_as_written(&mut self, start: Lba, buf: &mut [u8]) -> Result<(), Error> {
        let left = self.bare_bytes.map(|n| n.saturating_sub(start.offset()));
        let left = left.and_then(|n| usize::try_from(n).ok());
        let (stored, padding) = buf.split_at_mut(left.unwrap_or(usize::MAX).min(buf.len()));

        padding.fill(0);
        Ok(self.store.read_at(start.offset(), stored)?)
    }

    /// Reads recorded `sectors` into `buf`, of their size, up to the first unreadable one.
    ///
    /// Returns that one's address, if there is one. `stumbled` is where the last read failed.
    pub(crate) fn read(
        &mut self,
        sectors: Range<Lba>,
        buf: &mut [u8],
        stumbled: &mut Option<Lba>,
    ) -> Result<Option<Lba>, Error> {
        let start = sectors.start;

        self.read_as_written(start, buf)?;
        if self.bare_bytes.is_some() {
            return Ok(None);
        }

        let mut data = buf.chunks_exact_mut(SECTOR_BYTES);
        let (seed, once, worm) = (
            self.footer.seed,
            self.is_random_once(),
            self.media() == Some(Media::Worm),
        );
        let bad = marks::find(&mut self.store, &self.footer, sectors, |lba, mark| {
            let sector = data.next();

            // A blank sector of a BD reads as zeros.
            if once && mark.wear() == 0 {
                return worm;
            }
            if let Some(sector) = sector.filter(|_| mark.has(Damage::Corrupt)) {
                corrupt(sector, random::draw(seed, u64::from(lba.0)));
            }
            mark.has(Damage::Weak)
                || mark.has(Damage::Unreadable)
                || (mark.has(Damage::Marginal) && *stumbled != Some(lba))
        })?;

        *stumbled = bad;

        // A host that ignores the status must not find the right bytes all the same.
        if let Some(rest) = bad.and_then(|bad| buf.get_mut(units::bytes(bad.since(start))..)) {
            rest.fill(0);
        }
        Ok(bad)
    }

    /// Records the block at `start`, and returns false if it was unwritable and is lost. Unless the
    /// disc is formatted, that is at [`Disc::next`], and the image knows after [`Disc::commit`].
    pub(crate) fn burn(&mut self, start: Lba, block: &[u8]) -> Result<bool, Error> {
        let sectors = start..start + self.block_sectors();
        let unwritable = |_, mark: marks::Mark| mark.has(Damage::Unwritable);

        self.spare_if_defective(sectors.clone())?;
        if marks::find(&mut self.store, &self.footer, sectors.clone(), unwritable)?.is_some() {
            self.spoil(start)?;
            return Ok(false);
        }
        // Zeros in a block that was never written are there already, and the image stays sparse.
        let written = |_, mark: marks::Mark| mark.wear() > 0;
        let hole = self.is_rewritable()
            && block.chunks(SECTOR_BYTES).all(|sector| sector == ZEROS)
            && marks::find(&mut self.store, &self.footer, sectors.clone(), written)?.is_none();

        if !hole {
            self.store.write_at(start.offset(), block)?;
        }
        self.use_up(sectors).map(|()| true)
    }

    /// Leaves the block at `start` recorded but unreadable.
    pub(crate) fn spoil(&mut self, start: Lba) -> Result<(), Error> {
        let sectors = start..start + self.block_sectors();

        self.use_up(sectors.clone())?;
        marks::add(&mut self.store, &self.footer, sectors, Damage::Unreadable)
    }

    fn use_up(&mut self, sectors: Range<Lba>) -> Result<(), Error> {
        (self.footer.next, self.footer.link) = (self.footer.next.max(sectors.end), 0);
        if self.is_rewritable() {
            marks::overwrite(&mut self.store, &self.footer, sectors)?;
        } else if self.is_random_once() {
            marks::record(&mut self.store, &self.footer, sectors)?;
        }
        Ok(())
    }

    /// Stores how far the disc is recorded.
    pub(crate) fn commit(&mut self) -> Result<(), Error> {
        self.footer.write(&mut self.store)
    }

    pub(crate) fn divide(&mut self, starts: &[u32]) -> Result<(), Error> {
        let ends = || starts.iter().copied().chain([self.footer.end.0]);
        let bounds = || [0].into_iter().chain(ends()).zip(ends());
        let count = u32::try_from(starts.len() + 1).unwrap_or(u32::MAX);
        let refuse = |wrong: bool, why| {
            if wrong {
                Err(Error::Sessions(why))
            } else {
                Ok(())
            }
        };

        refuse(
            self.bare_bytes.is_none(),
            "the file has a trailer already; only a plain image can be given sessions",
        )?;
        refuse(
            count > self.spec().max_sessions,
            "a pressed disc has at most 99 sessions",
        )?;
        refuse(
            bounds().any(|(start, end)| start >= end),
            "the sessions must begin in order, within the disc",
        )?;

        let footer = Footer {
            track_slots: count,
            tracks: count,
            sessions: count,
            session_tracks: count,
            ..self.footer
        };

        for ((start, end), number) in bounds().zip(1..) {
            Track {
                number,
                session: number,
                start: Lba(start),
                end: Lba(end),
            }
            .write(&mut self.store, &footer)?;
        }
        footer.write(&mut self.store)
    }

    fn add_trailer(&mut self) -> Result<(), Error> {
        if self.bare_bytes.is_some() {
            self.only_track().write(&mut self.store, &self.footer)?;
            self.commit()?;
            self.bare_bytes = None;
        }
        Ok(())
    }

    /// Scratches the disc outward from its first track, and returns how many sectors that hits.
    pub(crate) fn scratch(&mut self, micrometres: u32) -> Result<u32, Error> {
        let (end, mut count) = (self.end(), 0);
        let linked = self.media() == Some(Media::CdRw);
        let sectors =
            spiral::scratch(self.spec().family, linked, micrometres).ok_or(Error::Scratch)?;

        self.add_trailer()?;
        for lba in sectors.take_while(|&lba| lba < end) {
            marks::add(&mut self.store, &self.footer, lba..lba + 1, Damage::Weak)?;
            count += 1;
        }
        Ok(count)
    }

    pub(crate) fn damage(
        &mut self,
        sectors: RangeInclusive<u32>,
        damage: Damage,
    ) -> Result<(), Error> {
        let (first, last) = sectors.into_inner();

        if first > last || Lba(last) >= self.end() {
            return Err(Error::Range {
                first,
                last,
                sectors: self.end().0,
            });
        }
        self.add_trailer()?;
        let sectors = Lba(first)..Lba(last) + 1;

        marks::add(&mut self.store, &self.footer, sectors, damage)
    }
}

/// Flips one bit of `sector`: the least damage, and so the hardest to notice.
fn corrupt(sector: &mut [u8], draw: u64) {
    let [low, high, bit, ..] = draw.to_le_bytes();
    let index = usize::from(u16::from_le_bytes([low, high])) % SECTOR_BYTES;

    if let Some(byte) = sector.get_mut(index) {
        *byte ^= 1 << (bit % 8);
    }
}
