// SPDX-License-Identifier: GPL-2.0

//! What the search for a superblock has to know of the `log` layout.
//!
//! When a log's head is lost, or a copy of a disc has no table of sessions, the log's own summaries
//! say where the head was. The fields here are read without a checksum, because the checksum's key is
//! in the head.

use super::{
    record::{Kind, Tag, TAG_BYTES},
    superblock::Superblock,
};
use crate::{
    base::{
        codec::Decoder,
        units::{DiscSector, Sectors, SECTOR_BYTES},
    },
    device::PAIR,
};

/// The size of a summary's footer, which lies just before the tag.
pub(crate) const FOOTER_BYTES: usize = 88;

/// The flag of the summary that ends a log for good. Its footer says where the head is.
pub(crate) const SEALED: u32 = 8;

/// Where the footer has the starts of its two segments, the writer, and the position of the head.
const STARTS_OFFSET: usize = 8;
const PREVIOUS_OFFSET: usize = 12;
const WRITER_OFFSET: usize = 48;
const HEAD_OFFSET: usize = 56;

/// The volume and the head that a sealed log names, if the `sector` from `at` seems to end one.
pub(crate) fn sealed_head(sector: &[u8], at: DiscSector) -> Option<([u8; 16], DiscSector)> {
    let tag = Tag::find(sector, Kind::Summary, at.next())?;
    let footer = &sector[SECTOR_BYTES - TAG_BYTES - FOOTER_BYTES..];
    (Decoder(footer).u32() & SEALED != 0).then(|| (tag.id, Decoder(&footer[HEAD_OFFSET..]).disc()))
}

/// The start of the log, if the summary that ends with `sector` is the log's first. No other summary
/// has an empty segment before its own.
pub(crate) fn start_of_log(sector: &[u8]) -> Option<DiscSector> {
    let mut starts = Decoder(&sector[SECTOR_BYTES - TAG_BYTES - FOOTER_BYTES + STARTS_OFFSET..]);
    let (from, previous) = (starts.disc(), starts.disc());

    (from == previous).then_some(from)
}

/// Reads the last `sector` of a summary, and returns the end of the previous summary and the number
/// of the writer.
pub(crate) fn peek_footer(sector: &[u8]) -> (DiscSector, u64) {
    let field = |offset| Decoder(&sector[SECTOR_BYTES - TAG_BYTES - FOOTER_BYTES + offset..]);
    (field(PREVIOUS_OFFSET).disc(), field(WRITER_OFFSET).u64())
}

/// How much of the free `room` a volume takes by default.
pub(crate) fn default_share(room: Sectors) -> Sectors {
    room - room / 20
}

/// The largest default size of a volume whose log begins at `start`. This is less than the default
/// share on a small CD, where the gap between the sessions takes more than a twentieth.
pub(crate) fn largest_default(superblock: &Superblock, start: DiscSector) -> Sectors {
    let left = superblock.end - start;

    (superblock.kept() + left - left / 50).floor(PAIR)
}

/// The size that formatting gives a volume whose log begins at `start`, from an `earlier` superblock
/// of the same volume.
pub(crate) fn size_with_start(earlier: &Superblock, start: DiscSector) -> Sectors {
    let is_default = if earlier.start.0 == 0 {
        earlier.sectors == default_share(earlier.end.back(2 * earlier.notice).offset()).floor(PAIR)
    } else {
        earlier.sectors <= largest_default(earlier, earlier.start)
    };

    if is_default && earlier.origin().is_none() {
        earlier.sectors.min(largest_default(earlier, start))
    } else {
        earlier.sectors
    }
}
