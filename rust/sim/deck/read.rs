// SPDX-License-Identifier: GPL-2.0

//! Reading: from the write buffer, the read cache or the disc.

use super::Deck;
use crate::{
    media::Family,
    scsi::{Data, Outcome},
    units::{self, Lba},
    Quirk, Sense, Store,
};
use core::ops::Range;

/// How far one step of a read got, and why it stopped if it failed.
struct Progress {
    end: Lba,
    failure: Option<Sense>,
}

impl<S: Store> Deck<'_, S> {
    /// READ(10) and READ(12).
    pub(crate) fn read(
        &mut self,
        start: Lba,
        count: u32,
        fua: bool,
        data: &mut Data<'_>,
    ) -> Outcome {
        let end = start + count;

        if self.needs_format() {
            return Err(Sense::NOT_FORMATTED);
        }
        if end > self.disc.end() {
            return Err(Sense::OUT_OF_RANGE);
        }
        if self.state.unflushed && self.has(Quirk::WantsFlush) {
            self.state.write_refusal = Some(Sense::SEQUENCE_ERROR);
        }
        let buf = data.to_host.get_mut(..units::bytes(count));
        let buf = buf.ok_or(Sense::INVALID_FIELD)?;

        if start.max(self.buffer_start()) < end.min(self.next_writable()) {
            if fua {
                self.finish_recording()?;
            } else if self.disc.is_formatted() && start < self.buffer_start() {
                self.empty_buffer()?;
            }
        }

        let mut lba = start;

        while lba < end {
            let rest = &mut buf[data.transferred..];
            let progress = self.read_some(lba..end, fua, rest)?;

            self.stats.sectors_read += u64::from(progress.end.since(lba));
            lba = progress.end;
            data.transferred = units::bytes(lba.since(start));
            if let Some(sense) = progress.failure {
                return Err(sense);
            }
        }
        Ok(())
    }

    /// Fails a read at `lba`, which lies in a track. The drive knows at once that a sector is blank,
    /// but retries a recorded one for seconds.
    fn read_error(&mut self, lba: Lba) -> Result<Sense, Sense> {
        if self.disc.is_random_once() && !self.disc.is_recorded(lba)? {
            return Ok(Sense::BLANK_CHECK.at(lba));
        }
        self.stats.failed_reads += 1;
        self.stats.drive_time += self.config.timing.failed_read;

        if self.family() == Family::Cd && self.has(Quirk::BlankEnd) {
            Ok(Sense::ILLEGAL_MODE)
        } else if self.has(Quirk::TimeoutSense) {
            Ok(Sense::UNIT_TIMEOUT)
        } else if self.has(Quirk::VagueSense) {
            Ok(Sense::HARDWARE_ERROR)
        } else {
            Ok(Sense::UNRECOVERED_READ.at(lba))
        }
    }

    /// Reads the leading sectors of `wanted` that have one source, into `buf` of its size.
    fn read_some(
        &mut self,
        wanted: Range<Lba>,
        fua: bool,
        buf: &mut [u8],
    ) -> Result<Progress, Sense> {
        let start = wanted.start;
        let up_to = |limit: Lba| {
            let end = limit.min(wanted.end);

            (end, ..units::bytes(end.since(start)))
        };
        let cache = self.state.cache.clone();

        if (self.buffer_start()..self.next_writable()).contains(&start) {
            let (end, part) = up_to(start + 1);

            buf[part].copy_from_slice(self.buffer(start, 1));
            return Ok(Progress { end, failure: None });
        }
        if !fua && cache.written.contains(&start) {
            let (end, part) = up_to(cache.written.end);

            self.disc.read_as_written(start, &mut buf[part])?;
            return Ok(Progress { end, failure: None });
        }

        let cached = !fua && cache.read.contains(&start);
        let limit = if cached {
            cache.read.end
        } else {
            // There is one head, and it ends the recording before it leaves.
            self.drain()?;
            let seen = if self.has(Quirk::Reader) {
                self.disc.complete_tracks()
            } else {
                u32::MAX
            };

            match self
                .disc
                .track_at(start)?
                .filter(|track| track.number <= seen)
            {
                Some(track) => track.end,
                None if self.has(Quirk::BlankZeros) || self.disc.has_pseudo_overwrite() => {
                    let next = self.disc.first_track(|track| track.start > start)?;
                    let (end, part) = up_to(next.map_or(wanted.end, |next| next.start));

                    buf[part].fill(0);
                    return Ok(Progress { end, failure: None });
                }
                None if self.has(Quirk::BlankEnd) => return Err(Sense::END_OF_USER_AREA),
                None if self.has(Quirk::BlankCheck) => return Err(Sense::BLANK_CHECK.at(start)),
                None => return Err(Sense::OUT_OF_RANGE),
            }
        };
        let (end, part) = up_to(limit);
        let bad = self
            .disc
            .read(start..end, &mut buf[part], &mut self.state.stumbled)?;
        let good = bad.unwrap_or(end);

        if !cached {
            let passed = bad.map_or(end, |bad| bad + 1).since(start);
            let capacity = self.config.read_cache_sectors;

            self.travel(start, passed, self.read_rate());
            self.state.cache.add_read(start..good, capacity);
        }
        Ok(Progress {
            end: good,
            failure: bad.map(|bad| self.read_error(bad)).transpose()?,
        })
    }
}
