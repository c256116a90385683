// SPDX-License-Identifier: GPL-2.0

//! Reads from the medium itself that get what they can, and tell a bad sector from a bad device.

use super::{
    failed_reads::FailedReads,
    retry::{back_off, MAX_RETRIES},
};
use crate::{
    base::{
        host::Host,
        mask::{sector, Mask},
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    device::{self, Drive, DriveError, Fetch, Medium, PAIR},
    error::Result,
    ondisc::superblock::COPIES,
};
use core::ops::{BitOrAssign, Range};

/// How the reading of a packet went.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reading {
    /// The sectors that could not be read. They are zeros in the buffer.
    pub(crate) missing: Mask,
    /// The sectors that took more than one try.
    pub(crate) shaky: Mask,
}

impl BitOrAssign for Reading {
    fn bitor_assign(&mut self, other: Self) {
        self.missing |= other.missing;
        self.shaky |= other.shaky;
    }
}

/// Reads any sectors from a device that reads only whole pairs.
pub(crate) struct BounceBuffer<H: Host>(Option<H::Array<u8>>);

impl<H: Host> BounceBuffer<H> {
    pub(crate) fn read(
        &mut self,
        fetch: &mut Fetch<'_>,
        at: DiscSector,
        out: &mut [u8],
    ) -> device::Result {
        let Some(pair) = &mut self.0 else {
            return fetch(at, out);
        };
        let span = Span::at(at, Sectors::in_buffer(out));
        let middle = Span::new(at.ceil(PAIR), span.end.floor(PAIR));
        if !middle.is_empty() {
            fetch(
                middle.start,
                &mut out[(middle.start - at).bytes()..][..middle.len().bytes()],
            )?;
        }
        for edge in span.iter().filter(|&edge| !middle.contains(edge)) {
            fetch(edge.floor(PAIR), pair)?;
            out[sector(edge - at)].copy_from_slice(&pair[sector(edge % PAIR)]);
        }
        Ok(())
    }
}

/// Reads from the medium itself, and retries.
pub(crate) struct RetryingReader<H: Host> {
    pub(crate) bounce: BounceBuffer<H>,
    /// A read has given up waiting for the device.
    down: bool,
    /// See [`Medium::correction_block`], and the blocks that have been given up.
    blocks: Option<(NonZeroSectors, FailedReads<H>)>,
}

impl<H: Host> RetryingReader<H> {
    pub(crate) fn new(medium: &Medium) -> Result<Self> {
        let pair = (medium.min_read > Sectors::ONE).then(|| H::zeros(PAIR.bytes()));
        let blocks = medium
            .correction_block
            .map(|len| FailedReads::new().map(|failed| (len, failed)));
        Ok(Self {
            bounce: BounceBuffer(pair.transpose()?),
            down: false,
            blocks: blocks.transpose()?,
        })
    }

    fn try_read(
        &mut self,
        drive: &mut impl Drive,
        at: DiscSector,
        out: &mut [u8],
    ) -> device::Result {
        self.bounce
            .read(&mut |at, out| drive.read(at, out, true), at, out)
    }

    /// Reads from the medium itself. Returns the error if that lies in the sectors.
    ///
    /// A block device has one error for everything. Its sectors get the blame only if it has
    /// answered both before and after, or a rewrite would give up data during an outage.
    pub(crate) fn read(
        &mut self,
        drive: &mut impl Drive,
        at: DiscSector,
        out: &mut [u8],
    ) -> Result<Option<DriveError>> {
        let (mut answered, mut round) = (false, 0);
        loop {
            let error = match self.try_read(drive, at, out) {
                Err(error @ DriveError::Io(_)) => error,
                Err(error) if !error.is_local() => return Err(error.into()),
                result => {
                    self.down = false;
                    return Ok(result.err());
                }
            };
            let before = answered;
            answered = COPIES.into_iter().any(|at| {
                self.try_read(drive, DiscSector::at(at), &mut out[sector(Sectors::ZERO)])
                    .is_ok()
            });
            if before && answered {
                return Ok(Some(error));
            }
            round += 1;
            // One wait is enough for a device that stays down.
            self.down = (self.down && !answered) || round > MAX_RETRIES;
            if self.down {
                return Err(error.into());
            } else if !answered {
                back_off::<H>(round);
            }
        }
    }

