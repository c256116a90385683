// SPDX-License-Identifier: GPL-2.0

//! Pages, and the metadata packets that hold them.
//!
//! A *page* is a record of one sector. A *metadata packet* has four copies of each of its pages, a
//! quarter of the packet apart.

use super::entry::{self, Entry};
use crate::{
    base::{
        codec::{encode, Decoder},
        host::Host,
        invariant::OrBug,
        list::List,
        mask::{sector, Mask},
        units::{count, DiscSector, NonZeroSectors, Sectors, SECTOR_BYTES},
    },
    error::{check, Error, Result},
    ondisc::{
        record::{Kind, TAG_BYTES},
        superblock::Superblock,
    },
};

const COPIES: u32 = 4;
const HEADER_BYTES: usize = 28;
pub(super) const BODY_BYTES: usize = SECTOR_BYTES - HEADER_BYTES - TAG_BYTES;

/// The flag of a journal page that says what is about to be written, and not what has been.
const INTENT: u16 = 1;
const REQUIRED_FLAGS: u16 = 0xff;

pub(super) fn pages_in_packet(unit: NonZeroSectors) -> u32 {
    unit.count() / COPIES
}

/// The number of metadata packets that it takes to hold this many pages.
pub(super) fn packets_for_pages(pages: u32, unit: NonZeroSectors) -> u32 {
    Sectors(pages).saturating_mul(COPIES).div_ceil(unit)
}

/// The index of the metadata packet that holds a page.
pub(super) fn packet_of_page(page: u32, unit: NonZeroSectors) -> u32 {
    Sectors(page) * COPIES / unit
}

/// The offsets in a metadata packet of the copies of one of its pages.
pub(super) fn copies(page: u32, unit: NonZeroSectors) -> impl Iterator<Item = Sectors> {
    (0..COPIES).map(move |copy| Sectors(copy * pages_in_packet(unit) + page))
}

/// The least number of copies that any page has left in a metadata packet with these `bad` sectors.
pub(super) fn copies_left(bad: Mask, unit: NonZeroSectors) -> usize {
    let left = |page| copies(page, unit).filter(|&copy| !bad.has(copy)).count();
    (0..pages_in_packet(unit)).map(left).min().unwrap_or(0)
}

/// Whether a metadata packet with these `bad` sectors has two copies of each page, and so can lose one.
pub(super) fn is_sound(bad: Mask, unit: NonZeroSectors) -> bool {
    copies_left(bad, unit) >= 2
}

/// What the pages of one table or transaction have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp {
    /// The table's update counter, or the transaction's number.
    pub(super) number: u64,
    /// Whether the pages are an intent, which says what is about to be written.
    pub(super) intent: bool,
    /// A random number, which tells two attempts at the same `number` apart.
    pub(super) id: u64,
    pub(super) pages: u32,
}

impl Stamp {
    /// The stamp of the `page` that was read from the metadata packet `at`, if that is an intact copy
    /// of the packet's first page.
    pub(super) fn read<H: Host>(
        superblock: &Superblock,
        kind: Kind,
        at: DiscSector,
        page: &[u8],
    ) -> Result<Option<Self>> {
        let record = superblock.owner.open::<H>(page, kind, at.next())?;
        let page = record.map(|record| decode_page(record, at)).transpose()?;
        Ok(page.map(|page| page.stamp))
    }

    /// Orders the journal's records as they are written: an intent comes before its changes.
    pub(super) fn rank(self) -> (u64, bool) {
        (self.number, !self.intent)
    }

    /// Whether `sector` looks like a page with this stamp, damaged or not.
    pub(super) fn is_on(self, sector: &[u8]) -> bool {
        let mut header = Decoder(sector);
        (header.u64(), header.u64()) == (self.number, self.id)
    }

    /// The number of metadata packets that the pages fill.
    pub(super) fn packets(self, unit: NonZeroSectors) -> u32 {
        packets_for_pages(self.pages, unit)
    }

    /// Fills `packet` with metadata packet `index`, which will lie `at`. `body` fills the body of the
    /// page with the given number, and returns its length.
    pub(super) fn fill_packet<H: Host>(
        self,
        superblock: &Superblock,
        kind: Kind,
        index: u32,
        at: DiscSector,
        packet: &mut [u8],
        mut body: impl FnMut(u32, &mut [u8]) -> Result<usize>,
    ) -> Result {
        let in_packet = pages_in_packet(superblock.unit);
        packet.fill(0);
        for (offset, page) in Sectors(in_packet)
            .offsets()
            .zip(index * in_packet..self.pages)
        {
            let out = &mut packet[sector(offset)];
            let len = body(page, &mut out[HEADER_BYTES..][..BODY_BYTES])?;
            let len = u16::try_from(len).or_bug()?;
            encode(out, |out| {
                out.u64(self.number)
                    .u64(self.id)
                    .u32(page)
                    .u32(self.pages)
                    .u16(if self.intent { INTENT } else { 0 })
                    .u16(len);
            })?;
            superblock.owner.write_tag::<H>(out, kind, at + offset)?;
        }
        for copy in copies(0, superblock.unit).skip(1) {
            packet.copy_within(..Sectors(in_packet).bytes(), copy.bytes());
        }
        Ok(())
    }
}

