// SPDX-License-Identifier: GPL-2.0

//! Writing the sheets of a table or a transaction, until each reads back.

use super::{
    geometry::SLACK,
    page::{is_sound, Stamp},
    work::{Work, MAX_MOVES},
    State,
};
use crate::{
    base::{codec::encode, host::Lock, invariant::OrBug, mask::Mask, units::DiscSector},
    cache::Platform,
    device::Drive,
    error::Result,
    ondisc::record::Kind,
};

/// What is being written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    /// The dirty sheets of the ledger: first (0) the worse copy of each, then (1) the other.
    Ledger(usize),
    /// The draft, as a copy of the defect table.
    Defects(usize),
    /// The draft, once, in the journal.
    Intent,
    /// The changes, twice, in the journal.
    Changes,
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    /// Writes all sheets with one flush, and again elsewhere those that fail. Returns whether there
    /// was room for that. The journal's slots are used up either way.
    pub(super) fn write_sheets(&mut self, target: Target, stamp: Stamp) -> Result<bool> {
        let unit = self.geometry.unit;
        let sheets = stamp.sheets(unit) * if target == Target::Changes { 2 } else { 1 };
        let room = match target {
            Target::Ledger(_) => u32::MAX,
            Target::Defects(_) => sheets + SLACK,
            Target::Intent | Target::Changes => self.geometry.slots() - self.writer.journal.used,
        };
        if sheets > room {
            return Ok(false);
        }
        for index in 0..sheets {
            if let Some(at) = self.sheet_place(target, stamp, index) {
                self.fill_sheet(target, stamp, index, at)?;
                self.disc.send(at, &self.writer.packet)?;
            }
        }
        let troubled = self.disc.finish_in_doubt()?;

        let (mut taken, mut fitted) = (sheets, true);
        'sheets: for index in 0..sheets {
            let mut position = index;
            for attempt in 0.. {
                let Some(at) = self.sheet_place(target, stamp, position) else {
                    break;
                };
                self.fill_sheet(target, stamp, index, at)?;
                let (packet, all) = (&self.writer.packet, Mask::all(unit));
                let mut sound =
                    attempt == 0 && is_sound(self.disc.compare(at, packet, all)?.all(), unit);
                if !sound && (troubled || attempt > 0) {
                    sound = is_sound(self.disc.burn(at, packet, all)?, unit);
                }
                if sound {
                    if !matches!(target, Target::Ledger(_)) {
                        self.disc.footprint.note_sheet(at, stamp);
                    }
                    break;
                }
                match target {
                    Target::Ledger(_) if attempt >= MAX_MOVES => return Err(self.disc.failure()),
                    Target::Ledger(pass) => {
                        self.relocate(self.tables(|tables| tables.sheet_home(pass, index)))?;
                        continue;
                    }
                    Target::Defects(_) => {}
                    Target::Intent | Target::Changes => {
                        self.condemn(self.writer.journal.used + position)
                    }
                }
                fitted = taken < room;
                if !fitted {
                    break 'sheets;
                }
                (position, taken) = (taken, taken + 1);
            }
        }
        if matches!(target, Target::Intent | Target::Changes) {
            self.writer.journal.used += taken;
        }
        Ok(fitted)
    }

    /// Where the sheet in this `position` goes, if it is to be written.
    fn sheet_place(&self, target: Target, stamp: Stamp, position: u32) -> Option<DiscSector> {
        let (geometry, unit) = (self.geometry, self.geometry.unit);
        self.tables(|tables| match target {
            Target::Ledger(pass) => tables.sheets[position as usize]
                .dirty
                .then(|| tables.locate(tables.sheet_home(pass, position))),
            // Each update begins one packet further on, so that they share the wear.
            Target::Defects(copy) => {
                let ring = u64::from(stamp.sheets(unit).saturating_add(SLACK));
                let packet = u32::try_from((stamp.number + u64::from(position)) % ring).ok()?;
                Some(geometry.tables[copy] + packet * unit)
            }
            Target::Intent | Target::Changes => {
                Some(tables.slot_at(tables.slot(self.writer.journal.used + position)))
            }
        })
    }

    /// Makes sheet `index` the packet at hand.
    fn fill_sheet(&mut self, target: Target, stamp: Stamp, index: u32, at: DiscSector) -> Result {
        let (writer, state) = (&mut *self.writer, self.state);
        let kind = match target {
            Target::Ledger(_) => Kind::Ledger,
            Target::Defects(_) => Kind::Defects,
            Target::Intent | Target::Changes => Kind::Journal,
        };
        self.disc.footprint.note_page(kind, stamp);
        let body = |page, out: &mut [u8]| match target {
            Target::Ledger(_) => state.with(|state| {
                encode(out, |out| {
                    for sum in state.tables.page(page) {
                        out.u64(sum.0);
                    }
                })
            }),
            Target::Defects(_) | Target::Intent => Ok(writer.draft.body(page, out)),
            Target::Changes => Ok(writer.changes.body(page, out)),
        };
        let index = index
            .checked_rem(stamp.sheets(self.geometry.unit))
            .or_bug()?;
        stamp.fill::<H>(
            (&self.disc.superblock, kind),
            (index, at),
            &mut writer.packet,
            body,
        )
    }
}
