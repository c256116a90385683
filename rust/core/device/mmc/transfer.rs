// SPDX-License-Identifier: GPL-2.0

//! READ, WRITE and SYNCHRONIZE CACHE.

use super::{
    cdb,
    rewritable::{CD_PACKET, CD_RW},
    Data, Mmc, Transport, FINISH_TIMEOUT, MAX_RESETS, TRANSFER_TIMEOUT,
};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    },
    device::{sense::Sense, DriveError, Result, MAX_UNIT, READ_TRIES},
};

impl<H: Host, T: Transport> Mmc<H, T> {
    /// Bytes per command: whole units, where the transport takes as much as one.
    pub(super) fn transfer_bytes(&self) -> usize {
        let limit = self.transport.max_sectors().min(Sectors(u16::MAX.into()));
        let limit = NonZeroSectors::new(limit).unwrap_or(NonZeroSectors::ONE);
        let unit = self.unit.unwrap_or(MAX_UNIT).min(limit);

        limit.get().floor(unit).bytes()
    }

    /// Reads sectors, with or without the bit that forces unit access.
    pub(super) fn read_sectors(
        &mut self,
        mut at: DiscSector,
        buffer: &mut [u8],
        fua: bool,
    ) -> Result {
        for piece in buffer.chunks_mut(self.transfer_bytes()) {
            let span = Span::at(at, Sectors::in_buffer(piece));

            match self.read_piece(at, piece, fua) {
                Err(DriveError::Sense(sense)) if sense.may_mean_bad_sector() => {
                    self.reread_after_hardware_error(sense, at, piece, fua)?
                }
                result => result?,
            }
            self.good_sector = Some(at);
            self.read_back.note_read(span);
            at = span.end;
        }
        Ok(())
    }

    /// Reads as much as one command takes.
    pub(super) fn read_piece(&mut self, at: DiscSector, piece: &mut [u8], fua: bool) -> Result {
        const FORCE_UNIT_ACCESS: u8 = 8;

        let flags = if fua { FORCE_UNIT_ACCESS } else { 0 };
        let (command, mut tries) = (
            cdb(0x28, flags, at.0, Sectors::in_buffer(piece).0),
            0..READ_TRIES,
        );

        while self.command(&command, Data::In(piece), TRANSFER_TIMEOUT)? < piece.len() {
            tries.next().ok_or(DriveError::BadReply("READ"))?;
        }
        Ok(())
    }

    /// Drives report bad sectors with all kinds of hardware errors. The sectors get the blame if the
    /// drive still reads another sector, and then fails on them again.
    #[inline(never)]
    fn reread_after_hardware_error(
        &mut self,
        sense: Sense,
        at: DiscSector,
        piece: &mut [u8],
        fua: bool,
    ) -> Result {
        let span = Span::at(at, Sectors::in_buffer(piece));
        let known = self.good_sector.filter(|&sector| !span.contains(sector));
        // Volumes and file systems begin at these sectors, so one of them is nearly always recorded.
        let guesses = [DiscSector(0), DiscSector(16), DiscSector(256)];
        let mut has_answered = false;

        for witness in known
            .into_iter()
            .chain(guesses)
            .filter(|&sector| !span.contains(sector))
        {
            let Some(sector) = piece.get_mut(..SECTOR_BYTES) else {
                break;
            };

            match self.read_piece(witness, sector, fua) {
                Ok(()) => has_answered = true,
                Err(DriveError::Sense(_)) => continue,
                Err(error) => return Err(error),
            }
            break;
        }
        if !has_answered {
            return Err(DriveError::Sense(sense));
        }
        match self.read_piece(at, piece, fua) {
            Err(DriveError::Sense(sense)) if sense.may_mean_bad_sector() => {
                Err(DriveError::Sense(sense.blaming_sectors()))
            }
            result => result,
        }
    }

    /// Sets the drive up. Fails if that has met a reset, because the caller has to examine the disc first.
    pub(super) fn prepare_to_write(&mut self) -> Result {
        let resets = self.resets;

        self.prepare()?;
        self.check_no_reset_since(resets)
    }

    fn check_no_reset_since(&self, resets: u32) -> Result {
        if self.resets != resets {
            return Err(DriveError::Reset);
        }
        Ok(())
    }

    pub(super) fn write_sectors(&mut self, mut at: DiscSector, data: &[u8]) -> Result {
        // Some CD-RW drives take only one packet in a command.
        let bytes = match self.profile {
            CD_RW => self.transfer_bytes().min(CD_PACKET.bytes()),
            _ => self.transfer_bytes(),
        };

        self.prepare_to_write()?;
        for piece in data.chunks(bytes) {
            self.write_piece(at, piece)?;
            at = at + Sectors::in_buffer(piece);
        }
        Ok(())
    }

    /// Writes as much as one command takes. A drive that refuses until it has been flushed gets a flush.
    fn write_piece(&mut self, at: DiscSector, piece: &[u8]) -> Result {
        let span = Span::at(at, Sectors::in_buffer(piece));
        let command = cdb(0x2a, 0, at.0, span.len().0);

        for _ in 0..MAX_RESETS {
            let resets = self.resets;

            self.unflushed = true;
            self.read_back.note_write(span);
            let written = self.recording_command_unless(
                &command,
                Data::Out(piece),
                TRANSFER_TIMEOUT,
                Sense::wants_flush,
            );
            let Err(DriveError::Sense(sense)) = written else {
                return written;
            };

            // A reset that nobody has reported shows as a refusal, and has emptied the buffer too.
            if sense.is_refusal() && self.has_lost_setup()? {
                self.resets = self.resets.wrapping_add(1);
                return Err(DriveError::Reset);
            } else if !sense.wants_flush() {
                return written;
            }
            self.synchronize_cache()?;
            // On some media the flush adds a link, and then only the layout knows where to go on.
            if self.is_sequential && self.open_track()?.next != Some(at) {
                return written;
            }
            self.check_no_reset_since(resets)?;
        }
        self.unflushed = true;
        self.recording_command(&command, Data::Out(piece), TRANSFER_TIMEOUT)
    }

    pub(super) fn synchronize_cache(&mut self) -> Result {
        let flushed = self.command(&cdb(0x35, 0, 0, 0), Data::None, FINISH_TIMEOUT);

        if let Err(DriveError::Sense(sense)) = flushed {
            self.note_failure(sense);
        }
        flushed?;
        self.unflushed = false;
        Ok(())
    }
}
