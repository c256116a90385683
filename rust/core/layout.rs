// SPDX-License-Identifier: GPL-2.0

//! What every layout offers the driver, and which layout a medium has.
//!
//! A volume has two halves. Its [`Front`] is what requests can use without the drive, and lives
//! behind the host's [`Lock`]. Its [`Layout`] owns the drive, and belongs to one worker.

use crate::{
    cache::identity,
    drive::{straight, Drive, Medium},
    error::{Error, Result},
    history::{Named, Versions},
    host::{Host, Lock, Sink, Source},
    superblock::{Label, Method, Superblock},
    units::{DiscSector, LogicalSector, Span},
};

pub use crate::status::{Condition, Outline, Room, Status};

/// The most sectors in one request: 512 KiB.
pub const MAX_REQUEST: u32 = 256;

/// How often a sector is read before it counts as lost.
pub(crate) const READ_TRIES: u32 = 3;

/// The smallest and the largest write buffer, in sectors: 1 MiB and 256 MiB.
pub const BUFFER_SECTORS: core::ops::RangeInclusive<u32> = 2 * MAX_REQUEST..=128 * 1024;

/// The usual value of [`Options::max_steps`].
pub const DEFAULT_MAX_STEPS: u64 = 1 << 33;

/// How to open a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// Refuse writes.
    pub read_only: bool,
    /// The drive cannot write, whatever the medium allows.
    pub write_protected: bool,
    /// Keep writes in the buffer, and never write the disc.
    pub volatile: bool,
    /// Read back what was written before it counts as written.
    pub verify: bool,
    /// Open a volume that has lost records. The disc is then never written.
    pub salvage: bool,
    /// Write to a volume whose end is unreadable, which gives up for good what lies there.
    pub accept_loss: bool,
    /// Show a `log` volume as it was at this point. The disc is then never written.
    pub at: Option<u32>,
    /// The size of the write buffer, within [`BUFFER_SECTORS`].
    pub buffer_sectors: u32,
    /// The most bytes that the disc's records may make the volume's tables take.
    pub memory: u64,
    /// The most work that one pass over the disc's records may take, in steps of about a nanosecond.
    pub max_steps: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            read_only: false,
            write_protected: false,
            volatile: false,
            verify: true,
            salvage: false,
            accept_loss: false,
            at: None,
            buffer_sectors: 16 * 1024,
            memory: u64::MAX,
            max_steps: DEFAULT_MAX_STEPS,
        }
    }
}

impl Options {
    /// For work that writes little besides records.
    pub(crate) fn with_smallest_buffer() -> Self {
        Self {
            buffer_sectors: *BUFFER_SECTORS.start(),
            ..Self::default()
        }
    }

    pub(crate) fn check(&self) -> Result {
        BUFFER_SECTORS
            .contains(&self.buffer_sectors)
            .then_some(())
            .ok_or(Error::BadBuffer)
    }

    /// Why a volume is not to be written, on a medium that is `writable` or not.
    pub(crate) fn read_only(&self, writable: bool) -> Option<Error> {
        if self.read_only || self.salvage || self.at.is_some() {
            Some(Error::ReadOnly)
        } else {
            (self.write_protected || !writable).then_some(Error::NotWritable)
        }
    }
}

/// What is on a medium.
#[derive(Clone, Copy)]
pub enum Contents {
    /// A volume of ours, and the end of what is recorded in its track.
    Ours(Superblock, DiscSector),
    /// Something that optiblk did not format.
    Plain,
}

impl Contents {
    /// Looks at the medium. Fails if it is blank, or has a volume of ours that cannot be used.
    pub fn probe<H: Host>(drive: &mut impl Drive, medium: &Medium) -> Result<Self> {
        match Superblock::find::<H>(drive, medium) {
            Ok((superblock, recorded)) => Ok(Self::Ours(superblock, recorded)),
            Err(Error::Foreign) => Ok(Self::Plain),
            Err(Error::Blank) if medium.access.is_anywhere() && !medium.is_blank() => {
                let blank = match identity::sample::<H>(drive, medium) {
                    Err(Error::Drive(error)) => error.is_blank_check(),
                    found => found.is_ok_and(|found| found.zeros),
                };
                (!blank).then_some(Self::Plain).ok_or(Error::Blank)
            }
            Err(error) => Err(error),
        }
    }

