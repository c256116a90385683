// SPDX-License-Identifier: GPL-2.0

//! The checksum of a packet, or of any other run of up to 32 sectors.
//!
//! The checksum consists of two sums of the sectors' hashes, one of them weighted by position. So
//! when only one sector is wrong, the checksum tells which, and still vouches for the others. Sectors
//! of zeros add nothing, so a packet that was never written has the same checksum as a packet of
//! zeros.

use super::superblock::Superblock;
use crate::base::{
    host::Host,
    units::{DiscSector, NonZeroSectors, Sectors, SECTOR_BYTES, ZEROS},
};

const PRIME: u64 = 4_294_967_291;

/// The plain sum in the low half, and the weighted one in the high half.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sum(pub(crate) u64);

impl Sum {
    pub(crate) const ZERO: Self = Self(0);
    /// Stands for a checksum that a salvage has not found. No packet has this checksum.
    pub(crate) const UNKNOWN: Self = Self(u64::MAX);

    /// The checksum of the packet that belongs at `home`.
    pub(crate) fn of<H: Host>(superblock: &Superblock, home: DiscSector, packet: &[u8]) -> Self {
        Self::of_sectors::<H>(superblock, home, packet.chunks(SECTOR_BYTES))
    }

    /// The checksum of a packet at `home` that consists of these `sectors`.
    pub(crate) fn of_sectors<'a, H: Host>(
        superblock: &Superblock,
        home: DiscSector,
        sectors: impl Iterator<Item = &'a [u8]>,
    ) -> Self {
        let (mut plain, mut weighted) = (0, 0);
        for (sector, weight) in sectors.zip(1..).filter(|(sector, _)| **sector != ZEROS) {
            let seed = superblock.owner.key ^ (u64::from(home.0) + weight - 1);
            let hash = H::xxh64(sector, seed) % (PRIME - 1) + 1;
            (plain, weighted) = (plain + hash, weighted + hash * weight);
        }
        Self((plain % PRIME) | ((weighted % PRIME) << 32))
    }

    /// The offset of the single sector that explains the difference from `found`, if there is such a
    /// sector.
    pub(crate) fn suspect(self, found: Self, unit: NonZeroSectors) -> Option<Sectors> {
        if self == Self::UNKNOWN {
            return None;
        }
        let [plain, weighted] = [0, 32].map(|shift| {
            let half = |sum: Self| (sum.0 >> shift) & u64::from(u32::MAX);
            (half(self) + 2 * PRIME - half(found)) % PRIME
        });
        unit.get()
            .offsets()
            .find(|&offset| plain != 0 && plain * (u64::from(offset) + 1) % PRIME == weighted)
    }
}
