// SPDX-License-Identifier: GPL-2.0

//! The limit on a drive's speed: the user's, and a lower one once it keeps failing.

use super::{Data, Mmc, Transport, QUERY_TIMEOUT};
use crate::{
    base::{codec::encode, host::Host, units::count},
    device::{sense::Sense, DriveError, Result},
};

/// Failures of the servos or the laser after which the speed is halved.
const STRAINS: u32 = 3;

#[derive(Default)]
pub(super) struct Speed {
    /// In multiples of 1x.
    pub(super) limit: Option<u32>,
    /// The count of resets when the drive was last given it.
    applied: Option<u32>,
    strains: u32,
}

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Limits reading and writing to this many times the medium's 1x.
    pub fn with_speed(mut self, limit: Option<u32>) -> Self {
        self.speed.limit = limit;
        self
    }

    /// The medium's 1x in kB/s, and the fastest that any drive writes it.
    fn speeds(&self) -> (u32, u32) {
        match self.profile {
            _ if self.is_blu_ray() => (4495, 12),
            0x08..=0x0a => (177, 48),
            _ => (1385, 16),
        }
    }

    /// Takes note of a failed recording.
    pub(super) fn note_failure(&mut self, sense: Sense) {
        self.speed.strains += u32::from(sense.is_strain());
        if self.speed.strains >= STRAINS {
            let top = self.speeds().1;
            let halved = self.speed.limit.map_or(top, |limit| limit.min(top)) / 2;
            self.speed = Speed {
                limit: Some(halved.max(1)),
                ..Speed::default()
            };
        }
    }

    /// Gives the drive the limit, unless it has it or is recording. It may pick a speed near that, or
    /// know neither command.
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
        let rate = limit
            .saturating_mul(self.speeds().0)
            .min(u16::MAX.into())
            .to_be_bytes();
        let mut streaming = [0; 28];
        // From the first sector to the last, so many kB in a second, for reading and for writing.
        encode(&mut streaming, |out| {
            out.skip(8)
                .bytes(&i32::MAX.to_be_bytes())
                .bytes(&rate)
                .bytes(&SECOND)
                .bytes(&rate)
                .bytes(&SECOND);
        })?;
        let ([_, _, high, low], [len, ..]) = (rate, count(streaming.len()).to_le_bytes());
        let set_streaming = [0xb6, 0, 0, 0, 0, 0, 0, 0, 0, 0, len, 0];
        let set_cd_speed = [0xbb, 0, high, low, high, low, 0, 0, 0, 0, 0, 0];
        // DVD drives may accept the older command and ignore it.
        for (command, data) in [
            (set_cd_speed, Data::None),
            (set_streaming, Data::Out(&streaming)),
        ] {
            match self.command(&command, data, QUERY_TIMEOUT) {
                Ok(_) | Err(DriveError::Sense(_)) => {}
                Err(error) => return Err(error),
            }
        }
        self.speed.applied = Some(resets);
        Ok(())
    }
}
