// SPDX-License-Identifier: GPL-2.0

//! How a volume is opened.

use super::MAX_REQUEST;
use crate::{
    base::units::{Id, PointNumber, Sectors},
    error::{Error, Result},
};

/// The smallest and the largest write buffer: 1 MiB and 256 MiB.
pub const BUFFER_SECTORS: core::ops::RangeInclusive<Sectors> =
    Sectors(2 * MAX_REQUEST.0)..=Sectors(128 * 1024);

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
    /// Write nothing until the user writes or marks: no repair, no certification and no closing record.
    pub postpone_upkeep: bool,
    /// Go on with the tool's own work on a log: write into a reserved parity area, or to an unfinished copy.
    pub continues_work: bool,
    /// Show a `log` volume as it was at this point. The disc is then never written.
    pub at: Option<PointNumber>,
    /// Open only the volume with this identity.
    pub only: Option<Id>,
    /// The size of the write buffer, within [`BUFFER_SECTORS`].
    pub buffer_sectors: Sectors,
    /// The most bytes that the disc's records may make the volume's tables take.
    pub memory: u64,
    /// The most work that one pass over the disc's records may take, in steps of about a nanosecond.
    pub max_steps: u64,
    /// Let a small flush of `mdt` on a disc end once the journal has its data. Tests turn this off to reach,
    /// with little data, the path that large flushes take.
    pub defers_flushes: bool,
    /// Make the assertion before each write to the drive fail, to test what follows from a bug.
    pub inject_bug: bool,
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
            postpone_upkeep: false,
            continues_work: false,
            at: None,
            only: None,
            buffer_sectors: Sectors(16 * 1024),
            memory: u64::MAX,
            max_steps: DEFAULT_MAX_STEPS,
            defers_flushes: true,
            inject_bug: false,
        }
    }
}

impl Options {
    /// For work that writes little besides records.
    pub fn with_smallest_buffer() -> Self {
        Self {
            buffer_sectors: *BUFFER_SECTORS.start(),
            ..Self::default()
        }
    }

    pub(crate) fn check(&self) -> Result {
        if !BUFFER_SECTORS.contains(&self.buffer_sectors) {
            return Err(Error::BadBuffer);
        }
        Ok(())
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

/// What becomes of a second write to a sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overwrite {
    /// It fails, unless it changes nothing.
    Refuse,
    /// It goes to the spares.
    Relocate,
}

/// A part of the disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    /// This many sectors.
    Sectors(Sectors),
    /// This many thousandths.
    Permille(u32),
}

impl Share {
    /// Its size on a disc of `whole` sectors.
    pub(crate) fn of(self, whole: Sectors) -> Sectors {
        match self {
            Self::Sectors(sectors) => sectors,
            Self::Permille(permille) => (u64::from(whole) * u64::from(permille) / 1000)
                .try_into()
                .map_or(Sectors::MAX, Sectors),
        }
    }
}
