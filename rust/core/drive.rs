// SPDX-License-Identifier: GPL-2.0

//! What a layout needs from the hardware below it.

pub(crate) mod blank;
pub(crate) mod care;
mod error;
pub(crate) mod failed_reads;
pub(crate) mod guard;
mod medium;
pub mod mmc;
mod samples;
pub mod sense;
pub(crate) mod witness;

pub use error::DriveError;
pub use medium::{Access, Medium, Track};

use crate::host::Host;
use crate::superblock::{Label, Method};
use crate::units::{size, DiscSector, Id, Span, SECTOR_BYTES};
use core::ops::DerefMut;

/// Layouts align their reads and writes to this many sectors, so that disks with 4 KiB blocks work.
pub const PAIR: u32 = 2;

/// Sectors at the end of a CD's track that may have been left unreadable.
pub(crate) const RUN_OUT: u32 = 2;

/// No disc can be swapped and spun up in this many microseconds.
const SWAP_MICROSECONDS: u64 = 1_000_000;

/// Whether there has been time to swap a disc since it was last `seen`, if it ever was.
pub(crate) fn may_be_swapped<H: Host>(seen: Option<u64>) -> bool {
    seen.is_none_or(|seen| H::uptime().saturating_sub(seen) >= SWAP_MICROSECONDS)
}

/// Counts the moments at which something may have happened in a drive that the drive has not told us:
/// another disc, or a failed write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interruptions {
    /// The resets that commands have met, including those that lost no data.
    pub resets: u32,
    /// The times that the drive has been left alone for long enough, including the present time.
    pub pauses: u32,
    /// The errors that the drive has reported to other programs. A drive reports a failed write with
    /// the next command, whoever sends that, so data that was unflushed meanwhile must be read back.
    pub foreign_errors: u32,
}

/// What a layout has found out about the disc, for a cache below it.
#[derive(Clone, Copy)]
pub enum Known {
    /// Nothing: it is foreign.
    Foreign(Medium),
    /// It holds a volume of ours that only grows.
    Appended {
        /// The volume's identity.
        id: Id,
        /// Its name.
        label: Label,
        /// The start of its head.
        head: DiscSector,
        /// Sectors that will never change. Their last pair is unique to all that went before.
        fixed: Span<DiscSector>,
    },
    /// It holds a volume of ours that changes in place. The layout checks all that a cache returns.
    Rewritten {
        /// The volume's identity.
        id: Id,
        /// Its name.
        label: Label,
        /// Its layout.
        method: Method,
        /// The sectors that hold its data.
        data: Span<DiscSector>,
    },
}

/// The result of a command.
pub type Result<T = ()> = core::result::Result<T, DriveError>;

/// Reads sectors.
pub type Fetch<'a> = dyn FnMut(DiscSector, &mut [u8]) -> Result + 'a;

/// Reads the sectors that belong at an address, from wherever they have been moved to.
pub type Detour<'a> = dyn FnMut(&mut Fetch<'_>, DiscSector, &mut [u8]) -> Result + 'a;

/// Looks at the sectors from an address, and returns whether it accepts them.
pub type Take<'a> = dyn FnMut(DiscSector, &[u8]) -> bool + 'a;

/// The [`Detour`] for sectors that lie where they belong.
pub fn straight(fetch: &mut Fetch<'_>, at: DiscSector, buffer: &mut [u8]) -> Result {
    fetch(at, buffer)
}

/// An optical drive or a block device. Addresses and lengths are multiples of [`Medium::grain`].
pub trait Drive {
    /// Describes the medium.
    fn medium(&mut self) -> Result<Medium>;

    /// Reads sectors; with `fresh`, from the medium itself and not from a cache.
    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result;

    /// Reads through `detour`. A cache keeps the result under `at`.
    fn read_via(&mut self, detour: &mut Detour<'_>, at: DiscSector, buffer: &mut [u8]) -> Result {
        detour(&mut |at, buffer| self.read(at, buffer, false), at, buffer)
    }

    /// Reads sectors that may soon be wanted, if that can be done while `meanwhile` runs, and returns
    /// whether it has. Otherwise it need not call that.
    fn read_ahead(
        &mut self,
        _at: DiscSector,
        _buffer: &mut [u8],
        _meanwhile: &mut dyn FnMut(),
    ) -> bool {
        false
    }

    /// Offers `take` the start of `span` where a cache has it, which saves a copy. Returns the end of
    /// what was accepted. Unless they are to be `checked`, the bytes may be any.
    fn lend(
        &mut self,
        span: Span<DiscSector>,
        _checked: bool,
        _take: &mut Take<'_>,
    ) -> Result<DiscSector> {
        Ok(span.start)
    }

    /// Writes whole units. A failure may belong to any write since the last good flush.
    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result;

    /// Likewise, and calls `meanwhile` while the device is at work, or else afterwards. It need not do
    /// that if it fails.
    fn write_during(&mut self, at: DiscSector, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        self.write(at, data).map(|()| meanwhile())
    }

    /// Puts all earlier writes on the medium.
    fn flush(&mut self) -> Result;

    /// Records blocks of an [`Access::Once`] medium before it returns. A drive that can check them
    /// does, and stops at the first bad one.
    fn write_verified(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.write(at, data).and_then(|()| self.flush())
    }

