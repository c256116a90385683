// SPDX-License-Identifier: GPL-2.0

//! Writing anywhere, once, and checking that sectors are blank.

use super::Deck;
use crate::{
    scsi::{Cdb, Data, Outcome},
    units::{self, Lba},
    Media, Quirk, Sense, Store,
};

impl<S: Store> Deck<'_, S> {
    /// Why a disc that takes each block once forbids this write, if it does.
    pub(super) fn once_refusal(&mut self, start: Lba, count: u32) -> Option<Sense> {
        let (block, end) = (self.disc.block_sectors(), start + count);

        if end > self.disc.end() {
            return Some(Sense::OUT_OF_RANGE);
        } else if !start.is_aligned(block) || !end.is_aligned(block) {
            return Some(Sense::INVALID_WRITE_ADDRESS);
        }
        let buffered =
            Some(start.max(self.buffer_start())).filter(|&lba| lba < end.min(self.next_writable()));

        match self.disc.first_unclean(start..end, false) {
            Err(error) => Some(error.into()),
            Ok(recorded) if self.disc.media() == Some(Media::Worm) => {
                recorded.or(buffered).map(|lba| Sense::BLANK_CHECK.at(lba))
            }
            Ok(recorded) => recorded.or(buffered).map(|_| Sense::INVALID_WRITE_ADDRESS),
        }
    }

    /// WRITE AND VERIFY. It checks each block as it records it, and stops at the first bad one. If it
    /// is `doomed`, the power fails while it runs.
    pub(crate) fn write_and_verify(
        &mut self,
        start: Lba,
        count: u32,
        doomed: bool,
        data: &mut Data<'_>,
    ) -> Outcome {
        if !self.disc.is_random_once() {
            return Err(Sense::INVALID_OPCODE);
        }
        self.finish_recording()?;
        let sectors = data
            .from_host
            .get(..units::bytes(count))
            .ok_or(Sense::INVALID_FIELD)?;

        if let Some(refusal) = self.once_refusal(start, count) {
            self.stats.violations += 1;
            return Err(refusal);
        } else if doomed {
            return self
                .write(start, count, false, data)
                .and(Err(Sense::COMMUNICATION_FAILURE));
        }
        let block = self.disc.block_sectors();

        self.state.run = start;
        let outcome = sectors
            .chunks_exact(units::bytes(block))
            .try_for_each(|data| {
                let (at, range) = (self.state.run, self.ring(self.state.run, block));

                self.memory[range.clone()].copy_from_slice(data);
                self.state.buffered = block;
                self.burn_block()?;
                let bad = self.disc.read(
                    at..at + block,
                    &mut self.memory[range],
                    &mut self.state.stumbled,
                )?;

                bad.map_or(Ok(()), |bad| Err(Sense::UNRECOVERED_READ.at(bad)))
            });

        (self.state.buffered, self.state.recording) = (0, false);
        data.transferred = sectors.len();
        outcome
    }

    /// VERIFY, in the form that optical memory devices have for blank sectors.
    pub(crate) fn verify(&mut self, cdb: &Cdb) -> Outcome {
        const BLANK: u8 = 0x04;

        let (start, end) = (Lba(cdb.u32(2)), Lba(cdb.u32(2)) + cdb.u16(7).into());
        let once = self.disc.media().is_some() && !self.disc.is_rewritable();

        if cdb.0[1] != BLANK || !once || self.has(Quirk::NoBlankCheck) {
            return Err(Sense::INVALID_FIELD);
        } else if end > self.disc.end() {
            return Err(Sense::OUT_OF_RANGE);
        }
        self.finish_recording()?;
        let found = self.disc.first_unclean(start..end, true)?;

        self.travel(
            start,
            found.map_or(end, |lba| lba + 1).since(start),
            self.read_rate(),
        );
        match found {
            None => Ok(()),
            Some(lba) if self.disc.is_recorded(lba)? => Err(Sense::BLANK_CHECK.at(lba)),
            Some(lba) => Err(Sense::UNRECOVERED_READ.at(lba)),
        }
    }
}
