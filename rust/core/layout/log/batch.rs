// SPDX-License-Identifier: GPL-2.0

//! What a commit has to write, and where each part of it lies so far.

use super::{mapping::Draft, State};
use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        invariant::{ensure, Bug},
        list::{sort_by_key, List},
        units::{count, DiscSector, LogicalSector, Sectors, Span},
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

/// The runs of `items` that are consecutive both in the volume and on the disc, each with its position.
pub(super) fn extents<'a>(
    items: impl Iterator<Item = &'a Item>,
) -> impl Iterator<Item = (Span<LogicalSector>, DiscSector)> {
    let mut items = items.peekable();

    core::iter::from_fn(move || {
        let first = items.next()?;
        let mut span = Span::single(first.logical);

        while items
            .next_if(|item| item.logical == span.end && item.at == first.at + span.len())
            .is_some()
        {
            span.end = span.end.next();
        }
        Some((span, first.at))
    })
}

impl<H: Host> Batch<H> {
    /// An empty batch for a write buffer of this many `sectors`, in a log that ends at `start`.
    #[inline(never)]
    pub(super) fn new(sectors: Sectors, start: DiscSector) -> Result<Self, NoMemory> {
        Ok(Self {
            items: List::with_capacity(sectors.index())?,
            zeroed: List::with_capacity(MAX_ZEROED)?,
            mapping: None,
            start,
            ordered: false,
            grows: false,
        })
    }

    /// Adds the sectors that `freeze` names, and returns how many they are.
    pub(super) fn add(
        &mut self,
        freeze: impl FnOnce(&mut dyn FnMut(LogicalSector, Slot)),
    ) -> Result<Sectors, Bug> {
        let first = self.items.len();
        let mut fits = true;
        freeze(&mut |logical, slot| {
            // The list is as large as the buffer.
            fits &= self
                .items
                .push(Item {
                    logical,
                    slot,
                    at: PENDING,
                    checksum: [0; 4],
                })
                .is_ok();
        });
        ensure(fits)?;
        sort_by_key(&mut self.items[first..], |item| item.logical);
        Ok(Sectors::of_count(self.items.len() - first))
    }

    /// Takes in the writes that have come, if it grows and only a few bursts of items are left after
    /// the `placed` ones. That is the last moment, since its last units are laid out differently.
    pub(super) fn grow(
        &mut self,
        state: &impl Lock<State<H>>,
        placed: usize,
        burst: Sectors,
    ) -> Result<Sectors, Bug> {
        let left = Sectors::of_count(self.items.len() - placed);
        if !self.grows || !(2 * burst..4 * burst).contains(&left) {
            return Ok(Sectors::ZERO);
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
    pub(super) fn unplaced(&self) -> Sectors {
        let places = self
            .items
            .iter()
            .map(|item| &item.at)
            .chain(self.mapping_places());
        Sectors::of_count(places.filter(|&&at| at == PENDING).count())
    }

    /// The number of sectors and zeroed ranges that are not on the disc yet.
    pub(super) fn pending(&self) -> u32 {
        self.unplaced().0
            + count(
                self.zeroed
                    .iter()
                    .filter(|(_, noted)| *noted == PENDING)
                    .count(),
            )
    }
}
