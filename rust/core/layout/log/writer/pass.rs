// SPDX-License-Identifier: GPL-2.0

//! One pass of a commit: send what has no place yet, flush, and find out what became of it.

mod fill;

use super::{
    staging::{hash_unit, BURST},
    Writer,
};
use crate::{
    base::{
        host::{Host, Lock},
        units::{count, DiscSector, NonZeroSectors, Sectors, Span},
    },
    cache::Platform,
    device::{Drive, DriveError},
    error::{survivable, Error, Result},
    layout::{
        common::{
            retry::{back_off, MAX_RETRIES},
            skip::PENDING,
            source::SectorSource,
        },
        log::{disc::LogIo, summary::recorded_checksum, State},
    },
    ondisc::superblock::FRAME,
};
use fill::{Progress, UnitFiller};

/// After this many bad units in a row, reading back rejects a growing number of units untested.
const BAD_UNITS_IN_A_ROW: u32 = 4;

/// The skip runs that a pass can add besides one for each unit.
const EXTRA_RUNS: usize = 4;

#[derive(Default)]
pub(super) struct Outcome {
    /// All of the batch is on the disc, and a good summary ends the commit.
    pub(super) is_commit_done: bool,
    /// The fault that ended the pass early, and that may have cleared since.
    pub(super) error: Option<DriveError>,
}

/// A pass stops sending for a read only after this much: 2 MiB. On CD-R and DVD-R, each stop costs a link.
const MIN_BEFORE_STOP: Sectors = Sectors(1024);

/// A pass does not stop for a read with less free space than this: 16 MiB. Each stop costs a link, and the
/// space that is reserved for an accepted write makes no allowance for links.
const MIN_ROOM_FOR_STOP: Sectors = Sectors(8 * 1024);

/// A pass whose units have been flushed, and how far they have been read back.
pub(super) struct Flushed {
    /// The whole units that the drive has recorded.
    burned: Span<DiscSector>,
    /// The next writable address.
    next: DiscSector,
    error: Option<DriveError>,
    /// The part of `burned` that has yet to be read back.
    unchecked: Span<DiscSector>,
    /// The items of the batch that lie before `unchecked`.
    items_passed: usize,
    bad_in_a_row: Sectors,
}

/// How far the sending of a pass has got.
struct Sent {
    /// The end of what the drive may have received.
    end: DiscSector,
    error: Option<DriveError>,
}

pub(super) struct Pass<'a, H: Platform, D> {
    writer: &'a mut Writer<H>,
    disc: &'a mut LogIo<H, D>,
    unit: NonZeroSectors,
    /// Nothing may be written from here on.
    limit: DiscSector,
}

/// Flushes until a flush succeeds, and returns the last error before that. The writes began `at` this
/// position.
pub(super) fn flush_until_clean<H: Host>(
    drive: &mut impl Drive,
    at: DiscSector,
) -> Result<Option<DriveError>> {
    let mut last_error = None;

    for attempt in 0..=MAX_RETRIES {
        match survivable(drive.flush())? {
            None => return Ok(last_error),
            error => last_error = error,
        }
        back_off::<H>(attempt);
    }
    Err(Error::WriteFailed {
        at,
        cause: last_error,
    })
}

/// Whether a pass that has `sent` these units ends here, for a read that waits. If so, the room for
/// writes is reduced by the link that may follow.
fn stops_for_read<H: Host>(
    state: &impl Lock<State<H>>,
    sent: Span<DiscSector>,
    unit: NonZeroSectors,
) -> bool {
    let link = 2 * unit;
    // A link that took the place of a frame's last summary would cost the whole segment.
    let is_clear_of_summary = sent.end % FRAME + link < FRAME.get();

    sent.len() >= MIN_BEFORE_STOP
        && is_clear_of_summary
        && state.with(|state| {
            let stops = state.wants_pause() && state.room_after_buffer() >= Some(MIN_ROOM_FOR_STOP);

            if stops {
                state.tables.room -= link;
            }
            stops
        })
}

