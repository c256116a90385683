// SPDX-License-Identifier: GPL-2.0

//! The two info packets, which repeat the geometry at both ends of the volume's room.

use super::{geometry::Geometry, packet_io::PacketIo};
use crate::{
    base::units::{DiscSector, SECTOR_BYTES},
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    ondisc::{record::Kind, superblock::Superblock},
};

/// What attach learns from the info packets.
pub(super) struct Info {
    pub(super) geometry: Geometry,
    /// Names an info packet that is lost, in which case the volume must not be written.
    pub(super) loss: Option<Error>,
}

/// The addresses of the main and the secondary info packet.
pub fn info_packets(superblock: &Superblock) -> [DiscSector; 2] {
    [superblock.start, superblock.end.back(superblock.unit)]
}

/// Fills the info packet that will lie `at`.
#[cfg(feature = "ops")]
pub(super) fn encode_info<H: Platform>(
    packet: &mut [u8],
    superblock: &Superblock,
    at: DiscSector,
) -> Result {
    for sector in packet.chunks_mut(SECTOR_BYTES) {
        sector.fill(0);
        crate::base::codec::encode(sector, |out| {
            out.bytes(&superblock.layout_fields);
        })?;
        superblock.owner.write_tag::<H>(sector, Kind::Info, at)?;
    }
    Ok(())
}

/// Reads both info packets. If both are lost, the geometry comes from the superblock.
pub(super) fn read_info<H: Platform, D: Drive>(
    io: &mut PacketIo<H, D>,
    scratch: &mut [u8],
) -> Result<Info> {
    let (mut geometry, mut loss) = (None, None);
    let names = ["the main info packet", "the secondary info packet"];

    for (at, name) in info_packets(&io.superblock).into_iter().zip(names) {
        let owner = io.superblock.owner;
        let open = |sector| owner.open::<H>(sector, Kind::Info, at.next()).transpose();

        io.read_meta_packet(at, scratch)?;
        match scratch.chunks(SECTOR_BYTES).find_map(open).transpose()? {
            Some(body) => geometry = geometry.or(Some(Geometry::decode(body, &io.superblock, at)?)),
            None => loss = loss.or(Some(Error::InfoLost(name))),
        }
    }
    let geometry = match geometry {
        Some(geometry) => geometry,
        None => Geometry::decode(
            &io.superblock.layout_fields,
            &io.superblock,
            io.superblock.head,
        )?,
    };
    Ok(Info { geometry, loss })
}
