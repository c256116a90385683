// SPDX-License-Identifier: GPL-2.0

//! Making a rewritable disc take writes: blanking and formatting.

use super::{
    close::{QUICK_STOP, SESSION},
    command::TEST_UNIT_READY,
    configuration::FormatDescriptor,
    parameters::Packets,
    Data, Mmc, Transport, LONG_TIMEOUT, QUERY_TIMEOUT,
};
use crate::{
    base::{
        codec::encode,
        host::Host,
        units::{NonZeroSectors, Sectors},
    },
    device::{Access, Drive, DriveError, Result},
};

/// MMC profile numbers.
pub(super) const CD_RW: u16 = 0x0a;
pub(super) const DVD_RAM: u16 = 0x12;
pub(super) const DVD_RW: u16 = 0x13;
pub(super) const DVD_RW_SEQUENTIAL: u16 = 0x14;
const DVD_PLUS_RW: u16 = 0x1a;
const BD_RE: u16 = 0x43;

/// The format types of FORMAT UNIT.
pub(super) const FULL: u8 = 0x00;
const PACKETS: u8 = 0x10;
const BACKGROUND: u8 = 0x26;
const WITHOUT_SPARES: u8 = 0x31;

pub(super) const CD_PACKET: Sectors = Sectors(32);

/// The bits in byte 1 of FORMAT UNIT's parameter list.
const OPTIONS_VALID: u8 = 0x80;
const IMMEDIATE: u8 = 0x02;

/// Byte 1 of BLANK: with the immediate bit, for the whole disc or only for its lead-in.
const BLANK_ALL: u8 = 0x10;
const BLANK_LEAD_IN: u8 = 0x11;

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

impl<H: Host, T: Transport> Mmc<H, T> {
    /// See [`super::Recorder::set_formatting`].
    pub(super) fn set_background_format(&mut self, run: bool) -> Result<bool> {
        if self.profile != DVD_PLUS_RW {
            return Ok(false);
        }
        self.command(&TEST_UNIT_READY, Data::None, QUERY_TIMEOUT)?;
        let state = self.disc_information()?.background;

        self.setup.is_formatting = match state {
            BackgroundFormat::Stopped if run => self.resume_background_format()?,
            BackgroundFormat::Running if run => true,
            BackgroundFormat::Running => self.stop_background_format().map(|()| false)?,
            _ => false,
        };
        Ok(state != BackgroundFormat::None)
    }

    /// Returns whether the drive has obeyed. One that refuses may well resume by itself when a write
    /// needs that, so the refusal is left to that write.
    fn resume_background_format(&mut self) -> Result<bool> {
        const RESTART: u32 = 1;

        match self.format_in_background(RESTART) {
            Err(error) if error.is_refusal() => Ok(false),
            result => result.map(|()| true),
        }
    }

    /// Begins or resumes the format of a DVD+RW. Drives want as its size either FFFFFFFFh or their own offer.
    fn format_in_background(&mut self, parameter: u32) -> Result {
        let format = |sectors| FormatDescriptor {
            sectors,
            kind: BACKGROUND,
            parameter,
        };
        // Resuming takes no time, and only a new format is polled.
        let immediate = parameter == 0;

        match self.format_unit(format(Sectors::MAX), immediate) {
            Err(DriveError::Sense(sense)) if sense.is_bad_parameter() => {
                let offer = self.with_formats(|formats| formats.find(&[BACKGROUND]))?;

                self.format_unit(
                    format(offer.ok_or(DriveError::Sense(sense))?.sectors),
                    immediate,
                )
            }
            result => result,
        }
    }

    /// A quick stop is tried first. Closing the session would add a lead-out, but would first format
    /// all sectors before the last write, and `mdt` writes the end of the disc.
    fn stop_background_format(&mut self) -> Result {
        self.setup.prepared = None;
        let quick = self.send_close(QUICK_STOP);

        if quick.is_err() || self.disc_information()?.background == BackgroundFormat::Running {
            self.send_close(SESSION)?;
        }
        Ok(())
    }

    /// MMC allows the immediate bit only together with the bit that makes the options valid, which the
    /// burning programs mostly leave out. So drives may refuse either form.
    fn format_unit(&mut self, format: FormatDescriptor, immediate: bool) -> Result {
        let mut send = |flags| {
            const WITH_LIST: u8 = 0x11;
            let mut list = [0; 12];

            encode(&mut list, |out| {
                out.bytes(&[0, flags, 0, 8])
                    .bytes(&format.sectors.0.to_be_bytes())
                    .bytes(&((u32::from(format.kind) << 26) | format.parameter).to_be_bytes());
            })?;
            self.command(
                &[0x04, WITH_LIST, 0, 0, 0, 0],
                Data::Out(&list),
                LONG_TIMEOUT,
            )
            .map(drop)
        };

        if !immediate {
            return send(0);
        }
        match send(IMMEDIATE) {
            Err(DriveError::Sense(sense)) if sense.is_bad_parameter() => {
                send(OPTIONS_VALID | IMMEDIATE)
            }
            result => result,
        }
    }

