// SPDX-License-Identifier: GPL-2.0

//! The open track of a sequential disc: finding its next writable address, and moving that on.

use super::{medium::CD_R, Data, Mmc, Transport, FINISH_TIMEOUT};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Sectors},
    },
    device::{DriveError, Result},
};

const RESERVE_TRACK: u8 = 0x53;

impl<H: Host, T: Transport> Mmc<H, T> {
    /// See [`super::Recorder::next_writable`].
    pub(super) fn find_next_writable(&mut self) -> Result<DiscSector> {
        let mut remedies = [Self::repair_track, Self::close_track].into_iter();

        // The address depends on the write parameters, which another program may have left.
        if self.uses_write_parameters() {
            self.prepare()?;
        }
        loop {
            let mut disc = self.disc_information()?;
            let (track, number) = (self.last_track(&mut disc)?, disc.last_track);
            if *self.session.get_or_insert(track.session) != track.session {
                return Err(DriveError::SessionClosed);
            } else if !track.is_broken() {
                // The drive closes a track that has reached the end of the disc.
                return Ok(track.next.unwrap_or(track.end));
            }
            let remedy = remedies.next().ok_or(DriveError::TrackDamaged)?;
            // A failure is ignored, because the next query of the track shows whether the remedy has
            // worked.
            match remedy(self, number) {
                Ok(()) | Err(DriveError::Sense(_)) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// See [`super::Recorder::pass_over`]. This closes the open track, and reserves and closes
    /// another, which leaves any padding to the drive. The log goes on in a third track.
    pub(super) fn close_empty_track(&mut self, sectors: Sectors) -> Result<bool> {
        // A BD-R has over 7,000 tracks, but a session of a DVD+R has only 16.
        let most_tracks = if self.is_blu_ray() { 4096 } else { 12 };
        let mut disc = self.disc_information()?;
        let holds_data = self.last_track(&mut disc)?.holds_data();

        // The fragments of a DVD+R are limited in each session, and the tracks of a CD on the disc.
        let tracks = match self.profile {
            CD_R => disc.last_track,
            _ => disc
                .last_track
                .saturating_sub(disc.first_track)
                .saturating_add(1),
        };

        if tracks > most_tracks {
            return Ok(false);
        }
        let mut close_both = || {
            let mut number = disc.last_track;
            let [a, b, c, d] = sectors.0.to_be_bytes();

            if holds_data {
                self.close_track(number)?;
                number = number.saturating_add(1);
            }
            self.prepare()?;
            let reserve = [RESERVE_TRACK, 0, 0, 0, 0, a, b, c, d, 0];
            self.recording_command(&reserve, Data::None, FINISH_TIMEOUT)?;
            self.close_track(number)
        };
        match close_both() {
            Err(DriveError::Sense(_)) => Ok(false),
            result => result.map(|()| true),
        }
    }
}
