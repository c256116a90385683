// SPDX-License-Identifier: GPL-2.0

//! Lengths as tests write them: plain numbers of sectors.

use optiblk_core::base::units::{DiscSector, LogicalSector, Sectors, Span};

/// Sectors in a mebibyte.
pub const MIB: u32 = 512;

/// The length of a buffer of this many sectors.
pub const fn bytes(sectors: u32) -> usize {
    Sectors(sectors).bytes()
}

/// The size of this many sectors, as an offset in a device.
pub const fn size(sectors: u32) -> u64 {
    Sectors(sectors).size()
}

/// The whole sectors in a buffer.
pub fn sectors_in(buffer: &[u8]) -> u32 {
    Sectors::in_buffer(buffer).0
}

/// The `len` logical sectors from `start`, or as many of them as have an address.
pub fn logical(start: u32, len: u32) -> Span<LogicalSector> {
    Span::new(
        LogicalSector(start),
        LogicalSector(start.saturating_add(len)),
    )
}

/// The `len` disc sectors from `start`.
pub fn physical(start: u32, len: u32) -> Span<DiscSector> {
    Span::at(DiscSector(start), Sectors(len))
}
