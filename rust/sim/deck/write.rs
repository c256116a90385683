// SPDX-License-Identifier: GPL-2.0

//! Recording: the write buffer and its late errors.
//!
//! Data stays in the buffer as long as it can, since that is when a host can lose the most. It
//! is recorded when a write needs its room, when the head must leave, and on a flush.

use super::Deck;
use crate::{
    scsi::{Data, Outcome},
    units::{self, Lba, SECTOR_BYTES},
    Fault, Quirk, Sense, Store,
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
        let (sent, passed) = (sectors.len(), self.pass_pregap(start, count));
        let (start, count) = (Lba(start.0.wrapping_add(passed)), count - passed);
        let sectors = sectors.get(units::bytes(passed)..).unwrap_or_default();

        if let Some(refusal) = self.state.write_refusal {
            return Err(refusal);
        }
        if self.is_pseudo_overwrite(start, count) {
            data.transferred = sent;
            return self.pseudo_overwrite(start, sectors);
        }
        if let Some(refusal) = self.refusal(start, count) {
            self.stats.violations += 1;
            return Err(refusal);
        }
        self.state.unflushed = true;

        if self.disc.is_formatted() && count > 0 {
            self.begin_run(start)?;
        } else if count > 0 {
            self.begin_track();
        }

        // Room is made first, so that an earlier write's error leaves this one undone.
        let block = self.disc.block_sectors();
        let lacking = count.saturating_sub(self.buffer_room()).div_ceil(block);
        let blocks = lacking.min(self.whole_blocks());

        self.burn(blocks)?;
        if blocks > 0 && self.has(Quirk::FlowControl) {
            return Err(Sense::LONG_WRITE_IN_PROGRESS);
        }

        for sector in sectors.chunks_exact(SECTOR_BYTES) {
            if self.buffer_room() == 0 {
                self.burn(1)?;
            }
            self.buffer(self.next_writable(), 1).copy_from_slice(sector);
            self.state.buffered += 1;
        }
        data.transferred = sent;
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
        } else if start + count > self.track_limit() {
            Some(Sense::OUT_OF_RANGE)
        } else if !self.has_next_writable() || start != self.next_writable() {
            Some(Sense::INVALID_WRITE_ADDRESS)
        } else {
            (!self.mode_suits()).then_some(Sense::ILLEGAL_MODE)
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

    /// The error that the drive, and not the disc, gives the block at hand.
    fn mishap(&mut self) -> Option<Sense> {
        const SHAKES: [Sense; 3] = [
            Sense::SERVO_FAILURE,
            Sense::NO_SEEK_COMPLETE,
            Sense::CALIBRATION_ERROR,
        ];
        const INTERVAL: u64 = 512;

        let fast = self.state.limits.write > self.mechanics().write.outer / 2;
        let (done, block) = (
            self.stats.sectors_written,
            u64::from(self.disc.block_sectors()),
        );

        match self.state.mishap.take() {
            Some(Fault::ServoError) => Some(Sense::SERVO_FAILURE),
            Some(Fault::LaserError) => Some(Sense::CALIBRATION_ERROR),
            Some(Fault::ManagementFull) => {
                self.state.mishap = Some(Fault::ManagementFull);
                Some(Sense::MANAGEMENT_FULL)
            }
            Some(Fault::TrackDamage) => Some(
                self.disc
                    .set_damaged(true)
                    .map_or_else(Sense::from, |()| Sense::WRITE_ERROR),
            ),
            Some(_) => Some(Sense::WRITE_ERROR),
            None if self.has(Quirk::Shaky) && fast && done % INTERVAL + block >= INTERVAL => {
                self.state.shakes += 1;
                SHAKES.into_iter().nth(self.state.shakes % SHAKES.len())
            }
            None => None,
        }
    }

    pub(super) fn burn_block(&mut self) -> Outcome {
        let (start, block) = (self.buffer_start(), self.disc.block_sectors());
        let range = self.ring(start, block);
        let mishap = self.mishap();
        let recorded = match mishap {
            // The laser has not begun.
            Some(sense @ (Sense::CALIBRATION_ERROR | Sense::MANAGEMENT_FULL)) => return Err(sense),
            Some(_) => self.disc.spoil(start).map(|()| false)?,
            None => self.disc.burn(start, &self.memory[range])?,
        };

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
            return Err(mishap.unwrap_or(Sense::WRITE_ERROR).at(start));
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
        if self.has(Quirk::NoPadding) && !self.disc.is_formatted() {
            self.drain()?;
        } else {
            self.empty_buffer()?;
        }
        if self.state.recording {
            self.stats.drive_time += self.config.timing.flush;
        }
        if self.state.buffered == 0 {
            self.stop_recording()?;
        }
        Ok(())
    }

    /// SYNCHRONIZE CACHE.
    pub(crate) fn synchronize_cache(&mut self) -> Outcome {
        self.stats.flushes += 1;
        self.state.flushing = if self.has(Quirk::EarlyFlush) { 3 } else { 0 };
        self.state.write_refusal = None;
        let records = core::mem::take(&mut self.state.unflushed);

        self.finish_recording()?;
        self.close_after_flush()?;
        if records {
            self.update_management_area()?;
        }
        Ok(())
    }

    /// Uses up a part of a management area that is almost full, and warns of that.
    fn update_management_area(&mut self) -> Outcome {
        let Some(left) = &mut self.state.flushes_left else {
            return Ok(());
        };

        *left = left.saturating_sub(1);
        if *left == 0 {
            self.state.mishap = Some(Fault::ManagementFull);
        }
        Err(Sense::MANAGEMENT_LOW)
    }

    /// Lets the buffer run dry. Where the drive links without loss, that costs only time.
    pub(crate) fn underrun(&mut self) -> Outcome {
        self.drain()?;
        if self.state.recording {
            self.seek(self.buffer_start());
            if self.links_at_underrun() {
                self.state.buffered = 0;
                self.stop_recording()?;
                return Err(Sense::LOSS_OF_STREAMING);
            }
        }
        Ok(())
    }

    /// Records as much of the buffer as `draw` says had got out before the power failed.
    pub(crate) fn cut_power(&mut self, draw: u64) -> Outcome {
        let [a, b, c, d, tear, ..] = draw.to_le_bytes();

        self.burn(u32::from_le_bytes([a, b, c, d]) % (self.whole_blocks() + 1))?;
        if self.state.buffered > 0 && tear & 1 != 0 {
            self.disc.spoil(self.buffer_start())?;
            self.disc.commit()?;
            self.stats.sectors_written += u64::from(self.disc.block_sectors());
            self.state.recording = true;
        }
        if self.state.recording && self.has(Quirk::Fragile) {
            self.state.recording = false;
            self.disc.set_damaged(true)?;
        }
        Ok(())
    }
}
