// SPDX-License-Identifier: GPL-2.0

//! Writing the journal, which is a ring of slots of one packet each.
//!
//! A batch that overwrites data begins with an *intent*: the new checksums, and an image of each
//! packet that must survive a torn write. Every batch ends with its *changes* to the tables. The intent
//! and the changes of a batch have the same number.

use super::{
    batch::Batch,
    changes::PendingChanges,
    entry::Entry,
    meta_packets::{write_meta_packets, Destination, Retry},
    packet_io::PacketIo,
    page::{is_sound, Draft, Stamp},
    ring::SlotCondition,
    state::TablesLock,
    State,
};
use crate::{
    base::{
        host::{Host, Lock},
        invariant::OrBug,
        list::List,
        mask::{sector, Mask},
        units::{DiscSector, NonZeroSectors, Sectors, Span, ZEROS},
    },
    cache::Platform,
    device::Drive,
    error::Result,
    ondisc::record::Kind,
};

/// How far the journal has been written.
#[derive(Clone, Copy, Default)]
pub(super) struct JournalEnd {
    /// The number of slots that have been used since the last checkpoint, which is also the position
    /// of the next slot.
    pub(super) used: u32,
    /// The number of the next transaction.
    pub(super) number: u64,
}

/// Appends to the journal.
///
/// # Invariants
///
/// - `end.used` is at most `slots`. No slot before that position is written until [`Self::restart`].
/// - `end.number` advances only when both copies of a transaction's changes have been read back, or
///   when the journal restarts.
pub(super) struct JournalWriter<H: Host> {
    unit: NonZeroSectors,
    slots: u32,
    end: JournalEnd,
    /// For each sector of the batch's images, the offset of its copy in the journal's area. A sector of
    /// zeros needs no copy.
    copies: H::Array<Option<Sectors>>,
    /// The offsets in the batch's images of the sectors that have no good copy in the journal yet.
    uncopied: List<H, Sectors>,
}

impl<H: Platform> JournalWriter<H> {
    pub(super) fn new(
        unit: NonZeroSectors,
        slots: u32,
        end: JournalEnd,
        stage_capacity: Sectors,
    ) -> Result<Self> {
        Ok(Self {
            unit,
            slots,
            end,
            copies: H::array(stage_capacity.index(), || None)?,
            uncopied: List::with_capacity(stage_capacity.index())?,
        })
    }

    /// The position of the slot that is written next.
    pub(super) fn next_position(&self) -> u32 {
        self.end.used
    }

    /// Begins an empty journal after the used slots. A checkpoint has to follow before the next append.
    pub(super) fn restart(&mut self, state: &impl Lock<State<H>>) {
        let number = self.end.number + 1;

        state.tables(|tables| {
            let first_slot = tables.ring.slot(self.end.used);

            tables.ring.set_start(first_slot, number);
        });
        self.end = JournalEnd { used: 0, number };
    }

    fn stamp(&self, intent: bool, draft: &Draft<H>) -> Stamp {
        Stamp {
            number: self.end.number,
            intent,
            id: H::random(),
            pages: draft.pages(),
        }
    }

    /// Writes an intent once, or changes twice. Returns whether the journal had room. Slots that were
    /// written are used up in either case.
    fn append(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        stamp: Stamp,
        draft: &Draft<H>,
        scratch: &mut [u8],
    ) -> Result<bool> {
        let mut slots = FreeSlots {
            state,
            draft,
            first: self.end.used,
            len: self.slots - self.end.used,
        };
        let times = if stamp.intent { 1 } else { 2 };
        let written = write_meta_packets(io, &mut slots, stamp, times, scratch)?;

        self.end.used += written.positions;
        Ok(written.is_complete)
    }

    /// Ends a transaction with its `changes`. Returns whether the journal had room.
    pub(super) fn append_changes(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        changes: &Draft<H>,
        scratch: &mut [u8],
    ) -> Result<bool> {
        let had_room = self.append(io, state, self.stamp(false, changes), changes, scratch)?;

        if had_room {
            self.end.number += 1;
        }
        Ok(had_room)
    }

