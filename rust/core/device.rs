// SPDX-License-Identifier: GPL-2.0

//! What the core needs from the hardware below a volume.
//!
//! Every drive and every block device is a [`Drive`]. An optical drive also has a [`Recorder`].

mod error;
mod medium;
pub mod mmc;
pub mod sense;

pub use error::DriveError;
pub use medium::{Access, Medium, Track};

use crate::base::{
    host::Host,
    time::{Duration, Instant},
    units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
};
use core::ops::DerefMut;

/// Layouts align their reads and writes to this many sectors, so that disks with 4 KiB blocks work.
pub const PAIR: NonZeroSectors = NonZeroSectors::of::<2>();

/// The smallest write unit: a DVD's error-correction block.
pub(crate) const MIN_UNIT: NonZeroSectors = NonZeroSectors::of::<16>();

/// The largest write unit: a Blu-ray cluster.
pub(crate) const MAX_UNIT: NonZeroSectors = NonZeroSectors::of::<32>();

/// Sectors at the end of a CD's track that may have been left unreadable.
pub(crate) const RUN_OUT: Sectors = Sectors(2);

/// How often a sector is read before it counts as lost.
pub(crate) const READ_TRIES: u32 = 3;

/// No disc can be swapped and spun up in less time than this.
const SWAP_TIME: Duration = Duration::from_secs(1);

/// Whether there has been time to swap a disc since it was last `seen`, if it ever was.
pub(crate) fn may_be_swapped<H: Host>(seen: Option<Instant>) -> bool {
    seen.is_none_or(|seen| H::uptime().since(seen) >= SWAP_TIME)
}

/// Counts the moments at which a disc may have been swapped, or a write may have failed, without the
/// drive reporting that to the driver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interruptions {
    /// The resets that commands have met, including those that lost no data.
    pub resets: u32,
    /// The idle periods that were long enough for a swap, including a period that is still going on.
    pub pauses: u32,
    /// The errors that the drive has reported to other programs. A drive reports a failed write with
    /// the next command, whoever sends that, so data that was unflushed meanwhile must be read back.
    pub foreign_errors: u32,
}

/// The result of a command.
pub type Result<T = ()> = core::result::Result<T, DriveError>;

/// Reads sectors from an address into a buffer.
pub(crate) type Fetch<'a> = dyn FnMut(DiscSector, &mut [u8]) -> Result + 'a;

/// An optical drive or a block device. Addresses and lengths are multiples of [`Medium::min_read`].
///
/// A provided method either does its work through the required methods, or says that it has not.
pub trait Drive {
    /// Describes the medium.
    fn medium(&mut self) -> Result<Medium>;

    /// Describes a track of an optical disc.
    fn track(&mut self, _number: u16) -> Result<Track> {
        Err(DriveError::NotOptical)
    }

    /// Reads sectors. A `fresh` read comes from the medium itself, and not from the drive's cache.
    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result;

    /// Reads sectors that may soon be wanted, if that can be done while `meanwhile` runs. Returns
    /// whether the sectors have been read. If they have not, `meanwhile` may not have been called.
    fn read_ahead(
        &mut self,
        _at: DiscSector,
        _buffer: &mut [u8],
        _meanwhile: &mut dyn FnMut(),
    ) -> bool {
        false
    }

    /// Reports that the data which was read from `span` has failed its checksum. A drive that answers
    /// even fresh reads from a buffer in the host must read these sectors again.
    fn distrust(&mut self, span: Span<DiscSector>);

    /// Writes whole units. A failure may belong to any write since the last good flush.
    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result;

    /// Writes as [`Self::write`] does, and calls `meanwhile` while the device is at work or else
    /// afterwards. If the write fails, `meanwhile` may not have been called.
    fn write_during(&mut self, at: DiscSector, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        self.write(at, data).map(|()| meanwhile())
    }

    /// Puts all earlier writes on the medium.
    fn flush(&mut self) -> Result;

    /// The interruptions so far. A block device has none.
    fn interruptions(&self) -> Interruptions;

