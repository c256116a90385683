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

/// The most sectors between the start of a UDF session and its partition.
const MAX_UDF_HEAD: u32 = 1024;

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

/// The UDF descriptor of this `kind`, if one is `at` a sector. A descriptor's tag has its kind and its own position.
fn udf_descriptor(
    read: &mut impl FnMut(u32) -> Option<Sector>,
    at: u32,
    kind: u32,
) -> Option<Sector> {
    read(at).filter(|found| number(found, 0) & 0xffff == kind && number(found, 12) == at)
}

/// The anchor of the UDF session at `start`.
fn udf_anchor(read: &mut impl FnMut(u32) -> Option<Sector>, start: u32) -> Option<Sector> {
    const ANCHOR: u32 = 2;

    udf_descriptor(read, start.checked_add(UDF_ANCHOR)?, ANCHOR)
}

/// The end of the UDF partition of the session at `start`. A partition that is written once grows with the
/// recording, so it claims nothing.
fn udf_sectors(read: &mut impl FnMut(u32) -> Option<Sector>, start: u32) -> Option<u64> {
    const PARTITION: u32 = 5;
    const WRITE_ONCE: u32 = 2;

    let sequence = number(&udf_anchor(read, start)?, 20);
    let partition = (sequence..sequence.saturating_add(16))
        .find_map(|at| udf_descriptor(read, at, PARTITION))?;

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

fn read_sector(image: &File, at: u64) -> Option<Sector> {
    let mut sector = [0; SECTOR_BYTES];

    image
        .read_exact_at(&mut sector, at * SECTOR)
        .ok()
        .map(|()| sector)
}

/// The start of the last UDF session in the image of a disc, which has no table of its sessions.
pub(crate) fn last_udf_session_in(image: &File) -> u64 {
    let read = &mut |at: u32| read_sector(image, at.into());
    // The anchors at a session's end lack the volume recognition sequence that is before its first anchor.
    let is_session = |&start: &u32| {
        let mut read = |at: u32| read_sector(image, at.into());

        udf_anchor(&mut read, start).is_some()
            && read(start + ISO_DESCRIPTOR).is_some_and(|first| {
                first.starts_with(b"\0BEA01") || first.starts_with(b"\x01CD001")
            })
    };
    let mut start = 0;

    while let Some(end) = udf_sectors(read, start) {
        let end = end.max(u64::from(start) + 1);

        match (end..end + MAX_SESSION_GAP)
            .map_while(|at| at.try_into().ok())
            .find(is_session)
        {
            Some(next) => start = next,
            None => break,
        }
    }
    let near_last_partition = udf_partition_of_last_entry(image)
        .into_iter()
        .flat_map(|at| (at.saturating_sub(MAX_UDF_HEAD)..at).rev());

    near_last_partition
        .filter(is_session)
        .fold(start, u32::max)
        .into()
}

/// The start of the partition whose file entry ends the image. A write-once UDF session ends with the entry of its
/// allocation table, and the entry's tag counts its position from the start of the partition.
fn udf_partition_of_last_entry(image: &File) -> Option<u32> {
    const FILE_ENTRIES: [u32; 2] = [261, 266];
    /// A CD's run-out, and some padding.
    const MAX_SECTORS_AFTER: usize = 32;

    let end =
        u32::try_from(rustix::fs::seek(image, rustix::fs::SeekFrom::End(0)).ok()? / SECTOR).ok()?;

    (0..end).rev().take(MAX_SECTORS_AFTER).find_map(|at| {
        let entry = read_sector(image, at.into())
            .filter(|found| FILE_ENTRIES.contains(&(number(found, 0) & 0xffff)))?;

        at.checked_sub(number(&entry, 12))
    })
}

/// The start of the last ISO 9660 session in the image of a disc, which has no table of its sessions.
pub(crate) fn last_iso_session_in(image: &File) -> u64 {
    let descriptor = |start: u64| read_sector(image, start + u64::from(ISO_DESCRIPTOR));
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
