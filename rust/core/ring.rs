// SPDX-License-Identifier: GPL-2.0

//! A queue of fixed capacity.

use crate::host::{Host, NoMemory};

/// Values in the order of their arrival. It has all its memory from the start.
pub struct Ring<H: Host, T: Send + 'static> {
    slots: H::Array<Option<T>>,
    first: usize,
    len: usize,
}

impl<H: Host, T: Send + 'static> Ring<H, T> {
    /// An empty one, with room for at least one value.
    pub fn new(capacity: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            slots: H::array(capacity.max(1), || None)?,
            first: 0,
            len: 0,
        })
    }

    /// How many values it has.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether there is room for `count` more.
    pub fn fits(&self, count: usize) -> bool {
        self.len + count <= self.slots.len()
    }

    /// The slot that lies `steps` behind the first, for at most one round.
    fn slot(&self, steps: usize) -> usize {
        let index = self.first + steps;
        index.checked_sub(self.slots.len()).unwrap_or(index)
    }

    /// Adds the newest value, or drops it if it does not [fit](Self::fits).
    pub fn push(&mut self, value: T) {
        if self.fits(1) {
            let slot = self.slot(self.len);
            (self.slots[slot], self.len) = (Some(value), self.len + 1);
        }
    }

    /// Likewise, as the oldest.
    pub fn put_back(&mut self, value: T) {
        if self.fits(1) {
            (self.first, self.len) = (self.slot(self.slots.len() - 1), self.len + 1);
            self.slots[self.first] = Some(value);
        }
    }

    /// Takes the oldest value.
    pub fn pop(&mut self) -> Option<T> {
        let value = self.slots[self.first].take()?;
        (self.first, self.len) = (self.slot(1), self.len - 1);
        Some(value)
    }

    /// Drops every value.
    pub fn clear(&mut self) {
        while self.pop().is_some() {}
    }

    /// The values, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let (before, after) = self.slots.split_at(self.first);
        after.iter().chain(before).take(self.len).flatten()
    }

    /// Likewise, to be changed.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        let (before, after) = self.slots.split_at_mut(self.first);
        after.iter_mut().chain(before).take(self.len).flatten()
    }
}
