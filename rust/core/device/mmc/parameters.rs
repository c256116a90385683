// SPDX-License-Identifier: GPL-2.0

//! Setting a drive up for writing, which a reset undoes.

use super::{
    cdb,
    medium::{CD_R, DVD_PLUS_R, DVD_R},
    rewritable::{BackgroundFormat, CD_PACKET, CD_RW, DVD_RW},
    Data, Mmc, Transport, MAX_RESETS, QUERY_TIMEOUT,
};
use crate::{
    base::{
        host::Host,
        units::{count, Sectors},
    },
    device::{Drive, DriveError, Result},
};

/// The bytes of a mode parameter header, and the most bytes of a reply with the write parameters.
const HEADER: usize = 8;
const MAX_REPLY: usize = 96;

/// The bits in byte 2 of the page.
const UNDERRUN_FREE: u8 = 0x40;
const LINK_SIZE_VALID: u8 = 0x20;
const TEST_AND_WRITE_TYPE: u8 = 0x1f;

/// The bits in byte 3 of the page.
const MULTI_SESSION: u8 = 0xc0;
const FIXED: u8 = 0x20;
const INCREMENTAL_DATA: u8 = 0x05;
const MAY_BE_COPIED: u8 = 0x02;

/// The ways of recording that the write parameters page can ask for.
#[derive(Clone, Copy)]
pub(super) enum Packets {
    /// The fixed packets of a formatted CD-RW.
    Rewritable { mode_2: bool },
    /// Variable packets on a CD-R, or increments on a DVD-R. The session may be the disc's `last`.
    Sequential { last: bool },
    /// Whatever the medium implies. MMC exempts the medium from the page, but some drives obey the page
    /// all the same, so it must not ask for a session at once or for the last session.
    Implied,
}

/// How the drive has been set up for writing this disc.
#[derive(Default)]
pub(super) struct Setup {
    /// The count of resets when the drive was set up, unless that has to be done again.
    pub(super) prepared: Option<u32>,
    /// The count of pauses when the drive was last known to be set up.
    checked: u32,
    /// The [essence](WriteParameters::essence) of the page that the drive had then, if the disc needs one.
    page: Option<[u8; 2]>,
    /// Whether a background format was running then.
    pub(super) is_formatting: bool,
    has_locked_door: bool,
}

/// The write parameters page after a zeroed header, as MODE SELECT takes it.
#[derive(Clone, Copy)]
struct WriteParameters {
    list: [u8; MAX_REPLY],
    len: usize,
}

impl WriteParameters {
    /// The bits that differ between a page for packets and every drive's default.
    fn essence(&self) -> [u8; 2] {
        [
            self.list[HEADER + 2] & TEST_AND_WRITE_TYPE,
            self.list[HEADER + 3],
        ]
    }

