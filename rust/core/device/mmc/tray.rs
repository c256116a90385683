// SPDX-License-Identifier: GPL-2.0

//! The commands that concern the drive, whatever disc is in it.

use super::{
    cdb, classify, medium::be32, Data, Mmc, Transport, LOAD_TIMEOUT, MAX_RESETS, QUERY_TIMEOUT,
};
use crate::{
    base::{host::Host, time::Duration},
    device::{sense::UNIT_ATTENTION, DriveError, Result},
};

/// The pause between two polls of a disc that is spinning up.
const LOADING_PAUSE: Duration = Duration::from_millis(100);

/// The most polls that wait for a disc to spin up.
const LOADING_POLLS: u64 = LOAD_TIMEOUT.as_micros() / LOADING_PAUSE.as_micros();

/// What a poll of the drive has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrayStatus {
    /// The drive is empty, or its tray is open.
    Empty,
    /// The drive has the same disc as at the last poll, or does not say.
    Same,
    /// The drive has been reset, so its door is unlocked and its disc may have been swapped.
    Reset,
    /// A disc is spinning up. The drive may report the disc as new only afterwards.
    Loading,
    /// A disc has been inserted since the last poll.
    New,
}

/// Whether the drive is asked for presses of its eject button.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ButtonWatch {
    /// The drive has not been polled yet.
    Waiting,
    Active,
    /// The drive lacks the command, or its disc has changed. The drive reports each event only once, and
    /// Linux's own driver needs the events of a change to learn of the new disc.
    Ended,
}

/// A drive's tray.
pub struct Tray<H: Host, T: Transport> {
    mmc: Mmc<H, T>,
    loaded: bool,
    button: ButtonWatch,
}

impl<H: Host, T: Transport> Tray<H, T> {
    /// Wraps a transport, and sends nothing yet.
    pub fn new(transport: T) -> Self {
        Self {
            mmc: Mmc::new(transport),
            loaded: false,
            button: ButtonWatch::Waiting,
        }
    }

    /// See [`Transport::foreign_errors`]. Such an error may have been the drive's only report of a new disc.
    pub fn foreign_errors(&self) -> u32 {
        self.mmc.transport.foreign_errors()
    }

    /// Asks the drive for its state. With `wait`, this waits for a disc that is spinning up.
    pub fn poll(&mut self, wait: bool) -> Result<TrayStatus> {
        let retries = if wait { LOADING_POLLS } else { 0 };
        let mut status = self.test_unit_ready()?;

        for _ in 0..retries {
            if status != TrayStatus::Loading || H::is_interrupted() {
                break;
            }
            H::sleep(LOADING_PAUSE);
            status = self.test_unit_ready()?;
        }
        self.button = match (self.button, status) {
            (ButtonWatch::Waiting, TrayStatus::New) => ButtonWatch::Active,
            (watch, TrayStatus::Same | TrayStatus::Reset) => watch,
            _ => ButtonWatch::Ended,
        };
        Ok(status)
    }

    /// Whether the eject button has been pressed since the last call, while the door was locked. Linux asks
    /// the drive for this itself, except while a program has claimed the drive for writing.
    pub fn take_eject_request(&mut self) -> bool {
        const MEDIA_CLASS: u8 = 4;
        const EJECT_REQUEST: u8 = 1;
        /// GET EVENT STATUS NOTIFICATION, polled, for the media class and a reply of eight bytes.
        const CDB: [u8; 10] = [0x4a, 1, 0, 0, 1 << MEDIA_CLASS, 0, 0, 0, 8, 0];

        if self.button != ButtonWatch::Active {
            return false;
        }
        let mut reply = [0; 8];
        let asked = self
            .mmc
            .command_unless(&CDB, Data::In(&mut reply), QUERY_TIMEOUT, |sense| {
                sense.key != UNIT_ATTENTION
            });

        if asked.is_err_and(|error| !matches!(error, DriveError::Busy | DriveError::Reset)) {
            self.button = ButtonWatch::Ended;
        }
        // The top bit of the class says that there is no event.
        asked.is_ok() && reply[2] & 0x87 == MEDIA_CLASS && reply[4] & 0x0f == EJECT_REQUEST
    }

    fn test_unit_ready(&mut self) -> Result<TrayStatus> {
        self.loaded &= !core::mem::take(&mut self.mmc.changed);
        // Each pending unit attention fails one command, so the command is repeated.
        for _ in 0..=MAX_RESETS {
            let tested = self
                .mmc
                .transport
                .execute(&[0; 6], &mut Data::None, QUERY_TIMEOUT);
            match tested.map_err(classify) {
                Err(DriveError::Changed) => self.loaded = false,
                Err(DriveError::Reset) => self.mmc.resets = 1,
                Err(DriveError::NoDisc) => {
                    self.loaded = false;
                    return Ok(TrayStatus::Empty);
                }
                Err(DriveError::Busy) if !self.loaded => return Ok(TrayStatus::Loading),
                Err(DriveError::NoAnswer) => return Err(DriveError::NoAnswer),
                // Any other error counts as a loaded disc. Opening the disc will meet the error and
                // report it.
                _ => {
                    let reset = core::mem::take(&mut self.mmc.resets) > 0;
                    return Ok(match core::mem::replace(&mut self.loaded, true) {
                        false => TrayStatus::New,
                        true if reset => TrayStatus::Reset,
                        true => TrayStatus::Same,
                    });
                }
            }
        }
        Err(DriveError::Reset)
    }

    /// The transport that the tray was made with.
    pub fn transport(&self) -> &T {
        &self.mmc.transport
    }

    /// Locks or unlocks the door.
    pub fn lock(&mut self, locked: bool) -> Result {
        self.mmc
            .command(
                &[0x1e, 0, 0, 0, locked.into(), 0],
                Data::None,
                QUERY_TIMEOUT,
            )
            .map(drop)
    }

    /// Opens the tray, or closes it.
    pub fn set_open(&mut self, open: bool) -> Result {
        const LOAD_OR_EJECT: u8 = 2;
        self.loaded &= !open;
        let cdb = [0x1b, 0, 0, 0, LOAD_OR_EJECT | u8::from(!open), 0];

        self.mmc.command(&cdb, Data::None, LOAD_TIMEOUT).map(drop)
    }

    /// The control bits and the first sector of a track in the table of contents.
    pub fn track(&mut self, number: u8) -> Result<(u8, u32)> {
        let mut cdb = cdb(0x43, 0, 0, 12);
        cdb[6] = number;
        let reply: [u8; 12] = self.mmc.query("READ TOC", &cdb, 12)?;
        Ok((reply[5], be32(&reply, 8)))
    }
}
