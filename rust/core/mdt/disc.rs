// SPDX-License-Identifier: GPL-2.0

//! The drive, packet by packet: reads that get what they can, and writes that are checked.

use super::{
    mask::{sector, Mask},
    page::{copies_left, Stamp},
};
use crate::{
    drive::{self, Access, Drive, DriveError, Fetch, Medium, PAIR, SWAP_MICROSECONDS},
    error::{Error, Result},
    host::Host,
    layout::READ_TRIES,
    superblock::{Superblock, COPIES},
    units::{bytes, sectors_in, DiscSector, Span, SECTOR_BYTES},
};

/// Flushes in a row that may follow a failed write, and the longest pause after one.
const MAX_STRIKES: u32 = 24;
const MAX_PAUSE_MILLISECONDS: u32 = 1000;

/// Waits after this many failures in a row.
fn wait<H: Host>(failures: u32) {
    if failures > 2 {
        H::sleep((failures * 50).min(MAX_PAUSE_MILLISECONDS));
    }
}

/// How the reading of a packet went.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    /// The sectors that could not be read. They are zeros in the buffer.
    pub(super) missing: Mask,
    /// Those that took more than one try.
    pub(super) shaky: Mask,
}

/// The sectors of a packet that did not read back.
#[derive(Clone, Copy, Default)]
pub(super) struct Faults {
    pub(super) unreadable: Mask,
    pub(super) wrong: Mask,
}

impl Faults {
    pub(super) fn all(self) -> Mask {
        self.unreadable | self.wrong
    }

    /// Whether a write that failed can be the cause, and not only a few bad spots.
    pub(super) fn may_be_unwritten(self, unit: u32) -> bool {
        !self.wrong.is_empty() || self.unreadable.is_most_of(unit)
    }
}

/// Reads any sectors from a device that reads only whole pairs.
pub(super) struct Grain<H: Host>(Option<H::Array<u8>>);

impl<H: Host> Grain<H> {
    pub(super) fn read(
        &mut self,
        fetch: &mut Fetch<'_>,
        at: DiscSector,
        out: &mut [u8],
    ) -> drive::Result {
        let Some(pair) = &mut self.0 else {
            return fetch(at, out);
        };
        let span = Span::at(at, sectors_in(out));
        let middle = Span::new(at.ceil(PAIR), span.end.floor(PAIR));
        if !middle.is_empty() {
            fetch(
                middle.start,
                &mut out[bytes(middle.start - at)..][..bytes(middle.len())],
            )?;
        }
        for edge in span.iter().filter(|&edge| !middle.contains(edge)) {
            fetch(edge.floor(PAIR), pair)?;
            out[sector(edge - at)].copy_from_slice(&pair[sector(edge.0 % PAIR)]);
        }
        Ok(())
    }
}

pub(super) struct Disc<H: Host, D> {
    pub(super) drive: D,
    pub(super) superblock: Superblock,
    pub(super) grain: Grain<H>,
    /// Whether it is an optical disc, which wears.
    pub(super) optical: bool,
    /// Whether the drive may get another disc, and ours has a superblock to tell it by.
    pub(super) swappable: bool,
    /// A sheet of the newest table or transaction, which tells this disc from older copies of it.
    pub(super) newest: Option<(DiscSector, Stamp)>,
    /// When the disc was last known to be in the drive.
    seen: Option<u64>,
    /// Why a write since the last flush has failed.
    trouble: Option<DriveError>,
    /// The end of the last write.
    reached: DiscSector,
    /// Flushes in a row that have met trouble.
    strikes: u32,
    /// A read has given up waiting for the device.
    down: bool,
    /// A packet that has been read back. Only [`Self::with_back`] has it missing.
    back: Option<H::Array<u8>>,
}

impl<H: Host, D: Drive> Disc<H, D> {
    pub(super) fn new(drive: D, superblock: &Superblock, medium: Option<&Medium>) -> Result<Self> {
        let optical = medium.is_some_and(|medium| medium.access != Access::Random);
        let pair = medium
            .filter(|medium| medium.grain > 1)
            .map(|_| H::zeros(bytes(PAIR)));
        Ok(Self {
            drive,
            superblock: *superblock,
            grain: Grain(pair.transpose()?),
            optical,
            swappable: optical,
            newest: None,
            seen: None,
            trouble: None,
            reached: DiscSector(0),
            strikes: 0,
            down: false,
            back: Some(H::zeros(bytes(superblock.unit))?),
        })
    }