impl<'a, H: Platform, D: Drive> Pass<'a, H, D> {
    pub(super) fn new(
        writer: &'a mut Writer<H>,
        disc: &'a mut LogIo<H, D>,
        limit: DiscSector,
    ) -> Self {
        let unit = disc.superblock.unit;

        Self {
            writer,
            disc,
            unit,
            limit,
        }
    }

    /// Sends units, and flushes them. If the pass `may_stop`, it ends early for a read that waits.
    /// Returns `None` if there is no memory for a pass.
    pub(super) fn burn(
        mut self,
        state: &impl Lock<State<H>>,
        may_stop: bool,
    ) -> Result<Option<Flushed>> {
        // The skip list must have room for the case that every unit fails. Without the memory for
        // that, the pass is shorter.
        let max_units = self.writer.staging.max_units();
        let _ = self.disc.skips.reserve(max_units + EXTRA_RUNS);
        let units = max_units.min(self.disc.skips.spare().saturating_sub(EXTRA_RUNS));
        if units == 0 {
            return Ok(None);
        }

        let start = self.skip_to_start()?;
        let foreign_errors = self.disc.io.interruptions().foreign_errors;
        let room = Span::new(start, self.limit.min(start + count(units) * self.unit));
        let sent = self.send(state, room, may_stop)?;
        let flush_error =
            flush_until_clean::<H>(self.disc.io.drive(), self.writer.position.next())?;
        let error = sent.error.or(flush_error);

        let next = self.writer.position.query_next(self.disc, sent.end)?;
        let burned = Span::new(start, next.min(sent.end).floor(self.unit));
        let is_error_missed = self.disc.io.interruptions().foreign_errors != foreign_errors;
        let needs_check =
            self.writer.verify || error.is_some() || is_error_missed || next < sent.end;

        Ok(Some(Flushed {
            burned,
            next,
            error,
            unchecked: if needs_check { burned } else { Span::default() },
            items_passed: 0,
            bad_in_a_row: Sectors::ZERO,
        }))
    }

    /// Finds out what has become of the `flushed` units. If the pass `may_pause`, it can fail with
    /// [`Error::Paused`], and the next call goes on.
    pub(super) fn check(
        mut self,
        state: &impl Lock<State<H>>,
        flushed: &mut Flushed,
        may_pause: bool,
    ) -> Result<Outcome> {
        loop {
            let is_ending =
                flushed.unchecked.is_empty() && self.writer.summaries.last_sent().ends_commit;

            if may_pause && !is_ending && state.with(|state| state.wants_pause()) {
                return Err(Error::Paused);
            }
            if !self.read_back_piece(flushed)? {
                break;
            }
        }
        self.writer
            .position
            .end_pass(flushed.burned.end, flushed.next)?;
        self.discard_failed_summaries()?;
        self.revoke_failed_places();

        let is_commit_done = self.writer.summaries.last_sent().ends_commit
            && self
                .disc
                .skips
                .runs()
                .iter()
                .all(|run| run.noted != PENDING)
            && self.writer.batch.unplaced().is_zero();
        Ok(Outcome {
            is_commit_done,
            error: flushed.error,
        })
    }

    fn skip(&mut self, run: Span<DiscSector>) -> Result {
        if !self.disc.skips.usable(run).is_zero() {
            self.disc.skips.insert(run, PENDING)?;
        }
        Ok(())
    }

    /// The log between the last summary and `end`, which the next summary has to describe.
    fn open_segment(&self, end: DiscSector) -> Span<DiscSector> {
        Span::new(self.writer.summaries.last_sent().segment.end, end)
    }

