// SPDX-License-Identifier: GPL-2.0

//! The checksum table in memory: one checksum for each packet of the data area.

use super::{
    geometry::{Geometry, SUMS_IN_PAGE},
    page::packet_of_page,
};
use crate::{
    base::{
        host::Host,
        units::{count, DiscSector, NonZeroSectors},
    },
    error::Result,
    ondisc::checksum::Sum,
};

/// The state on the disc of one metadata packet of the checksum table.
#[derive(Clone, Copy, Default)]
pub(super) struct ChecksumPacket {
    /// The update that last wrote the packet, or zero if all of its checksums have always been zero.
    pub(super) version: u64,
    /// Whether the next checkpoint has to write the packet.
    pub(super) is_dirty: bool,
    /// The copy that a checkpoint writes first, because that copy may be damaged or out of date.
    pub(super) worse_copy: usize,
}

/// # Invariants
///
/// Once attach has called [`Self::count_live_packets`]:
///
/// - `live_packets` is the number of checksums that are not zero.
/// - A metadata packet is dirty if one of its checksums has changed since the last checkpoint.
pub(super) struct ChecksumTable<H: Host> {
    data_start: DiscSector,
    unit: NonZeroSectors,
    sums: H::Array<Sum>,
    packets: H::Array<ChecksumPacket>,
    live_packets: u32,
}

impl<H: Host> ChecksumTable<H> {
    pub(super) fn new(geometry: &Geometry) -> Result<Self> {
        let data_packets = geometry.packets().len() / geometry.unit;

        Ok(Self {
            data_start: geometry.data.start,
            unit: geometry.unit,
            sums: H::array(data_packets as usize, Sum::default)?,
            packets: H::array(
                geometry.checksum_packets() as usize,
                ChecksumPacket::default,
            )?,
            live_packets: 0,
        })
    }

    fn index(&self, home: DiscSector) -> u32 {
        (home - self.data_start) / self.unit
    }

    /// The checksum of the data packet that contains the sector `home`.
    pub(super) fn get(&self, home: DiscSector) -> Sum {
        self.sums[self.index(home) as usize]
    }

    /// Whether the data packet that contains the sector `home` reads as zeros, whatever the disc has there.
    pub(super) fn is_blank(&self, home: DiscSector) -> bool {
        self.get(home) == Sum::ZERO
    }

    pub(super) fn set(&mut self, home: DiscSector, sum: Sum) {
        let index = self.index(home);
        let old = core::mem::replace(&mut self.sums[index as usize], sum);
        let packet = packet_of_page(index / SUMS_IN_PAGE, self.unit);

        // The count is too low while attach replays the journal, and is made exact afterwards.
        self.live_packets = (self.live_packets + u32::from(sum != Sum::ZERO))
            .saturating_sub(u32::from(old != Sum::ZERO));
        self.packets[packet as usize].is_dirty |= old != sum;
    }

    /// The number of data packets that hold anything but zeros.
    pub(super) fn live_packets(&self) -> u32 {
        self.live_packets
    }

    pub(super) fn count_live_packets(&mut self) {
        self.live_packets = count(self.sums.iter().filter(|&&sum| sum != Sum::ZERO).count());
    }

    /// The number of pages in the table.
    pub(super) fn pages(&self) -> u32 {
        count(self.sums.len()).div_ceil(SUMS_IN_PAGE)
    }

    /// The checksums in one page.
    pub(super) fn page(&self, page: u32) -> &[Sum] {
        self.sums
            .chunks(SUMS_IN_PAGE as usize)
            .nth(page as usize)
            .unwrap_or_default()
    }

    /// Fills a page with the checksums that attach has read. The page does not become dirty.
    pub(super) fn load_page(&mut self, page: u32, next: impl FnMut() -> Sum) {
        let sums = self
            .sums
            .chunks_mut(SUMS_IN_PAGE as usize)
            .nth(page as usize);

        sums.unwrap_or_default().fill_with(next);
    }

    /// The table's metadata packets, in order.
    pub(super) fn packets(&self) -> &[ChecksumPacket] {
        &self.packets
    }

    pub(super) fn set_version(&mut self, index: u32, version: u64) {
        self.packets[index as usize].version = version;
    }

    /// Notes what attach has found of the two copies of metadata packet `index`.
    pub(super) fn note_copies(&mut self, index: u32, needs_repair: bool, worse_copy: usize) {
        let packet = &mut self.packets[index as usize];

        packet.is_dirty = needs_repair;
        packet.worse_copy = worse_copy;
    }

    /// Gives each dirty metadata packet the `version` under which a checkpoint is about to write it.
    pub(super) fn begin_checkpoint(&mut self, version: u64) {
        for packet in self.packets.iter_mut().filter(|packet| packet.is_dirty) {
            packet.version = version;
        }
    }

    /// Notes that both copies of every dirty metadata packet have been written.
    pub(super) fn end_checkpoint(&mut self) {
        for packet in self.packets.iter_mut() {
            packet.is_dirty = false;
        }
    }
}
