// SPDX-License-Identifier: GPL-2.0

//! Sectors between two commits that belong to no segment, as the descriptors of a published tree do.

use super::{
    writer::{Annotation, Goal},
    Log, Move, Protection, State,
};
use crate::{
    base::{
        host::Lock,
        units::{DiscSector, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::{
        history::NamedPoint,
        skip::{Run, PENDING},
    },
};

impl<H: Platform, D: Drive> Log<H, D> {
    /// Checks that the drive still has the log's disc, and returns the next writable address.
    pub(crate) fn begin_foreign_sectors(&mut self) -> Result<DiscSector> {
        let writer = self.writer.as_mut().ok_or(Error::NotWritable)?;

        writer.check_disc(&mut self.disc)?;
        Ok(writer.next_writable())
    }

    /// Has the log skip what has been written up to the `next` writable address. The next close records that.
    pub(crate) fn end_foreign_sectors(&mut self, next: DiscSector) -> Result {
        let writer = self.writer.as_mut().ok_or(Error::NotWritable)?;
        let unit = self.disc.superblock.unit;

        self.disc.skips.insert(
            Span::new(writer.head().floor(unit), next.ceil(unit)),
            PENDING,
        )?;
        writer.skip_to(next)
    }

    /// Has the next close write a summary, even if nothing has been written.
    pub(crate) fn require_summary(&mut self) {
        self.writer.iter_mut().for_each(|writer| writer.reopen());
    }

    /// Makes a point which records that the user has given up an unreadable end of the log.
    pub(crate) fn record_loss(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.make_point(
            state,
            &Annotation {
                accepts_loss: true,
                ..Annotation::default()
            },
        )
    }

    /// Has the next close record this `protection`.
    pub(crate) fn set_protection(&mut self, protection: Protection) -> Result {
        self.writer
            .as_mut()
            .ok_or(Error::NotWritable)?
            .set_protection(protection);
        Ok(())
    }

    /// Writes one summary, which need not close the log.
    pub(crate) fn add_summary(&mut self, state: &impl Lock<State<H>>) -> Result {
        self.commit(state, Goal::Close)
    }

    /// Flushes, and makes a point with the number, the time, the flags, the origin and the name of another
    /// volume's. After a point with an origin, the volume has to be opened again.
    pub(crate) fn copy_point(&mut self, state: &impl Lock<State<H>>, named: &NamedPoint) -> Result {
        let NamedPoint(point, name) = *named;

        self.make_point(
            state,
            &Annotation {
                name,
                origin: point.origin,
                accepts_loss: false,
                copied: Some(point),
            },
        )
    }

    /// The skip list.
    pub(crate) fn skip_runs(&self) -> &[Run] {
        self.disc.skips.runs()
    }

    /// The table of moves.
    pub(crate) fn moves(&self) -> &[Move] {
        &self.disc.moves
    }

    /// The end of the newest summary.
    pub(crate) fn tip_end(state: &impl Lock<State<H>>) -> DiscSector {
        state.with(|state| state.tables.tip_end)
    }
}
