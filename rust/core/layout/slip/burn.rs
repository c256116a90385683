// SPDX-License-Identifier: GPL-2.0

//! Writing blocks, each at most once, and finding out what became of them.

use super::disc::{is_zeros, BlockState, SlipDisc};
use crate::{
    base::units::{count, DiscSector, Sectors, Span},
    cache::Platform,
    device::{Drive, DriveError},
    error::{local, Error, Result},
    layout::common::{
        blank::{can_check, check_blank, first_failure},
        guard::Guarded,
        retry::{back_off, MAX_RETRIES},
        MAX_REQUEST,
    },
};

/// How often a write of one block is tried on a working block device before the block counts as flawed.
const DISK_TRIES: u32 = 4;

/// Why a block does not hold what it was meant to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    /// The block has a flaw, or its write has failed.
    Bad,
    /// Something else is recorded there.
    Occupied,
}

/// How far a write has got.
#[derive(Clone, Copy)]
pub(super) struct BurnOutcome {
    /// The sectors at the start of the write that now hold their data.
    pub(super) written: Sectors,
    /// What is wrong with the next block. Without an obstacle, the caller goes on with that block.
    pub(super) obstacle: Option<Obstacle>,
}

impl BurnOutcome {
    /// Nothing has been written, and the caller is to try again.
    const RETRY: Self = Self::done(Sectors::ZERO);

    /// These sectors are written, and nothing is known against the next block.
    const fn done(written: Sectors) -> Self {
        Self {
            written,
            obstacle: None,
        }
    }

    /// The first block cannot take its data.
    pub(super) fn stopped_by(obstacle: Obstacle) -> Self {
        Self {
            written: Sectors::ZERO,
            obstacle: Some(obstacle),
        }
    }

    /// A write of `wanted` sectors has reached an `obstacle` after `written` sectors, unless those are all.
    fn partial(written: Sectors, wanted: Sectors, obstacle: Obstacle) -> Self {
        Self {
            written,
            obstacle: (written < wanted).then_some(obstacle),
        }
    }
}

/// Writes blocks, and remembers from one write to the next how the drive behaves.
#[derive(Default)]
pub(super) struct Burner {
    /// Whether each write is read back.
    verify: bool,
    /// Whether the drive has a blank check, once that is known.
    has_blank_check: Option<bool>,
    /// The number of failures in a row that the drive, and not the medium, was to blame for.
    failures: u32,
    /// The drive's last error, which explains a write that fails for good.
    cause: Option<DriveError>,
    /// Sectors that go to a block device one block at a time, to find the one that fails.
    single_block_sectors: Sectors,
}

impl Burner {
    pub(super) fn new(verify: bool) -> Self {
        Self {
            verify,
            ..Self::default()
        }
    }

    /// The error for writes that keep failing.
    pub(super) fn failure(&self, at: DiscSector) -> Error {
        Error::WriteFailed {
            at,
            cause: self.cause,
        }
    }

    fn count_failure(&mut self, at: DiscSector, error: DriveError) -> Result {
        (self.failures, self.cause) = (self.failures + 1, Some(error));
        match error.may_clear() {
            false => Err(error.into()),
            true if self.failures > MAX_RETRIES => Err(self.failure(at)),
            true => Ok(()),
        }
    }

    /// Finds the first block of `span` that may be written or flawed. A block that the blank check
    /// calls written is confirmed by reading only if it is the first block of `span`, and may then turn
    /// out blank.
    pub(super) fn first_used<H: Platform, D: Drive>(
        &mut self,
        disc: &mut SlipDisc<H, D>,
        span: Span<DiscSector>,
    ) -> Result<Option<(DiscSector, BlockState)>> {
        let block = disc.block();
        if let (None, Some(page)) = (self.has_blank_check, disc.last_page) {
            self.has_blank_check = Some(can_check(disc.io.drive(), Span::at(page.at, block))?);
        }
        if self.has_blank_check != Some(true) {
            for Span { start, .. } in span.split(block) {
                match disc.probe(start)? {
                    BlockState::Blank => {}
                    found => return Ok(Some((start, found))),
                }
            }
            return Ok(None);
        }
        Ok(
            match first_failure::<H>(span, block, |span| {
                local(check_blank(disc.io.drive(), span))
            })? {
                None => None,
                Some((at, error)) if !error.is_blank_check() => {
                    self.cause = Some(error);
                    Some((at, BlockState::Unreadable))
                }
                Some((at, _)) if at == span.start => Some((at, disc.probe(at)?)),
                Some((at, _)) => Some((at, BlockState::Written)),
            },
        )
    }

    /// Writes as much of `data` as the disc takes from `at` on. Blocks that already have their data,
    /// after a crash or a reset, count as written. On a block device, the data survives a power cut
    /// only if `durable` is set, or after [`Self::sync`].
    pub(super) fn burn<H: Platform, D: Drive>(
        &mut self,
        disc: &mut SlipDisc<H, D>,
        at: DiscSector,
        mut data: &[u8],
        durable: bool,
    ) -> Result<BurnOutcome> {
        let block = disc.block();
        if disc.blank_reads_as_zeros() {
            let zeros = is_zeros(&data[..block.bytes()]);
            let alike = data
                .chunks(block.bytes())
                .take_while(|data| is_zeros(data) == zeros);
            data = &data[..alike.count() * block.bytes()];
            if zeros {
                return Ok(BurnOutcome::done(Sectors::in_buffer(data)));
            }
        }
        if !disc.optical {
            return self.write_block_device(disc, at, data, durable);
        }
        match self.first_used(disc, Span::at(at, Sectors::in_buffer(data)))? {
            None => {}
            Some((used, _)) if used > at => data = &data[..(used - at).bytes()],
            Some((_, BlockState::Blank)) => data = &data[..block.bytes()],
            Some((_, BlockState::Unreadable)) => return Ok(BurnOutcome::stopped_by(Obstacle::Bad)),
            Some((_, BlockState::Written)) => {
                let outcome = compare(disc, at, data)?;

                // The block after the matching blocks may be blank, which only the next call's check shows.
                return Ok(if outcome.written.is_zero() {
                    outcome
                } else {
                    BurnOutcome::done(outcome.written)
                });
            }
        }
        self.write_optical(disc, at, data)
    }