    /// The commands that only an optical drive has. A block device returns `None`.
    fn recorder(&mut self) -> Option<&mut dyn Recorder>;

    /// The [`Self::recorder`], for work that cannot be done without one.
    fn require_recorder(&mut self) -> Result<&mut dyn Recorder> {
        self.recorder().ok_or(DriveError::NotOptical)
    }

    /// The recorder's [next writable address](Recorder::next_writable). A block device has none.
    fn next_writable(&mut self) -> Result<Option<DiscSector>> {
        self.recorder().map(Recorder::next_writable).transpose()
    }
}

/// The commands of an optical drive for tracks, sessions, blank sectors and formatting.
pub trait Recorder {
    /// Where the next write to a sequential medium must go. The drive first mends a damaged track,
    /// which may write to the disc.
    fn next_writable(&mut self) -> Result<DiscSector>;

    /// Has the drive move the next writable address on by at least this many `sectors`, without
    /// data from the host. Returns `false` if the drive or the medium cannot do that.
    fn pass_over(&mut self, sectors: Sectors) -> Result<bool>;

    /// Closes the open session of a sequential medium, and with `last` the disc.
    fn close_session(&mut self, last: bool) -> Result;

    /// Records blocks of an [`Access::Once`] medium before it returns. A drive that can check the
    /// blocks does so, and stops at the first bad block.
    fn write_verified(&mut self, at: DiscSector, data: &[u8]) -> Result;

    /// Fails at the first of these sectors that is recorded, with a blank check, or that has a flaw.
    fn check_blank(&mut self, span: Span<DiscSector>) -> Result;

    /// Makes a rewritable disc take writes anywhere, unless all of it does. What the disc holds may be
    /// lost. `progress` gets the work's name, and how far the work is in 65,536ths.
    fn format_medium(&mut self, progress: &mut dyn FnMut(&'static str, u16)) -> Result;

    /// Resumes or stops an unfinished background format. Returns whether the disc's format is
    /// unfinished.
    fn set_formatting(&mut self, run: bool) -> Result<bool>;

    /// The limit on the drive's speed, in multiples of the medium's 1x, unless the drive has refused it.
    fn speed_limit(&self) -> Option<u32>;

    /// Whether the drive can add to this sequential disc a little at a time.
    fn writes_packets(&mut self) -> Result<bool>;

    /// Whether the drive has warned that the disc's management or calibration area is almost full.
    /// Once that area is full, the disc can be neither written nor closed.
    fn is_management_area_low(&self) -> bool;
}

/// A reference to a drive, or a drive in a box.
impl<P: DerefMut<Target: Drive>> Drive for P {
    fn medium(&mut self) -> Result<Medium> {
        (**self).medium()
    }

    fn track(&mut self, number: u16) -> Result<Track> {
        (**self).track(number)
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        (**self).read(at, buffer, fresh)
    }

    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        (**self).read_ahead(at, buffer, meanwhile)
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        (**self).distrust(span)
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        (**self).write(at, data)
    }

    fn write_during(&mut self, at: DiscSector, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        (**self).write_during(at, data, meanwhile)
    }

    fn flush(&mut self) -> Result {
        (**self).flush()
    }

    fn interruptions(&self) -> Interruptions {
        (**self).interruptions()
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        (**self).recorder()
    }
}

/// Prepares a read at `at` from a block device of `bytes` bytes, whose last sector may be short.
/// Zeros what that sector lacks, and returns the part of `buffer` that the device has to fill.
pub fn pad_last_sector(bytes: u64, at: DiscSector, buffer: &mut [u8]) -> &mut [u8] {
    let left = usize::try_from(bytes.saturating_sub(at.offset().size())).unwrap_or(usize::MAX);
    let short = (1..SECTOR_BYTES).contains(&buffer.len().saturating_sub(left));
    let (stored, padding) = buffer.split_at_mut(if short { left } else { buffer.len() });
    padding.fill(0);
    stored
}
