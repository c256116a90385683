// SPDX-License-Identifier: GPL-2.0

//! The sectors and packets that lie in spares, and the sectors that are lost.

use super::{
    geometry::{Geometry, MAX_REPLACED},
    home_map::HomeMap,
};
use crate::{
    base::{
        host::Host,
        mask::Mask,
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    error::Result,
};

/// The most packets that can have lost sectors.
const MAX_PACKETS_WITH_LOSS: u32 = 1 << 16;

/// Translates homes to the addresses at which their contents lie.
///
/// # Invariants
///
/// - The keys of `moved` and `lost` are the first sectors of packets.
/// - No mask in `lost` is empty, and `lost_sectors` is the sum of their lengths.
pub(super) struct DefectMap<H: Host> {
    unit: NonZeroSectors,
    replaced: HomeMap<H, DiscSector>,
    moved: HomeMap<H, DiscSector>,
    lost: HomeMap<H, Mask>,
    lost_sectors: Sectors,
}

impl<H: Host> DefectMap<H> {
    pub(super) fn new(geometry: &Geometry) -> Result<Self> {
        let (unit, spares) = (geometry.unit, geometry.spares.len());

        Ok(Self {
            unit,
            replaced: HomeMap::new(spares.min(MAX_REPLACED).0)?,
            moved: HomeMap::new(spares / unit)?,
            lost: HomeMap::new((geometry.packets().len() / unit).min(MAX_PACKETS_WITH_LOSS))?,
            lost_sectors: Sectors::ZERO,
        })
    }

    /// The spare sector of each sector that has been replaced singly.
    pub(super) fn replaced(&self) -> &HomeMap<H, DiscSector> {
        &self.replaced
    }

    /// The spare packet of each packet that has been moved whole.
    pub(super) fn moved(&self) -> &HomeMap<H, DiscSector> {
        &self.moved
    }

    /// The lost sectors of each packet that has any.
    pub(super) fn lost(&self) -> &HomeMap<H, Mask> {
        &self.lost
    }

    pub(super) fn lost_sectors(&self) -> Sectors {
        self.lost_sectors
    }

    /// The address of the packet with this home.
    pub(super) fn locate(&self, home: DiscSector) -> DiscSector {
        self.moved.get(home).unwrap_or(home)
    }

    /// The sectors of the packet at `home` that lie in spare sectors.
    pub(super) fn spared_in(&self, home: DiscSector) -> Mask {
        let spared = self.replaced.within(Span::at(home, self.unit));

        spared.iter().fold(Mask::NONE, |all, &(sector, _)| {
            all | Mask::one(sector - home)
        })
    }

    /// The sectors of the packet at `home` that are recorded as lost.
    pub(super) fn lost_in(&self, home: DiscSector) -> Mask {
        self.lost.get(home).unwrap_or_default()
    }

    /// The addresses of the leading sectors of `homes` that one command can read. The result is empty
    /// if the first sector is lost or lies in a spare sector.
    pub(super) fn leading_run(&self, homes: Span<DiscSector>) -> Span<DiscSector> {
        let unit = self.unit;
        let start = self.locate(homes.start.floor(unit)) + homes.start % unit;
        let mut run = Span::new(start, start);

        for part in homes.split(unit) {
            let (home, first) = (part.start.floor(unit), part.start % unit);
            let gaps = (self.spared_in(home) | self.lost_in(home)) & Mask::of(part, unit);

            if self.locate(home) + first != run.end {
                break;
            }
            if let Some(gap) = gaps.iter().next() {
                run.end = run.end + (gap - first);
                break;
            }
            run.end = run.end + part.len();
        }
        run
    }

    /// The home and the spare of the first sector in `homes` that lies in a spare sector and is not lost.
    pub(super) fn first_spared(&self, homes: Span<DiscSector>) -> Option<(DiscSector, DiscSector)> {
        let is_lost = |home: DiscSector| self.lost_in(home.floor(self.unit)).has(home % self.unit);

        self.replaced
            .within(homes)
            .iter()
            .copied()
            .find(|&(home, _)| !is_lost(home))
    }

    /// Gives a sector a spare sector, or none. Returns the spare that the sector had before.
    pub(super) fn set_replaced(
        &mut self,
        home: DiscSector,
        spare: Option<DiscSector>,
    ) -> Result<Option<DiscSector>> {
        self.replaced.set(home, spare)
    }

    pub(super) fn set_moved(&mut self, home: DiscSector, spare: DiscSector) -> Result {
        self.moved.set(home, Some(spare))?;
        Ok(())
    }

    pub(super) fn set_lost(&mut self, home: DiscSector, lost: Mask) -> Result {
        let old = self
            .lost
            .set(home, Some(lost).filter(|lost| !lost.is_empty()))?;

        self.lost_sectors = self.lost_sectors + lost.len() - old.unwrap_or_default().len();
        Ok(())
    }

    /// The steps of a [`Budget`](crate::layout::common::budget::Budget) that have been spent on keeping
    /// the maps sorted.
    pub(super) fn sorting_steps(&self) -> u64 {
        (self.replaced.shifts() + self.moved.shifts() + self.lost.shifts()) / 4
    }
}
