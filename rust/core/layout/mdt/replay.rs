// SPDX-License-Identifier: GPL-2.0

//! Attach: the journal's changes since the last checkpoint.

use super::{
    collection::{Collection, Group},
    load::Loader,
    recover,
    tables::Health,
    State,
};
use crate::{
    base::host::Lock, cache::Platform, device::Drive, error::Result, ondisc::record::Kind,
};

/// What a slot says of how far the journal has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Slot {
    /// It has not been written since the checkpoint.
    Untouched,
    Damaged,
    Other,
}

/// Whether damage to the slots from `next` on may hide a transaction. A power cut tears one slot, and
/// failed writes are mostly scattered. The two copies of a short transaction lie side by side. Those
/// of a sheet of a long transaction lie apart, and then its other sheets are found as a fragment.
fn may_hide_changes(slots: &[Slot], next: usize, has_fragment: bool) -> bool {
    let beyond = slots.get(next..).unwrap_or_default();
    let written = beyond.split(|&slot| slot == Slot::Untouched).next();
    let written = written.unwrap_or_default();

    if has_fragment {
        return written
            .iter()
            .filter(|&&slot| slot == Slot::Damaged)
            .count()
            >= 2;
    }
    written.windows(2).any(|pair| pair == [Slot::Damaged; 2])
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Loader<'_, H, D, L> {
    /// Applies the journal's changes, and takes up a batch that has none yet.
    #[inline(never)]
    pub(super) fn replay(&mut self) -> Result {
        let mut number = self.state.with(|state| state.tables.first_number);
        let mut pages = Collection::<H>::new();
        let slots = self.read_ring(number, &mut pages)?;

        let (mut used, mut intent) = (0, None::<Group<'_>>);
        let (mut lacks_second_copy, mut has_fragment) = (false, false);
        for group in pages.groups() {
            self.state.with(|state| state.tables.closed = false);
            // A transaction is begun only when the one before it has been read back.
            if group.stamp.number > number {
                self.lose("a transaction of the journal")?;
                (number, intent) = (group.stamp.number, None);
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
                    end >= 2 && slots.get(end as usize - 2) == Some(&Slot::Damaged);
                let is_one_sheet = group.stamp.sheets(self.disc.superblock.unit) == 1;

                self.found.recovery.mismatch |= lacks_copy;
                (lacks_second_copy, has_fragment) =
                    (lacks_copy && is_one_sheet && !follows_damage, false);
                (number, intent) = (number + 1, None);
            } else if end > used {
                intent = Some(group);
            }
            used = used.max(end);
        }
        self.found.journal = (used, number);
        self.disc.footprint.next_slots = self.state.with(|state| state.tables.two_slots(used));
        let open = !self.state.with(|state| state.tables.closed);
        // No transaction begins before both copies of the last one are written.
        let next = used as usize + usize::from(lacks_second_copy && intent.is_none());

        self.found.recovery.doubtful_end = open && may_hide_changes(&slots, next, has_fragment);
        self.found.recovery.interrupted = open && !self.found.recovery.salvaged;
        if !self.found.recovery.salvaged {
            self.state.with(|state| state.tables.audit())?;
        }
        if let Some(intent) = intent {
            self.found.recovery.torn = recover::take_up(self, intent)?;
        }
        Ok(())
    }

    /// Collects the pages from the transaction `first` on. All slots are read, so that no damage
    /// can pass for the journal's end.
    fn read_ring(&mut self, first: u64, pages: &mut Collection<H>) -> Result<H::Array<Slot>> {
        let len = self.state.with(|state| state.tables.geometry.slots());
        let mut slots = H::array(len as usize, || Slot::Other)?;
        for (slot, offset) in slots.iter_mut().zip(0..) {
            let at = self
                .state
                .with(|state| state.tables.slot_at(state.tables.slot(offset)));
            let mut old = false;
            let damaged = self.sheet(Kind::Journal, at, |page| {
                old = page.stamp.number < first;
                if old {
                    Ok(())
                } else {
                    pages.add(page, offset)
                }
            })?;
            if damaged {
                self.state
                    .with(|state| *state.tables.health(offset) = Health::Unread);
            }
            if old || (!damaged && self.packet.iter().all(|&byte| byte == 0)) {
                *slot = Slot::Untouched;
            } else if damaged {
                *slot = Slot::Damaged;
            }
        }
        Ok(slots)
    }
}