    /// Reads the `wanted` sectors of the packet `at` into their places in `out`, each with at most
    /// this many `tries`. If the first and the last that are wanted of an error-correction block fail,
    /// those between count as missing without a try.
    pub(crate) fn read_sectors(
        &mut self,
        drive: &mut impl Drive,
        at: DiscSector,
        mut wanted: Mask,
        out: &mut [u8],
        tries: u32,
    ) -> Result<Reading> {
        let mut reading = Reading::default();

        while let Some(run) = wanted.runs().next() {
            let all = Mask::range(run.clone());
            let span = Span::new(at + run.start, at + run.end);
            let data = &mut out[run.start.bytes()..run.end.bytes()];

            // A caller that allows one try is checking a write, and needs a verdict on each sector.
            if tries > 1 && self.is_still_unreadable(drive, span, data)? {
                data.fill(0);
                (reading.missing, wanted) = (reading.missing | all, wanted - all);
                continue;
            }
            let Some(error) = self.read(drive, span.start, data)? else {
                wanted = wanted - all;
                continue;
            };
            let named = all.filter(|index| error.sector() == Some(at + index));
            let mut suspects = if named.is_empty() { all } else { named };
            let failures = u32::from(suspects.len() == Sectors::ONE);
            let (first, last) = (run.start, run.end - Sectors::ONE);
            let may_be_block = tries > 1 && error.blames_medium() && self.is_in_one_block(span);

            wanted = wanted - suspects;
            if may_be_block && suspects.has(first) && first < last {
                reading |= self.read_singly(drive, at, first, out, failures..tries)?;
                suspects = suspects - Mask::one(first);

                if reading.missing.has(first) {
                    reading |= self.read_singly(drive, at, last, out, 0..tries)?;
                    (suspects, wanted) = (suspects - Mask::one(last), wanted - Mask::one(last));
                }
                if reading.missing.has(first) && reading.missing.has(last) {
                    out[run.start.bytes()..run.end.bytes()].fill(0);
                    (reading.missing, wanted) = (reading.missing | all, wanted - all);
                    self.blocks
                        .iter_mut()
                        .for_each(|(_, failed)| failed.remember(span));
                    continue;
                }
            }
            for index in suspects.iter() {
                reading |= self.read_singly(drive, at, index, out, failures..tries)?;
            }
        }
        Ok(reading)
    }

    /// Reads sector `index` of the packet `at` into its place in `out`, with these `attempts`.
    fn read_singly(
        &mut self,
        drive: &mut impl Drive,
        at: DiscSector,
        index: Sectors,
        out: &mut [u8],
        attempts: Range<u32>,
    ) -> Result<Reading> {
        let (out, mut reading) = (&mut out[sector(index)], Reading::default());

        for attempt in attempts {
            if self.read(drive, at + index, out)?.is_none() {
                if attempt > 0 {
                    reading.shaky = Mask::one(index);
                }
                return Ok(reading);
            }
        }
        out.fill(0);
        reading.missing = Mask::one(index);
        Ok(reading)
    }

    fn is_in_one_block(&self, span: Span<DiscSector>) -> bool {
        self.blocks
            .as_ref()
            .is_some_and(|&(len, _)| span.round_out(len).len() == len)
    }

    /// Gives sectors that have been given up one more try, since dirt can go and a packet can be
    /// written again. Returns `false` at once for any other sectors.
    fn is_still_unreadable(
        &mut self,
        drive: &mut impl Drive,
        span: Span<DiscSector>,
        scratch: &mut [u8],
    ) -> Result<bool> {
        if !self.blocks.iter().any(|(_, failed)| failed.covers(span)) {
            return Ok(false);
        }
        let has_failed = self.read(drive, span.start, &mut scratch[sector(Sectors::ZERO)])?;

        if let (None, Some((_, failed))) = (has_failed, &mut self.blocks) {
            failed.forget(span);
        }
        Ok(has_failed.is_some())
    }
}
