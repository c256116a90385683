// SPDX-License-Identifier: GPL-2.0

//! What a commit has to write, and where each part of it lies so far.

use super::{mapping::Draft, summary::Entry, State};
use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        list::{sort_by_key, List},
        units::{count, DiscSector, LogicalSector, Span},
    },
    layout::common::{
        buffer::{Slot, MAX_ZEROED},
        skip::PENDING,
    },
};

/// A data sector of the frozen batch.
#[derive(Clone, Copy, Default)]
pub(super) struct Item {
    pub(super) logical: LogicalSector,
    pub(super) slot: Slot,
    /// Its place on the disc, or [`PENDING`].
    pub(super) at: DiscSector,
    pub(super) checksum: [u8; 4],
}

/// Everything that a commit has to get onto the disc, apart from new skip runs.
pub(super) struct Batch<H: Host> {
    /// In logical order, and then what has been added, likewise.
    pub(super) items: List<H, Item>,
    /// Zeroed ranges, each with where it was noted, or [`PENDING`].
    pub(super) zeroed: List<H, (Span<LogicalSector>, DiscSector)>,
    pub(super) mapping: Option<Draft<H>>,
    /// Where the commit began.
    pub(super) start: DiscSector,
    /// The items are in the order of their places too, as they are unless the disc has failed some.
    pub(super) ordered: bool,
    /// It takes in the writes that come while it is being sent, which saves the drive a flush.
    pub(super) grows: bool,
}

/// Calls `f` on the runs of `items` that are consecutive both in the volume and on the disc.
pub(super) fn extents<'a>(items: impl Iterator<Item = &'a Item>, mut f: impl FnMut(Entry)) {
    let mut open: Option<(Span<LogicalSector>, DiscSector)> = None;
    for item in items {
        match &mut open {
            Some((span, at)) if span.end == item.logical && *at + span.len() == item.at => {
                span.end = span.end + 1
            }
            _ => {
                if let Some((span, at)) = open.replace((Span::at(item.logical, 1), item.at)) {
                    f(Entry::Data(span, at));
                }
            }
        }
    }
    if let Some((span, at)) = open {
        f(Entry::Data(span, at));
    }
}

impl<H: Host> Batch<H> {
    /// An empty batch for a write buffer of this many `sectors`, in a log that ends at `start`.
    #[inline(never)]
    pub(super) fn new(sectors: u32, start: DiscSector) -> Result<Self, NoMemory> {
        Ok(Self {
            items: List::with_capacity(sectors as usize)?,
            zeroed: List::with_capacity(MAX_ZEROED)?,
            mapping: None,
            start,
            ordered: false,
            grows: false,
        })
    }

    /// Adds the sectors that `freeze` names, and returns how many they are.
    pub(super) fn add(&mut self, freeze: impl FnOnce(&mut dyn FnMut(LogicalSector, Slot))) -> u32 {
        let first = self.items.len();
        freeze(&mut |logical, slot| {
            // The list is as large as the buffer.
            let _ = self.items.push(Item {
                logical,
                slot,
                at: PENDING,
                checksum: [0; 4],
            });
        });
        sort_by_key(&mut self.items[first..], |item| item.logical);
        count(self.items.len() - first)
    }

    /// Takes in the writes that have come, if it grows and only a few bursts of items are left after
    /// the `placed` ones. That is the last moment, since its last units are laid out differently.
    pub(super) fn grow(&mut self, state: &impl Lock<State<H>>, placed: usize, burst: u32) -> u32 {
        let left = count(self.items.len() - placed);
        if !self.grows || !(2 * burst..4 * burst).contains(&left) {
            return 0;
        }
        self.add(|add| state.with(|state| state.buffer.freeze_more(add)))
    }

    /// The items that lie in `span`.
    pub(super) fn items_in(&self, span: Span<DiscSector>) -> impl Iterator<Item = &Item> {
        let before = |at: DiscSector| self.items.partition_point(|item| item.at < at);
        let candidates = if self.ordered {
            &self.items[before(span.start)..before(span.end)]
        } else {
            &self.items[..]
        };
        candidates.iter().filter(move |item| span.contains(item.at))
    }

    /// The places of the mapping record's sectors.
    pub(super) fn mapping_places(&self) -> &[DiscSector] {
        self.mapping.as_ref().map_or(&[], |draft| &draft.places)
    }

    /// Sectors of data and of the mapping record that have no place yet.
    pub(super) fn unplaced(&self) -> u32 {
        let places = self
            .items
            .iter()
            .map(|item| &item.at)
            .chain(self.mapping_places());
        count(places.filter(|&&at| at == PENDING).count())
    }

    pub(super) fn pending(&self) -> u32 {
        self.unplaced()
            + count(
                self.zeroed
                    .iter()
                    .filter(|(_, noted)| *noted == PENDING)
                    .count(),
            )
    }
}
