// SPDX-License-Identifier: GPL-2.0

//! What the map says, in the form that reads and writes need.

use super::{
    entry::{Cause, Entry},
    map_writer::MAX_MAP_ROW,
    page::entries_in_page,
    runs::Runs,
    Geometry,
};
use crate::{
    base::{
        host::Host,
        time::UnixSeconds,
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    error::{check, Result},
    layout::common::{
        budget::{Budget, EXTENT_STEPS},
        map::{Map, Place},
        skip::{SkipList, PENDING},
        state::Capacity,
        MAX_REQUEST,
    },
};

/// Sectors that have gone to the spares, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spared {
    /// Sectors whose place in their band was already written.
    pub collided: Sectors,
    /// Sectors whose band had slipped too often.
    pub band_limit: Sectors,
    /// Sectors that had slipped too often in a row.
    pub row_limit: Sectors,
    /// Sectors that had been written before.
    pub relocated: Sectors,
}

/// The volume as the map's entries describe it, with the positions at which writing goes on.
///
/// # Invariants
///
/// - `map`, `runs` and `spared` change only in [`Self::apply`], in the order of the map's entries.
/// - Each sector that `map` places on the disc lies in one of `runs`, which has its checksum.
/// - `next_spare` and `next_page` stay in their areas, and only move forward.
pub(crate) struct Tables<H: Host> {
    pub(super) overwrites: Overwrites,
    pub(super) geometry: Geometry,
    pub(super) map: Map<H>,
    pub(super) runs: Runs<H>,
    pub(super) flaws: SkipList<H>,
    /// The most flawed blocks in one band.
    pub(super) most_slips: u32,
    pub(super) spared: Spared,
    pub(super) next_spare: DiscSector,
    pub(super) next_page: DiscSector,
    /// The end of the map, or the first flaw in it that is too long to slip past.
    map_end: DiscSector,
    /// Entries in the map's open group.
    pub(super) open_entries: u32,
    /// Sectors and zeroed ranges that have left the buffer, and that the map on the disc lacks.
    pub(super) unrecorded: u32,
    /// Sectors written to the volume in its life.
    pub(super) written: u64,
    /// Sectors that have had data at any time, and whose next write is an overwrite.
    pub(super) occupied: Sectors,
    /// When the user last gave up an unreadable end of the map.
    pub(super) accepted_loss: Option<UnixSeconds>,
    /// The end of the unreadable blocks that attach has found after the map's last page.
    pub(super) damage_end: DiscSector,
}

impl<H: Host> Tables<H> {
    #[inline(never)]
    pub(super) fn new(geometry: Geometry) -> Result<H::Boxed<Self>> {
        Ok(H::boxed(Self {
            overwrites: Overwrites::default(),
            geometry,
            map: Map::new(geometry.sectors)?,
            runs: Runs::new(geometry.spares.end)?,
            flaws: SkipList::default(),
            most_slips: 0,
            spared: Spared::default(),
            next_spare: geometry.spares.start,
            next_page: geometry.map.start,
            map_end: geometry.map.end,
            open_entries: 0,
            unrecorded: 0,
            written: 0,
            occupied: Sectors::ZERO,
            accepted_loss: None,
            damage_end: geometry.map.start,
        })?)
    }

    /// Applies the next entry of the map. After a lack of memory, the call can be repeated.
    pub(super) fn apply(&mut self, entry: &Entry) -> Result {
        match *entry {
            Entry::Missing | Entry::Unknown(_) => {}
            Entry::AcceptedLoss(time) => self.accepted_loss = Some(time),
            Entry::Flaw(span) => {
                self.flaws.insert(span, PENDING)?;
                let run = Span::new(
                    self.flaws.usable_end(span.end),
                    self.flaws.next_usable(span.start),
                );
                let run = run.intersect(self.geometry.map);
                if run.len() > MAX_MAP_ROW * self.geometry.rules.block {
                    self.map_end = self.map_end.min(run.start);
                }
                // Every band between the flaw's first and last is wholly flawed, so the second stands
                // for them all.
                let (first, last) = (
                    self.geometry.band_at(span.start),
                    self.geometry.band_at(span.end.back(Sectors::ONE)),
                );
                let second = self
                    .geometry
                    .band_at(first.end.min(span.end.back(Sectors::ONE)));
                self.most_slips = [first, second, last]
                    .map(|band| self.slips(band))
                    .into_iter()
                    .fold(self.most_slips, u32::max);
            }
            Entry::Zeroed(mut rest, at) => {
                while !rest.is_empty() {
                    self.map.steps += EXTENT_STEPS;
                    let (place, len) = self.map.find(rest);
                    if matches!(place, Place::Data(_)) {
                        self.map
                            .update(Span::at(rest.start, len), Place::Zeroed(at))?;
                    }
                    rest.start = rest.start + len;
                }
            }
            Entry::Data(data) => {
                let span = data.span();
                let alone = self.runs.insert(data.run())?;
                check(
                    alone,
                    self.geometry.map.start,
                    "second use of a disc address",
                    data.at.0,
                )?;
                self.map
                    .update(Span::at(data.logical, span.len()), Place::Data(data.at))?;
                if data.cause != Some(Cause::Overwrite) {
                    self.occupied = self.occupied.saturating_add(span.len());
                }
                let spared = match data.cause {
                    None => return Ok(()),
                    Some(Cause::Collision) => &mut self.spared.collided,
                    Some(Cause::Band) => &mut self.spared.band_limit,
                    Some(Cause::Row) => &mut self.spared.row_limit,
                    Some(Cause::Overwrite) => &mut self.spared.relocated,
                };
                *spared = spared.saturating_add(span.len());
            }
        }
        Ok(())
    }