    /// Skips the link, if the drive has left one, and returns where the pass starts.
    fn skip_to_start(&mut self) -> Result<DiscSector> {
        let start = self.writer.position.next().ceil(self.unit);
        if start >= self.limit {
            return Err(Error::Full);
        }
        self.skip(Span::new(
            self.writer.position.head().floor(self.unit),
            start,
        ))?;

        // A segment cannot go on in another frame, since its summary would lack the checksums.
        let open = self.open_segment(start);
        let first = self.disc.skips.next_usable(open.start);
        if first < start && first.floor(FRAME) != self.disc.skips.next_usable(start).floor(FRAME) {
            self.skip(open)?;
            self.revoke_places(|at| open.contains(at));
        }
        Ok(start)
    }

    /// Assembles and writes units in `room`, until the batch is placed, the room is used, a write fails
    /// or the pass stops for a read.
    fn send(
        &mut self,
        state: &impl Lock<State<H>>,
        room: Span<DiscSector>,
        may_stop: bool,
    ) -> Result<Sent> {
        let segment_has_data = !self
            .disc
            .skips
            .usable(self.open_segment(room.start))
            .is_zero();
        let Writer {
            batch,
            buffered,
            summaries,
            staging,
            position,
            ..
        } = &mut *self.writer;
        let mut progress = Progress::new(batch, room.end, segment_has_data);

        batch.begin_pass();
        staging.begin_pass();
        let gap = Span::new(position.next(), room.start);
        if !gap.is_empty() {
            let error = survivable(self.disc.io.write(gap.start, staging.zeros(gap.len())))?;

            if error.is_some() {
                return Ok(Sent {
                    end: room.start,
                    error,
                });
            }
        }

        // The first round has nothing to send, and only assembles the first burst.
        let mut staged: Option<Span<DiscSector>> = None;
        loop {
            if let Some(burst) = staged {
                let error = survivable(position.raise_anchor(self.disc, burst.end))?;

                if error.is_some() {
                    return Ok(Sent {
                        end: burst.start,
                        error,
                    });
                }
            }
            let (data, buffer) = staging.swap();
            let start = staged.map_or(room.start, |burst| burst.end);
            let mut filler = UnitFiller {
                batch,
                data: buffered,
                summaries,
                buffer,
                skips: &mut self.disc.skips,
                superblock: &self.disc.superblock,
                progress: &mut progress,
                start,
            };
            let Some(burst) = staged else {
                staged = Some(filler.fill(state)?);
                continue;
            };
            // If this write fails, the next burst loses its places again, like all that the drive has not taken.
            let mut next = Ok(burst);
            let mut meanwhile = || next = filler.fill(state);
            let result = self.disc.io.write_during(
                burst.start,
                &data[..burst.len().bytes()],
                &mut meanwhile,
            );
            let (next, error) = (next?, survivable(result)?);

            let sent = Span::new(room.start, burst.end);

            if error.is_some()
                || next.is_empty()
                || (may_stop && stops_for_read(state, sent, self.unit))
            {
                return Ok(Sent {
                    end: burst.end,
                    error,
                });
            }
            staged = Some(next);
        }
    }