    /// The first of these kinds of format that the drive offers.
    fn find_format(&mut self, kinds: &[u8]) -> Result<FormatDescriptor> {
        self.with_formats(|formats| formats.find(kinds))?
            .ok_or(DriveError::NoFormat)
    }

    /// Waits for the end of a format or a blanking. A reset breaks those off.
    fn finish(
        &mut self,
        work: &'static str,
        progress: &mut dyn FnMut(&'static str, u16),
    ) -> Result {
        let resets = self.resets;

        self.setup.prepared = None;
        progress(work, 0);
        self.wait_until_done(&mut |done| progress(work, done))?;
        if self.resets != resets {
            return Err(DriveError::Reset);
        }
        Ok(())
    }

    fn blank(&mut self, kind: u8, progress: &mut dyn FnMut(&'static str, u16)) -> Result {
        self.command(
            &[0xa1, kind, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            Data::None,
            LONG_TIMEOUT,
        )?;
        self.finish("blanking", progress)
    }

    /// See [`super::Recorder::format_medium`].
    pub(super) fn format(&mut self, progress: &mut dyn FnMut(&'static str, u16)) -> Result {
        let medium = self.medium()?;
        // A quick format leaves a DVD-RW no larger than what has been written to it.
        let is_undersized = medium.formatted_capacity > medium.capacity;

        if medium.access != Access::Unformatted && !is_undersized {
            return Ok(());
        }
        self.lock_door()?;
        match self.profile {
            CD_RW => self.format_cd(progress)?,
            DVD_PLUS_RW => self.format_in_background(0)?,
            // The drive's own sparing would halve the speed, and hide defects from the layout's
            // sparing.
            BD_RE => self.format_as(&[WITHOUT_SPARES, FULL])?,
            DVD_RW_SEQUENTIAL => match self.format_as(&[FULL, PACKETS]) {
                // After a failed burn, some drives can do nothing with a disc until all of it is blanked.
                Err(DriveError::Sense(_) | DriveError::NoFormat) if !medium.is_blank() => {
                    self.blank(BLANK_ALL, progress)?;
                    self.format_as(&[FULL, PACKETS])?;
                }
                result => result?,
            },
            _ => self.format_as(&[FULL, PACKETS])?,
        }
        self.finish("formatting", progress)
    }

    /// Begins the first of these kinds of format that the drive offers.
    fn format_as(&mut self, kinds: &[u8]) -> Result {
        let format = self.find_format(kinds)?;

        self.format_unit(format, true)
    }

    /// Blanks a CD-RW if need be, and begins to format it.
    fn format_cd(&mut self, progress: &mut dyn FnMut(&'static str, u16)) -> Result {
        const PAGE: Packets = Packets::Rewritable { mode_2: false };

        // Some drives refuse fixed packets while the disc is blank or appendable. So the page is set
        // before anything is erased, and afterwards the format itself shows whether the drive objects.
        if !self.disc_information()?.blank {
            self.set_write_parameters(PAGE)?;
            self.blank(BLANK_LEAD_IN, progress)?;
        }
        match self.set_write_parameters(PAGE) {
            Err(DriveError::Sense(sense)) if sense.is_bad_parameter() => {}
            result => result?,
        }
        match self.find_format(&[PACKETS]) {
            Ok(offer) => self.format_unit(
                FormatDescriptor {
                    parameter: CD_PACKET.0,
                    ..offer
                },
                true,
            ),
            Err(DriveError::NoFormat) => self.format_cd_with_code_7(),
            Err(error) => Err(error),
        }
    }

    /// Begins to format a blank CD-RW in a drive from before MMC-4, which lists no formats.
    fn format_cd_with_code_7(&mut self) -> Result {
        const WITH_OLD_LIST: u8 = 0x17;
        const LINK: Sectors = Sectors(7);
        const LINKED_PACKET: NonZeroSectors = NonZeroSectors::of::<39>();

        let packets = (self.track_information(1)?.free + LINK) / LINKED_PACKET;
        let mut list = [0; 16];

        encode(&mut list, |out| {
            out.bytes(&[0, IMMEDIATE, 0, 8])
                .skip(8)
                .bytes(&(CD_PACKET * packets).0.to_be_bytes());
        })?;
        match self.command(
            &[0x04, WITH_OLD_LIST, 0, 0, 0, 0],
            Data::Out(&list),
            LONG_TIMEOUT,
        ) {
            Err(DriveError::Sense(sense)) if sense.is_bad_parameter() => Err(DriveError::NoFormat),
            result => result.map(drop),
        }
    }
}
