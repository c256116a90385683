// SPDX-License-Identifier: GPL-2.0

//! Making a rewritable disc take writes: blanking and formatting.

use super::{
    cdb, classify, medium::be32, parameters::Packets, Data, Mmc, Transport, FINISH_TIMEOUT,
    QUERY_TIMEOUT,
};
use crate::{
    base::{codec::encode, host::Host, time::Duration, units::Sectors},
    device::{Access, Drive, DriveError, Result},
};

/// MMC profile numbers.
pub(super) const CD_RW: u16 = 0x0a;
const DVD_RW: u16 = 0x13;
pub(super) const DVD_RW_SEQUENTIAL: u16 = 0x14;
const DVD_PLUS_RW: u16 = 0x1a;
const BD_RE: u16 = 0x43;

/// The format types of FORMAT UNIT.
const FULL: u8 = 0x00;
const PACKETS: u8 = 0x10;
const BACKGROUND: u8 = 0x26;
const WITHOUT_SPARES: u8 = 0x31;

pub(super) const CD_PACKET: Sectors = Sectors(32);

/// The pause between two polls of a long operation.
const POLL_PAUSE: Duration = Duration::from_millis(250);

/// The most polls of a long operation. Formatting a DVD-RW at 1x takes an hour.
const POLLS: u64 = 3 * FINISH_TIMEOUT.as_micros() / POLL_PAUSE.as_micros();

/// The state of a format in the background.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum BackgroundFormat {
    /// The disc has no background format, or the format is complete.
    None,
    Stopped,
    Running,
}

impl BackgroundFormat {
    /// Decodes byte 7 of the reply to READ DISC INFORMATION.
    pub(super) fn of(flags: u8) -> Self {
        match flags & 3 {
            1 => Self::Stopped,
            2 => Self::Running,
            _ => Self::None,
        }
    }
}

/// A descriptor of READ FORMAT CAPACITIES.
#[derive(Clone, Copy)]
struct FormatDescriptor {
    sectors: Sectors,
    kind: u8,
    parameter: u32,
}

impl<H: Host, T: Transport> Mmc<H, T> {
    /// See [`super::Recorder::set_formatting`].
    pub(super) fn set_background_format(&mut self, run: bool) -> Result<bool> {
        const RESTART: FormatDescriptor = FormatDescriptor {
            sectors: Sectors::ZERO,
            kind: BACKGROUND,
            parameter: 1,
        };
        const QUICK_STOP: u32 = 0;
        const CLOSE_SESSION: u32 = 2 << 24;
        if self.profile != DVD_PLUS_RW {
            return Ok(false);
        }
        self.command(&[0; 6], Data::None, QUERY_TIMEOUT)?;
        let state = self.disc_information()?.background;
        if run && state == BackgroundFormat::Stopped {
            self.format_unit(RESTART, false)?;
        } else if !run && state == BackgroundFormat::Running {
            self.prepared = None;
            // A quick stop is tried first, because closing the session may format all sectors before
            // the last write, which is slow.
            let quick = self.command(&cdb(0x5b, 0, QUICK_STOP, 0), Data::None, FINISH_TIMEOUT);
            if quick.is_err() || self.disc_information()?.background == BackgroundFormat::Running {
                self.command(&cdb(0x5b, 0, CLOSE_SESSION, 0), Data::None, FINISH_TIMEOUT)?;
            }
        }
        Ok(state != BackgroundFormat::None)
    }

    fn format_unit(&mut self, format: FormatDescriptor, immediate: bool) -> Result {
        const WITH_LIST: u8 = 0x11;
        let mut list = [0; 12];
        encode(&mut list, |out| {
            out.bytes(&[0, u8::from(immediate) << 1, 0, 8])
                .bytes(&format.sectors.0.to_be_bytes())
                .bytes(&((u32::from(format.kind) << 26) | format.parameter).to_be_bytes());
        })?;
        let cdb = [0x04, WITH_LIST, 0, 0, 0, 0];
        self.command(&cdb, Data::Out(&list), FINISH_TIMEOUT)
            .map(drop)
    }

