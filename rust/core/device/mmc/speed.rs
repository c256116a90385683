// SPDX-License-Identifier: GPL-2.0

//! The limit on a drive's speed. The user sets it, and it is lowered when the drive keeps failing.

use super::{Data, Mmc, Transport, QUERY_TIMEOUT};
use crate::{
    base::{codec::encode, host::Host, units::Sectors},
    device::{sense::Sense, DriveError, Result},
};

/// Failures of the servos or the laser after which the speed is halved.
const MAX_SERVO_FAILURES: u32 = 3;

/// The speeds of one kind of medium.
struct MediumSpeeds {
    /// The rate of 1x, in kB/s.
    base_rate: u32,
    /// The fastest that any drive writes the medium, in multiples of 1x.
    fastest: u32,
}

/// The speed limit, and what decides when it is sent to the drive or lowered.
#[derive(Default)]
pub(super) struct Speed {
    /// The limit, in multiples of the medium's 1x.
    limit: Option<u32>,
    /// The count of resets when the drive was last given the limit. A reset makes the drive forget
    /// it.
    applied: Option<u32>,
    /// Whether the drive has refused the limit, and whether it has ever accepted one.
    is_refused: bool,
    was_accepted: bool,
    servo_failures: u32,
}

impl Speed {
    pub(super) fn limit_in_force(&self) -> Option<u32> {
        self.limit.filter(|_| !self.is_refused)
    }

    /// Has the limit sent again.
    pub(super) fn forget(&mut self) {
        self.applied = None;
    }
}

/// The descriptor of SET STREAMING has this many bytes.
const STREAMING_BYTES: u8 = 28;
const SET_STREAMING: [u8; 12] = [0xb6, 0, 0, 0, 0, 0, 0, 0, 0, 0, STREAMING_BYTES, 0];

/// SET CD SPEED, for this many kB/s in reading and in writing.
fn set_cd_speed(rate: u16) -> [u8; 12] {
    let [high, low] = rate.to_be_bytes();

    [0xbb, 0, high, low, high, low, 0, 0, 0, 0, 0, 0]
}

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Limits reading and writing to this many times the medium's 1x.
    pub fn with_speed(mut self, limit: Option<u32>) -> Self {
        self.speed.limit = limit;
        self
    }

    /// The speeds of the medium in the drive.
    fn speeds(&self) -> MediumSpeeds {
        match self.profile {
            _ if self.is_blu_ray() => MediumSpeeds {
                base_rate: 4495,
                fastest: 12,
            },
            0x08..=0x0a => MediumSpeeds {
                base_rate: 177,
                fastest: 48,
            },
            _ => MediumSpeeds {
                base_rate: 1385,
                fastest: 16,
            },
        }
    }

    /// Counts a failed recording, and halves the limit after repeated servo or laser failures.
    pub(super) fn note_failure(&mut self, sense: Sense) {
        self.speed.servo_failures += u32::from(sense.is_servo_failure());
        if self.speed.servo_failures >= MAX_SERVO_FAILURES {
            let top = self.speeds().fastest;
            let halved = self.speed.limit.map_or(top, |limit| limit.min(top)) / 2;
            self.speed = Speed {
                limit: Some(halved.max(1)),
                was_accepted: self.speed.was_accepted,
                ..Speed::default()
            };
        }
    }

    /// Sends the limit to the drive, unless the drive already has it or is recording. The drive may
    /// pick a speed near the limit, or support neither of the two commands.
    pub(super) fn apply_speed(&mut self) -> Result {
        const SECOND: [u8; 4] = 1000u32.to_be_bytes();
        let resets = self.resets;
        let Some(limit) = self
            .speed
            .limit
            .filter(|_| self.speed.applied != Some(resets) && !self.unflushed)
        else {
            return Ok(());
        };
        let rate = u16::try_from(limit.saturating_mul(self.speeds().base_rate)).unwrap_or(u16::MAX);
        let mut streaming = [0; STREAMING_BYTES as usize];

        // From the first sector to the last, so many kB in a second, for reading and for writing.
        encode(&mut streaming, |out| {
            let rate = u32::from(rate).to_be_bytes();

            out.skip(8)
                .bytes(&self.capacity.back(Sectors::ONE).0.to_be_bytes());
            out.bytes(&rate).bytes(&SECOND).bytes(&rate).bytes(&SECOND);
        })?;
        self.speed.is_refused = true;
        // Both commands are sent, because DVD drives may accept SET CD SPEED and ignore it.
        for (command, data) in [
            (set_cd_speed(rate), Data::None),
            (SET_STREAMING, Data::Out(&streaming)),
        ] {
            match self.command(&command, data, QUERY_TIMEOUT) {
                Ok(_) => (self.speed.is_refused, self.speed.was_accepted) = (false, true),
                Err(DriveError::Sense(_)) => {}
                Err(error) => {
                    self.speed.is_refused = false;
                    return Err(error);
                }
            }
        }
        self.speed.applied = Some(resets);
        Ok(())
    }

    /// Gives the drive its own speed back, if it has accepted a limit.
    pub(super) fn restore_speed(&mut self) {
        const RESTORE_DEFAULTS: u8 = 0x04;

        if core::mem::take(&mut self.speed.was_accepted) {
            let mut streaming = [0; STREAMING_BYTES as usize];

            streaming[0] = RESTORE_DEFAULTS;
            self.send_last_command(&set_cd_speed(u16::MAX), &[]);
            self.send_last_command(&SET_STREAMING, &streaming);
        }
    }
}
