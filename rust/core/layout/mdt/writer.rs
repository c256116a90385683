// SPDX-License-Identifier: GPL-2.0

//! The order in which the parts of the write path work.
//!
//! Data reaches the disc in batches, and each batch takes these steps:
//!
//! 1. [`CommitPlanner`], [`CertificationStep`] or [`PendingRepairs`] plans the batch. If a power cut
//!    has interrupted a batch, attach rebuilds that batch from the journal.
//! 2. [`MetadataWriter`] announces the batch in the journal, if the batch overwrites data.
//! 3. [`PacketPlacer`] writes and checks the packets, and moves those that are mostly bad.
//! 4. [`SectorReplacer`] writes the single sectors that need spares.
//! 5. [`MetadataWriter`] records all of the batch's changes to the tables atomically.
//!
//! The tables do not change between steps 1 and 2 of a batch that is announced, because step 2 may
//! write a checkpoint. Nothing here allocates after [`Writer::new`].

use super::{
    batch::Batch, certify::CertificationStep, entry::Entry, load::Loaded, metadata::MetadataWriter,
    packet_io::PacketIo, place::PacketPlacer, plan::CommitPlanner, repairs::PendingRepairs,
    replace::SectorReplacer, state::TablesLock, tables::Tables, State,
};
use crate::{
    base::{host::Lock, units::Span},
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::{guard::Guarded, source::SectorSource, Options},
};

/// The parts that only a writable volume needs.
pub(super) struct Writer<H: Platform> {
    metadata: MetadataWriter<H>,
    planner: CommitPlanner<H>,
    replacer: SectorReplacer<H>,
    repairs: PendingRepairs<H>,
}

impl<H: Platform> Writer<H> {
    #[inline(never)]
    pub(super) fn new(
        tables: &Tables<H>,
        batch: &Batch<H>,
        loaded: &Loaded,
        options: &Options,
    ) -> Result<H::Boxed<Self>> {
        Ok(H::boxed(Self {
            metadata: MetadataWriter::new(tables, batch, loaded)?,
            planner: CommitPlanner::new(tables.geometry, options)?,
            replacer: SectorReplacer::new(tables.geometry.unit)?,
            repairs: PendingRepairs::new()?,
        })?)
    }

    /// Where reads report the damage that they find.
    pub(super) fn repairs_mut(&mut self) -> &mut PendingRepairs<H> {
        &mut self.repairs
    }

    pub(super) fn has_urgent_repairs(&self) -> bool {
        self.repairs.is_urgent()
    }

    /// Whether a checkpoint or a repair has to be written before any data is.
    pub(super) fn has_backlog(&self) -> bool {
        self.metadata.changes().needs_checkpoint() || !self.repairs.is_empty()
    }

    /// Prepares the disc for writing, and then lets `work` write. `window` is scratch memory with room
    /// for a request and one more packet.
    pub(super) fn run<D: Drive, L: Lock<State<H>>>(
        &mut self,
        io: &mut PacketIo<H, D>,
        state: &L,
        batch: &mut Batch<H>,
        window: &mut [u8],
        work: impl FnOnce(&mut WriteAccess<'_, H, D, L>) -> Result,
    ) -> Result {
        io.io.guard().begin_writing::<H>();
        let mut access = WriteAccess {
            writer: self,
            io,
            state,
            batch,
            window,
        };
        let result = access.prepare().and_then(|()| work(&mut access));

        io.io.guard().end_writing::<H>(true);
        let next_slots = state.tables(|tables| tables.two_slots(self.metadata.next_position()));

        io.footprint.set_next_slots(next_slots);
        result
    }
}

/// The operations that write to the disc. Only [`Writer::run`] grants access to them.
///
/// # Invariants
///
/// - The disc has been identified, its defect table says that the journal is in use, and the backlog
///   has been written.
/// - `batch` is empty between operations, unless one has failed. No operation may follow a failure.
pub(super) struct WriteAccess<'a, H: Platform, D, L> {
    writer: &'a mut Writer<H>,
    io: &'a mut PacketIo<H, D>,
    state: &'a L,
    batch: &'a mut Batch<H>,
    window: &'a mut [u8],
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> WriteAccess<'_, H, D, L> {
    /// Moves all that is in the write buffer to the disc.
    pub(super) fn commit(&mut self) -> Result {
        self.writer.planner.freeze(self.state)?;
        self.writer
            .planner
            .record_zeroed(self.state, self.writer.metadata.changes_mut())?;
        self.persist_if_needed()?;
        while !self.writer.planner.is_done() {
            let scratch = &mut self.window[..self.io.unit().bytes()];

            self.writer
                .planner
                .fill_batch(self.io, self.state, self.batch, scratch)?;
            self.write_batch()?;
        }
        self.writer.planner.release(self.state);
        Ok(())
    }

