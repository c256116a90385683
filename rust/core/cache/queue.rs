// SPDX-License-Identifier: GPL-2.0

//! The queue of blocks that wait for the filler. A block can be read while it waits, and its memory
//! is freed when it leaves the queue.

use super::{index::BlockUsage, Key, Pairs};
use crate::base::{host::Host, ring::Ring};

/// The most blocks that wait: 32 MiB.
pub(super) const CAPACITY: usize = 1024;

/// A block that waits to be stored on the partition.
pub(super) struct QueuedBlock<H: Host> {
    pub(super) key: Key,
    /// No pair is valid once the block has been dropped.
    pub(super) usage: BlockUsage,
    /// `None` for a block that is to be copied from the partition.
    pub(super) data: Option<H::Array<u8>>,
    /// Whether the block is to be stored in one piece with the block before it.
    pub(super) joined: bool,
    /// Whether the block is stored only in a free slot, and evicts no other block.
    pub(super) optional: bool,
}

/// The blocks that wait for the filler, which alone removes blocks from the queue.
pub(super) type Queue<H> = Ring<H, QueuedBlock<H>>;

impl<H: Host> Queue<H> {
    /// Finds a queued block whose data is in the queue and includes the `wanted` pairs.
    pub(super) fn find(&mut self, key: Key, wanted: Pairs) -> Option<&mut QueuedBlock<H>> {
        self.iter_mut()
            .find(|block| block.key == key && block.data.is_some() && block.usage.has(wanted))
    }

    /// Invalidates the blocks that are `dropped`. They stay queued, because the filler may be
    /// storing them.
    pub(super) fn cancel(&mut self, dropped: impl Fn(Key) -> bool) {
        for block in self.iter_mut().filter(|block| dropped(block.key)) {
            block.usage.valid = 0;
        }
    }
}