    /// Fails if the tables have taken more memory or more steps than the `budget` allows.
    pub(super) fn check_budget(&self, budget: Budget) -> Result {
        let bytes = self.map.bytes() + self.runs.bytes() + self.flaws.peak_bytes();
        budget.check::<H>(self.map.steps + self.flaws.steps, bytes)
    }

    pub(super) fn place(&self, sector: LogicalSector) -> Place {
        self.map.find(Span::single(sector)).0
    }

    /// The place of each extent of `span`.
    fn places(&self, mut span: Span<LogicalSector>) -> impl Iterator<Item = Place> + '_ {
        core::iter::from_fn(move || {
            let (place, len) = self.map.find(span);
            span.start = span.start + len;
            (!len.is_zero()).then_some(place)
        })
    }

    /// Whether any of these sectors has ever been written.
    pub(super) fn is_any_written(&self, span: Span<LogicalSector>) -> bool {
        self.places(span).any(|place| place != Place::Unwritten)
    }

    /// Where a block is meant to go: to its home, or after the preceding block if that block has
    /// slipped onto the home.
    pub(super) fn intended(&self, block: Span<LogicalSector>) -> DiscSector {
        let (home, band) = (
            self.geometry.home(block.start),
            self.geometry.band_of(block.start),
        );
        let before = Span::new(block.start.back(block.len()), block.start);
        let ends = self.places(before).filter_map(|place| match place {
            Place::Data(at) if band.contains(at) => {
                Some(at.floor(self.geometry.rules.block) + block.len())
            }
            _ => None,
        });
        ends.fold(home, DiscSector::max)
    }

    /// The whole blocks at the start of `span` that hold no data and have no known flaw.
    pub(super) fn free(&self, span: Span<DiscSector>) -> Span<DiscSector> {
        let sound = self
            .flaws
            .splice(span)
            .next()
            .filter(|piece| piece.start == span.start);
        let end = sound.map_or(span.start, |sound| {
            self.runs
                .first(sound)
                .map_or(sound.end, |run| run.span.start)
        });
        Span::new(span.start, end.floor(self.geometry.rules.block))
    }

    /// The number of flawed blocks in `span`.
    pub(super) fn slips(&self, span: Span<DiscSector>) -> u32 {
        (span.len() - self.flaws.usable(span)) / self.geometry.rules.block
    }

    pub(super) fn spares_left(&self) -> Sectors {
        self.flaws
            .usable(Span::new(self.next_spare, self.geometry.spares.end))
    }

    pub(super) fn map_left(&self) -> Sectors {
        self.flaws.usable(Span::new(self.next_page, self.map_end))
    }

    /// The most room in the map that these sectors and zeroed ranges can take: an entry and a flaw for
    /// each, a copy of the open group, and some slips.
    pub(super) fn map_needed(&self, sectors: Sectors, ranges: u32) -> Sectors {
        let entries = sectors.0 + ranges;

        self.geometry.map_sectors(self.open_entries + 2 * entries) + 8 * self.geometry.rules.block
    }

    /// The most room that these sectors take if all of them go to the spares, with an allowance for
    /// slips.
    fn spares_needed(&self, sectors: Sectors) -> Sectors {
        sectors + sectors / 8 + 8 * self.geometry.rules.block
    }

    /// About how many sectors can be overwritten before [`Self::has_room`] refuses the largest request.
    /// The pages for the few flushes of an unmount are held back.
    pub(super) fn room_for_overwrites(&self) -> Sectors {
        const CLOSING_FLUSHES: u32 = 8;
        let block = self.geometry.rules.block;
        let spares = self
            .spares_left()
            .saturating_sub(self.spares_needed(MAX_REQUEST));
        let map = self
            .map_left()
            .saturating_sub(self.map_needed(MAX_REQUEST, 1));
        let pages = (map / block / 2).saturating_sub(CLOSING_FLUSHES);

        spares.min(Sectors(
            pages.saturating_mul(entries_in_page(block).get()) / 2,
        ))
    }

    /// What is left of the spares or of the map, if that is within an eighth of being too little.
    pub(super) fn low(&self) -> Option<Sectors> {
        let areas = [
            (
                self.spares_left(),
                self.spares_needed(MAX_REQUEST),
                self.geometry.spares,
            ),
            (
                self.map_left(),
                self.map_needed(MAX_REQUEST, 1),
                self.geometry.map,
            ),
        ];
        areas
            .into_iter()
            .find_map(|(left, needed, area)| (left < needed + area.len() / 8).then_some(left))
    }
}

/// What the write buffer will take of the spares. Counting from the last whole batch keeps the figure
/// steady while a batch is both in the buffer and on the disc.
#[derive(Clone, Copy, Default)]
pub(super) struct Overwrites {
    /// The overwrites that the disc had room for before the frozen batch.
    pub(super) room: Sectors,
    /// The sectors of the frozen batch whose place in their band is taken.
    pub(super) frozen: Sectors,
    /// The sectors of the open batch whose place in their band is taken.
    pub(super) open: Sectors,
}

impl<H: Host> Capacity for Tables<H> {
    type Recovery = super::Recovery;

    /// Whether there is room for these sectors and zeroed ranges.
    fn has_room(&self, sectors: Sectors, ranges: u32) -> bool {
        self.spares_left() >= self.spares_needed(sectors)
            && self.map_left() >= self.map_needed(sectors, ranges)
    }
}