    fn write_optical<H: Platform, D: Drive>(
        &mut self,
        disc: &mut SlipDisc<H, D>,
        at: DiscSector,
        data: &[u8],
    ) -> Result<BurnOutcome> {
        let span = Span::at(at, Sectors::in_buffer(data));
        disc.require_same_disc()?;
        let foreign_errors = disc.io.interruptions().foreign_errors;
        let write_error = disc.io.write_verified(at, data).err();
        // The next call finds out how far the drive has got.
        if let Some(error) = write_error.filter(|error| !error.is_local()) {
            return self.count_failure(at, error).map(|()| BurnOutcome::RETRY);
        }
        (self.failures, self.cause) = (0, write_error);
        let named = write_error
            .and_then(DriveError::sector)
            .filter(|&named| span.contains(named));
        let mut good = named.map_or(span.len(), |named| named.floor(disc.block()) - at);
        let error_missed = disc.io.interruptions().foreign_errors != foreign_errors;
        if self.verify || error_missed || (write_error.is_some() && named.is_none()) {
            good = compare(disc, at, &data[..good.bytes()])?.written;
        }
        Ok(BurnOutcome::partial(good, span.len(), Obstacle::Bad))
    }

    fn write_block_device<H: Platform, D: Drive>(
        &mut self,
        disc: &mut SlipDisc<H, D>,
        at: DiscSector,
        data: &[u8],
        durable: bool,
    ) -> Result<BurnOutcome> {
        let block = disc.block();
        let data = if self.single_block_sectors.is_zero() {
            data
        } else {
            &data[..block.bytes()]
        };
        let sectors = Sectors::in_buffer(data);
        self.single_block_sectors = self.single_block_sectors.saturating_sub(block);
        for attempt in 1.. {
            let written = disc.io.write(at, data);
            self.cause =
                local(written.and_then(|()| if durable { disc.io.flush() } else { Ok(()) }))?;
            if self.cause.is_none() {
                break;
            } else if sectors > block {
                self.single_block_sectors = sectors;
                return Ok(BurnOutcome::RETRY);
            } else if attempt == DISK_TRIES {
                return Ok(BurnOutcome::stopped_by(Obstacle::Bad));
            }
            back_off::<H>(attempt + 1);
            // This waits for a device that is down.
            disc.probe(at)?;
        }
        let good = if self.verify {
            compare(disc, at, data)?.written
        } else {
            sectors
        };
        Ok(BurnOutcome::partial(good, sectors, Obstacle::Bad))
    }

    /// Flushes a block device. Returns whether the first try worked, since a device may drop writes
    /// when a flush fails.
    pub(super) fn sync<H: Platform, D: Drive>(
        &mut self,
        disc: &mut SlipDisc<H, D>,
    ) -> Result<bool> {
        self.failures = 0;
        if disc.optical {
            return Ok(true);
        }
        while let Err(error) = disc.io.flush() {
            self.count_failure(disc.geometry.map.start, error)?;
            back_off::<H>(self.failures);
        }
        Ok(core::mem::take(&mut self.failures) == 0)
    }
}

/// Reads as many whole blocks from the start of `span` into the window as can be read.
fn readable<H: Platform, D: Drive>(
    disc: &mut SlipDisc<H, D>,
    mut span: Span<DiscSector>,
) -> Result<Sectors> {
    let (first, block) = (span.start, disc.block());
    while let Some((bad, _)) = first_failure::<H>(span, block, |part| disc.load(part, first))? {
        span.end = bad;
    }
    Ok(span.len())
}

/// Reads back the sectors from `at` on, and tells how many whole blocks of them match `data`.
fn compare<H: Platform, D: Drive>(
    disc: &mut SlipDisc<H, D>,
    at: DiscSector,
    data: &[u8],
) -> Result<BurnOutcome> {
    let (sectors, block) = (Sectors::in_buffer(data), disc.block());
    let read = readable(disc, Span::at(at, sectors))?;
    let pairs = disc.window[..read.bytes()]
        .chunks(block.bytes())
        .zip(data.chunks(block.bytes()));
    let same = count(pairs.take_while(|(found, wanted)| found == wanted).count()) * block;
    let obstacle = if same < read {
        Obstacle::Occupied
    } else {
        Obstacle::Bad
    };

    Ok(BurnOutcome::partial(same, sectors, obstacle))
}

/// The end of the recorded blocks that `span` begins with, as far as one read shows.
pub(super) fn recorded_end<H: Platform, D: Drive>(
    disc: &mut SlipDisc<H, D>,
    span: Span<DiscSector>,
) -> Result<DiscSector> {
    let block = disc.block();
    let read = readable(disc, span.intersect(Span::at(span.start, MAX_REQUEST)))?;
    let blocks = disc.window[..read.bytes()].chunks(block.bytes());
    let recorded = blocks.take_while(|data| !(disc.blank_reads_as_zeros() && is_zeros(data)));
    Ok(span.start + count(recorded.count()).max(1) * block)
}
