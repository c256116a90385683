// SPDX-License-Identifier: GPL-2.0

//! Links, and the closing of tracks and sessions.

use super::Disc;
use crate::{
    image::{marks, Damage, Track},
    media::{Family, MAX_SECTORS},
    units::Lba,
    Error, Media, Store,
};

/// The fewest sectors in a track of a CD, and those at its end that cannot be read.
const MIN_CD_TRACK: u32 = 300;
const RUN_OUT: u32 = 2;

/// The most fragments in the open session of a DVD+R.
const MAX_FRAGMENTS: u32 = 16;

impl<S: Store> Disc<S> {
    pub(crate) fn is_damaged(&self) -> bool {
        self.footer.damaged
    }

    pub(crate) fn set_damaged(&mut self, damaged: bool) -> Result<(), Error> {
        self.footer.damaged = damaged && self.open_track().is_some();
        self.commit()
    }

    /// Whether the open track is recorded in packets.
    pub(crate) fn has_packets(&self) -> bool {
        self.footer.packets
    }

    pub(crate) fn set_packets(&mut self, packets: bool) {
        self.footer.packets = packets;
    }

    /// The end of the open track's data.
    pub(crate) fn data_end(&self) -> Lba {
        self.next().back(self.footer.link)
    }

    /// Adds this many sectors to the open track, in whole blocks and as far as they fit. They stay
    /// as they are in the image.
    pub(crate) fn extend(&mut self, sectors: u32) -> Result<(), Error> {
        let end = (self.next() + sectors.next_multiple_of(self.block_sectors())).min(self.end());

        if end > self.next() {
            self.use_up(self.next()..end)?;
        }
        Ok(())
    }

    /// Uses up this many `sectors` at the next writable address as a link, which may be `unreadable`.
    pub(crate) fn link(&mut self, sectors: u32, unreadable: bool) -> Result<(), Error> {
        let (start, before) = (self.next(), self.footer.link);

        self.extend(sectors)?;
        self.footer.link = before + self.next().since(start);
        if unreadable {
            marks::add(
                &mut self.store,
                &self.footer,
                start..self.footer.next,
                Damage::Unreadable,
            )?;
        }
        self.commit()
    }

    /// Whether the tracks of an open session are only fragments, which become one track when it is closed.
    fn has_fragments(&self) -> bool {
        matches!(self.media(), Some(Media::DvdPlusR | Media::DvdPlusRDl))
    }

    /// Makes one track, up to `end`, of the closed tracks in the open session.
    fn merge_fragments(&mut self, end: Lba) -> Result<(), Error> {
        let number = self.footer.session_tracks + 1;

        if self.has_fragments() && self.footer.tracks > number {
            let first = Track::read(&mut self.store, &self.footer, number)?;

            // The footer goes first, so that the image never has overlapping tracks.
            (self.footer.tracks, self.footer.open_start, self.footer.next) = (number, end, end);
            self.commit()?;
            Track { end, ..first }.write(&mut self.store, &self.footer)?;
        }
        Ok(())
    }

    /// Starts the open track at `start`, or with no room if it cannot be there.
    fn reopen(&mut self, start: Lba) {
        let fragments = self.footer.tracks - self.footer.session_tracks;
        let is_session_full = self.has_fragments() && fragments >= MAX_FRAGMENTS;
        let footer = &mut self.footer;

        footer.open_start = if footer.tracks < footer.track_slots && !is_session_full {
            start.min(footer.user_end())
        } else {
            footer.user_end()
        };
        footer.next = footer.open_start;
        (footer.damaged, footer.packets, footer.link) = (false, false, 0);
    }

    /// Closes the open track, unless it is blank. On a CD-R, one that is `linked` ends in a run-out.
    pub(crate) fn close_track(&mut self, linked: bool) -> Result<(), Error> {
        let Some(mut track) = self.open_track().filter(|open| open.start < open.end) else {
            return self.set_damaged(false);
        };

        if self.spec().family == Family::Cd {
            self.extend(MIN_CD_TRACK.saturating_sub(track.end.since(track.start)))?;
        }
        let cd_r = self.media() == Some(Media::CdR);
        let run_out = if cd_r && linked { RUN_OUT } else { 0 };

        if self.footer.link == 0 {
            self.link(run_out, true)?;
        }
        // The rest of a last link becomes part of the gap.
        let trimmed = self
            .footer
            .link
            .saturating_sub(run_out)
            .min(self.spec().track_gap);

        track.end = self
            .next()
            .back(trimmed)
            .max(track.start + self.block_sectors());
        track.write(&mut self.store, &self.footer)?;
        self.footer.tracks += 1;
        self.reopen(track.end + self.spec().track_gap);
        self.commit()
    }

    /// Closes the session, unless it is empty, and starts the next after `gap` sectors.
    ///
    /// The open track must be blank. A disc that cannot take another session is finalized.
    pub(crate) fn close_session(&mut self, gap: u32, finalize: bool) -> Result<(), Error> {
        if self.footer.tracks > self.footer.session_tracks {
            let last = Track::read(&mut self.store, &self.footer, self.footer.tracks)?;
            let gap = gap.min(MAX_SECTORS).next_multiple_of(self.block_sectors());

            self.merge_fragments(last.end)?;
            self.footer.sessions += 1;
            self.footer.session_tracks = self.footer.tracks;
            self.reopen(last.end + gap);
        }
        let full = self.next() == self.end() || self.footer.sessions >= self.spec().max_sessions;

        self.footer.finalized = self.footer.sessions > 0 && (finalize || full);
        self.commit()
    }
}
