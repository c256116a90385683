// SPDX-License-Identifier: GPL-2.0

//! The drive, packet by packet: reads that get what they can, and writes that are checked.

use super::{identity::Footprint, page::copies_left};
use crate::{
    base::{
        mask::{sector, Mask},
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    cache::Platform,
    device::{self, Access, Drive, DriveError, Medium, READ_TRIES},
    error::{survivable, Error, Result},
    layout::common::{
        guard::{ChecksumsInMemory, Guarded},
        io::Io,
        retry::{back_off, MAX_RETRIES},
        retrying_reader::{Reading, RetryingReader},
    },
    ondisc::superblock::Superblock,
};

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
    pub(super) fn may_be_unwritten(self, unit: NonZeroSectors) -> bool {
        !self.wrong.is_empty() || self.unreadable.is_most_of(unit)
    }
}

pub(super) struct Disc<H: Platform, D> {
    pub(super) io: Io<H, D, ChecksumsInMemory>,
    pub(super) superblock: Superblock,
    pub(super) care: RetryingReader<H>,
    /// Whether it is an optical disc, which wears.
    pub(super) optical: bool,
    /// Whether the drive may get another disc, and ours has a superblock to tell it by.
    pub(super) swappable: bool,
    /// Whether reads return sectors that no checksum vouches for. Only a salvage does that.
    pub(super) serves_unverified: bool,
    pub(super) footprint: H::Boxed<Footprint>,
    /// Something has been sent since the last flush.
    unflushed: bool,
    /// The drive's count of errors for other programs, before the first write after a flush.
    foreign_errors: u32,
    /// Why a write since the last flush has failed.
    trouble: Option<DriveError>,
    /// The end of the last write.
    reached: DiscSector,
    /// Flushes in a row that have met trouble.
    strikes: u32,
    /// A packet that has been read back. Only [`Self::with_back`] has it missing.
    back: Option<H::Array<u8>>,
}

impl<H: Platform, D: Drive> Disc<H, D> {
    pub(super) fn new(
        io: Io<H, D, ChecksumsInMemory>,
        superblock: &Superblock,
        medium: &Medium,
    ) -> Result<Self> {
        let optical = medium.access != Access::Random;
        Ok(Self {
            io,
            superblock: *superblock,
            serves_unverified: false,
            care: RetryingReader::new(medium)?,
            optical,
            swappable: optical,
            footprint: H::boxed(Footprint::default())?,
            unflushed: false,
            foreign_errors: 0,
            trouble: None,
            reached: DiscSector(0),
            strikes: 0,
            back: Some(H::zeros(superblock.unit.bytes())?),
        })
    }

    /// Resumes or stops a format in the background, if the drive is optical and has one.
    pub(super) fn set_formatting(&mut self, run: bool) -> Result {
        if let Some(recorder) = self.io.drive().recorder() {
            recorder.set_formatting(run)?;
        }
        Ok(())
    }

    pub(super) fn with_back<R>(
        &mut self,
        f: impl FnOnce(&mut Self, &mut [u8]) -> Result<R>,
    ) -> Result<R> {
        let mut back = self.back.take().ok_or(Error::Busy)?;
        let result = f(self, &mut back);
        self.back = Some(back);
        result
    }

    /// See [`RetryingReader::read_sectors`].
    pub(super) fn read_sectors(
        &mut self,
        at: DiscSector,
        wanted: Mask,
        out: &mut [u8],
        tries: u32,
    ) -> Result<Reading> {
        self.care
            .read_sectors(self.io.drive(), at, wanted, out, tries)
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

    fn note(&mut self, result: device::Result) -> Result<bool> {
        self.trouble = self.trouble.or(survivable(result)?);
        Ok(result.is_ok())
    }

    /// Writes packets, unless a write since the last [`Self::finish`] has failed. Returns whether
    /// none has.
    pub(super) fn send(&mut self, at: DiscSector, packets: &[u8]) -> Result<bool> {
        if self.trouble.is_some() {
            return Ok(false);
        }
        if !self.unflushed {
            self.require_same_disc()?;
            self.foreign_errors = self.io.interruptions().foreign_errors;
        }
        self.unflushed = true;
        let span = Span::at(at, Sectors::in_buffer(packets));
        self.footprint.overwrite(span, self.superblock.unit);
        self.reached = span.end;
        let result = self.io.write(at, packets);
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
            let result = self.io.flush();
            let flushed = self.note(result)?;
            if self.trouble.is_none() {
                self.strikes = 0;
                break;
            }
            if attempt == 0 || !flushed {
                self.strikes += 1;
            }
            if self.strikes > MAX_RETRIES {
                return Err(self.failure());
            }
            self.back_off();
            if flushed {
                break;
            }
        }
        self.unflushed = false;
        self.require_same_disc()?;
        Ok(self.trouble.take())
    }

    /// Flushes, and returns whether any write since the last flush may have failed, even if the
    /// error has gone to another program.
    pub(super) fn finish_in_doubt(&mut self) -> Result<bool> {
        let has_sent = self.unflushed;
        let has_trouble = self.finish()?.is_some();
        let error_missed = self.io.interruptions().foreign_errors != self.foreign_errors;

        Ok(has_trouble || (has_sent && error_missed))
    }

    /// Gives a device that keeps failing the time to come back. A disc needs none.
    fn back_off(&self) {
        if matches!(self.trouble, Some(DriveError::Io(_))) {
            back_off::<H>(self.strikes);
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
                packets.split_at_checked(unit.bytes()).filter(|_| written)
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
