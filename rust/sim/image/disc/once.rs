// SPDX-License-Identifier: GPL-2.0

//! What is blank on a write-once disc.

use super::Disc;
use crate::{
    image::{marks, Damage},
    units::Lba,
    Error, Media, Store,
};
use core::ops::Range;

impl<S: Store> Disc<S> {
    pub(crate) fn is_random_once(&self) -> bool {
        self.media().is_some_and(Media::is_random_once)
    }

    /// The first of `sectors` that is recorded or, with `flaws`, could not be.
    pub(crate) fn first_unclean(
        &mut self,
        sectors: Range<Lba>,
        flaws: bool,
    ) -> Result<Option<Lba>, Error> {
        // Those that take writes anywhere have no next address, and the others count no writes.
        let next = if self.is_formatted() {
            Lba(0)
        } else {
            self.next()
        };

        marks::find(&mut self.store, &self.footer, sectors, |lba, mark| {
            lba < next
                || mark.wear() > 0
                || (flaws && (mark.has(Damage::Unwritable) || mark.has(Damage::Weak)))
        })
    }

    pub(crate) fn is_recorded(&mut self, lba: Lba) -> Result<bool, Error> {
        Ok(self.first_unclean(lba..lba + 1, false)?.is_some())
    }
}
