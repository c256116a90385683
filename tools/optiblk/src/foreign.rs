// SPDX-License-Identifier: GPL-2.0

//! What other programs have made: images that are no plain sectors, burns that were cut short, and sessions in an image.

use crate::size;
use optiblk_core::{
    base::units::{DiscSector, SECTOR_BYTES},
    device::{Drive, Medium},
};
use std::{fs::File, os::unix::fs::FileExt};

type Sector = [u8; SECTOR_BYTES];

const SECTOR: u64 = SECTOR_BYTES as u64;

/// Where a session has ISO 9660's primary volume descriptor, and UDF's anchor.
const ISO_DESCRIPTOR: u32 = 16;
const UDF_ANCHOR: u32 = 256;

/// The longest gap between two sessions of an image, in sectors: that of a CD, and some padding.
const MAX_SESSION_GAP: u64 = 12_000;

fn number(sector: &Sector, offset: usize) -> u32 {
    sector[offset..]
        .first_chunk()
        .map_or(0, |bytes| u32::from_le_bytes(*bytes))
}

/// Why an image `file` cannot be used as it is, if it has a known format other than plain sectors.
pub(crate) fn container(file: &File) -> Option<&'static str> {
    const RAW_SECTOR_BYTES: u64 = 2352;
    const SYNC: [u8; 12] = *b"\0\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\0";

    let len = file.metadata().ok()?.len();
    let read = |offset: u64| {
        let mut bytes = [0; 12];

        file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
    };
    let end = read(len.checked_sub(12)?)?;

    if end.starts_with(b"NER5") || end[4..].starts_with(b"NERO") {
        Some("this is a Nero image (.nrg); convert it first, as with 'nrg2iso IMAGE.nrg IMAGE.iso'")
    } else if read(0)? == SYNC && read(RAW_SECTOR_BYTES)? == SYNC {
        Some("this image has raw 2352-byte CD sectors (.bin); convert it first, as with 'bchunk IMAGE.bin IMAGE.cue IMAGE'")
    } else {
        None
    }
}

/// The sectors that an ISO 9660 primary volume descriptor claims.
fn iso_sectors(descriptor: &Sector) -> Option<u64> {
    let block_bytes = u64::from(number(descriptor, 128) & 0xffff);

    descriptor
        .starts_with(b"\x01CD001")
        .then(|| u64::from(number(descriptor, 80)) * block_bytes / SECTOR)
}

/// The end of the UDF partition of the session at `start`. A partition that is written once grows with the
/// recording, so it claims nothing.
fn udf_sectors(read: &mut impl FnMut(u32) -> Option<Sector>, start: u32) -> Option<u64> {
    const ANCHOR: u32 = 2;
    const PARTITION: u32 = 5;
    const WRITE_ONCE: u32 = 2;

    // A descriptor's tag has its kind, and its own position.
    let mut descriptor = |at: u32, kind: u32| {
        read(at).filter(|found| number(found, 0) & 0xffff == kind && number(found, 12) == at)
    };
    let sequence = number(&descriptor(start.checked_add(UDF_ANCHOR)?, ANCHOR)?, 20);
    let partition =
        (sequence..sequence.saturating_add(16)).find_map(|at| descriptor(at, PARTITION))?;

    (number(&partition, 184) != WRITE_ONCE)
        .then(|| u64::from(number(&partition, 188)) + u64::from(number(&partition, 192)))
}

/// Says what a foreign disc lacks, if its file system is longer than its recording.
pub(crate) fn cut_short(drive: &mut (impl Drive + ?Sized), medium: &Medium) -> Option<String> {
    let mut read = |at: u32| {
        let mut sector = [0; SECTOR_BYTES];

        (at < medium.recorded.0 && drive.read(DiscSector(at), &mut sector, false).is_ok())
            .then_some(sector)
    };
    let (start, recorded) = (medium.last_session.0, u64::from(medium.recorded.0));
    let iso = read(start.saturating_add(ISO_DESCRIPTOR))
        .as_ref()
        .and_then(iso_sectors);
    let claimed = iso
        .max(udf_sectors(&mut read, start))
        .filter(|&claimed| claimed > recorded)?;

    Some(format!(
        "the recording was cut short: its file system has {}, of which the last {} are missing",
        size::human(claimed * SECTOR),
        size::human((claimed - recorded) * SECTOR)
    ))
}

/// The start of the last ISO 9660 session in the image of a disc, which has no table of its sessions.
pub(crate) fn last_session_in(image: &File) -> u64 {
    let descriptor = |start: u64| {
        let mut sector = [0; SECTOR_BYTES];

        image
            .read_exact_at(&mut sector, (start + u64::from(ISO_DESCRIPTOR)) * SECTOR)
            .ok()
            .map(|()| sector)
    };
    // An ISO image that is merely stored here counts its sectors from its own start, so its root seems to lie before it.
    let is_session = |&(start, ref sector): &(u64, Sector)| {
        iso_sectors(sector).is_some() && u64::from(number(sector, 158)) > start
    };
    let mut start = 0;

    while let Some(sectors) = descriptor(start).as_ref().and_then(iso_sectors) {
        // Some programs count a session's size from the start of the disc, and some from that of the session.
        let end = if sectors > start {
            sectors
        } else {
            start + sectors
        }
        .max(start + 1);
        let places = end..end + start + MAX_SESSION_GAP;

        match places
            .map_while(|at| Some((at, descriptor(at)?)))
            .find(is_session)
        {
            Some((next, _)) => start = next,
            None => break,
        }
    }
    start
}
