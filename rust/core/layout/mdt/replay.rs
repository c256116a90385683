// SPDX-License-Identifier: GPL-2.0

//! Replaying at attach the changes that the journal has received since the last checkpoint.

use super::{
    batch::Batch,
    journal::JournalEnd,
    load::{Loader, PacketState},
    packet_io::Soundness,
    page_set::{PageGroup, PageSet},
    ring::SlotCondition,
    state::TablesLock,
    State,
};
use crate::{
    base::host::Lock, cache::Platform, device::Drive, error::Result, ondisc::record::Kind,
};

/// What a slot says of how far the journal has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SlotUse {
    /// The slot has not been written since the checkpoint.
    Untouched,
    Damaged,
    /// The slot has been written since the checkpoint, or holds something unknown.
    Other,
}

/// The two whole intents of a transaction that lie furthest on in the journal.
#[derive(Default)]
struct LastIntents<'a> {
    last: Option<PageGroup<'a>>,
    previous: Option<PageGroup<'a>>,
}

impl<'a> LastIntents<'a> {
    fn add(&mut self, intent: PageGroup<'a>) {
        let is_after = |other: Option<PageGroup<'_>>| {
            other.is_none_or(|other| other.last().body.source < intent.last().body.source)
        };

        if is_after(self.last) {
            self.previous = self.last.replace(intent);
        } else if is_after(self.previous) {
            self.previous = Some(intent);
        }
    }
}

/// Whether damage to the slots from `next` on may hide a transaction. A power cut tears one slot, and
/// failed writes are mostly scattered. The two copies of a short transaction lie side by side. In a
/// long transaction the two copies of a packet lie apart, but then its other packets are found as a
/// fragment.
fn may_hide_changes(slots: &[SlotUse], next: usize, has_fragment: bool) -> bool {
    let beyond = slots.get(next..).unwrap_or_default();
    let written = beyond.split(|&slot| slot == SlotUse::Untouched).next();
    let written = written.unwrap_or_default();

    if has_fragment {
        return written
            .iter()
            .filter(|&&slot| slot == SlotUse::Damaged)
            .count()
            >= 2;
    }
    written.windows(2).any(|pair| pair == [SlotUse::Damaged; 2])
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Loader<'_, H, D, L> {
    /// Applies the journal's changes, and recovers a batch that has an intent but no changes.
    #[inline(never)]
    pub(super) fn replay(&mut self, batch: &mut Batch<H>) -> Result {
        let mut number = self.state.tables(|tables| tables.ring.first_number());
        let mut pages = PageSet::<H>::new();
        let slots = self.read_ring(number, &mut pages)?;

        let (mut used, mut intents) = (0, LastIntents::default());
        let (mut lacks_second_copy, mut has_fragment) = (false, false);
        for group in pages.groups() {
            self.state.tables(|tables| tables.closed = false);
            // A transaction is begun only when the previous transaction has been read back.
            if group.stamp.number > number {
                self.note_loss("a transaction of the journal")?;
                number = group.stamp.number;
                intents = LastIntents::default();
            }
            let end = group.last().body.source + 1;
            if group.stamp.number < number || !group.is_complete() {
                has_fragment |= group.stamp.number == number && !group.stamp.intent;
                continue;
            }
            if !group.stamp.intent {
                self.apply(group)?;
                let lacks_copy = !group.has_all(|same| same.len() > 1);
                let follows_damage =
                    end >= 2 && slots.get(end as usize - 2) == Some(&SlotUse::Damaged);
                let is_one_packet = group.stamp.packets(self.io.superblock.unit) == 1;

                self.found.recovery.mismatch |= lacks_copy;
                lacks_second_copy = lacks_copy && is_one_packet && !follows_damage;
                has_fragment = false;
                number += 1;
                intents = LastIntents::default();
            } else {
                intents.add(group);
            }
            used = used.max(end);
        }
        self.found.journal_end = JournalEnd { used, number };
        self.io
            .footprint
            .set_next_slots(self.state.tables(|tables| tables.two_slots(used)));
        let open = !self.state.tables(|tables| tables.closed);
        // No transaction begins before both copies of the last one are written.
        let next = used as usize + usize::from(lacks_second_copy && intents.last.is_none());

        self.found.recovery.doubtful_end = open && may_hide_changes(&slots, next, has_fragment);
        self.found.recovery.interrupted = open && !self.found.recovery.salvaged;
        if !self.found.recovery.salvaged {
            self.state.tables(|tables| tables.audit())?;
        }
        if let Some(intent) = intents.last {
            self.recover(batch, intent, intents.previous)?;
        }
        Ok(())
    }

    /// Collects the pages from the transaction `first` on. All slots are read, so that no damage
    /// can pass for the journal's end.
    fn read_ring(&mut self, first: u64, pages: &mut PageSet<H>) -> Result<H::Array<SlotUse>> {
        let len = self.state.tables(|tables| tables.geometry.slots());
        let mut slots = H::array(len as usize, || SlotUse::Other)?;
        for (slot, position) in slots.iter_mut().zip(0..) {
            let at = self.state.tables(|tables| tables.locate_position(position));
            let mut is_old = false;
            let packet = self.read_pages(Kind::Journal, at, |page| {
                is_old = page.stamp.number < first;
                if is_old {
                    Ok(())
                } else {
                    pages.add(page, position)
                }
            })?;

            let condition = match self.last_soundness {
                Soundness::Whole => SlotCondition::Good,
                Soundness::Flawed => SlotCondition::Flawed,
                Soundness::Damaged => SlotCondition::Unreadable,
            };

            self.state
                .tables(|tables| tables.ring.set_condition(position, condition));
            if is_old || packet == PacketState::Zeros {
                *slot = SlotUse::Untouched;
            } else if packet == PacketState::Damaged {
                *slot = SlotUse::Damaged;
            }
        }
        Ok(slots)
    }
}
