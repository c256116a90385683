// SPDX-License-Identifier: GPL-2.0

//! The survey of a log: what each part of the disc is used for, and whether superseded data is still
//! right.

use super::{
    mapping::is_whole,
    read::read_extent,
    search::UnitEnd,
    summary::{checksum, table_slot, Entry},
    Log, State,
};
use crate::{
    base::{
        host::{Lock, Sink},
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::Result,
    layout::common::{
        skip::PENDING,
        survey::{self, Areas, Extents, Survey, Use},
    },
    ondisc::{
        record::{Kind, Tag},
        superblock::FRAME,
    },
};

impl<H: Platform, D: Drive> Survey<H, D> for Log<H, D> {
    fn extents(&mut self, state: &State<H>, f: &mut Extents<'_>) -> Result {
        state.tables.map.extents(f);
        Ok(())
    }

    fn areas(&mut self, state: &State<H>, f: &mut Areas<'_>) -> Result {
        let superblock = &self.disc.superblock;
        // Sessions lie before the head, with gaps between them that cannot be read.
        f(Span::new(DiscSector(0), superblock.head), Use::Skipped);
        survey::head(superblock, f);
        f(
            Span::new(superblock.start, state.tables.tip_end),
            Use::Superseded,
        );
        state
            .tables
            .map
            .extents(|span, at| f(Span::at(at, span.len()), Use::Live));
        for run in self.disc.skips.runs() {
            f(run.span, Use::Skipped);
        }
        // Until a commit gives them up, the unreadable units at the end are a part of the recording.
        let damage = state.condition.recovery.unreadable;
        for run in self
            .disc
            .skips
            .runs()
            .iter()
            .filter(|run| run.noted == PENDING)
        {
            f(run.span.intersect(damage), Use::Superseded);
        }
        Ok(())
    }
}

/// See [`crate::ops::survey`] for what these methods are for.
impl<H: Platform, D: Drive> Log<H, D> {
    pub(crate) fn read_version(
        &mut self,
        address: LogicalSector,
        extent: Span<DiscSector>,
        sink: &mut impl Sink,
    ) -> Result {
        read_extent(&mut self.disc, &mut self.checksums, address, extent, sink)
    }

    pub(crate) fn lacks_checksum(&mut self, at: DiscSector) -> Result<bool> {
        Ok(at >= self.disc.superblock.start
            && self
                .checksums
                .get(&mut self.disc, Span::single(at))?
                .is_none())
    }

    /// Checks the records and the data in `span`, and calls `wrong` on each bad sector. The `cursor` is
    /// the end of the last summary that was found.
    pub(crate) fn audit(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<DiscSector>,
        cursor: &mut DiscSector,
        wrong: &mut dyn FnMut(DiscSector),
    ) -> Result {
        let (disc, summary) = (&mut self.disc, &mut self.checksums.scratch);
        let superblock = disc.superblock;
        let log = Span::new(superblock.start, state.with(|state| state.tables.tip_end));
        disc.load(span.intersect(log), false)?;
        for at in span.intersect(log).iter() {
            let whole = |data: &[u8]| is_whole::<H>(&superblock, data, at);
            let tag = disc
                .get(Span::single(at))
                .and_then(|data| Tag::find(data, Kind::Mapping, at.next()));
            if tag.is_some_and(|tag| tag.id == superblock.owner.id) && !disc.confirm(at, whole)? {
                wrong(at);
            }
        }
        for unit in span.intersect(log).split(superblock.unit) {
            if disc.skips.usable_end(unit.end) < unit.end
                || disc.summary_at(unit.end, false, summary)? != UnitEnd::Summary
            {
                continue;
            }
            let previous = summary.footer.previous;
            if previous > log.start.max(*cursor) && disc.skips.usable_end(previous) == previous {
                wrong(previous.back(Sectors::ONE));
            }
            for entry in summary.entries() {
                let Entry::Data(span, start) = entry else {
                    continue;
                };
                let Some(table) = summary
                    .table(start.floor(FRAME))
                    .filter(|_| start >= *cursor)
                else {
                    continue;
                };
                let place = Span::at(start, span.len());
                disc.load(place, false)?;
                for (logical, at) in span.iter().zip(place.iter()) {
                    let right = |data: &[u8]| {
                        checksum::<H>(&superblock, data, logical, at) == table[table_slot(at)]
                    };
                    if disc.skips.next_usable(at) == at && !disc.confirm(at, right)? {
                        wrong(at);
                    }
                }
            }
            *cursor = unit.end;
        }
        Ok(())
    }
}
