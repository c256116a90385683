// SPDX-License-Identifier: GPL-2.0

//! Closing tracks and sessions, and repairing tracks.
//!
//! A close can take many minutes, and some USB bridges and drives get stuck in a command that lasts so
//! long. So the command is sent with the immediate bit, and the drive is polled. A failure then goes to
//! whichever program asks next, so the disc's state decides in the end whether a session is closed.

use super::{
    cdb, medium::CD_R, parameters::Packets, Data, Mmc, Transport, LONG_TIMEOUT, MAX_RESETS,
};
use crate::{
    base::host::Host,
    device::{DriveError, Result},
};

const REPAIR_TRACK: u8 = 0x58;
const CLOSE: u8 = 0x5b;
const IMMEDIATE: u8 = 0x01;

/// The functions of CLOSE TRACK/SESSION.
pub(super) const QUICK_STOP: u32 = 0;
const TRACK: u32 = 1 << 24;
pub(super) const SESSION: u32 = 2 << 24;
const DVD_PLUS_DISC: u32 = 5 << 24;
const BD_DISC: u32 = 6 << 24;

/// The number that stands for the open track of a CD.
const OPEN_TRACK: u32 = 0xff;

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Sends CLOSE TRACK/SESSION with this `function`, and waits for its end.
    pub(super) fn send_close(&mut self, function: u32) -> Result {
        self.run_to_end(CLOSE, function)
    }

    fn run_to_end(&mut self, opcode: u8, function: u32) -> Result {
        self.while_recording(|mmc| {
            match mmc.recording_command(
                &cdb(opcode, IMMEDIATE, function, 0),
                Data::None,
                LONG_TIMEOUT,
            ) {
                Err(DriveError::Sense(sense)) if sense.is_bad_parameter() => {
                    mmc.recording_command(&cdb(opcode, 0, function, 0), Data::None, LONG_TIMEOUT)?
                }
                result => result?,
            }
            mmc.wait_until_done(&mut |_| {})
        })
    }

    /// Sends REPAIR TRACK or CLOSE TRACK/SESSION. The effect depends on the write parameters, so
    /// after a reset those are set again and the command is repeated.
    fn repair_or_close(&mut self, opcode: u8, function: u32, last: bool) -> Result {
        for _ in 0..MAX_RESETS {
            self.prepare()?;
            let resets = self.resets;

            if last && self.uses_write_parameters() {
                self.setup.prepared = None;
                self.set_write_parameters(Packets::Sequential { last })?;
            } else if self.has_lost_setup()? {
                // With the default parameters, the drive would close the disc for good.
                self.resets = self.resets.wrapping_add(1);
            }
            if self.resets == resets {
                match self.run_to_end(opcode, function) {
                    Err(DriveError::Reset) => {}
                    result => return result,
                }
            }
        }
        Err(DriveError::Reset)
    }

    pub(super) fn repair_track(&mut self, number: u16) -> Result {
        self.repair_or_close(REPAIR_TRACK, number.into(), false)
    }

    /// Closes the open track, which has this `number`. Some CD drives know it only as track FFh.
    pub(super) fn close_track(&mut self, number: u16) -> Result {
        match self.repair_or_close(CLOSE, TRACK | u32::from(number), false) {
            Err(error) if error.is_refusal() && self.profile == CD_R => {
                self.repair_or_close(CLOSE, TRACK | OPEN_TRACK, false)
            }
            result => result,
        }
    }

    /// See [`super::Recorder::close_session`].
    pub(super) fn close(&mut self, last: bool) -> Result {
        for _ in 0..MAX_RESETS {
            self.session = None;
            if !self.disc_information()?.appendable {
                return Ok(());
            }
            self.find_next_writable()?;
            self.session = None;
            let resets = self.resets;
            let mut disc = self.disc_information()?;

            if self.last_track(&mut disc)?.holds_data() {
                match self.close_track(disc.last_track) {
                    // Some CD drives close a track only together with its session.
                    Err(error) if error.is_refusal() && self.profile == CD_R => {}
                    result => result?,
                }
            }
            // The one session of a disc with pseudo-overwrite stays open until the disc is closed.
            if !last && (!disc.session_open || self.has_pseudo_overwrite) {
                return Ok(());
            }
            let function = match last && !self.uses_write_parameters() {
                false => SESSION,
                true if self.is_blu_ray() => BD_DISC,
                true => DVD_PLUS_DISC,
            };
            let closed = self.repair_or_close(CLOSE, function, last);

            // After a reset, the drive may have refused a close because the one before it was broken off.
            if self.resets == resets || !matches!(closed, Ok(()) | Err(DriveError::Sense(_))) {
                closed?;
                let disc = self.disc_information()?;

                if !(disc.appendable && disc.session_open) {
                    return Ok(());
                }
            }
        }
        Err(DriveError::NotClosed)
    }
}