    /// Writes the batch's images and an intent, and then both again for the sectors that did not read
    /// back. Returns whether the journal had room. The intent is built in `draft`.
    pub(super) fn append_intent(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        batch: &Batch<H>,
        draft: &mut Draft<H>,
        scratch: &mut [u8],
    ) -> Result<bool> {
        let (unit, images) = (self.unit, batch.images());

        self.copies.fill(None);
        self.uncopied.truncate(0);
        for offset in Sectors::in_buffer(images).offsets() {
            if images[sector(offset)] != ZEROS {
                self.uncopied.push(offset).or_bug()?;
            }
        }
        // Each round uses at least one slot, so the loop ends.
        loop {
            let first = self.end.used;
            let image_slots = self.assign_copies(state);

            self.draft_intent(batch, draft)?;
            let stamp = self.stamp(true, draft);

            if draft.has_overflowed() || first + image_slots + stamp.packets(unit) > self.slots {
                return Ok(false);
            }
            for index in 0..image_slots {
                self.fill_image_slot(images, index, scratch);
                io.send(
                    state.tables(|tables| tables.locate_position(first + index)),
                    scratch,
                )?;
            }
            self.end.used += image_slots;
            if !self.append(io, state, stamp, draft, scratch)? {
                return Ok(false);
            }
            self.check_image_slots(io, state, images, first, scratch)?;
            if self.uncopied.is_empty() {
                return Ok(true);
            }
        }
    }

    /// The number of slots that the uncopied sectors fill.
    fn image_slots(&self) -> u32 {
        Sectors::of_count(self.uncopied.len()).div_ceil(self.unit)
    }

    /// Gives each uncopied sector a place in the next slots, and returns the number of those slots.
    fn assign_copies(&mut self, state: &impl Lock<State<H>>) -> u32 {
        for (staged, offset) in self.uncopied.iter().zip((0..).map(Sectors)) {
            let slot = state.tables(|tables| tables.ring.slot(self.end.used + offset / self.unit));

            self.copies[staged.index()] = Some(slot * self.unit + offset % self.unit);
        }
        self.image_slots()
    }

    /// Fills `out` with packet `index` of the uncopied sectors.
    fn fill_image_slot(&self, images: &[u8], index: u32, out: &mut [u8]) {
        let uncopied = &self.uncopied[(index * self.unit).index()..];

        out.fill(0);
        for (&staged, offset) in uncopied.iter().zip(self.unit.get().offsets()) {
            out[sector(offset)].copy_from_slice(&images[sector(staged)]);
        }
    }

    /// Reads back the image slots from position `first` on. Only the sectors that fail stay uncopied.
    fn check_image_slots(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        images: &[u8],
        first: u32,
        scratch: &mut [u8],
    ) -> Result {
        let (unit, mut failed) = (self.unit, 0);

        for index in 0..self.image_slots() {
            let at = state.tables(|tables| tables.locate_position(first + index));

            self.fill_image_slot(images, index, scratch);
            let faults = io.read_back(at, scratch, Mask::all(unit))?;

            if faults.unreadable.is_most_of(unit) {
                set_defective(state, first + index);
            }
            for offset in faults.all().iter() {
                if let Some(&staged) = self.uncopied.get((index * unit + offset).index()) {
                    self.uncopied[failed] = staged;
                    failed += 1;
                }
            }
        }
        self.uncopied.truncate(failed);
        Ok(())
    }

