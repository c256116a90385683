// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: both copies of the tables are brought up to date, and the journal begins anew.
//!
//! One copy of each part is whole at all times, since the worse one is written first. The defect
//! table follows the ledger and names the version of each sheet, so all changes at one stroke.

use super::{
    page::{is_sound, Stamp},
    sheets::Target,
    tables::Health,
    work::Work,
    State,
};
use crate::{
    base::{host::Lock, mask::Mask, units::DiscSector},
    cache::Platform,
    device::Drive,
    error::{Error, Result},
};

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    pub(super) fn checkpoint(&mut self) -> Result {
        // Mending erases the slots that the user has given up, so the record of that comes first.
        if !core::mem::take(&mut self.writer.has_unrecorded_loss) {
            self.mend_slots()?;
        }
        let (used, number) = (self.writer.journal.used, self.writer.journal.number + 1);
        let ledger = self.tables(|tables| {
            let version = tables.update + 1;
            (tables.first_slot, tables.first_number) = (tables.slot(used), number);
            tables
                .sheets
                .iter_mut()
                .filter(|sheet| sheet.dirty)
                .for_each(|sheet| sheet.version = version);
            Stamp {
                number: version,
                intent: false,
                id: H::random(),
                pages: tables.ledger_pages(),
            }
        });
        (self.writer.journal.used, self.writer.journal.number) = (0, number);

        let (first, second) = (self.writer.first_copy, 1 - self.writer.first_copy);
        self.write_sheets(Target::Ledger(0), ledger)?;
        let mut stamp = self.draft_table()?;
        self.write_table(first, stamp)?;
        self.writer.changes.clear();
        self.write_sheets(Target::Ledger(1), ledger)?;
        // A sheet of the second ledger has moved to a spare, of which the first table does not know.
        let moved = self.writer.changes.pages() > 0;
        if moved {
            stamp = self.draft_table()?;
        }
        self.write_table(second, stamp)?;
        if moved {
            self.write_table(first, stamp)?;
        }
        self.writer.changes.clear();
        self.tables(|tables| {
            tables
                .sheets
                .iter_mut()
                .for_each(|sheet| sheet.dirty = false)
        });
        Ok(())
    }

    /// Tells the disc whether the journal is in use, so that attach knows if damage there matters.
    pub(super) fn set_closed(&mut self, closed: bool) -> Result {
        if self.tables(|tables| core::mem::replace(&mut tables.closed, closed)) != closed {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Clears the journal's unreadable slots that are not in use, which could pass for lost ones.
    /// Those that fail get spare packets, as long as data can do without those.
    fn mend_slots(&mut self) -> Result {
        let unit = self.geometry.unit;
        self.writer.packet.fill(0);
        for offset in 0..self.geometry.slots() {
            let (health, slot) =
                self.tables(|tables| (*tables.health(offset), tables.slot(offset)));
            let mut good = match health {
                Health::Bad => false,
                Health::Unread if offset >= self.writer.journal.used => {
                    self.clear(self.tables(|tables| tables.slot_at(slot)))?
                }
                Health::Unread | Health::Good => continue,
            };
            // Each round takes a spare, so they end.
            while !good && !self.tables(|tables| tables.is_exhausted()) {
                let (at, _) = self.relocate(self.geometry.journal.start + slot * unit)?;
                good = self.clear(at)?;
            }
            self.tables(|tables| *tables.health(offset) = Health::Good);
        }
        Ok(())
    }

    /// Writes the packet at hand `at`, and returns whether that place will do for a sheet.
    fn clear(&mut self, at: DiscSector) -> Result<bool> {
        let unit = self.geometry.unit;
        Ok(is_sound(
            self.disc.burn(at, &self.writer.packet, Mask::all(unit))?,
            unit,
        ))
    }

    /// Makes the draft the next update of the defect table.
    fn draft_table(&mut self) -> Result<Stamp> {
        let draft = &mut self.writer.draft;
        draft.clear();
        self.state.with(|state| {
            let tables = &mut *state.tables;
            tables.entries(&mut |entry| draft.push(entry))?;
            if draft.partial {
                return Err(Error::TableFull);
            }
            (tables.update, tables.pages) = (tables.update + 1, draft.pages());
            Ok(Stamp {
                number: tables.update,
                intent: false,
                id: H::random(),
                pages: tables.pages,
            })
        })
    }

    fn write_table(&mut self, copy: usize, stamp: Stamp) -> Result {
        let written = self.write_sheets(Target::Defects(copy), stamp)?;
        written.then_some(()).ok_or(self.disc.failure())
    }
}
