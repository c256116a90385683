// SPDX-License-Identifier: GPL-2.0

//! Describing a disc, and checking all that is on it: what `check`, `export` and `map` need.

use crate::{
    base::{
        host::{Lock, Sink},
        units::{DiscSector, LogicalSector, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::{
        common::{
            skip::Run,
            survey::{Areas, Extents, Survey},
        },
        log::Move,
    },
    volume::{each_layout, AnyLayout, Volume},
};

impl<H: Platform, D: Drive> Volume<H, D> {
    /// Calls `f` on the sectors that have data on the disc, in logical order, with where they lie. Those
    /// that only a journal has lie at the journal's start.
    pub fn extents(&mut self, f: &mut Extents<'_>) -> Result {
        each_layout!(&mut self.layout, |layout, state| state
            .with(|state| layout.extents(state, f)))
    }

    /// Calls `f` on each area of the disc.
    pub fn areas(&mut self, f: &mut Areas<'_>) -> Result {
        each_layout!(&mut self.layout, |layout, state| state
            .with(|state| layout.areas(state, f)))
    }

    /// Calls `f` on sectors whose records are lost, and on where their data would most likely be. Only
    /// `slip` keeps data near its own address.
    pub fn guesses(&self, f: &mut Extents<'_>) {
        if let AnyLayout::Slip(slip, state) = &self.layout {
            state.with(|state| slip.guesses(state, f));
        }
    }

    /// Where the newest version of a sector lies on a `slip` disc, if the sector is on the disc.
    pub fn locate(&self, sector: LogicalSector) -> Option<DiscSector> {
        match &self.layout {
            AnyLayout::Slip(_, state) => state.with(|state| state.locate(sector)),
            _ => None,
        }
    }

    /// The skip list and the table of moves of a log. Other layouts give empty lists.
    pub fn skips_and_moves(&self) -> (&[Run], &[Move]) {
        match &self.layout {
            AnyLayout::Log(log, _) => (log.skip_runs(), log.moves()),
            _ => (&[], &[]),
        }
    }

    /// Reads the `extent` of a log, which holds any version of the sectors from `address` on.
    pub fn read_version(
        &mut self,
        address: LogicalSector,
        extent: Span<DiscSector>,
        sink: &mut impl Sink,
    ) -> Result {
        match &mut self.layout {
            AnyLayout::Log(log, _) => log.read_version(address, extent, sink),
            _ => Err(Error::NoPoints),
        }
    }

    /// Whether the data at `at` fails its reads only because its checksum is lost. Only `log` reads
    /// its checksums along with the data.
    pub fn lacks_checksum(&mut self, at: DiscSector) -> Result<bool> {
        match &mut self.layout {
            AnyLayout::Log(log, _) => log.lacks_checksum(at),
            _ => Ok(false),
        }
    }

    /// Chooses whether reads return readable sectors whose checksum is spoiled by unreadable
    /// neighbours, as a salvage does at first. Returns whether the layout can have such sectors.
    pub fn serve_unverified(&mut self, on: bool) -> bool {
        match &mut self.layout {
            AnyLayout::Mdt(mdt, _) => mdt.serve_unverified(on),
            AnyLayout::Slip(slip, _) => slip.serve_unverified(on),
            AnyLayout::Log(..) | AnyLayout::Plain(..) => return false,
        }
        true
    }

    /// Verifies the data of every version in `span`, and calls `wrong` on each sector that fails. Calls
    /// go in disc order, with aligned mebibytes and the same `cursor`.
    pub fn audit(
        &mut self,
        span: Span<DiscSector>,
        cursor: &mut DiscSector,
        wrong: &mut dyn FnMut(DiscSector),
    ) -> Result {
        match &mut self.layout {
            AnyLayout::Log(log, state) => log.audit(state, span, cursor, wrong),
            AnyLayout::Slip(slip, state) => slip.audit(state, span, wrong),
            // These layouts have no earlier versions, so reading the volume verifies all of their data.
            AnyLayout::Mdt(..) | AnyLayout::Plain(..) => Ok(()),
        }
    }
}
