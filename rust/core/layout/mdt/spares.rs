// SPDX-License-Identifier: GPL-2.0

//! The state of each spare packet.
//!
//! A spare packet is taken whole, for one packet or for many single sectors, and is not written again
//! while it holds any data. So a power cut cannot tear a sector that is not being written.

use super::{entry::Entry, geometry::Geometry};
use crate::{
    base::{
        host::Host,
        invariant::OrBug,
        mask::Mask,
        units::{count, DiscSector, NonZeroSectors, Sectors, Span},
    },
    error::Result,
};

/// The most spare packets whose sectors one batch moves.
const MAX_VACATING: u32 = 64;

#[derive(Clone, Copy, Default)]
struct Spare {
    is_free: bool,
    /// The current batch is moving the packet's sectors out. The packet must not be taken before the
    /// disc records their new addresses.
    is_vacating: bool,
    /// Some of the packet's sectors could not be read at the last attempt to move them out.
    is_stuck: bool,
    /// The sectors that are in use.
    held: Mask,
    /// The sectors that are defective.
    bad: Mask,
}

impl Spare {
    fn is_usable(self, unit: NonZeroSectors) -> bool {
        self.is_free && !self.is_vacating && !self.bad.is_most_of(unit)
    }
}

/// The allocator of the spare area.
///
/// # Invariants
///
/// `usable`, `vacating` and `bad` are sums over `packets`. [`Self::change`] keeps them exact.
pub(super) struct Spares<H: Host> {
    area: Span<DiscSector>,
    unit: NonZeroSectors,
    packets: H::Array<Spare>,
    /// Where the search for a free packet begins. Packets are taken in turn, so that they wear evenly.
    cursor: usize,
    usable: u32,
    vacating: u32,
    bad: Sectors,
}

impl<H: Host> Spares<H> {
    /// No packet is free until an [`Entry::Available`] says so.
    pub(super) fn new(geometry: &Geometry) -> Result<Self> {
        let len = geometry.spares.len() / geometry.unit;
        let cursor = H::random().checked_rem(len.into()).or_bug()?;

        Ok(Self {
            area: geometry.spares,
            unit: geometry.unit,
            packets: H::array(len as usize, Spare::default)?,
            cursor: usize::try_from(cursor).or_bug()?,
            usable: 0,
            vacating: 0,
            bad: Sectors::ZERO,
        })
    }

    /// The number of packets that can be taken.
    pub(super) fn usable(&self) -> u32 {
        self.usable
    }

    /// The number of packets whose sectors the current batch is moving out.
    pub(super) fn vacating(&self) -> u32 {
        self.vacating
    }

    pub(super) fn defective_sectors(&self) -> Sectors {
        self.bad
    }

    /// Whether the current batch vacates as many packets as it can be sure to find replacements for.
    pub(super) fn is_at_vacating_limit(&self) -> bool {
        self.vacating > (self.usable / 4).min(MAX_VACATING)
    }

    fn iter(&self) -> impl Iterator<Item = (DiscSector, Spare)> + '_ {
        let starts = (self.area.start.0..)
            .step_by(self.unit.get().index())
            .map(DiscSector);

