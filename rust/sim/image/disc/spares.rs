// SPDX-License-Identifier: GPL-2.0

//! The defect management and the pseudo-overwrite of a formatted BD-R.

use super::Disc;
use crate::{
    image::{marks, Damage},
    units::Lba,
    Error, Store,
};
use core::ops::Range;

impl<S: Store> Disc<S> {
    /// The sectors that the drive keeps as spares, and those of them that are still free.
    pub(crate) fn spares(&self) -> (u32, u32) {
        (
            self.footer.spares,
            self.footer.spares - self.footer.spares_used,
        )
    }

    pub(crate) fn has_pseudo_overwrite(&self) -> bool {
        self.footer.pseudo_overwrite
    }

    /// Formats a blank BD-R, so that the host has this many `sectors` and the rest are spares.
    pub(crate) fn keep_spares(
        &mut self,
        sectors: u32,
        pseudo_overwrite: bool,
    ) -> Result<(), Error> {
        self.footer.spares = self.footer.end.since(Lba(sectors));
        self.footer.pseudo_overwrite = pseudo_overwrite && self.footer.spares > 0;
        self.commit()
    }

    /// Has a spare stand in for a `block` that could not be recorded, as long as there is a spare.
    pub(super) fn spare_if_defective(&mut self, block: Range<Lba>) -> Result<(), Error> {
        let is_defective =
            |_, mark: marks::Mark| mark.has(Damage::Unwritable) || mark.has(Damage::Weak);
        let (_, free) = self.spares();

        if free >= self.block_sectors()
            && marks::find(&mut self.store, &self.footer, block.clone(), is_defective)?.is_some()
        {
            self.footer.spares_used += self.block_sectors();
            marks::spare(&mut self.store, &self.footer, block)?;
        }
        Ok(())
    }

    /// Gives recorded sectors new `data`, and uses up this many sectors at the next writable address.
    pub(crate) fn replace(&mut self, start: Lba, data: &[u8], used: u32) -> Result<(), Error> {
        self.store.write_at(start.offset(), data)?;
        self.extend(used)?;
        self.commit()
    }
}
