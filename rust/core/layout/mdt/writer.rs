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
//! A small flush ends after step 2, and leaves the batch *deferred*. Further small flushes repeat steps 1
//! and 2 on the same batch. The other steps follow when the batch or the journal is full, before any other
//! write, or once the drive is idle.
//!
//! The tables do not change between steps 1 and 2 of a batch that is announced, because step 2 may
//! write a checkpoint. Nothing here allocates after [`Writer::new`].

use super::{
    batch::Batch,
    certify::CertificationStep,
    entry::Entry,
    load::Loaded,
    metadata::MetadataWriter,
    packet_io::PacketIo,
    place::{PacketPlacer, PlacingProgress},
    plan::CommitPlanner,
    repairs::PendingRepairs,
    replace::SectorReplacer,
    state::TablesLock,
    tables::Tables,
    State,
};
use crate::{
    base::{
        host::Lock,
        units::{count, Span},
    },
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
    /// How far step 3 has got, while it is paused.
    paused: Option<PlacingProgress>,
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
            paused: None,
        })?)
    }

    /// Where reads report the damage that they find. During a commit they do not, since the commit could
    /// overwrite the sector that a repair has saved.
    pub(super) fn repairs_mut(&mut self) -> Option<&mut PendingRepairs<H>> {
        (!self.is_paused()).then_some(&mut self.repairs)
    }

    /// Whether a commit or a batch has been begun, and waits for the next [`Self::run`].
    pub(super) fn is_paused(&self) -> bool {
        self.planner.is_active() || self.paused.is_some()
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
/// - `batch` is empty or deferred between operations, unless one has failed or paused. No operation may
///   follow a failure, and only the same operation a pause.
pub(super) struct WriteAccess<'a, H: Platform, D, L> {
    writer: &'a mut Writer<H>,
    io: &'a mut PacketIo<H, D>,
    state: &'a L,
    batch: &'a mut Batch<H>,
    window: &'a mut [u8],
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> WriteAccess<'_, H, D, L> {
    /// Makes all that is in the write buffer durable. If the commit `may_defer`, its packets may stay in the
    /// journal for now.
    pub(super) fn commit(&mut self, may_defer: bool) -> Result {
        if !self.writer.planner.is_active() {
            self.writer.planner.freeze(self.state)?;
            if may_defer && self.defer()? {
                self.writer.planner.release(self.state);
                return Ok(());
            }
        }
        self.write_batch(true)?;
        if !self.writer.planner.has_begun() {
            self.writer
                .planner
                .record_zeroed(self.state, self.writer.metadata.changes_mut())?;
            self.persist_if_needed()?;
        }
        while !self.writer.planner.is_done() {
            let scratch = &mut self.window[..self.io.unit().bytes()];

            self.writer
                .planner
                .fill_batch(self.io, self.state, self.batch, scratch)?;
            self.write_batch(true)?;
        }
        self.writer.planner.release(self.state);
        Ok(())
    }

    /// Tries to make the frozen commit durable in the journal alone, and returns whether it has.
    fn defer(&mut self) -> Result<bool> {
        // A disk seeks and flushes quickly.
        let packets = self.writer.planner.deferrable_packets(self.state);
        let Some(packets) = packets.filter(|_| self.io.is_optical()) else {
            return Ok(false);
        };

        // A completed flush must find a place for each of its packets, even if all their places are bad.
        let spares = self.state.tables(|tables| tables.spares.usable());
        let has_spares = |earlier: usize| 2 * (count(earlier) + packets) <= spares;

        if !(self.batch.has_room_for_images(packets)
            && has_spares(self.batch.writes().len())
            && self.writer.metadata.has_room_to_defer(packets))
        {
            self.write_batch(true)?;
        }
        let Writer {
            metadata, planner, ..
        } = &mut *self.writer;

        if !metadata.has_room_to_defer(packets) {
            metadata.checkpoint(self.io, self.state)?;
        }
        if !has_spares(0) || !metadata.are_next_slots_sound(self.state, packets) {
            return Ok(false);
        }
        let is_deferred = metadata.defer(self.io, self.state, planner, self.batch)?;

        if is_deferred {
            self.record_new_contents()?;
        }
        Ok(is_deferred)
    }

    /// Writes the packets of a deferred batch in their places.
    pub(super) fn finish_deferred(&mut self) -> Result {
        self.write_batch(true)
    }

    /// Certifies the next few packets.
    pub(super) fn certify(&mut self) -> Result {
        self.write_batch(false)?;
        let step = CertificationStep::plan(self.state, self.batch)?;

        self.write_batch(false)?;
        step.finish(self.io, self.state, &mut self.writer.metadata)
    }

    /// Records that the journal is out of use. This must be the last operation.
    pub(super) fn close(&mut self) -> Result {
        self.write_batch(false)?;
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
        if self.writer.is_paused() || (self.batch.is_deferred() && !self.writer.has_backlog()) {
            return Ok(());
        }
        self.writer
            .metadata
            .set_closed(self.io, self.state, false)?;
        for write in self.batch.writes() {
            self.state
                .tables(|tables| tables.vacate(Span::at(write.home, self.io.unit())));
        }
        self.write_batch(false)?;

        while !self.writer.repairs.is_empty() {
            let Writer {
                repairs, metadata, ..
            } = &mut *self.writer;

            repairs.record_losses(self.state, metadata.changes_mut())?;
            repairs.add_rescues_to_batch(self.state, metadata.changes_mut())?;
            self.write_batch(false)?;
            self.writer.repairs.finish_rescues();
        }
        Ok(())
    }

    /// Announces, writes and records the batch, and leaves it empty. If it `may_pause`, it can fail
    /// with [`Error::Paused`], and the next call goes on.
    fn write_batch(&mut self, may_pause: bool) -> Result {
        if self.batch.needs_announcing() {
            self.writer
                .metadata
                .announce(self.io, self.state, self.batch)?;
        }
        match self.write_data(may_pause) {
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
        // A read may have fetched the old contents since the tables have had the new checksums.
        for write in self
            .batch
            .writes()
            .iter()
            .filter(|_| self.batch.is_deferred())
        {
            self.io.io.distrust(Span::at(write.home, self.io.unit()));
        }
        self.persist_if_needed()?;
        self.batch.clear();
        self.state.tables(|tables| tables.spares.end_vacating());
        Ok(())
    }

    /// Writes the batch's packets, and then the single sectors that need spares.
    fn write_data(&mut self, may_pause: bool) -> Result {
        let Writer {
            replacer,
            metadata,
            repairs,
            paused,
            ..
        } = &mut *self.writer;
        let changes = metadata.changes_mut();
        let mut progress = paused
            .take()
            .unwrap_or_else(|| PlacingProgress::begin(self.batch));
        let result = PacketPlacer::new(self.io, self.state, changes, self.batch).place(
            &mut progress,
            self.window,
            may_pause,
        );

        if result == Err(Error::Paused) {
            *paused = Some(progress);
        }
        result?;
        replacer.replace(
            self.io,
            self.state,
            changes,
            self.batch,
            progress.count,
            repairs,
        )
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
