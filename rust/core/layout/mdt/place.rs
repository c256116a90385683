// SPDX-License-Identifier: GPL-2.0

//! Writing a batch's packets in their places, and moving the packets that fail to spare packets.

use super::{
    batch::{Batch, PacketWrite},
    changes::{PendingChanges, MAX_MOVES},
    packet_io::{Faults, PacketIo},
    State,
};
use crate::{
    base::{host::Lock, list::sort_by_key, mask::Mask},
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::MAX_REQUEST,
};
use core::ops::Range;

/// What is known of errors in one pass over a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PassErrors {
    /// The drive has accepted every write.
    None,
    /// A write may have failed. The first packet that turns out to be missing is the suspect.
    Unexplained,
    /// The suspect has been written again. The drive may have dropped any later packet that is
    /// missing, so the next pass sends those again.
    Explained,
}

/// How far the placing of a batch has got. The indices are those of the batch's writes.
///
/// # Invariants
///
/// `first <= checked <= sent <= count`. The writes before `first` are placed, and those from `first` to
/// `sent` have been sent and flushed in the current pass.
#[derive(Clone, Copy)]
pub(super) struct PlacingProgress {
    first: usize,
    checked: usize,
    sent: usize,
    /// The number of writes that had no place at the start.
    pub(super) count: usize,
    errors: PassErrors,
}

impl PlacingProgress {
    /// Begins to place the writes of a `batch`. A packet that needs no write keeps its spares as they are.
    pub(super) fn begin<H: Platform>(batch: &mut Batch<H>) -> Self {
        Self {
            first: 0,
            checked: 0,
            sent: 0,
            count: batch.sort_unplaced_first(),
            errors: PassErrors::None,
        }
    }
}

/// Writes data packets, for the length of one batch.
///
/// # Invariants
///
/// A write is set to placed only when its packet is on the disc at `at`, and all sectors that failed
/// there are in `spared`. Those are at most half of the packet.
pub(super) struct PacketPlacer<'a, H: Platform, D, L> {
    io: &'a mut PacketIo<H, D>,
    state: &'a L,
    changes: &'a mut PendingChanges<H>,
    batch: &'a mut Batch<H>,
}

impl<'a, H: Platform, D: Drive, L: Lock<State<H>>> PacketPlacer<'a, H, D, L> {
    pub(super) fn new(
        io: &'a mut PacketIo<H, D>,
        state: &'a L,
        changes: &'a mut PendingChanges<H>,
        batch: &'a mut Batch<H>,
    ) -> Self {
        Self {
            io,
            state,
            changes,
            batch,
        }
    }

    /// Places the batch's writes. Each pass sends packets in order of address up to the first error,
    /// flushes, and reads back. `window` has room for a request and one more packet.
    ///
    /// If it `may_pause`, it can fail with [`Error::Paused`], and a call with the same `progress` goes on.
    pub(super) fn place(
        &mut self,
        progress: &mut PlacingProgress,
        window: &mut [u8],
        may_pause: bool,
    ) -> Result {
        let (run_buffer, rest) = window.split_at_mut(MAX_REQUEST.bytes());
        let packet_buffer = &mut rest[..self.io.unit().bytes()];
        let state = self.state;
        let wants_pause = || may_pause && state.with(|state| state.wants_pause());

        // Each pass places at least one packet, so the loop ends.
        while progress.first < progress.count {
            if wants_pause() {
                return Err(Error::Paused);
            }
            if progress.sent == progress.first {
                self.send_pass(progress, run_buffer, wants_pause)?;
            } else if progress.checked < progress.sent {
                let run = self.leading_run(progress.checked..progress.sent);

                progress.checked = run.end;
                self.check_run(run, &mut progress.errors, run_buffer, packet_buffer)?;
            } else {
                let pass = &mut self.batch.writes_mut()[progress.first..progress.count];

                sort_by_key(pass, |write| !write.placed);
                progress.first += pass.partition_point(|write| write.placed);
                (progress.checked, progress.sent) = (progress.first, progress.first);
            }
        }
        Ok(())
    }

