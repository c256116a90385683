// SPDX-License-Identifier: GPL-2.0

//! What each area of a `slip` disc is used for, and whether its superseded data is still intact.

use super::{Slip, State};
use crate::{
    base::{
        host::Lock,
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::Result,
    layout::common::{
        map::Place,
        survey::{self, Areas, Extents, Survey, Use},
    },
    ondisc::checksum::Sum,
};

impl<H: Platform, D: Drive> Survey<H, D> for Slip<H, D> {
    fn extents(&mut self, state: &State<H>, f: &mut Extents<'_>) -> Result {
        state.tables.map.extents(f);
        Ok(())
    }

    fn areas(&mut self, state: &State<H>, f: &mut Areas<'_>) -> Result {
        let (geometry, tables) = (&self.disc.geometry, &*state.tables);
        survey::head(&self.disc.superblock, f);
        f(
            Span::new(tables.next_spare, geometry.spares.end),
            Use::Spare,
        );
        f(
            Span::new(geometry.map.start, tables.next_page.max(tables.damage_end)),
            Use::Records,
        );
        // Zeros are not read, since they may never have been burned.
        let burned = |span| tables.runs.within(span).filter(|run| run.sum != Sum::ZERO);
        burned(geometry.data()).for_each(|run| f(run.span, Use::Superseded));
        tables.map.extents(|span, at| {
            let place = Span::at(at, span.len());
            let live = if geometry.spares.contains(at) {
                Use::Spared
            } else {
                Use::Live
            };
            burned(place).for_each(|run| f(run.span.intersect(place), live));
        });
        for flaw in tables.flaws.runs() {
            f(flaw.span, Use::Skipped);
        }
        Ok(())
    }
}

/// See [`crate::ops::survey`] for what these methods are for.
impl<H: Platform, D: Drive> Slip<H, D> {
    pub(crate) fn serve_unverified(&mut self, on: bool) {
        self.disc.serves_unverified = on;
    }

    /// After a salvage, offers the home of each sector that the map does not know. Data lies at its
    /// home unless it has slipped or been relocated.
    pub(crate) fn guesses(&self, state: &State<H>, f: &mut Extents<'_>) {
        let (geometry, tables) = (&self.disc.geometry, &*state.tables);
        if !state.condition.recovery.salvaged {
            return;
        }
        for sector in geometry.sectors.offsets().map(LogicalSector::at) {
            let home = Span::single(geometry.home(sector));
            if tables.place(sector) == Place::Unwritten && tables.runs.first(home).is_none() {
                f(Span::single(sector), home.start);
            }
        }
    }

    pub(crate) fn audit(
        &mut self,
        state: &impl Lock<State<H>>,
        mut rest: Span<DiscSector>,
        wrong: &mut dyn FnMut(DiscSector),
    ) -> Result {
        while let Some(run) = state.with(|state| state.tables.runs.first(rest)) {
            let lost = self.disc.read_run(state, run, Sectors::ZERO, false)?;
            lost.iter().for_each(|index| wrong(run.span.start + index));
            rest = Span::new(run.span.end, rest.end);
        }
        Ok(())
    }
}
