// SPDX-License-Identifier: GPL-2.0

//! A queue of fixed capacity.

use super::host::{Host, NoMemory};

/// Values in the order of their arrival. The ring has all its memory from the start.
pub(crate) struct Ring<H: Host, T> {
    slots: H::Array<Option<T>>,
    first: usize,
    len: usize,
}

impl<H: Host, T> Ring<H, T> {
    /// An empty ring, with room for at least one value.
    pub(crate) fn new(capacity: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            slots: H::array(capacity.max(1), || None)?,
            first: 0,
            len: 0,
        })
    }

    /// The number of values.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no values.
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether there is room for `count` more.
    pub(crate) fn fits(&self, count: usize) -> bool {
        self.len + count <= self.slots.len()
    }

    /// The slot that lies `steps` after the first slot. `steps` is at most the capacity.
    fn slot(&self, steps: usize) -> usize {
        let index = self.first + steps;
        index.checked_sub(self.slots.len()).unwrap_or(index)
    }

    /// Adds the newest value, or hands the value back if it does not [fit](Self::fits).
    pub(crate) fn push(&mut self, value: T) -> Result<(), T> {
        if !self.fits(1) {
            return Err(value);
        }
        let slot = self.slot(self.len);
        (self.slots[slot], self.len) = (Some(value), self.len + 1);
        Ok(())
    }

    /// Adds a value as the oldest, or hands the value back if it does not fit.
    pub(crate) fn put_back(&mut self, value: T) -> Result<(), T> {
        if !self.fits(1) {
            return Err(value);
        }
        (self.first, self.len) = (self.slot(self.slots.len() - 1), self.len + 1);
        self.slots[self.first] = Some(value);
        Ok(())
    }

    /// Takes the oldest value.
    pub(crate) fn pop(&mut self) -> Option<T> {
        let value = self.slots[self.first].take()?;
        (self.first, self.len) = (self.slot(1), self.len - 1);
        Some(value)
    }

    /// Drops every value.
    pub(crate) fn clear(&mut self) {
        while self.pop().is_some() {}
    }

    /// The values, oldest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let (before, after) = self.slots.split_at(self.first);
        after.iter().chain(before).take(self.len).flatten()
    }

    /// The values, oldest first, to be changed.
    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        let (before, after) = self.slots.split_at_mut(self.first);
        after.iter_mut().chain(before).take(self.len).flatten()
    }
}
