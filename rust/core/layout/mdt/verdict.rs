// SPDX-License-Identifier: GPL-2.0

//! What reading has shown of a packet, and how a packet is rewritten when some of it is lost.
//!
//! A checksum vouches for a packet with at most one bad sector. With more, the readable sectors are
//! *unverified*: probably right, and offered only to a salvage. A rewrite keeps their bytes on the disc.
//! It marks them, and checksums the packet as if every marked sector held [`LOST`], so that the new
//! checksum vouches only for the new data.

use super::tables::Placement;
use crate::{
    base::{
        host::Host,
        mask::{sector, Mask},
        units::{DiscSector, NonZeroSectors, Sectors, SECTOR_BYTES},
    },
    ondisc::{checksum::Sum, superblock::Superblock},
};

/// What a packet is rewritten with in the place of a sector that is lost.
pub(super) static LOST: [u8; SECTOR_BYTES] = {
    let (mut sector, mut index) = ([0; SECTOR_BYTES], 0);
    while index < SECTOR_BYTES {
        sector[index] = b"optiblk: lost.\r\n"[index % 16];
        index += 1;
    }
    sector
};

/// Overwrites these `sectors` of a packet with [`LOST`].
pub(super) fn give_up(sectors: Mask, packet: &mut [u8]) {
    for index in sectors.iter() {
        packet[sector(index)].copy_from_slice(&LOST);
    }
}

/// The `marked` sectors of a packet that hold [`LOST`].
pub(super) fn given_up(marked: Mask, packet: &[u8]) -> Mask {
    marked.filter(|index| packet[sector(index)] == LOST)
}

/// The checksum that the packet at `home` would have with [`LOST`] in its `lost` sectors.
pub(super) fn sum_without<H: Host>(
    superblock: &Superblock,
    (home, packet): (DiscSector, &[u8]),
    lost: Mask,
) -> Sum {
    let sectors = packet.chunks(SECTOR_BYTES).zip((0..).map(Sectors));
    let sectors = sectors.map(|(data, index)| if lost.has(index) { &LOST } else { data });

    Sum::of_sectors::<H>(superblock, home, sectors)
}

/// What reading has shown of a packet.
#[derive(Clone, Copy)]
pub(super) struct Verdict {
    /// What the tables said of the packet.
    pub(super) placement: Placement,
    /// The sectors that fail reads.
    pub(super) lost: Mask,
    /// The lost sectors that were read without an error, and that only lack a checksum.
    pub(super) unverified: Mask,
    /// The lost sectors that the checksum takes for [`LOST`]. The disc may have unverified data there.
    pub(super) given_up: Mask,
    /// The sectors that were had this time, and may not be the next.
    pub(super) shaky: Mask,
}

impl Verdict {
    /// For a `packet` whose checksum vouches for all but the `wrong` sectors. A marked sector that
    /// is not [`LOST`] has been found again.
    pub(super) fn vouched(placement: Placement, packet: &[u8], wrong: Mask, shaky: Mask) -> Self {
        let given_up = given_up(placement.marked, packet) - wrong;
        let lost = wrong | given_up;

        Self {
            placement,
            lost,
            unverified: Mask::NONE,
            given_up,
            shaky: (shaky | placement.marked) - lost,
        }
    }

    /// For a packet of this `unit` whose checksum vouches for nothing.
    pub(super) fn unvouched(placement: Placement, unit: NonZeroSectors, unverified: Mask) -> Self {
        Self {
            placement,
            lost: Mask::all(unit),
            unverified,
            given_up: Mask::NONE,
            shaky: Mask::NONE,
        }
    }
}
