// SPDX-License-Identifier: GPL-2.0

//! Writing the metadata packets of a table or a transaction, until each reads back.

use super::{
    packet_io::PacketIo,
    page::{is_sound, Stamp},
};
use crate::{
    base::{invariant::OrBug, mask::Mask, units::DiscSector},
    cache::Platform,
    device::Drive,
    error::Result,
    ondisc::record::Kind,
};

/// Where a metadata packet is tried next, after it has failed to read back.
pub(super) enum Retry {
    /// At the same position, which now lies in a fresh spare packet.
    SamePosition,
    /// At the first position that has not been used yet.
    NextPosition,
    /// Nowhere: the write fails.
    Never,
}

/// A table or a transaction, and the part of the disc that receives it.
///
/// That part is a sequence of *positions* of one packet each. Packet N is first tried at position N.
pub(super) trait Destination {
    fn kind(&self) -> Kind;

    /// The number of positions that may be used.
    fn room(&self) -> u32;

    /// The address of a position, or `None` if the packet there does not have to be written.
    fn locate(&self, position: u32) -> Result<Option<DiscSector>>;

    /// Writes the body of a page into `out`, and returns its length.
    fn fill_body(&self, page: u32, out: &mut [u8]) -> Result<usize>;

    /// Hears that a packet has failed at `position`, after this many earlier `attempts`.
    fn handle_failure(&mut self, position: u32, attempts: u32) -> Result<Retry>;
}

/// The result of [`write_meta_packets`].
pub(super) struct Written {
    /// The number of positions that were used up, including those that failed.
    pub(super) positions: u32,
    /// Whether there was room for every packet.
    pub(super) is_complete: bool,
}

/// Writes all metadata packets of `stamp`, this many `times` in a row and with one flush. Then reads
/// each packet back, and writes it elsewhere if it is not sound.
pub(super) fn write_meta_packets<H: Platform, D: Drive>(
    io: &mut PacketIo<H, D>,
    destination: &mut dyn Destination,
    stamp: Stamp,
    times: u32,
    scratch: &mut [u8],
) -> Result<Written> {
    let unit = io.unit();
    let (packets, room) = (stamp.packets(unit) * times, destination.room());

    if packets > room {
        return Ok(Written {
            positions: 0,
            is_complete: false,
        });
    }
    for index in 0..packets {
        if let Some(at) = destination.locate(index)? {
            fill_packet(io, destination, stamp, index, at, scratch)?;
            io.send(at, scratch)?;
        }
    }
    let may_have_failed = io.flush_and_detect_failure()?;
    let mut positions = packets;

    for index in 0..packets {
        let mut position = index;

        for attempts in 0.. {
            let Some(at) = destination.locate(position)? else {
                break;
            };
            fill_packet(io, destination, stamp, index, at, scratch)?;
            let mut sound =
                attempts == 0 && is_sound(io.read_back(at, scratch, Mask::all(unit))?.all(), unit);

            // After an error the drive may have dropped the packet, so its place is not to blame yet.
            if !sound && (may_have_failed || attempts > 0) {
                sound = is_sound(io.write_and_check(at, scratch, Mask::all(unit))?, unit);
            }
            if sound {
                if !matches!(destination.kind(), Kind::Checksums) {
                    io.footprint.note_packet(at, stamp);
                }
                break;
            }
            match destination.handle_failure(position, attempts)? {
                Retry::SamePosition => {}
                Retry::NextPosition if positions < room => {
                    position = positions;
                    positions += 1;
                }
                Retry::NextPosition => {
                    return Ok(Written {
                        positions,
                        is_complete: false,
                    })
                }
                Retry::Never => return Err(io.write_failure()),
            }
        }
    }
    Ok(Written {
        positions,
        is_complete: true,
    })
}

/// Fills `out` with packet `index` of the write, which will lie `at`.
fn fill_packet<H: Platform, D: Drive>(
    io: &mut PacketIo<H, D>,
    destination: &dyn Destination,
    stamp: Stamp,
    index: u32,
    at: DiscSector,
    out: &mut [u8],
) -> Result {
    let kind = destination.kind();
    let index = index.checked_rem(stamp.packets(io.unit())).or_bug()?;

    io.footprint.note_page(kind, stamp);
    stamp.fill_packet::<H>(&io.superblock, kind, index, at, out, |page, body| {
        destination.fill_body(page, body)
    })
}