    /// Asks for `packets` on a disc with this `profile`, and leaves the rest of the page to the drive.
    fn ask_for(&mut self, packets: Packets, profile: u16) {
        const MODE_1: u8 = 8;
        const MODE_2_FORM_1: u8 = 10;
        const XA_SESSION: u8 = 0x20;
        const DATA_SUBHEADER: [u8; 4] = [0, 0, 8, 0];
        const DVD_BLOCK: u8 = 16;

        let page = &mut self.list[HEADER..];
        let (track_mode, size) = match packets {
            Packets::Implied => {
                page[2] &= !TEST_AND_WRITE_TYPE;
                page[3] |= MULTI_SESSION;
                return;
            }
            Packets::Rewritable { .. } => (FIXED | MAY_BE_COPIED, CD_PACKET),
            Packets::Sequential { last } => {
                let sessions = if last { 0 } else { MULTI_SESSION };

                match profile {
                    DVD_R => (sessions | FIXED, Sectors(DVD_BLOCK.into())),
                    _ => (sessions, Sectors::ZERO),
                }
            }
        };

        // The write type is 0, for packets. Bytes 4 and 8 are the block type and the session format.
        (page[2], page[3]) = (page[2] & UNDERRUN_FREE, INCREMENTAL_DATA | track_mode);
        (page[4], page[8]) = (MODE_1, 0);
        page[10..14].copy_from_slice(&size.0.to_be_bytes());
        match packets {
            Packets::Rewritable { mode_2: true } => {
                (page[4], page[8]) = (MODE_2_FORM_1, XA_SESSION);
                page[48..52].copy_from_slice(&DATA_SUBHEADER);
            }
            _ if profile == DVD_R => {
                (page[2], page[5]) = (UNDERRUN_FREE | LINK_SIZE_VALID, DVD_BLOCK)
            }
            _ => {}
        }
    }
}

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Does what the drive needs before it writes this disc, at first and after each reset. Not every
    /// reset is reported, so the settings are checked after a pause too.
    pub(super) fn prepare(&mut self) -> Result {
        let pauses = self.interruptions().pauses;

        if self.setup.prepared == Some(self.resets)
            && self.setup.checked != pauses
            && !self.unflushed
        {
            if self.has_lost_setup()? {
                self.setup.prepared = None;
                self.speed.forget();
            }
            self.setup.checked = pauses;
        }
        for _ in 0..MAX_RESETS {
            let resets = self.resets;

            self.apply_speed()?;
            if self.setup.prepared == Some(self.resets) {
                return Ok(());
            }
            self.set_up()?;
            (self.setup.prepared, self.setup.checked) = (Some(resets), self.pauses);
        }
        Err(DriveError::Reset)
    }

    #[inline(never)]
    fn set_up(&mut self) -> Result {
        self.lock_door()?;
        self.setup.page = None;
        match self.profile {
            CD_RW => {
                let mode_2 = self.track_information(1)?.mode_2;

                self.set_write_parameters(Packets::Rewritable { mode_2 })?;
            }
            CD_R | DVD_R => self.set_write_parameters(Packets::Sequential { last: false })?,
            DVD_PLUS_R | DVD_RW => match self.set_write_parameters(Packets::Implied) {
                Err(DriveError::Sense(sense)) if sense.is_bad_parameter() => {}
                Err(DriveError::BadReply(_)) => {}
                result => result?,
            },
            _ => {}
        }
        self.set_background_format(true).map(drop)
    }

    /// Whether the drive's settings are no longer those that [`Self::prepare`] has left.
    #[inline(never)]
    pub(super) fn has_lost_setup(&mut self) -> Result<bool> {
        if self.setup.is_formatting {
            return Ok(self.disc_information()?.background == BackgroundFormat::Stopped);
        }
        match self.setup.page {
            Some(essence) => Ok(self.write_parameters()?.essence() != essence),
            None => Ok(false),
        }
    }

    /// Some drives cannot lock their door, which is no reason to stop.
    pub(super) fn lock_door(&mut self) -> Result {
        if self.locks_door {
            match self.command(&[0x1e, 0, 0, 0, 1, 0], Data::None, QUERY_TIMEOUT) {
                Ok(_) => self.setup.has_locked_door = true,
                Err(DriveError::Sense(sense)) if sense.is_refusal() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub(super) fn unlock_door(&mut self) {
        if core::mem::take(&mut self.setup.has_locked_door) {
            self.send_last_command(&[0x1e, 0, 0, 0, 0, 0], &[]);
        }
    }

    /// Sends a command that undoes a setting, whatever disc the drive has by now. Nobody is left to
    /// hear of a failure.
    pub(super) fn send_last_command(&mut self, cdb: &[u8], data: &[u8]) {
        // A new disc and a reset may each be reported in the place of the command.
        for _ in 0..3 {
            let mut data = if data.is_empty() {
                Data::None
            } else {
                Data::Out(data)
            };
            let result = self.transport.execute(cdb, &mut data, QUERY_TIMEOUT);

            if !matches!(
                result.map_err(super::classify),
                Err(DriveError::Changed | DriveError::Reset)
            ) {
                break;
            }
        }
    }

    /// Whether the write parameters page decides how this write-once disc is recorded and closed.
    pub(super) fn uses_write_parameters(&self) -> bool {
        matches!(self.profile, CD_R | DVD_R)
    }

    /// Reads the page. Some USB bridges fail a request for more bytes than there are, so the length is
    /// asked for first.
    fn write_parameters(&mut self) -> Result<WriteParameters> {
        const NAME: &str = "MODE SENSE";
        const BAD: DriveError = DriveError::BadReply(NAME);
        const PAGE: u8 = 0x05;
        const LEAST_PAGE: usize = 16;
        const NO_DESCRIPTORS: u8 = 0x08;

        let sense = |len| cdb(0x5a, NO_DESCRIPTORS, u32::from(PAGE) << 24, count(len));
        let header: [u8; HEADER] = self.query(NAME, &sense(HEADER), HEADER)?;
        // Some drives send block descriptors although none were asked for.
        let start = HEADER + usize::from(u16::from_be_bytes([header[6], header[7]]));
        let total = (2 + usize::from(u16::from_be_bytes([header[0], header[1]]))).min(MAX_REPLY);
        let mut reply = [0; MAX_REPLY];
        let moved = self.command(&sense(total), Data::In(&mut reply[..total]), QUERY_TIMEOUT)?;
        let page = reply
            .get(start..)
            .filter(|_| moved >= start + LEAST_PAGE)
            .ok_or(BAD)?;
        let &[code, len, ..] = page else {
            return Err(BAD);
        };
        let page = page
            .get(..2 + usize::from(len))
            .filter(|page| code & 0x3f == PAGE && page.len() >= LEAST_PAGE);
        let page = page.ok_or(BAD)?;
        let mut parameters = WriteParameters {
            list: [0; MAX_REPLY],
            len: HEADER + page.len(),
        };

        parameters
            .list
            .get_mut(HEADER..HEADER + page.len())
            .ok_or(BAD)?
            .copy_from_slice(page);
        parameters.list[HEADER] = PAGE;
        Ok(parameters)
    }

    fn select(&mut self, parameters: &WriteParameters) -> Result {
        const PAGE_FORMAT: u8 = 0x10;

        let list = parameters
            .list
            .get(..parameters.len)
            .unwrap_or(&parameters.list);

        self.command(
            &cdb(0x55, PAGE_FORMAT, 0, count(list.len())),
            Data::Out(list),
            QUERY_TIMEOUT,
        )?;
        Ok(())
    }

    #[inline(never)]
    pub(super) fn set_write_parameters(&mut self, packets: Packets) -> Result {
        let mut parameters = self.write_parameters()?;

        parameters.ask_for(packets, self.profile);
        let mut protected = parameters;

        // Without the protection an underrun costs a link, but not every drive has it for packets.
        if self.profile == CD_R {
            protected.list[HEADER + 2] |= UNDERRUN_FREE;
        }
        match self.select(&protected) {
            Err(DriveError::Sense(sense))
                if sense.is_bad_parameter() && protected.list != parameters.list =>
            {
                self.select(&parameters)?
            }
            result => result?,
        }
        // A drive may change what it is given, so the page is remembered as the drive has it.
        self.setup.page = Some(self.write_parameters()?.essence());
        Ok(())
    }
}
