// SPDX-License-Identifier: GPL-2.0

//! Access to the drive by the packet: reads that get all readable sectors, and writes that are checked.

use super::{identity::Footprint, page::copies_left};
use crate::{
    base::{
        invariant::OrBug,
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
    /// The sectors that were read without an error, but differ from what was written.
    pub(super) wrong: Mask,
}

impl Faults {
    pub(super) fn all(self) -> Mask {
        self.unreadable | self.wrong
    }

    /// Whether the faults may come from a write that never arrived, rather than from a few bad spots.
    pub(super) fn may_be_unwritten(self, unit: NonZeroSectors) -> bool {
        !self.wrong.is_empty() || self.unreadable.is_most_of(unit)
    }
}

/// How much of a metadata packet can be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Soundness {
    Whole,
    /// Some sectors have failed, but each page has a readable copy.
    Flawed,
    /// Some page may have no readable copy.
    Damaged,
}

/// The drive of an `mdt` volume.
///
/// A drive reports a failed write late, and may drop the writes that follow. So callers send packets,
/// flush, and then read back to learn which packets have arrived.
///
/// # Invariants
///
/// - Nothing is sent between a failed write and the next flush.
/// - The disc is identified before the first write after a flush, and again after each flush.
/// - `footprint` hears of every packet before that packet is overwritten.
pub(super) struct PacketIo<H: Platform, D> {
    pub(super) io: Io<H, D, ChecksumsInMemory>,
    pub(super) superblock: Superblock,
    pub(super) reader: RetryingReader<H>,
    is_optical: bool,
    /// Whether the drive may get another disc, and ours has a superblock to tell it by.
    pub(super) swappable: bool,
    /// Whether reads return sectors that no checksum verifies. Only a salvage does that.
    pub(super) serves_unverified: bool,
    pub(super) footprint: H::Boxed<Footprint>,
    has_unflushed_writes: bool,
    /// The drive's count of errors reported to other programs, as of the first write after a flush.
    foreign_errors: u32,
    /// The first error of a write since the last flush.
    write_error: Option<DriveError>,
    /// The end of the last write.
    write_end: DiscSector,
    /// The number of flushes in a row that have reported or followed an error.
    failed_flushes: u32,
    /// Room for one packet. This is `None` only during [`Self::with_scratch`].
    scratch: Option<H::Array<u8>>,
}

impl<H: Platform, D: Drive> PacketIo<H, D> {
    pub(super) fn new(
        io: Io<H, D, ChecksumsInMemory>,
        superblock: &Superblock,
        medium: &Medium,
    ) -> Result<Self> {
        let is_optical = medium.access != Access::Random;
        Ok(Self {
            io,
            superblock: *superblock,
            serves_unverified: false,
            reader: RetryingReader::new(medium)?,
            is_optical,
            swappable: is_optical,
            footprint: H::boxed(Footprint::default())?,
            has_unflushed_writes: false,
            foreign_errors: 0,
            write_error: None,
            write_end: DiscSector(0),
            failed_flushes: 0,
            scratch: Some(H::zeros(superblock.unit.bytes())?),
        })
    }

    /// The length of a packet.
    pub(super) fn unit(&self) -> NonZeroSectors {
        self.superblock.unit
    }

    /// Whether the medium is an optical disc, which wears with each write.
    pub(super) fn is_optical(&self) -> bool {
        self.is_optical
    }

    /// Resumes or stops a format in the background, if the drive is optical and has one.
    pub(super) fn set_formatting(&mut self, run: bool) -> Result {
        if let Some(recorder) = self.io.drive().recorder() {
            recorder.set_formatting(run)?;
        }
        Ok(())
    }

    /// Lends `f` a buffer of one packet. Calls must not nest.
    pub(super) fn with_scratch<R>(
        &mut self,
        f: impl FnOnce(&mut Self, &mut [u8]) -> Result<R>,
    ) -> Result<R> {
        let mut scratch = self.scratch.take().or_bug()?;
        let result = f(self, &mut scratch);
        self.scratch = Some(scratch);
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
        self.reader
            .read_sectors(self.io.drive(), at, wanted, out, tries)
    }

    /// Reads packets from the medium with one command, and returns whether all sectors could be read.
    pub(super) fn try_read(&mut self, at: DiscSector, out: &mut [u8]) -> Result<bool> {
        Ok(self.reader.read(self.io.drive(), at, out)?.is_none())
    }

    /// Reads a metadata packet.
    pub(super) fn read_meta_packet(&mut self, at: DiscSector, out: &mut [u8]) -> Result<Soundness> {
        let unit = self.superblock.unit;
        let mut missing = Mask::all(unit);
        for tries in [1, READ_TRIES] {
            missing = self.read_sectors(at, missing, out, tries)?.missing;
            if missing.is_empty() && tries == 1 {
                return Ok(Soundness::Whole);
            } else if copies_left(missing, unit) > 0 {
                return Ok(Soundness::Flawed);
            }
        }
        Ok(Soundness::Damaged)
    }

