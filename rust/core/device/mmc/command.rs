// SPDX-License-Identifier: GPL-2.0

//! Sending a command until the drive has run it, and waiting for the end of a long operation.

use super::{
    cdb, classify, Data, Mmc, Transport, LOAD_TIMEOUT, LONG_TIMEOUT, MAX_RESETS, QUERY_TIMEOUT,
};
use crate::{
    base::{host::Host, time::Duration},
    device::{sense::Sense, Drive, DriveError, Result},
};

/// The pause before asking a busy drive again: 32 KiB take 6 ms at 4x on a DVD.
const BUSY_PAUSE: Duration = Duration::from_millis(10);

/// The longest pause between two polls of a long operation. It is too short for a swap.
const POLL_PAUSE: Duration = Duration::from_millis(250);

pub(super) const TEST_UNIT_READY: [u8; 6] = [0; 6];
pub(super) const START_UNIT: [u8; 6] = [0x1b, 0, 0, 0, 1, 0];

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Runs a command, and repeats it while the drive is busy, is stopped, has not received it, or has
    /// had a reset that lost no data.
    pub(super) fn command(
        &mut self,
        cdb: &[u8],
        data: Data<'_>,
        timeout: Duration,
    ) -> Result<usize> {
        self.command_unless(cdb, data, timeout, |_| false)
    }

    /// Does [`Self::command`], but fails at once with any sense code that the caller `handles` itself.
    pub(super) fn command_unless(
        &mut self,
        cdb: &[u8],
        mut data: Data<'_>,
        timeout: Duration,
        handles: fn(Sense) -> bool,
    ) -> Result<usize> {
        let (mut waited, mut repeats) = (Duration::ZERO, 0..MAX_RESETS);

        loop {
            if self.changed && self.unit.is_some() {
                return Err(DriveError::Changed);
            }
            let error = match self.send(cdb, &mut data, timeout) {
                Ok(moved) => return Ok(moved),
                Err(DriveError::Sense(sense)) if handles(sense) => {
                    return Err(DriveError::Sense(sense))
                }
                Err(error) => error,
            };
            let is_loading = matches!(error, DriveError::Sense(sense) if sense.is_becoming_ready());
            let patience = if is_loading {
                timeout.max(LOAD_TIMEOUT)
            } else {
                timeout
            };

            match classify(error) {
                // The guard examines the disc after a reset, and so it does after this.
                DriveError::Changed
                    if self.reshaped == Some(self.pauses) && repeats.next().is_some() =>
                {
                    self.resets = self.resets.wrapping_add(1);
                }
                DriveError::Changed if self.unit.is_some() || repeats.next().is_none() => {
                    self.changed = true;
                    return Err(DriveError::Changed);
                }
                DriveError::Changed => self.changed = true,
                DriveError::NoDisc if self.unit.is_some() => self.changed = true,
                DriveError::Reset if !self.unflushed && repeats.next().is_some() => {}
                // Once a disc is open, the command may be part of a commit, which has to go on.
                DriveError::Busy if self.unit.is_none() && H::is_interrupted() => {
                    return Err(DriveError::Interrupted)
                }
                DriveError::Busy if waited < patience => {
                    H::sleep(BUSY_PAUSE);
                    waited += BUSY_PAUSE;
                }
                DriveError::Busy => return Err(error),
                DriveError::Sense(sense) if sense.is_link_failure() && repeats.next().is_some() => {
                }
                DriveError::Sense(sense) if sense.is_stopped() && repeats.next().is_some() => {
                    self.send(&START_UNIT, &mut Data::None, LOAD_TIMEOUT)
                        .map_err(classify)?;
                }
                error => return Err(error),
            }
        }
    }

    /// Sends a command once. This counts a pause before the command, and notes a reset or a warning.
    fn send(&mut self, cdb: &[u8], data: &mut Data<'_>, timeout: Duration) -> Result<usize> {
        self.pauses = self.interruptions().pauses;
        let result = self.transport.execute(cdb, data, timeout);

        self.last_command = Some(H::uptime());
        match result {
            Err(DriveError::Sense(sense)) if sense.is_management_warning() => {
                self.is_management_area_low = true;
                if !sense.is_deferred() {
                    return Ok(data.len());
                }
            }
            Err(error) if classify(error) == DriveError::Reset => {
                self.resets = self.resets.wrapping_add(1)
            }
            _ => {}
        }
        result
    }

    /// Runs a command that records on the disc. After a reset it fails and is not repeated, because a
    /// part of it may have been recorded.
    pub(super) fn recording_command(
        &mut self,
        cdb: &[u8],
        data: Data<'_>,
        timeout: Duration,
    ) -> Result {
        self.recording_command_unless(cdb, data, timeout, |_| false)
    }

    /// Does [`Self::recording_command`], but fails at once with any sense code that the caller `handles`.
    pub(super) fn recording_command_unless(
        &mut self,
        cdb: &[u8],
        data: Data<'_>,
        timeout: Duration,
        handles: fn(Sense) -> bool,
    ) -> Result {
        let (wanted, unflushed) = (data.len(), core::mem::replace(&mut self.unflushed, true));

        self.reshaped = None;
        let moved = self.command_unless(cdb, data, timeout, handles);

        self.unflushed = unflushed;
        if let Err(DriveError::Sense(sense)) = moved {
            self.note_failure(sense);
        }
        if moved? != wanted {
            return Err(DriveError::ShortWrite);
        }
        Ok(())
    }

    /// Does `work` while udev is kept away from the drive. If the work leaves data in the drive's buffer,
    /// udev stays away until the flush.
    pub(super) fn while_recording<R>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<R>,
    ) -> Result<R> {
        self.transport.set_recording(true);
        let result = work(self);

        if result.is_err() || !self.unflushed {
            self.transport.set_recording(false);
        }
        result
    }

    /// Waits for the end of a close, a format or a blanking, which may have returned at once whether or
    /// not it had the immediate bit. A reset meanwhile is counted, and the wait goes on.
    pub(super) fn wait_until_done(&mut self, progress: &mut dyn FnMut(u16)) -> Result {
        let (mut waited, mut pause) = (Duration::ZERO, BUSY_PAUSE);
        let mut link_failures = 0..MAX_RESETS;

        while waited < LONG_TIMEOUT {
            let Err(error) = self.poll() else {
                self.reshaped = Some(self.pauses);
                return Ok(());
            };

            match (classify(error), error) {
                (DriveError::Busy, DriveError::Sense(sense)) => {
                    sense.progress().into_iter().for_each(&mut *progress)
                }
                // A drive may announce the disc as a new one. A real swap would show as an empty drive.
                (DriveError::Busy | DriveError::Changed, _) => {}
                (DriveError::Reset, _) if link_failures.next().is_some() => {}
                (DriveError::Sense(sense), _)
                    if sense.is_link_failure() && link_failures.next().is_some() => {}
                (DriveError::NoDisc, _) => {
                    self.changed = true;
                    return Err(DriveError::Changed);
                }
                (error, _) => return Err(error),
            }
            H::sleep(pause);
            waited += pause;
            pause = (pause * 2).min(POLL_PAUSE);
        }
        Err(DriveError::Busy)
    }

    /// Some drives pass TEST UNIT READY while they are still busy, and fail only READ DISC INFORMATION.
    fn poll(&mut self) -> Result {
        self.send(&TEST_UNIT_READY, &mut Data::None, QUERY_TIMEOUT)?;
        self.send(
            &cdb(0x51, 0, 0, 32),
            &mut Data::In(&mut [0; 32]),
            QUERY_TIMEOUT,
        )
        .map(drop)
    }
}