    fn draft_intent(&self, batch: &Batch<H>, draft: &mut Draft<H>) -> Result {
        let unit = self.unit;
        // An entry describes sectors whose copies follow one another within one slot.
        let are_adjacent =
            |first: &Option<Sectors>, second: &Option<Sectors>| match (*first, *second) {
                (Some(first), Some(second)) => {
                    first + Sectors::ONE == second && !(second % unit).is_zero()
                }
                _ => false,
            };

        draft.clear();
        for write in batch.writes().iter().filter(|write| write.overwrites) {
            draft.push(Entry::Sum(write.home, write.sum))?;
            if !write.lost.is_empty() {
                draft.push(Entry::Lost(write.home, write.lost))?;
            }
            let Some(image) = write.image else {
                continue;
            };
            let copies = &self.copies[(image * unit).index()..][..unit.get().index()];
            let mut home = write.home;

            for run in copies.chunk_by(are_adjacent) {
                let homes = Span::at(home, Sectors::of_count(run.len()));

                if let Some(copy) = run[0] {
                    draft.push(Entry::Image(homes, copy))?;
                }
                home = homes.end;
            }
        }
        Ok(())
    }

    /// Finds the slots of a new journal that cannot be read. Attach would take them for lost transactions.
    #[cfg(feature = "ops")]
    pub(super) fn find_unreadable_slots(
        &self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        scratch: &mut [u8],
    ) -> Result {
        for position in 0..self.slots {
            let at = state.tables(|tables| tables.locate_position(position));

            if io.read_meta_packet(at, scratch)? {
                set_defective(state, position);
            }
        }
        Ok(())
    }

    /// Clears the unreadable slots that are not in use, which attach would take for lost transactions.
    /// Defective slots get spare packets, as long as enough spares remain for data.
    pub(super) fn repair_slots(
        &self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        changes: &mut PendingChanges<H>,
        scratch: &mut [u8],
    ) -> Result {
        scratch.fill(0);
        let (unit, zeros) = (self.unit, &*scratch);
        let mut clear = |at| {
            io.write_and_check(at, zeros, Mask::all(unit))
                .map(|bad| is_sound(bad, unit))
        };

        for position in 0..self.slots {
            let mut is_good = match state.tables(|tables| tables.ring.condition(position)) {
                SlotCondition::Defective => false,
                SlotCondition::Unreadable if position >= self.end.used => {
                    clear(state.tables(|tables| tables.locate_position(position)))?
                }
                SlotCondition::Unreadable | SlotCondition::Good => continue,
            };
            let home = state.tables(|tables| tables.geometry.slot_home(tables.ring.slot(position)));

            // Each round takes a spare, so the loop ends.
            while !is_good && !state.tables(|tables| tables.is_exhausted()) {
                let (spare, _) = changes.relocate(state, home)?;

                is_good = clear(spare)?;
            }
            state.tables(|tables| tables.ring.set_condition(position, SlotCondition::Good));
        }
        Ok(())
    }
}

/// Notes that the slot at `position` has failed, so that the next checkpoint replaces it.
fn set_defective<H: Host>(state: &impl Lock<State<H>>, position: u32) {
    state.tables(|tables| {
        tables
            .ring
            .set_condition(position, SlotCondition::Defective)
    });
}

/// The journal's unused slots, as the destination of a draft.
struct FreeSlots<'a, H: Host, L> {
    state: &'a L,
    draft: &'a Draft<H>,
    /// The position in the journal of the first unused slot.
    first: u32,
    len: u32,
}

impl<H: Host, L: Lock<State<H>>> Destination for FreeSlots<'_, H, L> {
    fn kind(&self) -> Kind {
        Kind::Journal
    }

    fn room(&self) -> u32 {
        self.len
    }

    fn locate(&self, position: u32) -> Result<Option<DiscSector>> {
        Ok(Some(self.state.tables(|tables| {
            tables.locate_position(self.first + position)
        })))
    }

    fn fill_body(&self, page: u32, out: &mut [u8]) -> Result<usize> {
        Ok(self.draft.copy_body(page, out))
    }

    fn handle_failure(&mut self, position: u32, _attempts: u32) -> Result<Retry> {
        set_defective(self.state, self.first + position);
        Ok(Retry::NextPosition)
    }
}
