// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: both copies of the tables are brought up to date, and the journal begins anew.
//!
//! One copy is whole at all times. Its defect table is written after its ledger, and names the
//! version of each sheet of that, so a copy changes at one stroke.

use super::{page::Stamp, sheets::Target, work::Work, State};
use crate::{
    drive::Drive,
    error::{Error, Result},
    host::{Host, Lock},
};

impl<H: Host, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    pub(super) fn checkpoint(&mut self) -> Result {
        self.replace_slots()?;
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
        self.write_sheets(Target::Ledger(first), ledger)?;
        let mut stamp = self.draft_table()?;
        self.write_table(first, stamp)?;
        self.writer.changes.clear();
        self.write_sheets(Target::Ledger(second), ledger)?;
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

    /// Gives the journal's failed slots spare packets, as long as data can do without those.
    fn replace_slots(&mut self) -> Result {
        for slot in 0..self.geometry.slots() {
            if core::mem::take(&mut self.writer.journal.bad[slot as usize])
                && !self.tables(|tables| tables.is_exhausted())
            {
                self.relocate(self.geometry.journal.start + slot * self.geometry.unit)?;
            }
        }
        Ok(())
    }

    /// Makes the draft the next update of the defect table.
    fn draft_table(&mut self) -> Result<Stamp> {
        let draft = &mut self.writer.draft;
        draft.clear();
        self.state.with(|state| {
            let tables = &mut *state.tables;
            tables.entries(&mut |entry| draft.push(entry));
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
