// SPDX-License-Identifier: GPL-2.0

//! Faults of the drive, as opposed to damage to the disc.

use super::Drive;
use crate::{named::named, random, Error, Quirk, Sense, Store};
use core::str::FromStr;

/// How long [`Fault::NotReady`] and [`Fault::ManagementLow`] last.
const UNREADY_COMMANDS: u32 = 3;
const WARNED_FLUSHES: u32 = 32;

named! {
    /// Something that goes wrong with a drive.
    Fault {
        /// A seeded part of the write buffer reaches the disc, and the block after it may be torn.
        /// Every command then fails with 4/08/00 until the next load.
        PowerCut = "power-cut",
        /// The write buffer, the read cache, the settings and the door lock are lost, and the next
        /// command gets 6/29/00.
        Reset = "reset",
        /// The write buffer runs dry, and the drive has to find the end of the recording again.
        Underrun = "underrun",
        /// One command never completes.
        Hang = "hang",
        /// The next block that is recorded is lost, with 3/0C/00.
        WriteError = "write-error",
        /// The next block that is recorded is lost, with 4/09/01.
        ServoError = "servo-error",
        /// The next recording fails with 3/73/03 before it has begun.
        LaserError = "laser-error",
        /// As a write error, which also damages the track.
        TrackDamage = "track-damage",
        /// Every recording fails with 3/73/05, until a reset or the next load.
        ManagementFull = "management-full",
        /// The next read or write moves half of its sectors, with good status.
        ShortTransfer = "short-transfer",
        /// The drive is reset, and all that the host hears of it is B/00/00 for the next command.
        LinkError = "link-error",
        /// The next command fails with 4/08/03, and is not executed.
        CrcError = "crc-error",
        /// The next three commands that need the disc get 2/04/00.
        NotReady = "not-ready",
        /// Writes get 2/04/07 until the next flush.
        WriteStall = "write-stall",
        /// The next 32 flushes that record something end with the warning 1/73/06. After those, the
        /// management area is full.
        ManagementLow = "management-low",
    }
}

impl Fault {
    /// Those that wait for the next recording.
    const MISHAPS: [Fault; 5] = [
        Fault::WriteError,
        Fault::ServoError,
        Fault::LaserError,
        Fault::TrackDamage,
        Fault::ManagementFull,
    ];
}

impl FromStr for Fault {
    type Err = Error;

    fn from_str(name: &str) -> Result<Fault, Error> {
        let found = Fault::ALL.into_iter().find(|fault| fault.name() == name);

        found.ok_or(Error::UnknownFault)
    }
}

/// For each fault that is armed, the number of commands that are still to run before it.
#[derive(Clone, Default)]
pub(super) struct Schedule([Option<u64>; Fault::ALL.len()]);

impl Schedule {
    fn slot(&mut self, fault: Fault) -> &mut Option<u64> {
        &mut self.0[fault as usize]
    }

    pub(super) fn count_command(&mut self) {
        for left in self.0.iter_mut().flatten() {
            *left = left.saturating_sub(1);
        }
    }

    /// Whether `fault` follows the command at hand.
    pub(super) fn is_next(&mut self, fault: Fault) -> bool {
        *self.slot(fault) == Some(1)
    }

    /// Whether the time of `fault` has come. If so, it is disarmed.
    pub(super) fn take_due(&mut self, fault: Fault) -> bool {
        self.slot(fault).take_if(|left| *left == 0).is_some()
    }
}

impl<S: Store, M: AsMut<[u8]>> Drive<S, M> {
    /// Lets `after_commands` more commands run, and then `fault` happen; with zero, at once.
    ///
    /// One fault of each kind can be armed, and it stays so when the disc is changed. GET EVENT
    /// STATUS NOTIFICATION is not counted and never hangs.
    pub fn inject(&mut self, fault: Fault, after_commands: u64) {
        *self.faults.slot(fault) = Some(after_commands);
        self.fire_due_faults();
    }

    /// Disarms every fault that has not happened yet.
    pub fn clear_faults(&mut self) {
        self.faults = Schedule::default();
    }

    /// False from a power cut until the next load.
    pub fn is_powered(&self) -> bool {
        self.powered
    }

    pub(super) fn fire_due_faults(&mut self) {
        for fault in Fault::MISHAPS {
            if self.faults.take_due(fault) {
                self.volatile.mishap = Some(fault);
            }
        }
        self.volatile.short_transfer |= self.faults.take_due(Fault::ShortTransfer);
        if self.faults.take_due(Fault::NotReady) {
            self.volatile.unready_commands = UNREADY_COMMANDS;
        }
        if self.faults.take_due(Fault::WriteStall) {
            self.volatile.write_refusal = Some(Sense::OPERATION_IN_PROGRESS);
        }
        if self.faults.take_due(Fault::ManagementLow) {
            self.volatile.flushes_left = Some(WARNED_FLUSHES);
        }
        if self.faults.take_due(Fault::CrcError) {
            self.pending.link_error = Some(Sense::CRC_ERROR);
        }
        if self.faults.take_due(Fault::Underrun) {
            if let Ok(Err(sense)) = self.deck().map(|mut deck| deck.underrun()) {
                self.pending.late_error = Some(sense);
            }
        }
        if self.faults.take_due(Fault::PowerCut) {
            let moment = random::draw(self.config.seed, self.stats.commands);

            if let Ok(mut deck) = self.deck() {
                // A drive without power has nobody to tell of an error.
                let _ = deck.cut_power(random::draw(deck.disc.seed(), moment));
            }
            self.reset();
            self.powered = false;
        }
        if self.faults.take_due(Fault::Reset) {
            self.reset();
        }
        if self.faults.take_due(Fault::LinkError) {
            self.reset();
            self.hide_reset();
            self.pending.link_error = Some(Sense::ABORTED);
        }
    }

    /// Drops the unit attentions, as libata does after each reset.
    fn hide_reset(&mut self) {
        (self.pending.reset, self.pending.new_medium) = (None, None);
    }

    /// Resets the drive now, as the host's error handling does. An armed reset stays armed.
    pub fn reset(&mut self) {
        // A failure of the image shows at the next command.
        let _ = self.deck().and_then(|mut deck| deck.stop_recording());
        self.volatile = Default::default();
        self.pages = Default::default();
        self.tray.locked = false;
        self.pending.late_error = None;
        self.pending.reset = Some(Sense::RESET);
        if self.config.quirks.has(Quirk::HiddenReset) {
            self.hide_reset();
        }
    }
}
