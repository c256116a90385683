// SPDX-License-Identifier: GPL-2.0

//! A sorted map of fixed capacity, whose keys are the homes of sectors or packets.

use crate::{
    base::{
        host::Host,
        list::List,
        units::{count, DiscSector, Span},
    },
    error::{Error, Result},
};
use core::ops::Range;

/// # Invariants
///
/// `items` is sorted by home, and has each home at most once.
pub(super) struct HomeMap<H: Host, V> {
    items: List<H, (DiscSector, V)>,
    /// The number of times that an item has been shifted to keep the order.
    shifts: u64,
}

impl<H: Host, V: Copy + Default> HomeMap<H, V> {
    pub(super) fn new(capacity: u32) -> Result<Self> {
        Ok(Self {
            items: List::with_capacity(capacity as usize)?,
            shifts: 0,
        })
    }

    pub(super) fn all(&self) -> &[(DiscSector, V)] {
        &self.items
    }

    pub(super) fn len(&self) -> u32 {
        count(self.items.len())
    }

    /// The work that insertions and removals have taken so far, counted in items shifted.
    pub(super) fn shifts(&self) -> u64 {
        self.shifts
    }

    fn range(&self, span: Span<DiscSector>) -> Range<usize> {
        let before = |at| self.items.partition_point(|&(home, _)| home < at);

        before(span.start)..before(span.end)
    }

    /// The items whose homes lie in `span`.
    pub(super) fn within(&self, span: Span<DiscSector>) -> &[(DiscSector, V)] {
        &self.items[self.range(span)]
    }

    pub(super) fn get(&self, home: DiscSector) -> Option<V> {
        self.within(Span::single(home))
            .first()
            .map(|&(_, value)| value)
    }

    /// Inserts, changes or removes the value for `home`, and returns the previous value.
    pub(super) fn set(&mut self, home: DiscSector, value: Option<V>) -> Result<Option<V>> {
        let (old, range) = (self.get(home), self.range(Span::single(home)));
        let new = value.map(|value| (home, value));

        if old.is_some() != new.is_some() {
            self.shifts += (self.items.len() - range.end) as u64;
        }
        self.items
            .splice(range, new.as_slice())
            .map_err(|_| Error::TableFull)?;
        Ok(old)
    }
}
