// SPDX-License-Identifier: GPL-2.0

//! What the layouts have in common, and what each of them must provide.
//!
//! A volume has two halves. Its *state* is the write buffer and the tables, which requests can use
//! without the drive; the state lives behind a [`Lock`]. Its `Layout` owns the drive, belongs to one
//! worker, and alone changes the tables.
//!
//! No trait here has a default method. What only some layouts can do, such as marks and background
//! work, is not in the traits at all: [`crate::volume::Volume`] calls it on those layouts.

pub(crate) mod blank;
pub(crate) mod budget;
pub(crate) mod buffer;
pub(crate) mod failed_reads;
#[cfg(feature = "ops")]
pub mod format;
pub(crate) mod guard;
pub mod history;
pub(crate) mod io;
pub(crate) mod map;
mod options;
pub(crate) mod retry;
pub(crate) mod retrying_reader;
pub(crate) mod sector_store;
pub mod skip;
pub(crate) mod source;
pub(crate) mod state;
pub mod status;
#[cfg(feature = "ops")]
pub mod survey;
pub(crate) mod turns;

pub use options::{Options, Overwrite, Share, BUFFER_SECTORS, DEFAULT_MAX_STEPS};

use crate::{
    base::{
        host::{Lock, Sink, Source},
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    cache::{CacheReader, Platform},
    device::Drive,
    error::Result,
};
use guard::Evidence;
use io::Io;
use status::Room;

/// The most sectors in one request: 512 KiB.
pub const MAX_REQUEST: Sectors = Sectors(256);

/// The requests that a volume's state serves without the drive.
pub(crate) trait Front {
    /// Serves a read if no part of it needs the drive. Otherwise `sink` is untouched.
    fn read(&self, span: Span<LogicalSector>, sink: &mut impl Sink) -> bool;

    /// Copies a write into the buffer. `source` is untouched after [`Error::Busy`](crate::error::Error::Busy)
    /// and after [`Error::Recorded`](crate::error::Error::Recorded).
    fn write(&mut self, span: Span<LogicalSector>, source: &mut impl Source) -> Result;

    /// Whether a sector of the volume reads as zeros because nothing is stored for it.
    fn is_hole(&self, sector: LogicalSector) -> bool;

    /// Makes sectors read as zeros.
    fn zero(&mut self, span: Span<LogicalSector>) -> Result;

    /// How much more the volume can take, if writes use its disc up.
    fn room(&self) -> Option<Room>;

    /// Whether anything in memory is meant for the disc.
    fn is_dirty(&self) -> bool;

    /// Whether it is time for [`Layout::drain`].
    fn wants_drain(&self) -> bool;
}

/// The half of a volume that owns the drive.
pub(crate) trait Layout<H: Platform, D: Drive> {
    /// The volume's other half.
    type State: Front;
    /// What the media guard needs to check the data that is read.
    type Evidence: Evidence<H>;
    /// Reads the volume from the cache while this half is busy.
    type HitReader: HitReader<H, State = Self::State>;

    /// The way to the drive.
    fn io(&mut self) -> &mut Io<H, D, Self::Evidence>;

    /// Makes a reader of what the `cache` has of this volume.
    fn hit_reader(&self, cache: CacheReader<H>) -> Result<Self::HitReader>;

    /// Reads sectors, from wherever they are.
    fn read(
        &mut self,
        state: &impl Lock<Self::State>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result;

    /// Examines the disc now, and fails if the drive is shown to have another disc.
    fn confirm_disc(&mut self) -> Result;

    /// Has the cache fetch what is worth having of `span`.
    fn warm(&mut self, state: &impl Lock<Self::State>, span: Span<DiscSector>) -> Result;

    /// Moves the buffer to the disc, without promising that the data survives a power cut. Like
    /// [`Self::flush`], it may [pause](turns).
    fn drain(&mut self, state: &impl Lock<Self::State>) -> Result;

    /// Makes every write so far survive a power cut.
    fn flush(&mut self, state: &impl Lock<Self::State>) -> Result;

    /// Whether [`Self::flush`] has work to do even when the buffer is empty.
    fn wants_flush(&self) -> bool;

    /// Flushes, and leaves the disc ready to be taken out.
    fn close(&mut self, state: &impl Lock<Self::State>) -> Result;
}

/// Serves the reads of a volume whose data is all in the cache or in the write buffer.
pub(crate) trait HitReader<H: Platform> {
    /// The half of the volume that needs no drive.
    type State;

    /// Reads sectors. After any failure, the request is for [`Layout::read`].
    fn read(
        &mut self,
        state: &impl Lock<Self::State>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result;

    /// The cache that this reader reads.
    fn cache(&mut self) -> &mut CacheReader<H>;
}

/// When work that no request waits for is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Once the drive is idle.
    Idle,
    /// Between two requests.
    Urgent,
}
