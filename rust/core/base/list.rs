// SPDX-License-Identifier: GPL-2.0

//! A vector that allocates only when told to.

use super::host::{Host, NoMemory};
use core::ops::{Deref, DerefMut, Range};

/// Only [`List::reserve`] and [`List::trim`] allocate. What needs more room than was reserved
/// fails and changes nothing.
pub(crate) struct List<H: Host, T> {
    items: Option<H::Array<T>>,
    len: usize,
}

impl<H: Host, T: Copy + Default> List<H, T> {
    pub(crate) const fn new() -> Self {
        Self {
            items: None,
            len: 0,
        }
    }

    pub(crate) fn with_capacity(capacity: usize) -> Result<Self, NoMemory> {
        let items = Some(H::array(capacity, T::default)?);
        Ok(Self { items, len: 0 })
    }

    pub(crate) fn capacity(&self) -> usize {
        self.items.as_deref().map_or(0, <[T]>::len)
    }

    pub(crate) fn spare(&self) -> usize {
        self.capacity() - self.len
    }

    /// Makes room for `more` items.
    pub(crate) fn reserve(&mut self, more: usize) -> Result<(), NoMemory> {
        if self.spare() >= more {
            return Ok(());
        }
        self.reallocate(self.len + more)
    }

    /// The memory that the list takes from an allocator that rounds up to powers of two, as the kernel's does.
    pub(crate) fn bytes(&self) -> usize {
        match self.capacity() {
            0 => 0,
            capacity => Self::bytes_for(capacity),
        }
    }

    /// The memory that the list takes while it grows: its own, and twice that to move into.
    pub(crate) fn peak_bytes(&self) -> usize {
        3 * self.bytes()
    }

    /// The memory that the list takes with room for `len` items.
    pub(crate) fn bytes_for(len: usize) -> usize {
        (len * size_of::<T>()).next_power_of_two()
    }

    /// Gives memory back if half of it would do and a smaller array can be had.
    pub(crate) fn trim(&mut self) {
        if Self::bytes_for(self.len) < self.bytes() {
            let _ = self.reallocate(self.len);
        }
    }

    fn reallocate(&mut self, needed: usize) -> Result<(), NoMemory> {
        let mut larger = Self::with_capacity(Self::bytes_for(needed) / size_of::<T>())?;
        larger.extend(self)?;
        *self = larger;
        Ok(())
    }

    /// Replaces the items in `range` with `items`.
    pub(crate) fn splice(&mut self, range: Range<usize>, items: &[T]) -> Result<(), NoMemory> {
        let len = self.len - range.len() + items.len();
        let all = self.items.as_deref_mut().unwrap_or_default();
        if len > all.len() {
            return Err(NoMemory);
        }
        all.copy_within(range.end..self.len, range.start + items.len());
        all[range.start..][..items.len()].copy_from_slice(items);
        self.len = len;
        Ok(())
    }

    pub(crate) fn extend(&mut self, items: &[T]) -> Result<(), NoMemory> {
        self.splice(self.len..self.len, items)
    }

    pub(crate) fn push(&mut self, item: T) -> Result<(), NoMemory> {
        self.extend(&[item])
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    pub(crate) fn sort_by_key<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        sort_by_key(self, key);
    }
}

impl<H: Host, T> Deref for List<H, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items.as_deref().unwrap_or_default()[..self.len]
    }
}

impl<H: Host, T> DerefMut for List<H, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items.as_deref_mut().unwrap_or_default()[..self.len]
    }
}

/// A heapsort. The slice's own sort recurses, which the kernel's stack cannot afford.
pub(crate) fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    if items.is_sorted_by_key(&key) {
        return;
    }
    let sift = |heap: &mut [T], mut parent: usize| loop {
        let children = 2 * parent + 1..heap.len().min(2 * parent + 3);
        match children.max_by_key(|&child| key(&heap[child])) {
            Some(child) if key(&heap[child]) > key(&heap[parent]) => {
                heap.swap(parent, child);
                parent = child;
            }
            _ => return,
        }
    };
    for parent in (0..items.len() / 2).rev() {
        sift(items, parent);
    }
    for end in (1..items.len()).rev() {
        items.swap(0, end);
        sift(&mut items[..end], 0);
    }
}