    fn with_back<R>(&mut self, f: impl FnOnce(&mut Self, &mut [u8]) -> Result<R>) -> Result<R> {
        let mut back = self.back.take().ok_or(Error::Busy)?;
        let result = f(self, &mut back);
        self.back = Some(back);
        result
    }

    fn try_read(&mut self, at: DiscSector, out: &mut [u8]) -> drive::Result {
        self.grain
            .read(&mut |at, out| self.drive.read(at, out, true), at, out)
    }

    /// Reads from the medium itself. Returns the error if that lies in the sectors.
    ///
    /// A block device has one error for everything. Its sectors get the blame only if it has
    /// answered both before and after, or a rewrite would give up data during an outage.
    pub(super) fn read(&mut self, at: DiscSector, out: &mut [u8]) -> Result<Option<DriveError>> {
        let (mut answered, mut round) = (false, 0);
        loop {
            let error = match self.try_read(at, out) {
                Err(error @ DriveError::Io(_)) => error,
                Err(error) if !error.is_local() => return Err(error.into()),
                result => {
                    self.down = false;
                    return Ok(result.err());
                }
            };
            let before = answered;
            answered = COPIES
                .into_iter()
                .any(|at| self.try_read(DiscSector(at), &mut out[sector(0)]).is_ok());
            if before && answered {
                return Ok(Some(error));
            }
            round += 1;
            // One wait is enough for a device that stays down.
            self.down = (self.down && !answered) || round > MAX_STRIKES;
            if self.down {
                return Err(error.into());
            } else if !answered {
                wait::<H>(round);
            }
        }
    }

    /// Reads the `wanted` sectors of the packet `at` into their places in `out`, each with at most
    /// this many `tries`.
    pub(super) fn read_sectors(
        &mut self,
        at: DiscSector,
        mut wanted: Mask,
        out: &mut [u8],
        tries: u32,
    ) -> Result<Reading> {
        let mut reading = Reading::default();
        while let Some(run) = wanted.runs().next() {
            let all = Mask::range(run.clone());
            let Some(error) =
                self.read(at + run.start, &mut out[bytes(run.start)..bytes(run.end)])?
            else {
                wanted = wanted - all;
                continue;
            };
            let named = all.filter(|index| error.sector() == Some(at + index));
            let suspects = if named.is_empty() { all } else { named };
            for index in suspects.iter() {
                let mut failures = u32::from(suspects.len() == 1);
                while failures < tries && self.read(at + index, &mut out[sector(index)])?.is_some()
                {
                    failures += 1;
                }
                if failures == tries {
                    out[sector(index)].fill(0);
                    reading.missing |= Mask::one(index);
                } else if failures > 0 {
                    reading.shaky |= Mask::one(index);
                }
            }
            wanted = wanted - suspects;
        }
        Ok(reading)
    }

