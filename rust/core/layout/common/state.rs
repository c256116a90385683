// SPDX-License-Identifier: GPL-2.0

//! The half of a volume that needs no drive: admission of writes, and the failure latch.

use super::{buffer::Buffer, status::Condition, turns::Turns, Options};
use crate::{
    base::{
        host::Host,
        units::{LogicalSector, Sectors, Span},
    },
    error::{Error, Result},
};

/// What admission needs to know of a layout's tables.
pub(crate) trait Capacity {
    /// What opening a volume of this layout can find amiss.
    type Recovery;

    /// Whether a commit of this many sectors and zeroed ranges is sure to fit on the disc.
    fn has_room(&self, sectors: Sectors, ranges: u32) -> bool;
}

/// The write buffer, and the tables `T` of a layout.
///
/// # Invariants
///
/// - Everything in the buffer has passed [`Self::admit`], so the disc has room for it.
/// - Once `failure` is set, it never changes, the volume is read-only, and nothing more is written to
///   the disc. What the buffer has accepted stays readable.
pub(crate) struct State<H: Host, T: Capacity> {
    pub(crate) buffer: Buffer<H>,
    pub(crate) tables: H::Boxed<T>,
    pub(crate) condition: H::Boxed<Condition<T::Recovery>>,
    pub(crate) turns: Turns,
    failure: Option<Error>,
}

impl<H: Host, T: Capacity> State<H, T> {
    /// Adds a write buffer, which is empty if the volume takes no writes.
    pub(crate) fn new(
        tables: H::Boxed<T>,
        mut condition: H::Boxed<Condition<T::Recovery>>,
        options: &Options,
    ) -> Result<Self> {
        // A volatile volume takes writes whatever its disc allows.
        condition.read_only = condition.read_only.filter(|_| !options.volatile);
        let sectors = match condition.read_only {
            Some(_) => Sectors::ZERO,
            None => options.buffer_sectors,
        };

        Ok(Self {
            buffer: Buffer::new(sectors)?,
            tables,
            condition,
            turns: Turns::default(),
            failure: None,
        })
    }

    /// Fails unless `span` lies inside the volume.
    pub(crate) fn check_range(&self, span: Span<LogicalSector>) -> Result {
        if span.end.offset() > self.condition.superblock.sectors {
            return Err(Error::OutOfRange);
        }
        Ok(())
    }

    /// Fails unless `span` lies inside the volume, and is no longer than a read or a write may be.
    pub(crate) fn check_transfer(&self, span: Span<LogicalSector>) -> Result {
        if span.len() > super::MAX_REQUEST {
            return Err(Error::OutOfRange);
        }
        self.check_range(span)
    }

    /// Checks that a request which adds this many sectors and zeroed ranges to the buffer can be
    /// accepted, so that the request does not fail half way. [`Error::Busy`] asks for a commit.
    pub(crate) fn admit(&self, sectors: Sectors, ranges: u32) -> Result {
        let buffer = &self.buffer;
        let has_room = || {
            self.tables
                .has_room(buffer.sectors() + sectors, buffer.ranges() + ranges)
        };

        match (self.condition.read_only, buffer.fits(sectors, ranges)) {
            (Some(reason), _) => Err(reason),
            (None, true) if self.condition.volatile || has_room() => Ok(()),
            (None, _) if self.condition.volatile => Err(Error::VolatileFull),
            (None, _) => Err(Error::Busy),
        }
    }

    /// Whether the buffer holds anything that is meant for the disc.
    pub(crate) fn has_unwritten_data(&self) -> bool {
        !self.condition.volatile && !self.buffer.is_empty()
    }

    /// Whether a commit should pause for the reads that wait. A pause takes a flush, and each flush may
    /// use up a part of the disc's management area.
    pub(crate) fn wants_pause(&self) -> bool {
        self.turns.wants_pause::<H>() && !self.condition.management_low
    }

    /// Takes no more writes that would need the disc, for this `reason`. Those that have been
    /// accepted are still committed.
    pub(crate) fn refuse_writes(&mut self, reason: Error) {
        if !self.condition.volatile {
            self.condition.read_only.get_or_insert(reason);
        }
    }

    /// Stops all writing for good, because a commit has failed or an invariant is broken.
    pub(crate) fn fail(&mut self, error: Error) {
        self.condition.read_only = Some(*self.failure.get_or_insert(error));
    }

    /// Returns the error that [`Self::fail`] was given, if it has been called.
    pub(crate) fn check_not_failed(&self) -> Result {
        self.failure.map_or(Ok(()), Err)
    }
}
