// SPDX-License-Identifier: GPL-2.0

//! Requests that wait for a worker.

use kernel::prelude::*;
use optiblk_core::units::{LogicalSector, Span, SECTOR_BYTES};
use optiblk_sys::block::{Request, MAX_REQUESTS};

/// A ring with room for every request that can be in flight.
pub(crate) struct Queue {
    ring: KVVec<Option<Request>>,
    first: usize,
    len: usize,
}

impl Queue {
    pub(crate) fn new() -> Result<Self> {
        let mut ring = KVVec::with_capacity(MAX_REQUESTS, GFP_KERNEL)?;
        for _ in 0..MAX_REQUESTS {
            ring.push(None, GFP_KERNEL)?;
        }
        Ok(Self {
            ring,
            first: 0,
            len: 0,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn push(&mut self, request: Request) {
        self.ring[(self.first + self.len) % MAX_REQUESTS] = Some(request);
        self.len += 1;
    }

    /// Makes `request` the oldest again.
    pub(crate) fn put_back(&mut self, request: Request) {
        (self.first, self.len) = ((self.first + MAX_REQUESTS - 1) % MAX_REQUESTS, self.len + 1);
        self.ring[self.first] = Some(request);
    }

    pub(crate) fn pop(&mut self) -> Option<Request> {
        let request = self.ring[self.first].take()?;
        (self.first, self.len) = ((self.first + 1) % MAX_REQUESTS, self.len - 1);
        Some(request)
    }

    /// Fails every request.
    pub(crate) fn clear(&mut self) {
        while self.pop().is_some() {}
    }
}

pub(crate) fn span_of(request: &Request) -> Span<LogicalSector> {
    let (start, bytes) = request.extent();
    let start = u32::try_from(start / (SECTOR_BYTES as u64 / 512)).unwrap_or(u32::MAX);
    Span::at(LogicalSector(start), bytes >> SECTOR_BYTES.ilog2())
}
