// SPDX-License-Identifier: GPL-2.0

//! Setting a drive up for writing, which a reset undoes.

use super::{
    cdb,
    medium::{CD_R, DVD_R},
    rewritable::{CD_PACKET, CD_RW},
    Data, Mmc, Transport, MAX_RESETS, QUERY_TIMEOUT,
};
use crate::{
    base::{
        host::Host,
        units::{count, Sectors},
    },
    device::{DriveError, Result},
};

/// The ways of recording that the write parameters page can ask for.
#[derive(Clone, Copy)]
pub(super) enum Packets {
    /// The fixed packets of a formatted CD-RW.
    Rewritable { mode_2: bool },
    /// Variable packets on a CD-R, or increments on a DVD-R. The session may be the disc's `last`.
    Sequential { last: bool },
}

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Does what the drive needs before it writes this disc, at first and after each reset.
    pub(super) fn prepare(&mut self) -> Result {
        for _ in 0..MAX_RESETS {
            let resets = self.resets;
            self.apply_speed()?;
            if self.prepared == Some(self.resets) {
                return Ok(());
            }
            if self.profile == CD_RW {
                let mode_2 = self.track_information(1)?.mode_2;
                self.set_write_parameters(Packets::Rewritable { mode_2 })?;
            } else if self.uses_write_parameters() {
                self.set_write_parameters(Packets::Sequential { last: false })?;
            }
            self.set_background_format(true)?;
            self.prepared = Some(resets);
        }
        Err(DriveError::Reset)
    }

    /// Whether the write parameters page decides how this write-once disc is recorded and closed.
    pub(super) fn uses_write_parameters(&self) -> bool {
        matches!(self.profile, CD_R | DVD_R)
    }

    /// Sets the write parameters, and leaves the rest of the page to the drive.
    pub(super) fn set_write_parameters(&mut self, packets: Packets) -> Result {
        const NAME: &str = "MODE SENSE";
        const PAGE: u8 = 0x05;
        const HEADER: usize = 8;
        const NO_DESCRIPTORS: u8 = 0x08;
        const PAGE_FORMAT: u8 = 0x10;
        const UNDERRUN_FREE: u8 = 0x40;
        const LINK_SIZE_VALID: u8 = 0x20;
        const MULTI_SESSION: u8 = 0xc0;
        const FIXED: u8 = 0x20;
        const INCREMENTAL_DATA: u8 = 0x05;
        const MAY_BE_COPIED: u8 = 0x02;
        const DVD_BLOCK: u8 = 16;
        let sense = cdb(0x5a, NO_DESCRIPTORS, u32::from(PAGE) << 24, 72);
        let mut list: [u8; 72] = self.query(NAME, &sense, HEADER + 16)?;
        let len = HEADER + 2 + usize::from(list[HEADER + 1]);
        let is_valid = list[6..8] == [0, 0] && list[HEADER] & 0x3f == PAGE && len >= HEADER + 16;
        let list = list
            .get_mut(..len)
            .filter(|_| is_valid)
            .ok_or(DriveError::BadReply(NAME))?;
        let (header, page) = list.split_at_mut(HEADER);
        header.fill(0);
        // The write type is 0, for packets. Bytes 4 and 8 are the block type and the session format.
        (page[0], page[2], page[3]) = (PAGE, page[2] & UNDERRUN_FREE, INCREMENTAL_DATA);
        (page[4], page[8]) = (8, 0);
        let size = match packets {
            Packets::Rewritable { mode_2 } => {
                page[3] |= FIXED | MAY_BE_COPIED;
                if mode_2 {
                    (page[4], page[8]) = (10, 0x20);
                }
                CD_PACKET
            }
            Packets::Sequential { last } => {
                page[3] |= if last { 0 } else { MULTI_SESSION };
                if self.profile == DVD_R {
                    (page[2], page[5]) = (UNDERRUN_FREE | LINK_SIZE_VALID, DVD_BLOCK);
                    page[3] |= FIXED;
                    Sectors(DVD_BLOCK.into())
                } else {
                    Sectors::ZERO
                }
            }
        };
        page[10..14].copy_from_slice(&size.0.to_be_bytes());
        let set_write_parameters = cdb(0x55, PAGE_FORMAT, 0, count(len));
        self.command(&set_write_parameters, Data::Out(list), QUERY_TIMEOUT)
            .map(drop)
    }
}
