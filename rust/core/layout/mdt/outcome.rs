// SPDX-License-Identifier: GPL-2.0

//! What reading has shown of a packet, and how a packet is rewritten when some of its sectors are lost.
//!
//! A checksum verifies a packet with at most one bad sector. With more, the readable sectors are
//! *unverified*: probably right, and offered only to a salvage. A rewrite keeps their bytes on the disc.
//! It records them as lost, and checksums the packet as if every lost sector held [`FILLER`], so that
//! the new checksum verifies only the new data.

use super::tables::Placement;
use crate::{
    base::{
        host::Host,
        mask::{sector, Mask},
        units::{DiscSector, NonZeroSectors, Sectors, SECTOR_BYTES},
    },
    ondisc::{checksum::Sum, superblock::Superblock},
};

/// The contents that stand in for a lost sector when its packet is rewritten.
pub(super) static FILLER: [u8; SECTOR_BYTES] = {
    let (mut sector, mut index) = ([0; SECTOR_BYTES], 0);
    while index < SECTOR_BYTES {
        sector[index] = b"optiblk: lost.\r\n"[index % 16];
        index += 1;
    }
    sector
};

/// Overwrites the `lost` sectors of a packet with [`FILLER`].
pub(super) fn fill_lost(lost: Mask, packet: &mut [u8]) {
    for offset in lost.iter() {
        packet[sector(offset)].copy_from_slice(&FILLER);
    }
}

/// The sectors among the `lost` ones of a packet that hold [`FILLER`].
pub(super) fn holding_filler(lost: Mask, packet: &[u8]) -> Mask {
    lost.filter(|offset| packet[sector(offset)] == FILLER)
}

/// The checksum that the packet at `home` would have with [`FILLER`] in its `lost` sectors.
pub(super) fn sum_with_filler<H: Host>(
    superblock: &Superblock,
    home: DiscSector,
    packet: &[u8],
    lost: Mask,
) -> Sum {
    let sectors = packet.chunks(SECTOR_BYTES).zip((0..).map(Sectors));
    let sectors = sectors.map(|(data, offset)| if lost.has(offset) { &FILLER } else { data });

    Sum::of_sectors::<H>(superblock, home, sectors)
}

/// What reading has shown of each sector of a packet.
#[derive(Clone, Copy)]
pub(super) struct ReadOutcome {
    /// What the tables said of the packet.
    pub(super) placement: Placement,
    /// The sectors that fail reads.
    pub(super) lost: Mask,
    /// The lost sectors that were read without an error, and that only lack a checksum.
    pub(super) unverified: Mask,
    /// The lost sectors that the checksum takes for [`FILLER`]. The disc may have unverified data there.
    pub(super) filled: Mask,
    /// The sectors that were read correctly this time, and may not be the next time.
    pub(super) shaky: Mask,
}

impl ReadOutcome {
    /// The outcome for a `packet` whose checksum verifies all but the `wrong` sectors. A sector that is
    /// recorded as lost and does not hold [`FILLER`] has become readable again.
    pub(super) fn verified(placement: Placement, packet: &[u8], wrong: Mask, shaky: Mask) -> Self {
        let filled = holding_filler(placement.known_lost, packet) - wrong;
        let lost = wrong | filled;

        Self {
            placement,
            lost,
            unverified: Mask::NONE,
            filled,
            shaky: (shaky | placement.known_lost) - lost,
        }
    }

    /// The outcome for a packet whose checksum verifies no sector.
    pub(super) fn unverifiable(
        placement: Placement,
        unit: NonZeroSectors,
        unverified: Mask,
    ) -> Self {
        Self {
            placement,
            lost: Mask::all(unit),
            unverified,
            filled: Mask::NONE,
            shaky: Mask::NONE,
        }
    }
}
