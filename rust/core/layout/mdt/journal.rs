// SPDX-License-Identifier: GPL-2.0

//! Writing the journal: a ring of slots, of one packet each.
//!
//! A batch that overwrites data begins with an *intent*: the new checksums, and an image of each
//! packet that must outlast a tear. Every batch ends with its *changes* to the tables. Both have the
//! same number.

use super::{entry::Entry, page::Stamp, sheets::Target, tables::Health, work::Work, State};
use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        list::List,
        mask::{sector, Mask},
        units::{DiscSector, Sectors, Span, ZEROS},
    },
    cache::Platform,
    device::Drive,
    error::Result,
};

/// Laps of the journal that an intent may spoil.
const INTENT_TRIES: u32 = 3;

pub(super) struct Journal<H: Host> {
    /// The slots that have been used since the last checkpoint.
    pub(super) used: u32,
    /// The number of the next changes.
    pub(super) number: u64,
    /// For each sector of the stage, the sector of the journal that has it. Zeros need none.
    places: H::Array<Option<Sectors>>,
    /// The sectors of the stage that the journal lacks.
    lacking: List<H, Sectors>,
}

impl<H: Host> Journal<H> {
    pub(super) fn new(
        stage: &[u8],
        (used, number): (u32, u64),
    ) -> core::result::Result<Self, NoMemory> {
        let staged = Sectors::in_buffer(stage).index();
        Ok(Self {
            used,
            number,
            places: H::array(staged, || None)?,
            lacking: List::with_capacity(staged)?,
        })
    }
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    fn stamp(&self, intent: bool, pages: u32) -> Stamp {
        Stamp {
            number: self.writer.journal.number,
            intent,
            id: H::random(),
            pages,
        }
    }

    /// Takes note that the slot this many after the journal's beginning has failed.
    pub(super) fn condemn(&mut self, offset: u32) {
        self.tables(|tables| *tables.health(offset) = Health::Bad);
    }

    /// Finds the slots of a new journal that cannot be read, and that could pass for lost ones.
    pub(super) fn check_slots(&mut self) -> Result {
        for slot in 0..self.geometry.slots() {
            let at = self.tables(|tables| tables.slot_at(tables.slot(slot)));
            if self.disc.read_sheet(at, &mut self.writer.packet)? {
                self.condemn(slot);
            }
        }
        Ok(())
    }

    /// Returns whether the journal had room.
    pub(super) fn append_changes(&mut self) -> Result<bool> {
        let stamp = self.stamp(false, self.writer.changes.pages());
        let written = self.write_sheets(Target::Changes, stamp)?;
        self.writer.journal.number += u64::from(written);
        Ok(written)
    }

    /// Announces the batch.
    pub(super) fn declare(&mut self) -> Result {
        for _ in 0..INTENT_TRIES {
            self.batch.declared = self.append_intent()?;
            if self.batch.declared {
                return Ok(());
            }
            self.checkpoint()?;
        }
        Err(self.disc.failure())
    }

    /// Writes images and an intent, and then both again for the sectors that did not read back.
    /// Returns whether the journal had room.
    fn append_intent(&mut self) -> Result<bool> {
        let (unit, journal) = (self.geometry.unit, &mut self.writer.journal);
        journal.places.fill(None);
        journal.lacking.truncate(0);
        for index in (self.batch.staged * unit).offsets() {
            if self.batch.stage[sector(index)] != ZEROS {
                journal.lacking.push(index)?;
            }
        }
        // Each round uses a slot, so they end.
        loop {
            let first = self.writer.journal.used;
            let lacking = Sectors::of_count(self.writer.journal.lacking.len());
            let slots = lacking.div_ceil(unit);
            for position in lacking.offsets() {
                let slot = self.tables(|tables| tables.slot(first + position / unit));
                let Journal {
                    places, lacking, ..
                } = &mut self.writer.journal;
                places[lacking[position.index()].index()] = Some(slot * unit + position % unit);
            }
            let stamp = self.draft_intent()?;
            if self.writer.draft.partial
                || first + slots + stamp.sheets(unit) > self.geometry.slots()
            {
                return Ok(false);
            }
            for index in 0..slots {
                let at = self.fill_image(first, index);
                self.disc.send(at, &self.writer.packet)?;
            }
            self.writer.journal.used += slots;
            if !self.write_sheets(Target::Intent, stamp)? {
                return Ok(false);
            }

            let mut kept = 0;
            for index in 0..slots {
                let at = self.fill_image(first, index);
                let faults = self
                    .disc
                    .compare(at, &self.writer.packet, Mask::all(unit))?;
                if faults.unreadable.is_most_of(unit) {
                    self.condemn(first + index);
                }
                let lacking = &mut self.writer.journal.lacking;
                for offset in faults.all().iter() {
                    if let Some(&failed) = lacking.get((index * unit + offset).index()) {
                        (lacking[kept], kept) = (failed, kept + 1);
                    }
                }
            }
            self.writer.journal.lacking.truncate(kept);
            if kept == 0 {
                return Ok(true);
            }
        }
    }

    /// Makes packet `index` of the lacking sectors the one at hand, and returns where it goes.
    fn fill_image(&mut self, first: u32, index: u32) -> DiscSector {
        let (unit, writer) = (self.geometry.unit, &mut *self.writer);
        writer.packet.fill(0);
        for (&staged, offset) in writer.journal.lacking[(index * unit).index()..]
            .iter()
            .zip(unit.get().offsets())
        {
            writer.packet[sector(offset)].copy_from_slice(&self.batch.stage[sector(staged)]);
        }
        self.tables(|tables| tables.slot_at(tables.slot(first + index)))
    }

    fn draft_intent(&mut self) -> Result<Stamp> {
        let (unit, writer) = (self.geometry.unit, &mut *self.writer);
        writer.draft.clear();
        for job in self.batch.jobs.iter().filter(|job| job.overwrites) {
            writer.draft.push(Entry::Sum(job.home, job.sum))?;
            if !job.lost.is_empty() {
                writer.draft.push(Entry::Marked(job.home, job.lost))?;
            }
            let Some(stage) = job.stage else {
                continue;
            };
            let places = &writer.journal.places[(stage * unit).index()..][..unit.get().index()];
            let follows = |a: &Option<Sectors>, b: &Option<Sectors>| {
                a.map(|a| a + Sectors::ONE) == b.filter(|&b| !(b % unit).is_zero()) && a.is_some()
            };
            let mut home = job.home;
            for run in places.chunk_by(follows) {
                let span = Span::at(home, Sectors::of_count(run.len()));
                if let Some(place) = run[0] {
                    writer.draft.push(Entry::Image(span, place))?;
                }
                home = span.end;
            }
        }
        Ok(self.stamp(true, self.writer.draft.pages()))
    }
}