        starts.zip(self.packets.iter().copied())
    }

    fn index(&self, at: DiscSector) -> usize {
        ((at - self.area.start) / self.unit) as usize
    }

    /// Changes the packet that contains the sector `at`, which must lie in the spare area.
    fn change<R>(&mut self, at: DiscSector, change: impl FnOnce(&mut Spare) -> R) -> R {
        let index = self.index(at);
        let spare = &mut self.packets[index];
        let before = *spare;
        let result = change(spare);

        self.usable = self.usable + u32::from(spare.is_usable(self.unit))
            - u32::from(before.is_usable(self.unit));
        self.vacating =
            self.vacating + u32::from(spare.is_vacating) - u32::from(before.is_vacating);
        self.bad = self.bad + spare.bad.len() - before.bad.len();
        result
    }

    /// Takes a free packet, and returns its address and its known defects.
    pub(super) fn take(&mut self) -> Option<(DiscSector, Mask)> {
        let mut order = (self.cursor..self.packets.len()).chain(0..self.cursor);
        let index = order.find(|&index| self.packets[index].is_usable(self.unit))?;
        let at = self.area.start + count(index) * self.unit;

        self.cursor = index + 1;
        self.change(at, |spare| {
            spare.is_free = false;
            spare.is_stuck = false;
        });
        Some((at, self.packets[index].bad))
    }

    /// Notes that `sectors`, which lie in one packet, are in use. Returns whether the packet was free
    /// or any of the sectors was in use already.
    pub(super) fn hold(&mut self, sectors: Span<DiscSector>) -> bool {
        let mask = Mask::of(sectors, self.unit);

        self.change(sectors.start, |spare| {
            let conflicts = spare.is_free || !(spare.held & mask).is_empty();

            spare.is_free = false;
            spare.held |= mask;
            conflicts
        })
    }

    /// Notes that the spare sector `at` is no longer in use.
    pub(super) fn release_sector(&mut self, at: DiscSector) {
        let mask = Mask::one(at % self.unit);

        self.change(at, |spare| spare.held = spare.held - mask);
    }

    /// Forgets which sectors are in use.
    pub(super) fn release_all_sectors(&mut self) {
        self.packets
            .iter_mut()
            .for_each(|spare| spare.held = Mask::NONE);
    }

    /// Whether no sector of the packet `at` is in use.
    pub(super) fn holds_nothing(&self, at: DiscSector) -> bool {
        self.packets[self.index(at)].held.is_empty()
    }

    pub(super) fn set_free(&mut self, packets: Span<DiscSector>) {
        for packet in packets.split(self.unit) {
            self.change(packet.start, |spare| {
                spare.is_free = true;
                spare.held = Mask::NONE;
            });
        }
    }

    pub(super) fn set_defective(&mut self, sectors: Span<DiscSector>) {
        for part in sectors.split(self.unit) {
            let mask = Mask::of(part, self.unit);

            self.change(part.start, |spare| spare.bad |= mask);
        }
    }

    /// Notes whether the packet `at` has kept sectors that could not be read.
    pub(super) fn set_stuck(&mut self, at: DiscSector, is_stuck: bool) {
        self.change(at, |spare| spare.is_stuck = is_stuck);
    }

    /// Has the current batch move all sectors out of the packet that contains the sector `at`.
    pub(super) fn vacate(&mut self, at: DiscSector) {
        self.change(at, |spare| spare.is_vacating = true);
    }

    /// Vacates one packet of single sectors that has room for more, if there is any.
    pub(super) fn vacate_partly_filled(&mut self) {
        let has_room =
            |spare: Spare| !spare.held.is_empty() && spare.held | spare.bad != Mask::all(self.unit);
        let found = self
            .iter()
            .find(|&(_, spare)| has_room(spare) && !spare.is_vacating && !spare.is_stuck);

        if let Some((at, _)) = found {
            self.vacate(at);
        }
    }

    /// The first vacating packet at or after `from`.
    pub(super) fn next_vacating(&self, from: DiscSector) -> Option<DiscSector> {
        let rest = self.iter().skip(self.index(from));

        rest.take_while(|_| self.vacating > 0)
            .find(|(_, spare)| spare.is_vacating)
            .map(|(at, _)| at)
    }

    /// Allows the vacated packets to be taken. The disc must have recorded the batch that vacated them.
    pub(super) fn end_vacating(&mut self) {
        let mut from = self.area.start;

        while let Some(at) = self.next_vacating(from) {
            self.change(at, |spare| spare.is_vacating = false);
            from = at;
        }
    }

    /// Calls `out` on the entries that describe the spare area in a defect table.
    pub(super) fn entries(&self, out: &mut impl FnMut(Entry) -> Result) -> Result {
        let free = self
            .iter()
            .filter(|(_, spare)| spare.is_free)
            .map(|(at, _)| Span::at(at, self.unit));

        for_each_joined(free, |span| out(Entry::Available(span)))?;
        for_each_joined(self.defects(), |span| out(Entry::Unusable(span)))
    }

    /// The sectors that are defective.
    pub(super) fn defects(&self) -> impl Iterator<Item = Span<DiscSector>> + '_ {
        self.iter().flat_map(|(at, spare)| {
            spare
                .bad
                .runs()
                .map(move |run| Span::new(at + run.start, at + run.end))
        })
    }
}

/// Joins the `spans` that touch, and calls `out` on each result.
fn for_each_joined(
    mut spans: impl Iterator<Item = Span<DiscSector>>,
    mut out: impl FnMut(Span<DiscSector>) -> Result,
) -> Result {
    let Some(mut run) = spans.next() else {
        return Ok(());
    };
    for next in spans {
        if run.end == next.start {
            run.end = next.end;
        } else {
            out(run)?;
            run = next;
        }
    }
    out(run)
}
