// SPDX-License-Identifier: GPL-2.0

//! Writing anywhere on a formatted disc.
//!
//! The buffer holds one run, which begins on a block boundary. A block that the host writes only in
//! part is read, changed and recorded whole, so a power cut can tear sectors that nobody was writing.

use super::{Deck, Parameters};
use crate::{scsi::Outcome, units::Lba, Media, Quirk, Sense, Store};

impl<S: Store> Deck<'_, S> {
    /// Whether the disc can be neither read nor written until it is formatted.
    pub(super) fn needs_format(&self) -> bool {
        !self.disc.is_formatted()
            && self
                .disc
                .media()
                .is_some_and(|media| !media.is_sequential())
    }

    /// Why a formatted disc forbids this write, if it does.
    pub(super) fn overwrite_refusal(&mut self, start: Lba, count: u32) -> Option<Sense> {
        let (media, block, end) = (self.disc.media(), self.disc.block_sectors(), start + count);
        let whole = start.is_aligned(block) && end.is_aligned(block);

        match self.complete_end() {
            Err(sense) => Some(sense),
            Ok(limit) if end > limit => Some(Sense::OUT_OF_RANGE),
            _ if media == Some(Media::CdRw) && !self.parameters.has_fixed_packets() => {
                Some(Sense::ILLEGAL_MODE)
            }
            _ if media == Some(Media::DvdRw)
                && self.has(Quirk::ObeysPage)
                && self.parameters.write_type != Parameters::PACKETS =>
            {
                Some(Sense::ILLEGAL_MODE)
            }
            _ if media == Some(Media::CdRw) && self.has(Quirk::OnePacket) && count > block => {
                Some(Sense::INVALID_WRITE_ADDRESS)
            }
            _ if matches!(media, Some(Media::CdRw | Media::DvdRw)) && !whole => {
                Some(Sense::INVALID_WRITE_ADDRESS)
            }
            _ if end > self.disc.prepared() && !self.state.background => {
                Some(Sense::SEQUENCE_ERROR)
            }
            _ => None,
        }
    }

    /// Makes the buffer's run end at `start`.
    pub(super) fn begin_run(&mut self, start: Lba) -> Outcome {
        if self.state.buffered > 0 && start == self.next_writable() {
            return Ok(());
        }
        let before = start.0.checked_rem(self.disc.block_sectors()).unwrap_or(0);

        self.empty_buffer()?;
        self.state.run = start.back(before);
        self.read_into_buffer(before)
    }

    /// Extends the run, within one block, by what the disc holds. A failure drops the buffer.
    pub(super) fn read_into_buffer(&mut self, sectors: u32) -> Outcome {
        if sectors == 0 {
            return Ok(());
        }
        let start = self.next_writable();
        let range = self.ring(start, sectors);
        let buffered = core::mem::take(&mut self.state.buffered);

        self.travel(start, sectors, self.read_rate());
        if let Some(bad) = self.disc.read(
            start..start + sectors,
            &mut self.memory[range],
            &mut self.state.stumbled,
        )? {
            return Err(Sense::UNRECOVERED_READ.at(bad));
        }
        self.state.buffered = buffered + sectors;
        Ok(())
    }
}
