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
    drive::Drive,
    error::Result,
    host::{Host, Lock},
    record::Kind,
};

/// What a slot says of how far the journal has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Slot {
    /// It has not been written since the checkpoint.
    Untouched,
    Damaged,
    Other,
}

impl<H: Host, D: Drive, L: Lock<State<H>>> Loader<'_, H, D, L> {
    /// Applies the journal's changes, and takes up a batch that has none yet.
    #[inline(never)]
    pub(super) fn replay(&mut self) -> Result {
        let mut number = self.state.with(|state| state.tables.first_number);
        let mut pages = Collection::<H>::new();
        let slots = self.read_ring(number, &mut pages)?;

        let (mut used, mut intent) = (0, None::<Group<'_>>);
        for group in pages.groups() {
            self.state.with(|state| state.tables.closed = false);
            // A transaction is begun only when the one before it has been read back.
            if group.stamp.number > number {
                self.lose("a transaction of the journal")?;
                (number, intent) = (group.stamp.number, None);
            }
            let end = group.last().body.source + 1;
            if group.stamp.number < number || !group.is_complete() {
                continue;
            }
            if !group.stamp.intent {
                self.apply(group)?;
                self.found.recovery.mismatch |= !group.has_all(|same| same.len() > 1);
                (number, intent) = (number + 1, None);
            } else if end > used {
                intent = Some(group);
            }
            used = used.max(end);
        }
        self.found.journal = (used, number);
        // A power cut tears one slot, and changes lie in two.
        let beyond = slots[used as usize..]
            .iter()
            .take_while(|&&slot| slot != Slot::Untouched);
        let open = !self.state.with(|state| state.tables.closed);
        self.found.recovery.doubtful_end =
            open && beyond.filter(|&&slot| slot == Slot::Damaged).count() >= 2;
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
