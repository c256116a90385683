// SPDX-License-Identifier: GPL-2.0

//! What every layout offers the driver, and which layout a medium has.
//!
//! A volume has two halves. Its [`Front`] is what requests can use without the drive, and lives
//! behind the host's [`Lock`]. Its [`Layout`] owns the drive, and belongs to one worker.

use crate::{
    cache::identity,
    drive::{Access, Drive, Medium},
    error::{Error, Result},
    host::{Host, Lock, Sink, Source},
    log, plain,
    superblock::Superblock,
    units::{DiscSector, LogicalSector, Span},
};
use core::fmt;

/// The most sectors in one request: 512 KiB.
pub const MAX_REQUEST: u32 = 256;

/// How often a sector is read before it counts as lost.
pub(crate) const READ_TRIES: u32 = 3;

/// What is on a medium.
#[derive(Clone, Copy)]
pub enum Contents {
    /// A volume of ours, and the end of what is recorded in its track.
    Log(Superblock, DiscSector),
    /// Something that optiblk did not format.
    Plain,
}

impl Contents {
    /// Looks at the medium. Fails if it is blank, or has a volume of ours that cannot be used.
    pub fn probe<H: Host>(drive: &mut impl Drive, medium: &Medium) -> Result<Self> {
        match Superblock::find::<H>(drive, medium) {
            Ok((superblock, recorded)) => Ok(Self::Log(superblock, recorded)),
            Err(Error::Foreign) => Ok(Self::Plain),
            Err(Error::Blank) if medium.access == Access::Random && !medium.is_blank() => {
                let blank = identity::sample::<H>(drive, medium).is_ok_and(|found| found.zeros);
                (!blank).then_some(Self::Plain).ok_or(Error::Blank)
            }
            Err(error) => Err(error),
        }
    }
}

/// A volume's figures.
#[derive(Clone, Copy)]
#[allow(clippy::large_enum_variant)] // There is no box here, and it lives only for a call.
pub enum Status {
    /// Those of a `log` volume.
    Log(log::Status),
    /// Those of a `plain` one.
    Plain(plain::Status),
}

/// One `name=value` line for each field.
impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log(status) => status.fmt(f),
            Self::Plain(status) => status.fmt(f),
        }
    }
}

/// The half of a volume that needs no drive. The defaults are those of a read-only one.
pub trait Front {
    /// The volume's figures at this moment.
    fn describe(&self) -> Status;

    /// Serves a read if no part of it needs the drive. Otherwise `sink` is untouched.
    fn read(&self, _span: Span<LogicalSector>, _sink: &mut impl Sink) -> bool {
        false
    }

    /// Copies a write into the buffer. After [`Error::Busy`], `source` is untouched.
    fn write(&mut self, _span: Span<LogicalSector>, _source: &mut impl Source) -> Result {
        Err(Error::ReadOnly)
    }

    /// Makes sectors read as zeros.
    fn zero(&mut self, _span: Span<LogicalSector>) -> Result {
        Err(Error::ReadOnly)
    }

    /// Whether the buffer holds anything that is meant for the disc.
    fn is_dirty(&self) -> bool {
        false
    }

    /// Whether it is time for [`Layout::drain`].
    fn wants_drain(&self) -> bool {
        false
    }
}

/// Reads a volume through a drive.
pub trait Reads {
    /// The volume's other half.
    type Front: Front;
    /// What it reads from.
    type Drive: Drive;

    /// Reads sectors, from wherever they are.
    fn read(
        &mut self,
        front: &impl Lock<Self::Front>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result;

    /// The drive, for commands that leave the disc as it is.
    fn drive(&mut self) -> &mut Self::Drive;
}

/// The half of a volume that owns the drive. The defaults are those of a read-only one.
pub trait Layout: Reads {
    /// Reads the same volume through something else, while this half is busy.
    type Reader<E: Drive>: Reads<Front = Self::Front, Drive = E>;

    /// Makes a [`Self::Reader`].
    fn reader<E: Drive>(&self, drive: E) -> Result<Self::Reader<E>>;

    /// Has the cache fetch what is worth having of `span`.
    fn warm(&mut self, span: Span<DiscSector>) -> Result {
        Ok(self.drive().warm(span)?)
    }

    /// Moves the buffer to the disc, without making a flush point.
    fn drain(&mut self, _front: &impl Lock<Self::Front>) -> Result {
        Ok(())
    }

    /// Makes every write so far survive a power cut.
    fn flush(&mut self, _front: &impl Lock<Self::Front>) -> Result {
        Ok(())
    }

    /// Flushes, and leaves the disc ready to be taken out.
    fn close(&mut self, _front: &impl Lock<Self::Front>) -> Result {
        Ok(())
    }

    /// Whether [`Self::flush`] has work to do even when the buffer is empty.
    fn wants_flush(&self) -> bool {
        false
    }
}
