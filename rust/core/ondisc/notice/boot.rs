// SPDX-License-Identifier: GPL-2.0

//! El Torito: the boot record and the catalog.

use super::put;
use crate::base::{codec::encode, invariant::Bug, units::DiscSector};

/// The sizes of the floppy disks that a BIOS emulates, in the order of their type codes.
const FLOPPIES: [usize; 3] = [1200 << 10, 1440 << 10, 2880 << 10];

/// What a BIOS can load at 7C00h, below its own data.
const MAX_LOAD: usize = 448 << 10;

pub(super) fn record(sector: &mut [u8], catalog: DiscSector) -> Result<(), Bug> {
    put(sector, 0, b"\0CD001\x01EL TORITO SPECIFICATION")?;
    put(sector, 71, &catalog.0.to_le_bytes())
}

/// Writes a boot catalog for `image`, which lies `at`. The image's size and contents decide whether
/// it boots as a floppy, by EFI, or by BIOS without emulation.
pub(super) fn catalog(sector: &mut [u8], image: &[u8], at: DiscSector) -> Result<(), Bug> {
    const BOOTABLE: u8 = 0x88;
    const EFI: u8 = 0xef;
    let fat_at = |offset| image.get(offset..offset + 3) == Some(b"FAT");
    let blocks = u16::try_from(image.len().div_ceil(512));
    let floppy = FLOPPIES
        .into_iter()
        .zip(1..)
        .find(|&(len, _)| len == image.len());
    let (platform, emulation, load) = match floppy {
        Some((_, code)) => (0, code, 1),
        // For firmware, a count of zero reaches to the end of the disc.
        None if fat_at(54) || fat_at(82) => (EFI, 0, blocks.unwrap_or(0)),
        None => (
            0,
            0,
            blocks.ok().filter(|_| image.len() <= MAX_LOAD).unwrap_or(4),
        ),
    };
    // The words of the first entry add up to zero.
    let header = u16::from_le_bytes([1, platform]);
    encode(sector, |out| {
        out.u16(header)
            .skip(26)
            .u16(header.wrapping_add(0xaa55).wrapping_neg())
            .u16(0xaa55)
            .bytes(&[BOOTABLE, emulation, 0, 0, 0, 0])
            .u16(load)
            .u32(at.0);
    })?;
    Ok(())
}
