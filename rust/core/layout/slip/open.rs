// SPDX-License-Identifier: GPL-2.0

//! Opening a volume: getting its memory, loading its map, and making its two halves.

use super::{
    commit::Writer, disc::SlipDisc, load::Loader, map_writer::MapWriter, tables::Tables, Condition,
    Recovery, Slip, State,
};
use crate::{
    cache::{DiscIdentity, Platform},
    device::{Access, Drive, Medium},
    error::{Error, Result},
    layout::common::{
        budget::Budget, guard::ChecksumsInMemory, io::Io, Options, Overwrite, MAX_REQUEST,
    },
    ondisc::superblock::{LayoutKind, Superblock},
};

/// A volume whose map has yet to be read. Opening is split into steps so that the drive's deep calls do
/// not come on top of the volume's large values on the kernel's stack.
pub(crate) struct Opening<H: Platform, D> {
    disc: SlipDisc<H, D>,
    map_writer: MapWriter<H>,
    tables: H::Boxed<Tables<H>>,
    condition: H::Boxed<Condition>,
}

impl<H: Platform, D: Drive> Opening<H, D> {
    /// Gets the memory for the volume that [`Superblock::find`] has found.
    #[inline(never)]
    pub(crate) fn new(
        io: Io<H, D, ChecksumsInMemory>,
        medium: &Medium,
        superblock: &Superblock,
        options: &Options,
    ) -> Result<Self> {
        options.check()?;
        let mut disc = SlipDisc::new(io, superblock, medium)?;
        disc.serves_unverified = options.salvage;
        let writable = match medium.access {
            Access::Once => disc.block() == medium.block,
            Access::Random => (disc.block() % medium.block).is_zero(),
            _ => false,
        };
        let read_only = options.read_only(writable).or(superblock.write_refusal());
        let condition = H::boxed(Condition::new(superblock, medium.name, options, read_only))?;
        Ok(Self {
            map_writer: MapWriter::new(&disc.geometry)?,
            tables: Tables::<H>::new(disc.geometry)?,
            disc,
            condition,
        })
    }

    /// Reads the map.
    #[inline(never)]
    pub(crate) fn load(&mut self, options: &Options) -> Result {
        let Self {
            disc,
            map_writer,
            tables,
            condition,
        } = self;
        let writes = condition.read_only.is_none() && !options.volatile;
        let mut loader = Loader {
            disc,
            tables,
            map_writer,
            recovery: &mut condition.recovery,
            salvage: options.salvage,
            budget: Budget::new(options),
            writes,
            accepts_loss: writes && options.accept_loss,
        };
        let is_end_lost = loader.load()?;

        // Cleaning the disc may bring the lost pages back, but not after a new commit has replaced them.
        if is_end_lost {
            condition.read_only.get_or_insert(Error::DamagedMap);
        }
        let (id, label) = (disc.superblock.id(), disc.superblock.label);
        disc.io.announce(&DiscIdentity::Rewritten {
            id,
            label,
            layout: LayoutKind::Slip,
            data: disc.geometry.data(),
        });
        Ok(())
    }

    /// Makes both halves of the volume.
    #[inline(never)]
    pub(crate) fn finish(self, options: &Options) -> Result<(Slip<H, D>, State<H>)> {
        let Self {
            disc,
            mut map_writer,
            tables,
            condition,
        } = self;
        let mut state = State::<H>::new(tables, condition, options)?;
        let takes_writes = state.condition.read_only.is_none();
        let has_writer = takes_writes && !options.volatile;
        let compares = takes_writes && disc.geometry.rules.overwrite == Overwrite::Refuse;
        let comparison_buffer = H::zeros(if compares { MAX_REQUEST.bytes() } else { 0 })?;

        state.update_room();
        // The last commit may have only one copy, or an accepted loss may be waiting for its record.
        let Recovery {
            interrupted,
            doubtful_end,
            ..
        } = state.condition.recovery;
        if (interrupted || doubtful_end) && has_writer && state.condition.read_only.is_none() {
            map_writer.request_repair();
            // This makes the volume count as dirty, so that the next flush commits.
            state.tables.unrecorded = 1;
        }
        let writer = has_writer
            .then(|| Writer::new(map_writer, options))
            .transpose()?;
        Ok((
            Slip {
                disc,
                writer,
                comparison_buffer,
            },
            state,
        ))
    }
}