/// A page that has been read.
#[derive(Clone, Copy, Default)]
pub(super) struct Page<Body> {
    pub(super) stamp: Stamp,
    pub(super) index: u32,
    pub(super) at: DiscSector,
    /// Whether the page has more than one copy left in its metadata packet.
    pub(super) sound: bool,
    pub(super) body: Body,
}

/// Calls `f` on each page of this kind that has a whole copy in the `packet` from `at`.
pub(super) fn each_page<H: Host>(
    superblock: &Superblock,
    kind: Kind,
    at: DiscSector,
    packet: &[u8],
    f: &mut dyn FnMut(Page<&[u8]>) -> Result,
) -> Result {
    for offset in 0..pages_in_packet(superblock.unit) {
        let at = at + Sectors(offset);
        let open = |copy| {
            superblock
                .owner
                .open::<H>(&packet[sector(copy)], kind, at.next())
                .transpose()
        };
        let mut whole = copies(offset, superblock.unit).filter_map(open);
        let Some(record) = whole.next().transpose()? else {
            continue;
        };
        f(Page {
            sound: whole.next().is_some(),
            ..decode_page(record, at)?
        })?;
    }
    Ok(())
}

/// Decodes one whole copy of the page `at`.
fn decode_page(record: &[u8], at: DiscSector) -> Result<Page<&[u8]>> {
    let mut header = Decoder(record);
    let (number, id, index, pages) = (header.u64(), header.u64(), header.u32(), header.u32());
    let (flags, len) = (header.u16(), header.u16());
    if flags & REQUIRED_FLAGS & !INTENT != 0 {
        return Err(Error::NewerFeature("page flags", flags.into()));
    }
    check(usize::from(len) <= BODY_BYTES, at, "length", len.into())?;
    check(index < pages, at, "page number", index)?;
    check(number < 1 << 62, at, "update counter", u32::MAX)?;
    Ok(Page {
        stamp: Stamp {
            number,
            intent: flags & INTENT != 0,
            id,
            pages,
        },
        index,
        at,
        sound: false,
        body: &header.0[..len.into()],
    })
}

/// The bodies of the pages of a defect table or a transaction, as they are built from entries.
///
/// # Invariants
///
/// Unless `has_overflowed`, the first `lengths.len()` bodies hold every entry since [`Self::clear`].
pub(super) struct Draft<H: Host> {
    bodies: H::Array<u8>,
    lengths: List<H, usize>,
    /// The key of the last entry in the last page.
    last: u32,
    has_overflowed: bool,
}

impl<H: Host> Draft<H> {
    pub(super) fn new(pages: u32) -> Result<Self> {
        Ok(Self {
            bodies: H::zeros(pages as usize * BODY_BYTES)?,
            lengths: List::with_capacity(pages as usize)?,
            last: 0,
            has_overflowed: false,
        })
    }

    pub(super) fn clear(&mut self) {
        self.lengths.truncate(0);
        self.has_overflowed = false;
    }

    pub(super) fn pages(&self) -> u32 {
        count(self.lengths.len())
    }

    /// Whether entries are missing for lack of room. A draft that has overflowed must not be written.
    pub(super) fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    pub(super) fn push(&mut self, entry: Entry) -> Result {
        if self
            .lengths
            .last()
            .is_none_or(|used| used + entry::MAX_BYTES > BODY_BYTES)
        {
            self.has_overflowed |= self.lengths.push(0).is_err();
            self.last = 0;
        }
        let start = (self.lengths.len() - 1) * BODY_BYTES;
        if let Some(used) = self.lengths.last_mut().filter(|_| !self.has_overflowed) {
            let out = self.bodies[start + *used..].first_chunk_mut();
            *used += entry.encode(out.or_bug()?, &mut self.last)?;
        }
        Ok(())
    }

    /// Copies the body of a page, and returns its length.
    pub(super) fn copy_body(&self, page: u32, out: &mut [u8]) -> usize {
        let len = self.lengths[page as usize];
        out[..len].copy_from_slice(&self.bodies[page as usize * BODY_BYTES..][..len]);
        len
    }
}