    /// Reads the next unchecked units, and skips each that the medium does not return as it was sent.
    /// Returns `false` if no unit was left.
    fn read_back_piece(&mut self, flushed: &mut Flushed) -> Result<bool> {
        let Flushed {
            burned,
            unchecked,
            items_passed,
            bad_in_a_row,
            ..
        } = flushed;
        let Some(usable) = self.disc.skips.splice(*unchecked).next() else {
            return Ok(false);
        };
        let longest = if *bad_in_a_row > self.unit {
            self.unit
        } else {
            BURST
        };
        let piece = Span::at(usable.start, usable.len().min(longest.get()));
        let is_piece_read = self.read_to_scratch(piece, Sectors::ZERO)?;

        for unit in piece.split(self.unit) {
            let offset = unit.start - piece.start;
            let mut is_right =
                is_piece_read || (unit != piece && self.read_to_scratch(unit, offset)?);
            let Writer { batch, staging, .. } = &mut *self.writer;
            let sent_hash = staging.hash((unit.start - burned.start) / self.unit);
            let data = &staging.scratch()[offset.byte_range(unit.len())];
            let mut items = &batch.items()[*items_passed..];
            let hash = hash_unit::<H>(unit.start, data, &mut items, |item, sector| {
                is_right &=
                    recorded_checksum::<H>(&self.disc.superblock, sector, item.logical, item.at)
                        == item.checksum;
            });

            *items_passed = batch.items().len() - items.len();
            if is_right && sent_hash == Some(hash) {
                *bad_in_a_row = Sectors::ZERO;
            } else {
                self.reject(unit)?;
                *bad_in_a_row += unit.len();
            }
        }
        unchecked.start = piece.end;

        // Each failed read takes seconds, and writing good units again takes far less.
        if *bad_in_a_row >= BAD_UNITS_IN_A_ROW * self.unit {
            let end = (unchecked.start + *bad_in_a_row / 2).floor(self.unit);
            let untested = Span::new(unchecked.start, end.min(unchecked.end));

            self.reject(untested)?;
            unchecked.start = untested.end;
            *bad_in_a_row += untested.len();
        }
        Ok(true)
    }

    /// Reads `span` from the medium itself to this `offset` in the scratch space. Returns whether that worked.
    fn read_to_scratch(&mut self, span: Span<DiscSector>, offset: Sectors) -> Result<bool> {
        let buffer = &mut self.writer.staging.scratch()[offset.byte_range(span.len())];

        Ok(survivable(self.disc.io.read(span.start, buffer, true))?.is_none())
    }

    /// Skips units that were sent, along with the summaries that end them.
    fn reject(&mut self, units: Span<DiscSector>) -> Result {
        self.skip(units)?;
        self.writer.summaries.reject(units);
        Ok(())
    }

    /// Makes the next pass write again whatever was placed or noted where `is_lost` holds.
    fn revoke_places(&mut self, is_lost: impl Fn(DiscSector) -> bool) {
        self.writer.batch.revoke_places(&is_lost);
        for noted in self.disc.skips.noted_mut().filter(|noted| is_lost(**noted)) {
            *noted = PENDING;
        }
    }

    /// Skips the segment of each summary that has failed, and sees to it that every other segment is
    /// described twice again.
    fn discard_failed_summaries(&mut self) -> Result {
        while let Some(summary) = self
            .writer
            .summaries
            .pop_failed(self.writer.position.head())
        {
            if summary.is_bad {
                self.skip(summary.segment)?;
            }
        }
        if self
            .writer
            .summaries
            .sent()
            .iter()
            .any(|summary| summary.is_bad)
        {
            self.writer.summaries.retain_checksums(&self.writer.batch);
        }
        // A summary that has failed further back had the second copy of the entries of the segment
        // before it. That segment is written again, or if it is an earlier commit's, a mapping record lists it.
        for index in 1..self.writer.summaries.sent().len() {
            let sent = self.writer.summaries.sent();
            let (before, summary) = (sent[index - 1].segment, sent[index]);

            if !summary.is_bad {
                continue;
            }
            self.skip(summary.segment)?;
            if before.end <= self.writer.batch.start() {
                self.writer.chain.request_record();
            } else {
                self.revoke_places(|at| before.contains(at));
            }
        }
        Ok(self.writer.summaries.end_pass()?)
    }

    /// Revokes the places that the drive has not reached, and those that lie in new skip runs.
    fn revoke_failed_places(&mut self) {
        let (start, head) = (self.writer.batch.start(), self.writer.position.head());

        self.revoke_places(|at| at >= head);
        // The skip list cannot be searched while `revoke_places` changes it, so this goes run by run.
        let first = self
            .disc
            .skips
            .runs()
            .partition_point(|run| run.span.end <= start);
        for index in first..self.disc.skips.runs().len() {
            let run = self.disc.skips.runs()[index];

            if run.noted == PENDING && run.span.start < head {
                self.revoke_places(|at| at >= start && run.span.contains(at));
            }
        }
    }
}