    /// Reads back the `wanted` sectors of `packet`, which was written `at`. Each sector gets one try.
    pub(super) fn read_back(
        &mut self,
        at: DiscSector,
        packet: &[u8],
        wanted: Mask,
    ) -> Result<Faults> {
        self.with_scratch(|this, scratch| {
            let unreadable = this.read_sectors(at, wanted, scratch, 1)?.missing;
            let wrong = (wanted - unreadable)
                .filter(|index| scratch[sector(index)] != packet[sector(index)]);
            Ok(Faults { unreadable, wrong })
        })
    }

    /// Remembers a write error that can be retried, and returns whether the command has succeeded.
    fn note_result(&mut self, result: device::Result) -> Result<bool> {
        self.write_error = self.write_error.or(survivable(result)?);
        Ok(result.is_ok())
    }

    /// Writes packets, unless a write since the last [`Self::flush`] has failed. Returns whether
    /// all of those writes have been accepted.
    pub(super) fn send(&mut self, at: DiscSector, packets: &[u8]) -> Result<bool> {
        if self.write_error.is_some() {
            return Ok(false);
        }
        if !self.has_unflushed_writes {
            self.require_same_disc()?;
            self.foreign_errors = self.io.interruptions().foreign_errors;
        }
        self.has_unflushed_writes = true;
        let span = Span::at(at, Sectors::in_buffer(packets));
        self.footprint.overwrite(span, self.superblock.unit);
        self.write_end = span.end;
        let result = self.io.write(at, packets);
        self.note_result(result)
    }

    /// The error for writes that keep failing.
    pub(super) fn write_failure(&self) -> Error {
        Error::WriteFailed {
            at: self.write_end,
            cause: self.write_error,
        }
    }

    /// Flushes. Returns the first error of any write since the last flush.
    pub(super) fn flush(&mut self) -> Result<Option<DriveError>> {
        // A flush that reports a late error has not flushed.
        for attempt in 0.. {
            let result = self.io.flush();
            let flushed = self.note_result(result)?;
            if self.write_error.is_none() {
                self.failed_flushes = 0;
                break;
            }
            if attempt == 0 || !flushed {
                self.failed_flushes += 1;
            }
            if self.failed_flushes > MAX_RETRIES {
                return Err(self.write_failure());
            }
            self.back_off();
            if flushed {
                break;
            }
        }
        self.has_unflushed_writes = false;
        self.require_same_disc()?;
        Ok(self.write_error.take())
    }

    /// Flushes, and returns whether any write since the last flush may have failed, even if the
    /// error has gone to another program.
    pub(super) fn flush_and_detect_failure(&mut self) -> Result<bool> {
        let has_sent = self.has_unflushed_writes;
        let has_error = self.flush()?.is_some();
        let error_missed = self.io.interruptions().foreign_errors != self.foreign_errors;

        Ok(has_error || (has_sent && error_missed))
    }

    /// Gives a block device that keeps failing the time to come back. An optical drive needs no pause.
    fn back_off(&self) {
        if matches!(self.write_error, Some(DriveError::Io(_))) {
            back_off::<H>(self.failed_flushes);
        }
    }

    /// Writes one packet alone, so that any error can be blamed on that packet. Returns which of the
    /// `wanted` sectors are bad. All are, if the packet cannot be written.
    pub(super) fn write_and_check(
        &mut self,
        at: DiscSector,
        packet: &[u8],
        wanted: Mask,
    ) -> Result<Mask> {
        // Each round counts as a failed flush, and those are limited, so the loop ends.
        loop {
            self.send(at, packet)?;
            let write_error = self.flush()?;
            let faults = self.read_back(at, packet, wanted)?;
            let blamed = match write_error.filter(|_| faults.may_be_unwritten(self.superblock.unit))
            {
                None => return Ok(faults.all()),
                // A block device that fails in place after place is down, and not defective.
                Some(DriveError::Io(_)) => (2..=4).contains(&self.failed_flushes),
                Some(error) => error.is_local() && self.failed_flushes >= 2,
            };
            if blamed {
                return Ok(wanted);
            }
        }
    }

    /// Writes packets that have no spares. A packet that cannot be written is skipped.
    pub(super) fn write_unspared(&mut self, mut at: DiscSector, mut packets: &[u8]) -> Result {
        let unit = self.superblock.unit;
        while !packets.is_empty() {
            self.send(at, packets)?;
            if self.flush()?.is_none() {
                break;
            }
            let mut written = true;
            while let Some((packet, rest)) =
                packets.split_at_checked(unit.bytes()).filter(|_| written)
            {
                written = !self
                    .read_back(at, packet, Mask::all(unit))?
                    .may_be_unwritten(unit);
                if written {
                    self.failed_flushes = 0;
                } else {
                    self.write_and_check(at, packet, Mask::all(unit))?;
                }
                (at, packets) = (at + unit, rest);
            }
        }
        Ok(())
    }
}
