// SPDX-License-Identifier: GPL-2.0

//! The way of a command to a drive, and the meaning of its end.

use crate::{
    base::{time::Duration, units::Sectors},
    device::{
        sense::{Sense, ABORTED, NOT_READY, RECOVERED, UNIT_ATTENTION},
        DriveError, Result,
    },
};

/// The data phase of a command.
pub enum Data<'a> {
    /// The command has no data phase.
    None,
    /// The drive sends data into this buffer.
    In(&'a mut [u8]),
    /// The drive receives this data.
    Out(&'a [u8]),
}

/// Carries commands to a drive, with no retries of its own.
pub trait Transport {
    /// Runs one command, and returns the bytes that it moved.
    fn execute(&mut self, cdb: &[u8], data: &mut Data<'_>, timeout: Duration) -> Result<usize>;

    /// The most sectors in one command.
    fn max_sectors(&self) -> Sectors;

    /// See [`foreign_errors`](crate::device::Interruptions::foreign_errors). A transport that cannot see other programs counts none.
    fn foreign_errors(&self) -> u32;

    /// Is told when a recording begins and ends, so that it can keep udev's probes away meanwhile. A
    /// transport that has the drive to itself all the time has nothing to do.
    fn set_recording(&mut self, _is_recording: bool) {}
}

/// Interprets the end of a command as Linux reports it: the host adapter's `DID_*` code, the
/// drive's status byte, and any sense data. A success that comes with a warning counts as an error
/// here, so that the warning is not lost.
pub fn outcome(host: u8, status: u8, sense: &[u8]) -> Result {
    const DID_BUS_BUSY: u8 = 2;
    const DID_ERROR: u8 = 7;
    const DID_RESET: u8 = 8;
    const DID_SOFT_ERROR: u8 = 0xb;
    const DID_TRANSPORT_DISRUPTED: u8 = 0xe;
    const CHECK_CONDITION: u8 = 2;
    const BUSY: u8 = 8;
    // The mid-layer adds a host code of its own to some sense data.
    match (host, status) {
        (0, 0) => Ok(()),
        (_, CHECK_CONDITION) => match Sense::parse(sense) {
            Some(sense) if sense.is_plain_success() => Ok(()),
            sense => Err(sense.map_or(DriveError::NoAnswer, DriveError::Sense)),
        },
        (DID_BUS_BUSY, _) | (0, BUSY) => Err(DriveError::Busy),
        // A USB bridge resets the drive after any of these.
        (DID_ERROR | DID_RESET | DID_SOFT_ERROR | DID_TRANSPORT_DISRUPTED, _) => {
            Err(DriveError::Reset)
        }
        _ => Err(DriveError::NoAnswer),
    }
}

impl Data<'_> {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::None => 0,
            Self::In(buffer) => buffer.len(),
            Self::Out(data) => data.len(),
        }
    }
}

/// Turns the sense codes that describe the drive's state, and not the command, into their own errors.
pub(super) fn classify(error: DriveError) -> DriveError {
    let DriveError::Sense(Sense { key, asc, ascq, .. }) = error else {
        return error;
    };
    match (key, asc, ascq) {
        (NOT_READY, 0x3a, _) => DriveError::NoDisc,
        (UNIT_ATTENTION, 0x28, _) => DriveError::Changed,
        // Another program may have changed the write parameters, as a reset does.
        (UNIT_ATTENTION, 0x29 | 0x2a, _) => DriveError::Reset,
        // A drive that cannot read a sector in time may abort the command itself.
        (ABORTED, 0x11, _) => error,
        // libata makes this key up for the command after which it has reset the link.
        (ABORTED, ..) => DriveError::Reset,
        // The drive has to be started, or needs a person.
        (NOT_READY, 0x04, 2 | 3) => error,
        // A recovered error gets here only if it was deferred, and has taken the command's place.
        (NOT_READY, 0x04, _) | (UNIT_ATTENTION | RECOVERED, ..) => DriveError::Busy,
        _ => error,
    }
}
