// SPDX-License-Identifier: GPL-2.0

//! The open track of a sequential disc: finding its next writable address, repairing it, and closing
//! it.

use super::{cdb, parameters::Packets, Data, Mmc, Transport, FINISH_TIMEOUT, MAX_RESETS};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Sectors},
    },
    device::{DriveError, Result},
};

const RESERVE_TRACK: u8 = 0x53;
const REPAIR_TRACK: u8 = 0x58;
const CLOSE: u8 = 0x5b;

/// The functions of CLOSE TRACK/SESSION.
const TRACK: u32 = 1 << 24;
const SESSION: u32 = 2 << 24;
const DVD_PLUS_DISC: u32 = 5 << 24;
const BD_DISC: u32 = 6 << 24;

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Sends REPAIR TRACK or CLOSE TRACK/SESSION. The effect depends on the write parameters, so
    /// after a reset those are set again and the command is repeated.
    fn repair_or_close(&mut self, opcode: u8, what: u32, last: bool) -> Result {
        for _ in 0..MAX_RESETS {
            self.prepare()?;
            let resets = self.resets;
            if last && self.uses_write_parameters() {
                self.prepared = None;
                self.set_write_parameters(Packets::Sequential { last })?;
            }
            if self.resets == resets {
                match self.recording_command(&cdb(opcode, 0, what, 0), Data::None, FINISH_TIMEOUT) {
                    Err(DriveError::Reset) => {}
                    result => return result,
                }
            }
        }
        Err(DriveError::Reset)
    }

    /// See [`super::Recorder::next_writable`].
    pub(super) fn find_next_writable(&mut self) -> Result<DiscSector> {
        let mut remedies = [(REPAIR_TRACK, 0), (CLOSE, TRACK)].into_iter();
        loop {
            let mut disc = self.disc_information()?;
            let (track, number) = (self.last_track(&mut disc)?, disc.last_track);
            if *self.session.get_or_insert(track.session) != track.session {
                return Err(DriveError::SessionClosed);
            } else if !track.is_broken() {
                // The drive closes a track that has reached the end of the disc.
                return Ok(track.next.unwrap_or(track.end));
            }
            let (opcode, function) = remedies.next().ok_or(DriveError::TrackDamaged)?;
            // A failure is ignored, because the next query of the track shows whether the remedy has
            // worked.
            match self.repair_or_close(opcode, function | u32::from(number), false) {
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

        if disc.last_track > most_tracks {
            return Ok(false);
        }
        let mut close_both = || {
            let mut number = u32::from(disc.last_track);
            let [a, b, c, d] = sectors.0.to_be_bytes();

            if holds_data {
                self.repair_or_close(CLOSE, TRACK | number, false)?;
                number += 1;
            }
            self.prepare()?;
            let reserve = [RESERVE_TRACK, 0, 0, 0, 0, a, b, c, d, 0];
            self.recording_command(&reserve, Data::None, FINISH_TIMEOUT)?;
            self.repair_or_close(CLOSE, TRACK | number, false)
        };
        match close_both() {
            Err(DriveError::Sense(_)) => Ok(false),
            result => result.map(|()| true),
        }
    }

    /// See [`super::Recorder::close_session`].
    pub(super) fn close(&mut self, last: bool) -> Result {
        self.session = None;
        if !self.disc_information()?.appendable {
            return Ok(());
        }
        self.find_next_writable()?;
        self.session = None;
        let mut disc = self.disc_information()?;
        if self.last_track(&mut disc)?.holds_data() {
            self.repair_or_close(CLOSE, TRACK | u32::from(disc.last_track), false)?;
        }
        let function = match last && !self.uses_write_parameters() {
            false => SESSION,
            true if self.is_blu_ray() => BD_DISC,
            true => DVD_PLUS_DISC,
        };
        if disc.session_open || last {
            self.repair_or_close(CLOSE, function, last)?;
        }
        Ok(())
    }
}
