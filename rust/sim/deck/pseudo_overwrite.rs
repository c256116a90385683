// SPDX-License-Identifier: GPL-2.0

//! Overwriting on a BD-R that is formatted for it.
//!
//! A real drive records the changed cluster at the next writable address, and redirects reads. The
//! image has the new data at the old address instead, and the cluster that was used up stays zeros.

use super::Deck;
use crate::{
    scsi::Outcome,
    units::{Lba, SECTOR_BYTES},
    Sense, Store,
};

impl<S: Store> Deck<'_, S> {
    /// Whether this write replaces sectors that the host has written before.
    pub(super) fn is_pseudo_overwrite(&self, start: Lba, count: u32) -> bool {
        self.disc.has_pseudo_overwrite() && count > 0 && start + count <= self.next_writable()
    }

    /// Replaces the sectors from `start` on, at the cost of one new cluster for each that they touch.
    pub(super) fn pseudo_overwrite(&mut self, start: Lba, sectors: &[u8]) -> Outcome {
        let block = self.disc.block_sectors();
        let count = u32::try_from(sectors.len() / SECTOR_BYTES).or(Err(Sense::INVALID_FIELD))?;
        let used = (start.0 % block + count).next_multiple_of(block);

        self.empty_buffer()?;
        let next = self.disc.next();

        if !self.has_next_writable() || next + used > self.track_limit() {
            self.stats.violations += 1;
            return Err(Sense::OUT_OF_RANGE);
        }
        self.disc.replace(start, sectors, used)?;
        self.travel(next, used, self.write_rate());
        self.stats.sectors_written += u64::from(used);
        self.state.cache = Default::default();
        Ok(())
    }
}
