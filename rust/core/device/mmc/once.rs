// SPDX-License-Identifier: GPL-2.0

//! The commands for discs that take writes anywhere, once.

use super::{cdb, Data, Mmc, Transport, TRANSFER_TIMEOUT};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    device::{Drive, DriveError, Result},
};

/// Sectors in one blank check. A slow drive needs a few seconds for this many.
const CHECK_STEP: NonZeroSectors = NonZeroSectors::of::<8192>();

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Records with WRITE AND VERIFY, or with a write and a flush if the drive lacks that command.
    pub(super) fn record(&mut self, mut at: DiscSector, data: &[u8]) -> Result {
        self.prepare_to_write()?;
        for piece in data.chunks(self.transfer_bytes()) {
            if self.verifies {
                let command = cdb(0x2e, 0, at.0, Sectors::in_buffer(piece).0);
                self.read_back
                    .note_write(Span::at(at, Sectors::in_buffer(piece)));
                match self.recording_command(&command, Data::Out(piece), TRANSFER_TIMEOUT) {
                    Err(DriveError::Sense(sense)) if sense.is_unknown() => self.verifies = false,
                    result => result?,
                }
            }
            if !self.verifies {
                let written = self.write(at, piece);
                written.and(self.flush())?;
            }
            at = at + Sectors::in_buffer(piece);
        }
        Ok(())
    }

    /// Checks that `span` is blank, with the blank-verify bit that optical memory devices have in
    /// VERIFY.
    pub(super) fn verify_blank(&mut self, span: Span<DiscSector>) -> Result {
        const BLANK: u8 = 0x04;
        for piece in span.split(CHECK_STEP) {
            let command = cdb(0x2f, BLANK, piece.start.0, piece.len().0);
            match self.command(&command, Data::None, TRANSFER_TIMEOUT) {
                Err(DriveError::Sense(sense)) if sense.is_unknown() => {
                    return Err(DriveError::NoBlankCheck)
                }
                result => result?,
            };
        }
        Ok(())
    }
}