    /// Certifies the next few packets.
    pub(super) fn certify(&mut self) -> Result {
        let step = CertificationStep::plan(self.state, self.batch)?;

        self.write_batch()?;
        step.finish(self.io, self.state, &mut self.writer.metadata)
    }

    /// Records that the journal is out of use. This must be the last operation.
    pub(super) fn close(&mut self) -> Result {
        self.writer.metadata.set_closed(self.io, self.state, true)
    }

    /// Writes the first tables of a new volume, with the changes that `describe` records.
    #[cfg(feature = "ops")]
    pub(super) fn write_first_tables(
        &mut self,
        describe: impl FnOnce(&mut super::changes::PendingChanges<H>) -> Result,
    ) -> Result {
        describe(self.writer.metadata.changes_mut())?;
        self.writer.metadata.write_first_tables(self.io, self.state)
    }

    /// Establishes the invariants: opens the journal, finishes the batch that a power cut has
    /// interrupted, repairs the tables, and makes the repairs that reads have asked for.
    fn prepare(&mut self) -> Result {
        self.io.require_same_disc()?;
        self.writer
            .metadata
            .set_closed(self.io, self.state, false)?;
        for write in self.batch.writes() {
            self.state
                .tables(|tables| tables.vacate(Span::at(write.home, self.io.unit())));
        }
        self.write_batch()?;

        while !self.writer.repairs.is_empty() {
            let Writer {
                repairs, metadata, ..
            } = &mut *self.writer;

            repairs.record_losses(self.state, metadata.changes_mut())?;
            repairs.add_rescues_to_batch(self.state, metadata.changes_mut())?;
            self.write_batch()?;
            self.writer.repairs.finish_rescues();
        }
        Ok(())
    }

    /// Announces, writes and records the batch, and leaves it empty.
    fn write_batch(&mut self) -> Result {
        if self.batch.needs_announcing() {
            self.writer
                .metadata
                .announce(self.io, self.state, self.batch)?;
        }
        match self.write_data() {
            // A batch that was not announced has overwritten no data. So it is safe to record the
            // changes so far, which tell the next attach that the spares are gone.
            Err(Error::NoSpares) if !self.batch.is_announced() => {
                let Writer {
                    replacer, metadata, ..
                } = &mut *self.writer;

                replacer.free_vacated(self.state, metadata.changes_mut())?;
                metadata.persist(self.io, self.state)?;
                return Err(Error::NoSpares);
            }
            result => result?,
        }
        self.record_new_contents()?;
        self.persist_if_needed()?;
        self.batch.clear();
        self.state.tables(|tables| tables.spares.end_vacating());
        Ok(())
    }

    /// Writes the batch's packets, and then the single sectors that need spares.
    fn write_data(&mut self) -> Result {
        // A packet that needs no write keeps its spares as they are.
        let count = self.batch.sort_unplaced_first();
        let Writer {
            replacer,
            metadata,
            repairs,
            ..
        } = &mut *self.writer;
        let changes = metadata.changes_mut();

        PacketPlacer::new(self.io, self.state, changes, self.batch).place(count, self.window)?;
        replacer.replace(self.io, self.state, changes, self.batch, count, repairs)
    }

    /// Records the new checksum and the lost sectors of each packet of the batch.
    fn record_new_contents(&mut self) -> Result {
        let (unit, changes) = (self.io.unit(), self.writer.metadata.changes_mut());

        for write in self.batch.writes() {
            let before = self.state.tables(|tables| tables.placement(write.home));

            if before.sum != write.sum {
                changes.record(self.state, Entry::Sum(write.home, write.sum))?;
                self.io.io.distrust(Span::at(write.home, unit));
            }
            if before.known_lost != write.lost {
                changes.record(self.state, Entry::Lost(write.home, write.lost))?;
            }
        }
        Ok(())
    }

    /// Makes the pending changes durable. An intent needs its changes even if there are none.
    fn persist_if_needed(&mut self) -> Result {
        if !self.writer.metadata.changes().is_empty() || self.batch.is_announced() {
            self.writer.metadata.persist(self.io, self.state)?;
        }
        Ok(())
    }
}
