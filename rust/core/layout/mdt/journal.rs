// SPDX-License-Identifier: GPL-2.0

//! Writing the journal, which is a ring of slots of one packet each.
//!
//! A batch that overwrites data begins with an *intent*: the new checksums, and an image of each
//! packet that must survive a torn write. Every batch ends with its *changes* to the tables. The intent
//! and the changes of a batch have the same number.
//!
//! A small flush is *deferred*: it ends once the journal has its intent, and its packets are written
//! later. The next such flush adds to the same batch, and writes a new intent for all of that batch.

use super::{
    batch::Batch,
    changes::PendingChanges,
    image_copies::ImageCopies,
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
        mask::Mask,
        units::{DiscSector, NonZeroSectors, Sectors},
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
    copies: ImageCopies<H>,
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
            copies: ImageCopies::new(unit, stage_capacity)?,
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

    /// Writes an intent or changes, this many `times`. Returns whether the journal had room. Slots that were
    /// written are used up in either case.
    fn append(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        stamp: Stamp,
        times: u32,
        draft: &Draft<H>,
        scratch: &mut [u8],
    ) -> Result<bool> {
        let mut slots = FreeSlots {
            state,
            draft,
            first: self.end.used,
            len: self.slots - self.end.used,
        };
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
        let had_room = self.append(io, state, self.stamp(false, changes), 2, changes, scratch)?;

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
        self.copies.begin_batch(batch)?;
        // Each round uses at least one slot, so the loop ends.
        loop {
            let first = self.end.used;

            if !self.append_round(io, state, batch, false, draft, scratch)? {
                return Ok(false);
            }
            self.check_image_slots(io, state, batch, first, scratch)?;
            if self.copies.missing_slots() == 0 {
                return Ok(true);
            }
        }
    }

    /// Whether the journal is likely to have room for a deferred flush of this many `packets`, and after
    /// that for the batch's changes.
    pub(super) fn has_room_to_defer(&self, packets: u32) -> bool {
        /// Both copies of a long intent and of long changes.
        const RECORD_SLOTS: u32 = 8;

        self.end.used + 2 * packets + RECORD_SLOTS <= self.slots
    }

    /// Whether no flaw is known in the slots that would take the images of this many `packets`. They will
    /// hold the only copies of flushed data.
    pub(super) fn are_next_slots_sound(&self, state: &impl Lock<State<H>>, packets: u32) -> bool {
        let mut positions = self.end.used..self.end.used + 2 * packets;

        state.tables(|tables| {
            positions.all(|position| tables.ring.condition(position) == SlotCondition::Good)
        })
    }

    /// Where a deferred flush notes the sectors that it has changed.
    pub(super) fn copies_mut(&mut self) -> &mut ImageCopies<H> {
        &mut self.copies
    }

    /// Writes the changed sectors of a deferred batch and an intent for all of the batch, each twice.
    /// Returns whether the journal had room, and all of that has read back.
    pub(super) fn append_deferred(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        batch: &Batch<H>,
        draft: &mut Draft<H>,
        scratch: &mut [u8],
    ) -> Result<bool> {
        self.copies.leave_out_zeros(batch);
        let (first, slots) = (self.end.used, self.copies.missing_slots());

        if !self.append_round(io, state, batch, true, draft, scratch)? {
            return Ok(false);
        }
        for index in 0..2 * slots {
            let (position, index) = (first + index, index.checked_rem(slots).or_bug()?);

            if !self
                .check_image_slot(io, state, batch, position, index, scratch)?
                .is_empty()
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Writes the sectors that have no copy yet, and an intent. Returns whether the journal had room.
    fn append_round(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        batch: &Batch<H>,
        is_deferred: bool,
        draft: &mut Draft<H>,
        scratch: &mut [u8],
    ) -> Result<bool> {
        let (first, slots) = (self.end.used, self.copies.missing_slots());
        let times = if is_deferred { 2 } else { 1 };

        for copy in 0..times {
            self.copies.assign(copy as usize, |index| {
                state.tables(|tables| tables.ring.slot(first + copy * slots + index))
            });
        }
        self.copies.draft_intent(batch, is_deferred, draft)?;
        let stamp = self.stamp(true, draft);

        if draft.has_overflowed() || first + times * (slots + stamp.packets(self.unit)) > self.slots
        {
            return Ok(false);
        }
        for _ in 0..times {
            for index in 0..slots {
                self.copies.fill_slot(batch, index, scratch);
                io.send(
                    state.tables(|tables| tables.locate_position(self.end.used)),
                    scratch,
                )?;
                self.end.used += 1;
            }
        }
        self.append(io, state, stamp, times, draft, scratch)
    }

    /// Reads back the image slots from position `first` on. Only the sectors that fail still lack a copy.
    fn check_image_slots(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        batch: &Batch<H>,
        first: u32,
        scratch: &mut [u8],
    ) -> Result {
        let mut failed = 0;

        for index in 0..self.copies.missing_slots() {
            let faults = self.check_image_slot(io, state, batch, first + index, index, scratch)?;

            self.copies.keep_missing(index, faults, &mut failed);
        }
        self.copies.truncate_missing(failed);
        Ok(())
    }

    /// Reads back slot `index` of the images from this `position`, and returns its bad sectors.
    fn check_image_slot(
        &self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        batch: &Batch<H>,
        position: u32,
        index: u32,
        scratch: &mut [u8],
    ) -> Result<Mask> {
        let at = state.tables(|tables| tables.locate_position(position));
        let used = self.copies.fill_slot(batch, index, scratch);
        let faults = io.read_back(at, scratch, Mask::all(self.unit))?;

        if faults.unreadable.is_most_of(self.unit) {
            set_defective(state, position);
        } else if !faults.all().is_empty() {
            state.tables(|tables| tables.ring.set_condition(position, SlotCondition::Flawed));
        }
        Ok(faults.all() & used)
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

            if io.read_meta_packet(at, scratch)? == super::packet_io::Soundness::Damaged {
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
                SlotCondition::Unreadable | SlotCondition::Flawed | SlotCondition::Good => continue,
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
