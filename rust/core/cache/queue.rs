// SPDX-License-Identifier: GPL-2.0

//! Blocks that wait for the filler. They can be read here, and have memory only while they wait.

use super::{index::BlockUsage, Key, Pairs};
use crate::base::{host::Host, ring::Ring};

/// The most blocks that wait: 32 MiB.
pub(super) const CAPACITY: usize = 1024;

pub(super) struct QueuedBlock<H: Host> {
    pub(super) key: Key,
    /// Nothing is valid once the block has been dropped.
    pub(super) usage: BlockUsage,
    /// `None` for a block that is to be copied from the partition.
    pub(super) data: Option<H::Array<u8>>,
    /// It belongs in one piece with the block before it.
    pub(super) joined: bool,
    /// It is worth a free slot, but not another block's.
    pub(super) optional: bool,
}

/// Only the filler takes from it.
pub(super) type Queue<H> = Ring<H, QueuedBlock<H>>;

impl<H: Host> Queue<H> {
    /// A block that has its data here, and in that the `wanted` pairs.
    pub(super) fn find(&mut self, key: Key, wanted: Pairs) -> Option<&mut QueuedBlock<H>> {
        self.iter_mut()
            .find(|block| block.key == key && block.data.is_some() && block.usage.has(wanted))
    }

    pub(super) fn cancel(&mut self, dropped: impl Fn(Key) -> bool) {
        for block in self.iter_mut().filter(|block| dropped(block.key)) {
            block.usage.valid = 0;
        }
    }
}
