// SPDX-License-Identifier: GPL-2.0

//! Making changes to the tables durable: by a transaction in the journal where that has room, and
//! otherwise by a checkpoint.

use super::{
    batch::Batch,
    changes::PendingChanges,
    checkpoint::write_tables,
    journal::JournalWriter,
    load::Loaded,
    packet_io::PacketIo,
    page::{pages_in_packet, Draft},
    plan::CommitPlanner,
    state::TablesLock,
    tables::Tables,
    State,
};
use crate::{
    base::{host::Lock, units::DiscSector},
    cache::Platform,
    device::Drive,
    error::Result,
};

/// How often an intent is tried. Each try after the first has the whole journal to itself.
const INTENT_TRIES: u32 = 3;

/// The only writer of the journal and the tables.
///
/// # Invariants
///
/// - The newest defect table on the disc, the journal after it and `changes` together describe the
///   tables in memory, apart from the progress counters.
/// - `draft` and `scratch` carry nothing from one call to the next.
pub(super) struct MetadataWriter<H: Platform> {
    changes: PendingChanges<H>,
    journal: JournalWriter<H>,
    /// The copy of the defect table that attach has found in the worse state.
    worse_copy: usize,
    /// The user has given up an unreadable end of the journal, and the disc does not say so yet.
    has_unrecorded_loss: bool,
    certified_on_disc: DiscSector,
    /// Room for a defect table or an intent.
    draft: Draft<H>,
    /// Room for one packet.
    scratch: H::Array<u8>,
}

impl<H: Platform> MetadataWriter<H> {
    /// Continues the journal that attach has `loaded`.
    #[inline(never)]
    pub(super) fn new(tables: &Tables<H>, batch: &Batch<H>, loaded: &Loaded) -> Result<Self> {
        let (geometry, recovery) = (&tables.geometry, &loaded.recovery);

        Ok(Self {
            changes: PendingChanges::new(recovery.interrupted || recovery.mismatch)?,
            journal: JournalWriter::new(
                geometry.unit,
                geometry.slots(),
                loaded.journal_end,
                batch.stage_capacity(),
            )?,
            worse_copy: loaded.worse_copy,
            has_unrecorded_loss: recovery.doubtful_end,
            certified_on_disc: tables.certified,
            draft: Draft::new(geometry.table_packets * pages_in_packet(geometry.unit))?,
            scratch: H::zeros(geometry.unit.bytes())?,
        })
    }

    pub(super) fn changes(&self) -> &PendingChanges<H> {
        &self.changes
    }

    pub(super) fn changes_mut(&mut self) -> &mut PendingChanges<H> {
        &mut self.changes
    }

    /// The position in the journal of the slot that is written next.
    pub(super) fn next_position(&self) -> u32 {
        self.journal.next_position()
    }

    /// The end of the certified area, as of the last [`Self::persist`].
    pub(super) fn certified_on_disc(&self) -> DiscSector {
        self.certified_on_disc
    }

    /// Writes the batch's intent to the journal. This may take a checkpoint, so the tables must not
    /// have any of the batch's changes yet.
    pub(super) fn announce(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        batch: &mut Batch<H>,
    ) -> Result {
        for _ in 0..INTENT_TRIES {
            if self
                .journal
                .append_intent(io, state, batch, &mut self.draft, &mut self.scratch)?
            {
                batch.set_announced();
                return Ok(());
            }
            self.checkpoint(io, state)?;
        }
        Err(io.write_failure())
    }

    /// See [`JournalWriter::has_room_to_defer`].
    pub(super) fn has_room_to_defer(&self, packets: u32) -> bool {
        self.journal.has_room_to_defer(packets)
    }

    /// See [`JournalWriter::are_next_slots_sound`].
    pub(super) fn are_next_slots_sound(&self, state: &impl Lock<State<H>>, packets: u32) -> bool {
        self.journal.are_next_slots_sound(state, packets)
    }

    /// Adds the `planner`'s commit to a `batch` that is empty or deferred, and makes that durable in the
    /// journal alone. Returns `false` if it cannot; the batch must then be written before anything else.
    pub(super) fn defer(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        planner: &CommitPlanner<H>,
        batch: &mut Batch<H>,
    ) -> Result<bool> {
        let (earlier, copies) = (batch.writes().len(), self.journal.copies_mut());

        copies.begin_flush();
        let is_durable =
            planner.add_to_deferred(io, state, batch, &mut self.scratch, |image, sectors| {
                copies.note_change(image, sectors)
            })? && self.journal.append_deferred(
                io,
                state,
                batch,
                &mut self.draft,
                &mut self.scratch,
            )?;

        if is_durable {
            batch.set_deferred();
        } else {
            // The last good intent does not protect the packets that were added, so those must not be written.
            // A failed intent may be on the disc all the same, and the batch's changes put an end to it.
            batch.drop_added(earlier);
            batch.set_announced();
        }
        Ok(is_durable)
    }

    /// Makes all pending changes durable, atomically.
    pub(super) fn persist(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
    ) -> Result {
        let certified = state.tables(|tables| tables.certified);

        self.changes.record_progress(state)?;
        let is_journalled = !self.changes.needs_checkpoint()
            && self
                .journal
                .append_changes(io, state, self.changes.entries(), &mut self.scratch)?;

        if !is_journalled {
            self.checkpoint(io, state)?;
        }
        self.changes.clear();
        self.certified_on_disc = certified;
        Ok(())
    }

    /// Writes both copies of the tables, and begins the journal anew.
    pub(super) fn checkpoint(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
    ) -> Result {
        // Repair would erase the slots that the user has given up, so the loss is recorded first.
        if !core::mem::take(&mut self.has_unrecorded_loss) {
            self.journal
                .repair_slots(io, state, &mut self.changes, &mut self.scratch)?;
        }
        self.journal.restart(state);
        write_tables(
            io,
            state,
            &mut self.changes,
            self.worse_copy,
            &mut self.draft,
            &mut self.scratch,
        )
    }

    /// Records whether the journal is out of use, so that attach knows whether damage there matters.
    pub(super) fn set_closed(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        closed: bool,
    ) -> Result {
        if state.tables(|tables| core::mem::replace(&mut tables.closed, closed)) != closed {
            self.checkpoint(io, state)?;
        }
        Ok(())
    }

    /// Writes the first tables of a new volume, with spares for the slots that cannot be read.
    #[cfg(feature = "ops")]
    pub(super) fn write_first_tables(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
    ) -> Result {
        self.journal
            .find_unreadable_slots(io, state, &mut self.scratch)?;
        self.checkpoint(io, state)
    }
}