    /// The first of these kinds of format that the drive offers.
    fn find_format(&mut self, kinds: &[u8]) -> Result<FormatDescriptor> {
        const NAME: &str = "READ FORMAT CAPACITIES";
        let reply: [u8; 252] = self.query(NAME, &cdb(0x23, 0, 0, 252), 12)?;
        let descriptors = reply[4..].chunks_exact(8).take(usize::from(reply[3]) / 8);
        // The first descriptor describes the disc's present format, and is no offer.
        let formats = descriptors.skip(1).map(|raw| FormatDescriptor {
            sectors: Sectors(be32(raw, 0)),
            kind: raw[4] >> 2,
            parameter: be32(raw, 4) & 0xff_ffff,
        });
        let of_kind = |&kind: &u8| formats.clone().find(|format| format.kind == kind);
        kinds.iter().find_map(of_kind).ok_or(DriveError::NoFormat)
    }

    /// Waits for the end of a command that was sent with the immediate bit.
    fn wait(&mut self, progress: &mut dyn FnMut(u16)) -> Result {
        progress(0);
        for _ in 0..POLLS {
            // Some drives pass TEST UNIT READY while they are still busy, and fail only READ DISC
            // INFORMATION.
            let ready = self
                .transport
                .execute(&[0; 6], &mut Data::None, QUERY_TIMEOUT);
            let ask = |_| {
                let information = cdb(0x51, 0, 0, 32);
                self.transport
                    .execute(&information, &mut Data::In(&mut [0; 32]), QUERY_TIMEOUT)
            };
            let Err(error) = ready.and_then(ask) else {
                return Ok(());
            };
            match (classify(error), error) {
                (DriveError::Busy, DriveError::Sense(sense)) => {
                    sense.progress().into_iter().for_each(&mut *progress)
                }
                // A drive may announce the disc as a new one.
                (DriveError::Busy | DriveError::Changed, _) => {}
                (error, _) => return Err(error),
            }
            H::sleep(POLL_PAUSE);
        }
        Err(DriveError::Busy)
    }

    /// See [`super::Recorder::format_medium`].
    pub(super) fn format(&mut self, progress: &mut dyn FnMut(&'static str, u16)) -> Result {
        const BLANK_LEAD_IN_AT_ONCE: [u8; 12] = [0xa1, 0x11, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let medium = self.medium()?;
        let formatted = medium.access == Access::Overwrite;
        // A quick format leaves a DVD-RW no larger than what has been written to it.
        let is_undersized = formatted
            && self.profile == DVD_RW
            && self
                .find_format(&[FULL])
                .is_ok_and(|format| format.sectors > medium.capacity.offset());
        if medium.access != Access::Unformatted && !is_undersized {
            return Ok(());
        }
        if self.profile == CD_RW {
            if !self.disc_information()?.blank {
                self.command(&BLANK_LEAD_IN_AT_ONCE, Data::None, FINISH_TIMEOUT)?;
                self.wait(&mut |done| progress("blanking", done))?;
            }
            self.set_write_parameters(Packets::Rewritable { mode_2: false })?;
        }
        let format = match self.profile {
            CD_RW => FormatDescriptor {
                parameter: CD_PACKET.0,
                ..self.find_format(&[PACKETS])?
            },
            DVD_PLUS_RW => FormatDescriptor {
                sectors: Sectors::MAX,
                kind: BACKGROUND,
                parameter: 0,
            },
            // The drive's own sparing would halve the speed, and hide defects from the layout's
            // sparing.
            BD_RE => self.find_format(&[WITHOUT_SPARES, FULL])?,
            _ => self.find_format(&[FULL, PACKETS])?,
        };
        self.format_unit(format, true)?;
        self.prepared = None;
        self.wait(&mut |done| progress("formatting", done))
    }
}
