// SPDX-License-Identifier: GPL-2.0

//! The state of each spare packet.
//!
//! A spare packet is taken whole, for one packet or for many single sectors, and is not written again
//! while it holds any of those. So a power cut cannot tear a sector that is not being written.

use super::{entry::Entry, geometry::Geometry};
use crate::base::{
    host::Host,
    invariant::{Bug, OrBug},
    mask::Mask,
    units::{count, DiscSector, NonZeroSectors, Sectors, Span},
};

#[derive(Clone, Copy, Default)]
pub(super) struct Spare {
    pub(super) free: bool,
    /// Its sectors are moving out. It is not taken before the disc says that they have.
    pub(super) vacating: bool,
    /// Some of them could not be read when they last were to.
    pub(super) stuck: bool,
    /// The sectors that are in use.
    pub(super) held: Mask,
    /// Those that are defective.
    pub(super) bad: Mask,
}

pub(super) struct Spares<H: Host> {
    area: Span<DiscSector>,
    unit: NonZeroSectors,
    packets: H::Array<Spare>,
    /// They are taken in turn, so that they wear evenly.
    cursor: usize,
    /// Packets that can be taken, and packets that are vacating.
    pub(super) usable: u32,
    pub(super) vacating: u32,
    /// Sectors that are defective.
    pub(super) bad: Sectors,
}

impl Spare {
    fn is_usable(self, unit: NonZeroSectors) -> bool {
        self.free && !self.vacating && !self.bad.is_most_of(unit)
    }
}

impl<H: Host> Spares<H> {
    /// None of them is free.
    pub(super) fn new(geometry: &Geometry) -> crate::error::Result<Self> {
        let len = (geometry.spares.len() / geometry.unit) as usize;
        let cursor = H::random().checked_rem(len as u64).or_bug()?;
        Ok(Self {
            area: geometry.spares,
            unit: geometry.unit,
            packets: H::array(len, Spare::default)?,
            cursor: usize::try_from(cursor).or_bug()?,
            usable: 0,
            vacating: 0,
            bad: Sectors::ZERO,
        })
    }

    fn iter(&self) -> impl Iterator<Item = (DiscSector, Spare)> + '_ {
        let starts = (self.area.start.0..)
            .step_by(self.unit.get().index())
            .map(DiscSector);
        starts.zip(self.packets.iter().copied())
    }

    /// Changes the packet that has the sector `at`, which lies in the area.
    pub(super) fn change<R>(&mut self, at: DiscSector, change: impl FnOnce(&mut Spare) -> R) -> R {
        let spare = &mut self.packets[((at - self.area.start) / self.unit) as usize];
        let before = *spare;
        let result = change(spare);
        self.usable = self.usable + u32::from(spare.is_usable(self.unit))
            - u32::from(before.is_usable(self.unit));
        self.vacating = self.vacating + u32::from(spare.vacating) - u32::from(before.vacating);
        self.bad = self.bad + spare.bad.len() - before.bad.len();
        result
    }

    /// Takes a packet, and returns it with its known defects.
    pub(super) fn take(&mut self) -> Option<(DiscSector, Mask)> {
        let len = self.packets.len();
        let mut order = (self.cursor..len).chain(0..self.cursor);
        let index = order.find(|&index| self.packets[index].is_usable(self.unit))?;
        self.cursor = index + 1;
        let at = self.area.start + count(index) * self.unit;
        self.change(at, |spare| (spare.free, spare.stuck) = (false, false));
        Some((at, self.packets[index].bad))
    }

    /// A packet of single sectors that has room for more.
    pub(super) fn partly_filled(&self) -> Option<DiscSector> {
        let roomy =
            |spare: Spare| !spare.held.is_empty() && spare.held | spare.bad != Mask::all(self.unit);
        self.iter()
            .find(|&(_, spare)| roomy(spare) && !spare.vacating && !spare.stuck)
            .map(|(at, _)| at)
    }

    /// The first packet from `from` on that is vacating.
    pub(super) fn next_vacating(&self, from: DiscSector) -> Option<DiscSector> {
        let rest = self
            .iter()
            .skip(((from - self.area.start) / self.unit) as usize);
        rest.take_while(|_| self.vacating > 0)
            .find(|(_, spare)| spare.vacating)
            .map(|(at, _)| at)
    }

    /// Forgets which sectors are in use.
    pub(super) fn clear_held(&mut self) {
        self.packets
            .iter_mut()
            .for_each(|spare| spare.held = Mask::NONE);
    }

    /// Describes all of them, in ranges.
    pub(super) fn entries(
        &self,
        out: &mut impl FnMut(Entry) -> Result<(), Bug>,
    ) -> Result<(), Bug> {
        let free = self
            .iter()
            .filter(|(_, spare)| spare.free)
            .map(|(at, _)| Span::at(at, self.unit));
        joined(free, |span| out(Entry::Available(span)))?;
        joined(self.defects(), |span| out(Entry::Unusable(span)))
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

/// Calls `out` on each of the `spans`, with those that touch made one.
fn joined(
    mut spans: impl Iterator<Item = Span<DiscSector>>,
    mut out: impl FnMut(Span<DiscSector>) -> Result<(), Bug>,
) -> Result<(), Bug> {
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