    /// Sends the packets that are not placed, until a write fails or `is_cut_short` holds, and flushes.
    fn send_pass(
        &mut self,
        progress: &mut PlacingProgress,
        run_buffer: &mut [u8],
        is_cut_short: impl Fn() -> bool,
    ) -> Result {
        let PlacingProgress { first, count, .. } = *progress;

        sort_by_key(&mut self.batch.writes_mut()[first..count], |write| write.at);
        while progress.sent < count {
            let run = self.leading_run(progress.sent..count);

            progress.sent = run.end;
            if !self.send_run(run, run_buffer)? || is_cut_short() {
                break;
            }
        }
        progress.errors = if self.io.flush_and_detect_failure()? {
            PassErrors::Unexplained
        } else {
            PassErrors::None
        };
        Ok(())
    }

    /// The leading writes of `range` that are adjacent on the disc and fit into one command.
    fn leading_run(&self, range: Range<usize>) -> Range<usize> {
        let unit = self.io.unit();
        let followers = self.batch.writes()[range.clone()]
            .windows(2)
            .take((MAX_REQUEST / unit - 1) as usize)
            .take_while(|pair| pair[0].at + unit == pair[1].at)
            .count();

        range.start..range.start + 1 + followers
    }

    /// Sends a run of writes with one command. Returns whether the drive has reported no error so far.
    fn send_run(&mut self, run: Range<usize>, buffer: &mut [u8]) -> Result<bool> {
        let (writes, packet_bytes) = (&self.batch.writes()[run], self.io.unit().bytes());
        let buffer = &mut buffer[..writes.len() * packet_bytes];

        for (write, out) in writes.iter().zip(buffer.chunks_mut(packet_bytes)) {
            self.batch.assemble(self.state, write, out);
        }
        self.io.send(writes[0].at, buffer)
    }

    /// Reads back the packets of a run that need checking, and places each packet that has arrived.
    fn check_run(
        &mut self,
        run: Range<usize>,
        errors: &mut PassErrors,
        run_buffer: &mut [u8],
        expected: &mut [u8],
    ) -> Result {
        let (unit, had_errors) = (self.io.unit(), *errors != PassErrors::None);
        let writes = &self.batch.writes()[run.clone()];
        let found = &mut run_buffer[..writes.len() * unit.bytes()];
        let is_read_at_once = writes
            .iter()
            .all(|write| (had_errors || write.verify) && write.spared.is_empty())
            && self.io.try_read(writes[0].at, found)?;

        for (index, found) in run.zip(found.chunks(unit.bytes())) {
            let mut write = self.batch.writes()[index];

            if had_errors || write.verify || write.spared.is_most_of(unit) {
                self.batch.assemble(self.state, &write, expected);
                let faults = if is_read_at_once && *found == *expected {
                    Faults::default()
                } else {
                    self.io
                        .read_back(write.at, expected, Mask::all(unit) - write.spared)?
                };

                if !had_errors || !faults.may_be_unwritten(unit) {
                    write.spared |= faults.all();
                } else if *errors == PassErrors::Unexplained {
                    *errors = PassErrors::Explained;
                    self.write_alone(&mut write, expected)?;
                } else {
                    continue;
                }
                self.move_while_mostly_bad(&mut write, expected)?;
            }
            write.placed = true;
            self.batch.writes_mut()[index] = write;
        }
        Ok(())
    }

    /// Writes `packet` with a command and a flush of its own, and spares the sectors that fail.
    fn write_alone(&mut self, write: &mut PacketWrite, packet: &[u8]) -> Result {
        let in_place = Mask::all(self.io.unit()) - write.spared;

        write.spared |= self.io.write_and_check(write.at, packet, in_place)?;
        Ok(())
    }

    /// Moves `packet` from one spare packet to the next, until at most half of its sectors are bad.
    fn move_while_mostly_bad(&mut self, write: &mut PacketWrite, packet: &[u8]) -> Result {
        for _ in 0..MAX_MOVES {
            if !write.spared.is_most_of(self.io.unit()) {
                return Ok(());
            }
            (write.at, write.spared) = self.changes.relocate(self.state, write.home)?;
            self.write_alone(write, packet)?;
        }
        Err(self.io.write_failure())
    }
}