    /// Reads a packet of records. Returns whether one may have no readable copy.
    pub(super) fn read_sheet(&mut self, at: DiscSector, out: &mut [u8]) -> Result<bool> {
        let unit = self.superblock.unit;
        let mut missing = Mask::all(unit);
        for tries in [1, READ_TRIES] {
            missing = self.read_sectors(at, missing, out, tries)?.missing;
            if copies_left(missing, unit) > 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Reads back the `wanted` sectors of `packet`, which was written `at`. Each has one try.
    pub(super) fn compare(
        &mut self,
        at: DiscSector,
        packet: &[u8],
        wanted: Mask,
    ) -> Result<Faults> {
        self.with_back(|this, back| {
            let unreadable = this.read_sectors(at, wanted, back, 1)?.missing;
            let wrong =
                (wanted - unreadable).filter(|index| back[sector(index)] != packet[sector(index)]);
            Ok(Faults { unreadable, wrong })
        })
    }

    /// Fails unless the drive has our disc, as we left it: not all drives report a swap.
    pub(super) fn identify(&mut self) -> Result {
        if !self.swappable {
            return Ok(());
        }
        let same = self.with_back(|this, back| {
            let unit = this.superblock.unit;
            if let Some((at, stamp)) = this.newest {
                let missing = this.read_sectors(at, Mask::all(unit), back, 1)?.missing;
                let found = back.chunks(SECTOR_BYTES).any(|sector| stamp.is_on(sector));
                if found || missing.is_empty() {
                    return Ok(found);
                }
            }
            this.superblock.is_on::<H>(&mut this.drive, back)
        })?;
        self.seen = same.then(H::uptime);
        same.then_some(()).ok_or(DriveError::Changed.into())
    }

    /// Identifies the disc if there has been time to swap it.
    pub(super) fn resume(&mut self) -> Result {
        let recent = |seen: u64| H::uptime().saturating_sub(seen) < SWAP_MICROSECONDS;
        if self.seen.is_some_and(recent) {
            return Ok(());
        }
        self.identify()
    }

    /// Takes note that the disc has just been at work.
    pub(super) fn pause(&mut self) {
        self.seen = Some(H::uptime());
    }

    fn note(&mut self, result: drive::Result) -> Result<bool> {
        match result {
            Err(error) if !error.may_clear() => return Err(error.into()),
            result => self.trouble = self.trouble.or(result.err()),
        }
        Ok(result.is_ok())
    }

    /// Writes packets, unless a write since the last [`Self::finish`] has failed. Returns whether
    /// none has.
    pub(super) fn send(&mut self, at: DiscSector, packets: &[u8]) -> Result<bool> {
        if self.trouble.is_some() {
            return Ok(false);
        }
        let span = Span::at(at, sectors_in(packets));
        self.newest = self.newest.filter(|&(newest, _)| !span.contains(newest));
        self.reached = span.end;
        let result = self.drive.write(at, packets);
        self.note(result)
    }

    /// The error for writes that keep failing.
    pub(super) fn failure(&self) -> Error {
        Error::WriteFailed {
            at: self.reached,
            cause: self.trouble,
        }
    }

    /// Flushes. Returns the trouble that any write since the last flush may have met.
    pub(super) fn finish(&mut self) -> Result<Option<DriveError>> {
        // A flush that reports a late error has not flushed.
        for attempt in 0.. {
            let result = self.drive.flush();
            let flushed = self.note(result)?;
            if self.trouble.is_none() {
                self.strikes = 0;
                return Ok(None);
            }
            if attempt == 0 || !flushed {
                self.strikes += 1;
            }
            if self.strikes > MAX_STRIKES {
                return Err(self.failure());
            }
            if flushed {
                break;
            }
            self.back_off();
        }
        self.back_off();
        self.identify()?;
        Ok(self.trouble.take())
    }

    /// Gives a device that keeps failing the time to come back. A disc needs none.
    fn back_off(&self) {
        if matches!(self.trouble, Some(DriveError::Io(_))) {
            wait::<H>(self.strikes);
        }
    }

    /// Writes one packet alone, so that trouble can be blamed on it. Returns which of the `wanted`
    /// sectors are bad: all, if it cannot be written.
    pub(super) fn burn(&mut self, at: DiscSector, packet: &[u8], wanted: Mask) -> Result<Mask> {
        // Each round is a strike, so they end.
        loop {
            self.send(at, packet)?;
            let trouble = self.finish()?;
            let faults = self.compare(at, packet, wanted)?;
            let blamed = match trouble.filter(|_| faults.may_be_unwritten(self.superblock.unit)) {
                None => return Ok(faults.all()),
                // A block device that fails in place after place is down, and not defective.
                Some(DriveError::Io(_)) => (2..=4).contains(&self.strikes),
                Some(error) => error.is_local() && self.strikes >= 2,
            };
            if blamed {
                return Ok(wanted);
            }
        }
    }

    /// Writes packets that cannot be spared, as far as they can be written.
    pub(super) fn lay(&mut self, mut at: DiscSector, mut packets: &[u8]) -> Result {
        let unit = self.superblock.unit;
        while !packets.is_empty() {
            self.send(at, packets)?;
            if self.finish()?.is_none() {
                break;
            }
            let mut written = true;
            while let Some((packet, rest)) =
                packets.split_at_checked(bytes(unit)).filter(|_| written)
            {
                written = !self
                    .compare(at, packet, Mask::all(unit))?
                    .may_be_unwritten(unit);
                if written {
                    self.strikes = 0;
                } else {
                    self.burn(at, packet, Mask::all(unit))?;
                }
                (at, packets) = (at + unit, rest);
            }
        }
        Ok(())
    }
}
