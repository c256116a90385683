// SPDX-License-Identifier: GPL-2.0

//! What the steps of a commit share. Nothing here allocates after [`Writer::new`].

use super::{
    batch::{Batch, Job},
    disc::Disc,
    entry::Entry,
    geometry::Geometry,
    journal::Journal,
    mend::Findings,
    page::{pages_in_sheet, Draft},
    replace::Queue,
    tables::Tables,
    State,
};
use crate::{
    base::{
        host::{Host, Lock},
        list::List,
        mask::Mask,
        units::{DiscSector, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::{buffer::MAX_ZEROED, Options},
};

/// The most pages in a transaction of changes. More are recorded by a checkpoint.
const MAX_CHANGES: u32 = 32;

/// Spares that are tried for one packet.
pub(super) const MAX_MOVES: u32 = 64;

/// What only a volume that is written needs.
pub(super) struct Writer<H: Host> {
    pub(super) journal: Journal<H>,
    /// What the tables have in memory and lack on the disc.
    pub(super) changes: Draft<H>,
    /// A defect table or an intent.
    pub(super) draft: Draft<H>,
    /// The copy of the defect table that a checkpoint writes first: not the only whole one.
    pub(super) first_copy: usize,
    /// The user has given up an unreadable end of the journal, and the disc does not say so yet.
    pub(super) has_unrecorded_loss: bool,
    /// The packets that the frozen batch touches, and their sectors in it.
    pub(super) touched: List<H, (DiscSector, Mask)>,
    pub(super) queue: Queue<H>,
    pub(super) findings: Findings<H>,
    /// The packet at hand.
    pub(super) packet: H::Array<u8>,
    pub(super) verify: bool,
    /// How far the disc knows that it is certified.
    pub(super) certified: DiscSector,
    /// A format in the background may be waiting to be resumed.
    pub(super) formatting: bool,
}

impl<H: Host> Writer<H> {
    #[inline(never)]
    pub(super) fn new(
        tables: &Tables<H>,
        journal: Journal<H>,
        options: &Options,
    ) -> Result<H::Boxed<Self>> {
        let Geometry {
            unit,
            table_packets,
            ..
        } = tables.geometry;
        Ok(H::boxed(Self {
            journal,
            changes: Draft::new(MAX_CHANGES)?,
            draft: Draft::new(table_packets * pages_in_sheet(unit))?,
            first_copy: 0,
            has_unrecorded_loss: false,
            touched: List::with_capacity(options.buffer_sectors.index() + 2 * MAX_ZEROED)?,
            queue: Queue::new(unit)?,
            findings: Findings::new()?,
            packet: H::zeros(unit.bytes())?,
            verify: options.verify,
            certified: tables.certified,
            formatting: true,
        })?)
    }
}

/// All the parts of a volume, for the length of a commit.
pub(super) struct Work<'a, H: Platform, D, L> {
    pub(super) disc: &'a mut Disc<H, D>,
    pub(super) state: &'a L,
    pub(super) writer: &'a mut Writer<H>,
    pub(super) batch: &'a mut Batch<H>,
    pub(super) window: &'a mut [u8],
    pub(super) geometry: &'a Geometry,
}

impl<H: Host> Batch<H> {
    /// Fills `out` with the new contents of a packet.
    pub(super) fn assemble(&self, state: &impl Lock<State<H>>, job: &Job, out: &mut [u8]) {
        if let Some(stage) = job.stage {
            return out.copy_from_slice(&self.stage[self.range(stage)]);
        }
        out.fill(0);
        state.with(|state| state.overlay(job.home, out));
    }
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    pub(super) fn tables<R>(&self, f: impl FnOnce(&mut Tables<H>) -> R) -> R {
        self.state.with(|state| f(&mut state.tables))
    }

    /// Changes the tables in memory. [`Self::settle`] takes that to the disc.
    pub(super) fn record(&mut self, entry: Entry) -> Result {
        self.tables(|tables| tables.apply(entry))?;
        self.writer.changes.push(entry)?;
        Ok(())
    }

    /// Makes all changes durable, at one stroke.
    pub(super) fn settle(&mut self) -> Result {
        let (progress, certified) = self.tables(|tables| (tables.progress(), tables.certified));
        self.writer.changes.push(progress)?;
        if self.writer.changes.partial || !self.append_changes()? {
            self.checkpoint()?;
        }
        self.writer.changes.clear();
        self.writer.certified = certified;
        Ok(())
    }

    /// Gives the packet with this home a new place, and returns that with its known defects.
    pub(super) fn relocate(&mut self, home: DiscSector) -> Result<(DiscSector, Mask)> {
        let (old, spare) = self.tables(|tables| (tables.locate(home), tables.spares.take()));
        let (spare, bad) = spare.ok_or(Error::NoSpares)?;
        if old != home {
            self.record(Entry::Unusable(Span::at(old, self.geometry.unit)))?;
        }
        self.record(Entry::Moved(home, spare))?;
        Ok((spare, bad))
    }
}
