// SPDX-License-Identifier: GPL-2.0

//! Requests that wait for a worker.

use crate::host::Kernel;
use kernel::prelude::*;
use optiblk_core::{
    ring::Ring,
    units::{LogicalSector, Span, SECTOR_BYTES},
};
use optiblk_sys::block::{Request, MAX_REQUESTS};

/// A request that it drops has failed.
pub(crate) type Queue = Ring<Kernel, Request>;

/// Makes one with room for every request that can be in flight.
pub(crate) fn new_queue() -> Result<Queue> {
    Ring::new(MAX_REQUESTS).map_err(|_| ENOMEM)
}

pub(crate) fn span_of(request: &Request) -> Span<LogicalSector> {
    let (start, bytes) = request.extent();
    let start = u32::try_from(start / (SECTOR_BYTES as u64 / 512)).unwrap_or(u32::MAX);
    Span::at(LogicalSector(start), bytes >> SECTOR_BYTES.ilog2())
}
