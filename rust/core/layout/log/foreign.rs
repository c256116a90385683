// SPDX-License-Identifier: GPL-2.0

//! Sectors between two commits that belong to no segment, as the descriptors of a published tree do.

use super::{writer::Annotation, Log, State};
use crate::{
    base::{
        host::Lock,
        units::{DiscSector, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::skip::PENDING,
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

    /// The end of the newest summary.
    pub(crate) fn tip_end(state: &impl Lock<State<H>>) -> DiscSector {
        state.with(|state| state.tables.tip_end)
    }
}
