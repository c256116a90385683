// SPDX-License-Identifier: GPL-2.0

//! Summaries: the records that say what the data before them is.
//!
//! A summary ends a write unit, and with it a segment, which is the log since the summary before. Each
//! summary has the entries of its own segment and of the segment before, and the checksums of its own
//! frame and of the frame before. So the next summary repeats everything that a summary says.

mod decode;

use super::{mapping::Link, Protection};
use crate::{
    base::{
        codec::{encode, Decoder},
        host::{Host, NoMemory},
        invariant::{ensure, Bug},
        units::{DiscSector, LogicalSector, Sectors, Span, SECTOR_BYTES},
    },
    layout::common::history::{NamedPoint, Point},
    ondisc::{
        log_footer::{FOOTER_BYTES, SEALED},
        record::{Kind, TAG_BYTES},
        superblock::{Label, Superblock, FRAME, LABEL_BYTES},
    },
};

/// The most zeroed ranges and skip runs in a segment. This limit keeps a summary within
/// [`MAX_SECTORS`].
pub(super) const MAX_NOTES: u32 = 256;

/// The most sectors in a summary, which has to fit the smallest write unit.
pub(super) const MAX_SECTORS: Sectors = Sectors(16);

/// The sector of a summary that has the table of its own frame.
pub(super) const OWN_TABLE: Sectors = Sectors(1);

const ENTRIES_OFFSET: usize = Sectors(2).bytes();
const ENTRY_BYTES: usize = 16;
const POINT_BYTES: usize = 96;
/// What follows the entries: two points, the footer and the tag.
const TAIL_BYTES: usize = 2 * POINT_BYTES + FOOTER_BYTES + TAG_BYTES;

/// Where a summary in memory has the names of its points. In the [`Footer`], which is copied on the
/// stack, they would take too much room.
const NAMES_OFFSET: usize = MAX_SECTORS.bytes() - 2 * LABEL_BYTES;

/// The last summary of a commit.
pub(super) const ENDS_COMMIT: u32 = 1;
/// The commit is a flush point.
pub(super) const POINT: u32 = 2;
/// The volume was detached here.
pub(super) const CLOSED: u32 = 4;
/// The footer has a [`Protection`]. A program that ignored it would write into reserved room and drop repairs.
const PROTECTED: u32 = 16;

const LOST_TEXT: &[u8; 16] = b"optiblk: lost.\r\n";

const DATA: u32 = 1;
const ZEROED: u32 = 2;
const SKIP: u32 = 3;
/// Kinds of entry from here up can be ignored by a reader that does not know them.
const OPTIONAL: u32 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    /// The sectors lie at this position.
    Data(Span<LogicalSector>, DiscSector),
    /// The sectors were zeroed by the commit that began at this position.
    Zeroed(Span<LogicalSector>, DiscSector),
    Skip(Span<DiscSector>),
}

/// The checksum of a data sector. The address and the position are part of it, so the right data in the
/// wrong place fails.
pub(super) fn checksum<H: Host>(
    superblock: &Superblock,
    data: &[u8],
    logical: LogicalSector,
    at: DiscSector,
) -> [u8; 4] {
    let seed = superblock.owner.key ^ ((u64::from(logical.0) << 32) | u64::from(at.0));
    let [a, b, c, d, ..] = H::xxh64(data, seed).to_le_bytes();
    [a, b, c, d]
}

/// What a copy of a volume has in the place of a sector that its source had lost. The rest of the sector is
/// zeros. The marker depends on the key, so no data can be mistaken for it.
pub(crate) fn lost_marker<H: Host>(superblock: &Superblock) -> [u8; LOST_TEXT.len() + 8] {
    let mut marker = [0; LOST_TEXT.len() + 8];
    let (text, hash) = marker.split_at_mut(LOST_TEXT.len());

    text.copy_from_slice(LOST_TEXT);
    hash.copy_from_slice(&H::xxh64(&superblock.owner.id, superblock.owner.key).to_le_bytes());
    marker
}

/// The checksum that is recorded for a data sector. A [`lost_marker`] gets a wrong one, and so fails its reads.
pub(super) fn recorded_checksum<H: Host>(
    superblock: &Superblock,
    data: &[u8],
    logical: LogicalSector,
    at: DiscSector,
) -> [u8; 4] {
    let right = checksum::<H>(superblock, data, logical, at);
    let is_lost = data.starts_with(LOST_TEXT) && data.starts_with(&lost_marker::<H>(superblock));

    if is_lost {
        right.map(|byte| !byte)
    } else {
        right
    }
}