    /// Fails at the first of these sectors that is recorded, with a blank check, or that has a flaw.
    fn check_blank(&mut self, _span: Span<DiscSector>) -> Result {
        Err(DriveError::NoBlankCheck)
    }

    /// Where the next write must go. `None` on a medium that takes writes anywhere. It first mends
    /// a damaged track, which may write to the disc.
    fn next_writable(&mut self) -> Result<Option<DiscSector>> {
        Ok(None)
    }

    /// Has the drive move the next writable address on by at least this many `sectors`, without
    /// data from the host. Returns `false` if the drive or the medium cannot do that.
    fn pass_over(&mut self, _sectors: u32) -> Result<bool> {
        Ok(false)
    }

    /// Describes a track of a medium that has several.
    fn recorded_track(&mut self, _number: u16) -> Result<Track> {
        Ok(Track::default())
    }

    /// Closes the open session and with `last` the disc. Only sequential media have any.
    fn close_session(&mut self, _last: bool) -> Result {
        Ok(())
    }

    /// Makes a rewritable disc take writes anywhere, unless all of it does. What it holds may be
    /// lost. `progress` gets the work's name, and how far it is in 65,536ths.
    fn format_medium(&mut self, _progress: &mut dyn FnMut(&'static str, u16)) -> Result {
        Ok(())
    }

    /// Resumes or stops an unfinished format in the background. Returns whether there is one.
    fn set_formatting(&mut self, _run: bool) -> Result<bool> {
        Ok(false)
    }

    /// The limit on the drive's speed, in multiples of the medium's 1x.
    fn speed(&self) -> Option<u32> {
        None
    }

    /// The interruptions so far. A block device has none. A wrapper must forward this method, or
    /// its disc is never checked.
    fn interruptions(&self) -> Interruptions {
        Interruptions::default()
    }

    /// Tells a cache what the disc is, and again when that has grown. Returns whether there is one.
    fn announce(&mut self, _known: &Known) -> bool {
        false
    }

    /// Tells a cache that what was read from `span` was wrong.
    fn distrust(&mut self, _span: Span<DiscSector>) {}

    /// Has a cache fetch as much of `span` as can be read.
    fn warm(&mut self, _detour: &mut Detour<'_>, _span: Span<DiscSector>) -> Result {
        Ok(())
    }
}

/// A reference or a box.
impl<P: DerefMut<Target: Drive>> Drive for P {
    fn medium(&mut self) -> Result<Medium> {
        (**self).medium()
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        (**self).read(at, buffer, fresh)
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        (**self).write(at, data)
    }

    fn write_during(&mut self, at: DiscSector, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        (**self).write_during(at, data, meanwhile)
    }

    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        (**self).read_ahead(at, buffer, meanwhile)
    }

    fn flush(&mut self) -> Result {
        (**self).flush()
    }

    fn write_verified(&mut self, at: DiscSector, data: &[u8]) -> Result {
        (**self).write_verified(at, data)
    }

    fn check_blank(&mut self, span: Span<DiscSector>) -> Result {
        (**self).check_blank(span)
    }

    fn next_writable(&mut self) -> Result<Option<DiscSector>> {
        (**self).next_writable()
    }

    fn pass_over(&mut self, sectors: u32) -> Result<bool> {
        (**self).pass_over(sectors)
    }

    fn recorded_track(&mut self, number: u16) -> Result<Track> {
        (**self).recorded_track(number)
    }

    fn close_session(&mut self, last: bool) -> Result {
        (**self).close_session(last)
    }

    fn speed(&self) -> Option<u32> {
        (**self).speed()
    }

    fn interruptions(&self) -> Interruptions {
        (**self).interruptions()
    }

    fn announce(&mut self, known: &Known) -> bool {
        (**self).announce(known)
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        (**self).distrust(span)
    }

    fn warm(&mut self, detour: &mut Detour<'_>, span: Span<DiscSector>) -> Result {
        (**self).warm(detour, span)
    }

    fn lend(
        &mut self,
        span: Span<DiscSector>,
        checked: bool,
        take: &mut Take<'_>,
    ) -> Result<DiscSector> {
        (**self).lend(span, checked, take)
    }

    fn read_via(&mut self, detour: &mut Detour<'_>, at: DiscSector, buffer: &mut [u8]) -> Result {
        (**self).read_via(detour, at, buffer)
    }

    fn format_medium(&mut self, progress: &mut dyn FnMut(&'static str, u16)) -> Result {
        (**self).format_medium(progress)
    }

    fn set_formatting(&mut self, run: bool) -> Result<bool> {
        (**self).set_formatting(run)
    }
}

/// Prepares a read at `at` from a block device of `bytes` bytes, whose last sector may be short.
/// Zeros what that sector lacks, and returns the part of `buffer` that the device has to fill.
pub fn pad_last_sector(bytes: u64, at: DiscSector, buffer: &mut [u8]) -> &mut [u8] {
    let left = usize::try_from(bytes.saturating_sub(size(at.0))).unwrap_or(usize::MAX);
    let short = (1..SECTOR_BYTES).contains(&buffer.len().saturating_sub(left));
    let (stored, padding) = buffer.split_at_mut(if short { left } else { buffer.len() });
    padding.fill(0);
    stored
}
