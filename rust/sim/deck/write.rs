// SPDX-License-Identifier: GPL-2.0

//! Recording: the write buffer, its late errors, and the closing of tracks and sessions.
//!
//! Data stays in the buffer as long as it can, since that is when a host can lose the most. It
//! is recorded when a write needs its room, when the head must leave, and on a flush.

use super::Deck;
use crate::{
    media::Family,
    scsi::{Cdb, Data, Outcome},
    units::{self, Lba, SECTOR_BYTES},
    Sense, Store,
};
use core::ops::Range;

impl<S: Store> Deck<'_, S> {
    /// The size of the write buffer: a whole number of blocks.
    pub(crate) fn buffer_sectors(&self) -> u32 {
        let block = self.disc.block_sectors();

        (self.config.write_buffer_sectors / block).max(1) * block
    }

    pub(crate) fn buffer_room(&self) -> u32 {
        self.buffer_sectors() - self.state.buffered
    }

    /// Where `sectors` of one block lie in memory: a ring, indexed by address.
    pub(super) fn ring(&self, start: Lba, sectors: u32) -> Range<usize> {
        let slot = start.0.checked_rem(self.buffer_sectors()).unwrap_or(0);

        units::bytes(slot)..units::bytes(slot + sectors)
    }

    pub(super) fn buffer(&mut self, start: Lba, sectors: u32) -> &mut [u8] {
        let range = self.ring(start, sectors);

        &mut self.memory[range]
    }

    fn whole_blocks(&self) -> u32 {
        self.state.buffered / self.disc.block_sectors()
    }

    /// WRITE(10) and WRITE(12).
    pub(crate) fn write(
        &mut self,
        start: Lba,
        count: u32,
        fua: bool,
        data: &mut Data<'_>,
    ) -> Outcome {
        let sectors = data.from_host.get(..units::bytes(count));
        let sectors = sectors.ok_or(Sense::INVALID_FIELD)?;

        if let Some(refusal) = self.refusal(start, count) {
            self.stats.violations += 1;
            return Err(refusal);
        }

        if self.disc.is_formatted() && count > 0 {
            self.begin_run(start)?;
        }

        // Room is made first, so that an earlier write's error leaves this one undone.
        let block = self.disc.block_sectors();
        let lacking = count.saturating_sub(self.buffer_room()).div_ceil(block);
        let blocks = lacking.min(self.whole_blocks());

        self.burn(blocks)?;
        if blocks > 0 && self.config.flow_control {
            return Err(Sense::LONG_WRITE_IN_PROGRESS);
        }

        for sector in sectors.chunks_exact(SECTOR_BYTES) {
            if self.buffer_room() == 0 {
                self.burn(1)?;
            }
            self.buffer(self.next_writable(), 1).copy_from_slice(sector);
            self.state.buffered += 1;
        }
        data.transferred = sectors.len();
        if fua {
            self.finish_recording()?;
        }
        Ok(())
    }

    /// Why the medium forbids this write, if it does.
    fn refusal(&mut self, start: Lba, count: u32) -> Option<Sense> {
        if self.disc.media().is_none() {
            Some(Sense::CANNOT_WRITE_FORMAT)
        } else if self.needs_format() {
            Some(Sense::NOT_FORMATTED)
        } else if count == 0 {
            None
        } else if self.disc.is_random_once() {
            self.once_refusal(start, count)
        } else if self.disc.is_formatted() {
            self.overwrite_refusal(start, count)
        } else if start + count > self.disc.end() {
            Some(Sense::OUT_OF_RANGE)
        } else if self.disc.open_track().is_none() || start != self.next_writable() {
            Some(Sense::INVALID_WRITE_ADDRESS)
        } else {
            None
        }
    }

    /// Records the oldest `blocks` of the buffer. A failure drops all the rest of it.
    fn burn(&mut self, blocks: u32) -> Outcome {
        if blocks == 0 {
            return Ok(());
        }
        let burnt = (0..blocks).try_for_each(|_| self.burn_block());
        let committed = self.disc.commit().map_err(Sense::from);

        committed
            .and(burnt)
            .inspect_err(|_| self.state.buffered = 0)
    }

    pub(super) fn burn_block(&mut self) -> Outcome {
        let (start, block) = (self.buffer_start(), self.disc.block_sectors());
        let range = self.ring(start, block);
        let recorded = self.disc.burn(start, &self.memory[range])?;

        self.travel(start, block, self.write_rate());
        self.stats.sectors_written += u64::from(block);
        self.state.buffered -= block;
        self.state.run = start + block;
        self.state.recording = true;
        if self.disc.is_formatted()
            && (!recorded || self.state.cache.has_read(start..start + block))
        {
            self.state.cache = Default::default();
        }
        if !recorded {
            return Err(Sense::WRITE_ERROR.at(start));
        }
        let capacity = self.config.read_cache_sectors;

        self.state.cache.add_written(start..start + block, capacity);
        Ok(())
    }

    /// Records every whole block of the buffer.
    pub(super) fn drain(&mut self) -> Outcome {
        self.burn(self.whole_blocks())
    }

    /// Completes the buffer's last block and records all of it.
    pub(super) fn empty_buffer(&mut self) -> Outcome {
        let buffered = self.state.buffered;
        let padding = buffered.next_multiple_of(self.disc.block_sectors()) - buffered;

        if self.disc.is_formatted() {
            self.drain()?;
            self.read_into_buffer(padding)?;
        } else {
            self.buffer(self.next_writable(), padding).fill(0);
            self.state.buffered += padding;
        }
        self.drain()
    }

    /// Empties the buffer, and ends the recording.
    pub(crate) fn finish_recording(&mut self) -> Outcome {
        self.empty_buffer()?;
        if core::mem::take(&mut self.state.recording) {
            self.stats.drive_time += self.config.timing.flush;
        }
        Ok(())
    }

    /// SYNCHRONIZE CACHE.
    pub(crate) fn synchronize_cache(&mut self) -> Outcome {
        self.stats.flushes += 1;
        self.finish_recording()
    }

    /// CLOSE TRACK/SESSION.
    pub(crate) fn close(&mut self, cdb: &Cdb) -> Outcome {
        const QUICK_STOP: u8 = 0;
        const TRACK: u8 = 1;
        const SESSION: u8 = 2;
        const FINALIZE_DVD: u8 = 5;
        const FINALIZE: u8 = 6;

        self.disc.media().ok_or(Sense::CANNOT_WRITE_FORMAT)?;
        if self.disc.is_formatted() {
            // There is nothing to close, but two of the functions stop a format in the background.
            self.state.background &= !matches!(cdb.0[2] & 7, QUICK_STOP | SESSION);
            return self.finish_recording();
        }
        if self.needs_format() {
            return Err(Sense::NOT_FORMATTED);
        }
        let open = self.disc.open_track().ok_or(Sense::SEQUENCE_ERROR)?;
        let finalize = match cdb.0[2] & 7 {
            TRACK => return self.close_track(u32::from(cdb.u16(4)), open.number),
            SESSION => false,
            FINALIZE_DVD if self.family() == Family::Dvd => true,
            FINALIZE => true,
            _ => return Err(Sense::INVALID_FIELD),
        };

        if self.next_writable() > open.start {
            return Err(Sense::INCOMPLETE_TRACK);
        }
        if finalize && self.disc.closed_tracks() == 0 {
            return Err(Sense::SEQUENCE_ERROR);
        }
        let gap = self.config.session_gap;
        let gap = gap.unwrap_or(self.disc.spec().session_gap);

        self.disc.close_session(gap, finalize)?;
        self.record_closure(open.start);
        Ok(())
    }

    fn close_track(&mut self, number: u32, open: u32) -> Outcome {
        if number != open && number != super::info::OPEN_TRACK {
            return Err(Sense::INVALID_FIELD);
        }
        self.finish_recording()?;
        let from = self.disc.next();

        self.disc.close_track()?;
        self.record_closure(from);
        Ok(())
    }

    /// Charges for the gap that a close has filled, and for its entry in the lead-in.
    fn record_closure(&mut self, from: Lba) {
        self.travel(from, self.disc.next().since(from), self.write_rate());
        self.stats.drive_time += self.config.timing.flush;
    }

    /// Lets the buffer run dry. These media link without loss, so only time is lost.
    pub(crate) fn underrun(&mut self) -> Outcome {
        let drained = self.drain();

        if self.state.recording {
            self.seek(self.buffer_start());
        }
        drained
    }

    /// Records as much of the buffer as `draw` says had got out before the power failed.
    pub(crate) fn cut_power(&mut self, draw: u64) -> Outcome {
        let [a, b, c, d, tear, ..] = draw.to_le_bytes();

        self.burn(u32::from_le_bytes([a, b, c, d]) % (self.whole_blocks() + 1))?;
        if self.state.buffered > 0 && tear & 1 != 0 {
            self.disc.spoil(self.buffer_start())?;
            self.disc.commit()?;
            self.stats.sectors_written += u64::from(self.disc.block_sectors());
        }
        Ok(())
    }
}