/// Where a frame's table has the checksum for `at`.
#[inline]
pub(super) fn table_slot(at: DiscSector) -> core::ops::Range<usize> {
    let offset = (at % FRAME).index() * 4;
    offset..offset + 4
}

/// The size of a summary with this many entries.
pub(super) fn sectors_for(entries: u32) -> Sectors {
    let len = ENTRIES_OFFSET + entries as usize * ENTRY_BYTES + TAIL_BYTES;
    Sectors::of_count(len.div_ceil(SECTOR_BYTES))
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Footer {
    pub(super) flags: u32,
    /// The number of entries that are repeated from the segment before.
    pub(super) repeated: u16,
    /// The number of entries of the summary's own segment.
    pub(super) own: u16,
    /// The start of the segment before.
    pub(super) from: DiscSector,
    /// The start of the summary's own segment, which is the end of the summary before.
    pub(super) previous: DiscSector,
    /// The log before this position has been verified, and whatever was bad there has been written
    /// again.
    pub(super) settled: DiscSector,
    /// The frame of the first checksum table. This is the summary's own frame if there is no frame
    /// before.
    pub(super) earlier: DiscSector,
    /// The newest mapping record.
    pub(super) link: Option<Link>,
    /// The newest point, and the one before it.
    pub(super) points: [Point; 2],
    /// Sectors written to the volume so far.
    pub(super) written: u64,
    /// A random number that is drawn at each attach, so that copies of a disc differ from where they
    /// diverge.
    pub(super) writer: u64,
    /// Parity and repairs.
    pub(super) protection: Protection,
    /// The summary's own end, which is not stored: the tag has its position.
    pub(super) end: DiscSector,
}

impl Footer {
    pub(super) fn frame(&self) -> DiscSector {
        self.end.back(Sectors::ONE).floor(FRAME)
    }
}

/// One summary in memory: both tables and the entries as on the disc, and the decoded footer.
pub(super) struct Summary<H: Host> {
    bytes: H::Array<u8>,
    pub(super) footer: Footer,
}

impl<H: Host> Summary<H> {
    /// The summary of an empty log.
    pub(super) fn empty(superblock: &Superblock) -> Result<Self, NoMemory> {
        let start = superblock.start;
        let mut footer = Footer {
            from: start,
            previous: start,
            settled: start,
            end: start,
            ..Footer::default()
        };
        footer.earlier = footer.frame();
        Ok(Self {
            bytes: H::zeros(MAX_SECTORS.bytes())?,
            footer,
        })
    }

    /// Which of the two tables belongs to `frame`.
    fn table_range(&self, frame: DiscSector) -> Option<core::ops::Range<usize>> {
        let index = [self.footer.earlier, self.footer.frame()]
            .iter()
            .rposition(|&own| own == frame)?;
        Some(index * SECTOR_BYTES..(index + 1) * SECTOR_BYTES)
    }

    /// The checksums of `frame`, as far as it was written.
    pub(super) fn table(&self, frame: DiscSector) -> Option<&[u8]> {
        self.table_range(frame).map(|range| &self.bytes[range])
    }

    pub(super) fn table_mut(&mut self, frame: DiscSector) -> Option<&mut [u8]> {
        self.table_range(frame).map(|range| &mut self.bytes[range])
    }

    /// Whether summaries lie so close here that reading the whole frame is faster than seeking to each.
    pub(super) fn is_dense(&self) -> bool {
        self.footer.end - self.footer.from < FRAME / 4
    }

    /// The newest point (0), or the one before it (1).
    pub(super) fn point(&self, index: usize) -> NamedPoint {
        let name = Decoder(&self.bytes[NAMES_OFFSET + index * LABEL_BYTES..]).bytes();
        NamedPoint(self.footer.points[index], Label(name))
    }

    pub(super) fn set_point(&mut self, index: usize, named: &NamedPoint) {
        let NamedPoint(point, name) = named;

        self.footer.points[index] = *point;
        self.bytes[NAMES_OFFSET + index * LABEL_BYTES..][..LABEL_BYTES].copy_from_slice(&name.0);
    }

    fn raw_entries(&self) -> core::slice::ChunksExact<'_, u8> {
        let len = (usize::from(self.footer.repeated) + usize::from(self.footer.own)) * ENTRY_BYTES;
        self.bytes[ENTRIES_OFFSET..][..len].chunks_exact(ENTRY_BYTES)
    }

    fn decode_entry(raw: &[u8]) -> Option<Entry> {
        let mut raw = Decoder(raw);
        let (kind, len, logical, at) = (raw.u32(), raw.sectors(), raw.logical(), raw.disc());
        // The fields may not have been checked yet.
        let span = Span::new(logical, logical.saturating_add(len));

        match kind {
            DATA => Some(Entry::Data(span, at)),
            ZEROED => Some(Entry::Zeroed(span, at)),
            SKIP => Some(Entry::Skip(Span::new(at, at.saturating_add(len)))),
            _ => None,
        }
    }

    /// The entries of both segments.
    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> + '_ {
        self.raw_entries().filter_map(Self::decode_entry)
    }

    pub(super) fn own_entries(&self) -> impl Iterator<Item = Entry> + '_ {
        self.raw_entries()
            .skip(self.footer.repeated.into())
            .filter_map(Self::decode_entry)
    }

    /// Starts a new summary, with empty tables and no entries.
    pub(super) fn begin(&mut self, footer: Footer) {
        self.footer = Footer {
            repeated: 0,
            own: 0,
            ..footer
        };
        self.bytes[..ENTRIES_OFFSET].fill(0);
    }

    /// Adds an entry to the summary's own segment.
    pub(super) fn push(&mut self, entry: Entry) -> Result<(), Bug> {
        let (kind, len, logical, at) = match entry {
            Entry::Data(span, at) => (DATA, span.len(), span.start.0, at),
            Entry::Zeroed(span, at) => (ZEROED, span.len(), span.start.0, at),
            Entry::Skip(span) => (SKIP, span.len(), 0, span.start),
        };
        let offset = ENTRIES_OFFSET + self.raw_entries().len() * ENTRY_BYTES;

        ensure(offset + ENTRY_BYTES + TAIL_BYTES <= MAX_SECTORS.bytes())?;
        encode(&mut self.bytes[offset..], |out| {
            out.u32(kind).u32(len.0).u32(logical).u32(at.0);
        })?;
        self.footer.own += 1;
        Ok(())
    }

    /// Declares the entries so far to be those of the segment before.
    pub(super) fn end_repeated(&mut self) {
        self.footer.repeated = core::mem::take(&mut self.footer.own);
    }

    /// Encodes the summary into `record`, whose length must be at least [`sectors_for`] the number of
    /// entries.
    pub(super) fn encode(&self, record: &mut [u8], superblock: &Superblock) -> Result<(), Bug> {
        let footer = &self.footer;
        let used = ENTRIES_OFFSET + self.raw_entries().len() * ENTRY_BYTES;
        ensure(used + TAIL_BYTES <= record.len())?;
        record.fill(0);
        record[..used].copy_from_slice(&self.bytes[..used]);
        let offset = record.len() - TAIL_BYTES;
        encode(&mut record[offset..], |out| {
            for index in 0..2 {
                let NamedPoint(point, name) = self.point(index);
                out.u32(point.number.0).u32(point.end.0).u64(point.time.0);
                out.u32(point.written)
                    .u32(point.origin.0)
                    .u32(point.flags())
                    .u32(0)
                    .bytes(&name.0);
            }
            let protected = if footer.protection == Protection::default() {
                0
            } else {
                PROTECTED
            };

            out.u32(footer.flags | protected)
                .u16(footer.repeated)
                .u16(footer.own);
            out.u32(footer.from.0)
                .u32(footer.previous.0)
                .u32(footer.settled.0)
                .u32(footer.earlier.0);
            Link::encode(footer.link, out);
            out.u64(footer.written)
                .u64(footer.writer)
                .u32(if footer.flags & SEALED == 0 {
                    0
                } else {
                    superblock.head.0
                });
            footer.protection.encode(out);
        })?;
        let at = footer.end.back(Sectors::in_buffer(record));
        superblock.owner.write_tag::<H>(record, Kind::Summary, at)
    }
}
