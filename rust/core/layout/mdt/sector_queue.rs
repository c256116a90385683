// SPDX-License-Identifier: GPL-2.0

//! A queue of single sectors with their data, of fixed capacity.

use crate::{
    base::{
        host::Host,
        invariant::OrBug,
        list::List,
        mask::sector,
        units::{DiscSector, Sectors, SECTOR_BYTES},
    },
    error::Result,
};

/// # Invariants
///
/// Sector N of `data` belongs to `homes[N]`.
pub(super) struct SectorQueue<H: Host> {
    homes: List<H, DiscSector>,
    data: H::Array<u8>,
}

impl<H: Host> SectorQueue<H> {
    pub(super) fn new(capacity: Sectors) -> Result<Self> {
        Ok(Self {
            homes: List::with_capacity(capacity.index())?,
            data: H::zeros(capacity.bytes())?,
        })
    }

    pub(super) fn len(&self) -> Sectors {
        Sectors::of_count(self.homes.len())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.homes.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.homes.spare() == 0
    }

    pub(super) fn contains(&self, home: DiscSector) -> bool {
        self.homes.contains(&home)
    }

    /// The home and the data of each sector, from the front on.
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (DiscSector, &[u8])> {
        self.homes
            .iter()
            .copied()
            .zip(self.data.chunks(SECTOR_BYTES))
    }

    /// Appends a sector to a queue that is not full.
    pub(super) fn push(&mut self, home: DiscSector, data: &[u8]) -> Result {
        let offset = self.len();

        self.homes.push(home).or_bug()?;
        self.data[sector(offset)].copy_from_slice(data);
        Ok(())
    }

    pub(super) fn remove_front(&mut self, len: Sectors) -> Result {
        let rest = len.bytes()..self.len().bytes();

        self.data.copy_within(rest, 0);
        Ok(self.homes.splice(0..len.index(), &[]).or_bug()?)
    }

    /// Keeps only the first `len` sectors.
    pub(super) fn truncate(&mut self, len: Sectors) {
        self.homes.truncate(len.index());
    }
}
