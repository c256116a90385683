// SPDX-License-Identifier: GPL-2.0

//! Moving the write buffer to the disc: first the data, and then the map entries that describe the data.
//!
//! Each step writes some blocks and gives their entries to the [`MapWriter`]. Only applying those entries
//! to the tables needs memory, so a commit that runs out of memory goes on from there when it is called
//! again.

mod place;

use super::{
    batch::Batch, burn::Burner, disc::SlipDisc, entry::Entry, map_writer::MapWriter,
    tables::Tables, State,
};
use crate::{
    base::{
        host::{Host, Lock},
        units::{count, DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::{Options, MAX_REQUEST},
    ondisc::checksum::Sum,
};

/// The most sectors (16 MiB) and zeroed ranges whose entries may wait for a flush. The limit is there
/// because a crash leaves the places of those sectors used, without a record of what they hold.
const MAX_UNRECORDED: u32 = 8192;

/// What a writable volume keeps from one commit to the next. Only [`Work`] changes it.
///
/// # Invariants
///
/// - `batch` stays frozen from the start of a commit until the tables have the entries of all its
///   sectors. Reads therefore find each sector in the write buffer or in the tables.
/// - `map_writer` gets an entry for data only after the data has been written.
/// - `stage` means nothing between steps, so data and map pages can take turns in it.
pub(super) struct Writer<H: Host> {
    map_writer: MapWriter<H>,
    burner: Burner,
    batch: Batch<H>,
    /// The blocks in a row that have failed in the spares during this batch.
    spare_slips: u32,
    /// The last commit has paused, and the next goes on with its batch.
    is_paused: bool,
    /// The buffer in which the blocks of one write are put together.
    stage: H::Array<u8>,
}

impl<H: Host> Writer<H> {
    #[inline(never)]
    pub(super) fn new(map_writer: MapWriter<H>, options: &Options) -> Result<H::Boxed<Self>> {
        Ok(H::boxed(Self {
            map_writer,
            burner: Burner::new(options.verify),
            batch: Batch::new(options.buffer_sectors)?,
            spare_slips: 0,
            is_paused: false,
            stage: H::zeros(MAX_REQUEST.bytes())?,
        })?)
    }

    /// Whether the map needs a commit even if nothing is written to the volume.
    pub(super) fn needs_repair(&self) -> bool {
        self.map_writer.needs_repair()
    }

    /// Lends the burner to formatting, which writes the head outside any commit.
    #[cfg(feature = "ops")]
    pub(super) fn burner(&mut self) -> &mut Burner {
        &mut self.burner
    }
}

/// One turn of writing, with the disc, the writer and the state that it works on. Each method that
/// succeeds leaves the tables up to date with the map writer's entries.
pub(super) struct Work<'a, H: Platform, D, L> {
    disc: &'a mut SlipDisc<H, D>,
    writer: &'a mut Writer<H>,
    state: &'a L,
}

impl<'a, H: Platform, D: Drive, L: Lock<State<H>>> Work<'a, H, D, L> {
    pub(super) fn new(
        disc: &'a mut SlipDisc<H, D>,
        writer: &'a mut Writer<H>,
        state: &'a L,
    ) -> Self {
        Self {
            disc,
            writer,
            state,
        }
    }

    /// Writes all that the buffer holds. Unless this is a `flush`, the map entries may wait in memory.
    pub(super) fn commit(&mut self, flush: bool) -> Result {
        // After a pause, the frozen batch is this commit's own. Taking in newer writes each time could keep
        // the commit from ever ending.
        if !self.writer.is_paused {
            if self.writer.batch.is_frozen() {
                self.write_batch(false)?;
            }
            self.writer.batch.freeze(self.state)?;
            self.writer.spare_slips = 0;
        }
        let result = self.write_batch(true);

        self.writer.is_paused = result == Err(Error::Paused);
        result?;
        if flush || self.tables(|tables| tables.unrecorded) >= MAX_UNRECORDED {
            self.record()?;
        }
        Ok(())
    }

    /// Makes data slip past these blank `blocks`. The next [`Self::record`] puts the flaw in the map.
    pub(super) fn add_flaw(&mut self, blocks: Span<DiscSector>) -> Result {
        self.apply_entries()?;
        self.writer.map_writer.push(Entry::Flaw(blocks))?;
        self.apply_entries()
    }

    /// Writes the entries that the map on the disc lacks. The tables must have all of them already.
    #[inline(never)]
    pub(super) fn record(&mut self) -> Result {
        let is_first_page = self.disc.last_page.is_none();

        if !self.writer.map_writer.has_work() && !is_first_page {
            return Ok(());
        }
        if !self.writer.burner.sync(self.disc)? {
            self.verify_unrecorded_data()?;
        }
        let Writer {
            map_writer,
            burner,
            stage,
            ..
        } = &mut *self.writer;

        map_writer.record(self.disc, burner, stage, self.state)?;
        self.state.with(|State { tables, .. }| {
            tables.next_page = map_writer.next_page();
            tables.open_entries = map_writer.len();
            tables.unrecorded = 0;
        });
        Ok(())
    }

    fn tables<R>(&self, f: impl FnOnce(&mut Tables<H>) -> R) -> R {
        self.state.with(|state| f(&mut state.tables))
    }

    /// Reads back the data whose entries are about to be recorded. When a flush has failed, a block device
    /// may have dropped anything that it held in its cache.
    fn verify_unrecorded_data(&mut self) -> Result {
        for entry in self.writer.map_writer.pending() {
            let Entry::Data(data) = entry else { continue };

            if data.sum != Sum::ZERO
                && !self.disc.recover_run(data.run(), Sectors::ZERO)?.is_empty()
            {
                return Err(self.writer.burner.failure(data.at));
            }
        }
        Ok(())
    }

    /// Brings the tables up to date, and makes room in the open group for the entries of one more step.
    fn apply_entries(&mut self) -> Result {
        let state = self.state;

        self.writer
            .map_writer
            .apply_new(|entry| state.with(|state| state.tables.apply(entry)))?;
        if self.writer.map_writer.is_full() {
            self.record()?;
        }
        Ok(())
    }

    /// Writes what is left of the frozen batch, and drops the batch from the write buffer.
    fn write_batch(&mut self, may_pause: bool) -> Result {
        if let Err(error) = self.place_batch(may_pause) {
            // Keep the data that was written before the defect or the lack of room, and the flaws that were
            // found. The first error is the one to report, even if recording fails too.
            if matches!(error, Error::Full | Error::WriteFailed { .. })
                && !self.writer.map_writer.is_full()
            {
                let _ = self.apply_entries().and_then(|()| self.record());
            }
            return Err(error);
        }
        let Writer {
            batch, map_writer, ..
        } = &mut *self.writer;

        self.state.with(|State { buffer, tables, .. }| {
            tables.overwrites.room = tables.room_for_overwrites();
            tables.overwrites.frozen = Sectors::ZERO;
            if !map_writer.pending().is_empty() {
                tables.unrecorded += count(batch.items().len() + buffer.frozen_zeroed().len());
            }
            tables.open_entries = map_writer.len();
            batch.release(buffer);
        });
        Ok(())
    }

    /// Does steps until the whole batch is on the disc and in the tables.
    fn place_batch(&mut self, may_pause: bool) -> Result {
        loop {
            self.apply_entries()?;
            // The drive verifies each write before it answers, so no late error can reach a read.
            if may_pause && self.state.with(|state| state.wants_pause()) {
                return Err(Error::Paused);
            }
            let batch = &self.writer.batch;

            if let Some(range) = self.state.with(|state| batch.next_zeroed(&state.buffer)) {
                let (data, next_spare) =
                    self.tables(|tables| (tables.map.data_in(range), tables.next_spare));

                if let Some(data) = data {
                    self.writer
                        .map_writer
                        .push(Entry::Zeroed(data, next_spare))?;
                }
                self.writer.batch.pass_zeroed();
            } else if let Some(sector) = batch.next_for_band() {
                self.place_in_band(sector)?;
            } else if batch.may_need_spares() {
                self.place_in_spares()?;
            } else {
                return Ok(());
            }
        }
    }
}
