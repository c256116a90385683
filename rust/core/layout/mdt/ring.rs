// SPDX-License-Identifier: GPL-2.0

//! The journal's ring of slots: where the journal begins, and which slots need repair.
//!
//! A *slot* is a packet of the journal's area, counted from the start of that area. A *position* counts
//! the same packets from the slot in which the journal has begun at the last checkpoint.

use super::{entry::Entry, geometry::Geometry};
use crate::{base::host::Host, error::Result};
use core::num::NonZeroU32;

/// What is known of the packet that holds a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SlotCondition {
    Good,
    /// Some sectors are bad. The slot still serves for pages, which have four copies.
    Flawed,
    /// Attach could not read the slot. A power cut may have torn it, so it need not be defective.
    Unreadable,
    /// A write to the slot has failed.
    Defective,
}

/// # Invariants
///
/// `first_slot` is less than `slots`, which is the length of `conditions`.
pub(super) struct JournalRing<H: Host> {
    slots: NonZeroU32,
    conditions: H::Array<SlotCondition>,
    first_slot: u32,
    first_number: u64,
}

impl<H: Host> JournalRing<H> {
    pub(super) fn new(geometry: &Geometry) -> Result<Self> {
        Ok(Self {
            slots: geometry.slots,
            conditions: H::array(geometry.slots() as usize, || SlotCondition::Good)?,
            first_slot: 0,
            first_number: 0,
        })
    }

    /// The slot at a position.
    pub(super) fn slot(&self, position: u32) -> u32 {
        (self.first_slot + position) % self.slots
    }

    pub(super) fn condition(&self, position: u32) -> SlotCondition {
        self.conditions[self.slot(position) as usize]
    }

    pub(super) fn set_condition(&mut self, position: u32, condition: SlotCondition) {
        let slot = self.slot(position);

        self.conditions[slot as usize] = condition;
    }

    /// The number of the first transaction after the last checkpoint.
    pub(super) fn first_number(&self) -> u64 {
        self.first_number
    }

    /// Makes the journal begin in `slot`, with the transaction of this `number`.
    pub(super) fn set_start(&mut self, slot: u32, number: u64) {
        self.first_slot = slot % self.slots;
        self.first_number = number;
    }

    /// The entry by which a defect table says where the journal begins.
    pub(super) fn start_entry(&self) -> Entry {
        Entry::Journal(self.first_slot, self.first_number)
    }
}
