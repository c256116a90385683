// SPDX-License-Identifier: GPL-2.0

//! Blocks that wait for the filler. They can be read here, and have memory only while they wait.

use super::{index::Usage, Key, Pairs};
use crate::host::{Host, NoMemory};

/// The most blocks that wait: 32 MiB.
const CAPACITY: usize = 1024;

pub(super) struct Waiting<H: Host> {
    pub(super) key: Key,
    /// Nothing is valid once the block has been dropped.
    pub(super) usage: Usage,
    /// `None` for a block that is to be copied from the partition.
    pub(super) data: Option<H::Array<u8>>,
    /// It belongs in one piece with the block before it.
    pub(super) joined: bool,
    /// It is worth a free slot, but not another block's.
    pub(super) optional: bool,
}

/// A ring. Only the filler takes from it.
pub(super) struct Queue<H: Host> {
    ring: H::Array<Option<Waiting<H>>>,
    first: usize,
    len: usize,
}

impl<H: Host> Queue<H> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            ring: H::array(CAPACITY, || None)?,
            first: 0,
            len: 0,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn fits(&self, blocks: usize) -> bool {
        self.len + blocks <= CAPACITY
    }

    /// The blocks, oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Waiting<H>> {
        let (before, after) = self.ring.split_at(self.first);
        after.iter().chain(before).take(self.len).flatten()
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Waiting<H>> {
        let (before, after) = self.ring.split_at_mut(self.first);
        after.iter_mut().chain(before).take(self.len).flatten()
    }

    /// A block that has its data here, and in that the `wanted` pairs.
    pub(super) fn find(&mut self, key: Key, wanted: Pairs) -> Option<&mut Waiting<H>> {
        self.iter_mut()
            .find(|block| block.key == key && block.data.is_some() && block.usage.has(wanted))
    }

    /// Adds a block, if it [fits](Self::fits).
    pub(super) fn push(&mut self, block: Waiting<H>) {
        if self.fits(1) {
            self.ring[(self.first + self.len) % CAPACITY] = Some(block);
            self.len += 1;
        }
    }

    pub(super) fn pop(&mut self) -> Option<Waiting<H>> {
        let block = self.ring[self.first].take()?;
        (self.first, self.len) = ((self.first + 1) % CAPACITY, self.len - 1);
        Some(block)
    }

    pub(super) fn cancel(&mut self, dropped: impl Fn(Key) -> bool) {
        for block in self.iter_mut().filter(|block| dropped(block.key)) {
            block.usage.valid = 0;
        }
    }

    pub(super) fn clear(&mut self) {
        while self.pop().is_some() {}
    }
}