    /// Fails if `options` ask for a point, and this has none.
    pub fn check(&self, options: &Options) -> Result {
        let log = matches!(self, Self::Ours(superblock, _) if superblock.method == Method::Log);
        (log || options.at.is_none())
            .then_some(())
            .ok_or(Error::NoPoints)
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

    /// Copies a write into the buffer. After [`Error::Busy`], `source` is untouched. After
    /// [`Error::Recorded`] it is too, and [`Layout::write_again`] decides.
    fn write(&mut self, _span: Span<LogicalSector>, _source: &mut impl Source) -> Result {
        Err(Error::ReadOnly)
    }

    /// Makes sectors read as zeros.
    fn zero(&mut self, _span: Span<LogicalSector>) -> Result {
        Err(Error::ReadOnly)
    }

    /// The first point from this number on.
    fn point_from(&self, _number: u32) -> Result<Option<Named>> {
        Err(Error::NoPoints)
    }

    /// How much more the volume can take, if writes use its disc up.
    fn room(&self) -> Option<Room> {
        None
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

/// When work that nobody waits for is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    /// Once the drive is idle.
    Idle,
    /// Between two requests.
    Urgent,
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

    /// Fails if the drive has another disc. A layout that has no checksums in memory leaves this
    /// check to [`crate::cache::Cached::confirm`].
    fn confirm(&mut self) -> Result {
        Ok(())
    }

    /// Has the cache fetch what is worth having of `span`.
    fn warm(&mut self, _front: &impl Lock<Self::Front>, span: Span<DiscSector>) -> Result {
        Ok(self.drive().warm(&mut straight, span)?)
    }

    /// Makes a request of the front, and empties the buffer when that is in the way.
    fn admit(
        &mut self,
        front: &impl Lock<Self::Front>,
        mut request: impl FnMut(&mut Self::Front) -> Result,
    ) -> Result {
        match front.with(&mut request) {
            Err(Error::Busy) => self.drain(front).and_then(|()| front.with(request)),
            done => done,
        }
    }

    /// Accepts a write to sectors that cannot change, if it leaves them as they are. It uses up
    /// `source` even if it fails with [`Error::Busy`].
    fn write_again(
        &mut self,
        front: &impl Lock<Self::Front>,
        span: Span<LogicalSector>,
        source: &mut impl Source,
    ) -> Result {
        front.with(|front| front.write(span, source))
    }

    /// Moves the buffer to the disc, without making a flush point.
    fn drain(&mut self, _front: &impl Lock<Self::Front>) -> Result {
        Ok(())
    }

    /// Makes every write so far survive a power cut.
    fn flush(&mut self, _front: &impl Lock<Self::Front>) -> Result {
        Ok(())
    }

    /// Flushes, and makes a point with this name.
    fn mark(&mut self, _front: &impl Lock<Self::Front>, _name: &Label) -> Result {
        Err(Error::NoPoints)
    }

    /// Does the next step of a search for the versions of `sector` that are on the disc.
    fn versions(
        &mut self,
        _front: &impl Lock<Self::Front>,
        _sector: LogicalSector,
        _search: &mut Versions,
    ) -> Result {
        Err(Error::NoVersions)
    }

    /// Flushes, and leaves the disc ready to be taken out.
    fn close(&mut self, _front: &impl Lock<Self::Front>) -> Result {
        Ok(())
    }

    /// The work that [`Self::tend`] has to do.
    fn chore(&self) -> Option<Chore> {
        None
    }

    /// Does a short step of the work that nobody waits for.
    fn tend(&mut self, _front: &impl Lock<Self::Front>) -> Result {
        Ok(())
    }

    /// Whether [`Self::flush`] has work to do even when the buffer is empty.
    fn wants_flush(&self) -> bool {
        false
    }
}
