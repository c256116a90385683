// SPDX-License-Identifier: GPL-2.0

//! The drive, block by block: what a block holds, and where the map's pages are.

use super::{identity::LastPage, page::Header, Geometry};
use crate::{
    base::{
        time::UnixNanos,
        units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES, ZEROS},
    },
    cache::Platform,
    device::{Access, Drive, DriveError, Medium, MAX_UNIT, READ_TRIES},
    error::{check_interrupt, Result},
    layout::common::{
        guard::ChecksumsInMemory, io::Io, retrying_reader::RetryingReader, MAX_REQUEST,
    },
    ondisc::superblock::Superblock,
};

/// The size of the read window. It has room for all runs that a request can touch, which is more than
/// is written at once.
pub(super) const WINDOW: Sectors = Sectors(MAX_REQUEST.0 + 2 * MAX_UNIT.count());

/// The map has fewer blank blocks than this between any two pages.
pub(super) const MAX_GAP: u32 = 32;

pub(super) fn is_zeros(data: &[u8]) -> bool {
    data.chunks(SECTOR_BYTES).all(|sector| *sector == ZEROS)
}

/// What reading a block shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BlockState {
    Blank,
    Written,
    Unreadable,
}

/// The drive with a `slip` disc in it, and what is known of that disc without the tables.
pub(super) struct SlipDisc<H: Platform, D> {
    pub(super) io: Io<H, D, ChecksumsInMemory>,
    pub(super) reader: RetryingReader<H>,
    pub(super) superblock: Superblock,
    pub(super) geometry: Geometry,
    /// Whether the medium is an optical disc. On a block device, no block is blank and every block can
    /// be overwritten.
    pub(super) optical: bool,
    /// The part of the map area that the medium has, which is less than all on a truncated copy.
    pub(super) map: Span<DiscSector>,
    /// The buffer that every read from the disc goes into. Each read overwrites it.
    pub(super) window: H::Array<u8>,
    /// The map's last page, by which the disc is identified. `None` until the map has a page.
    pub(super) last_page: Option<LastPage>,
    /// The time of the commit whose pages are being written after `last_page`.
    pub(super) commit_in_progress: Option<UnixNanos>,
    /// Whether reads return sectors that no checksum vouches for. Only a salvage does that.
    pub(super) serves_unverified: bool,
}

impl<H: Platform, D: Drive> SlipDisc<H, D> {
    pub(super) fn new(
        io: Io<H, D, ChecksumsInMemory>,
        superblock: &Superblock,
        medium: &Medium,
    ) -> Result<Self> {
        let geometry = Geometry::decode(superblock)?;
        let end = if medium.recorded < medium.capacity {
            medium.recorded
        } else {
            geometry.map.end
        };
        Ok(Self {
            io,
            reader: RetryingReader::new(medium)?,
            superblock: *superblock,
            serves_unverified: false,
            geometry,
            map: Span::new(geometry.map.start, end.min(geometry.map.end)),
            optical: medium.access != Access::Random,
            window: H::zeros(WINDOW.bytes())?,
            last_page: None,
            commit_in_progress: None,
        })
    }

    pub(super) fn block(&self) -> NonZeroSectors {
        self.geometry.rules.block
    }

    /// Whether a blank block reads as zeros, as a Blu-ray cluster does. A block of zeros is then
    /// never written, since it could not be told from a blank one.
    pub(super) fn blank_reads_as_zeros(&self) -> bool {
        self.block() == MAX_UNIT
    }

    /// Reads `span` from the medium into the window, whose start stands for the sector `first`. Returns
    /// the drive's error if the sectors cannot be read.
    pub(super) fn load(
        &mut self,
        span: Span<DiscSector>,
        first: DiscSector,
    ) -> Result<Option<DriveError>> {
        let out = &mut self.window[(span.start - first).byte_range(span.len())];
        self.reader.read(self.io.drive(), span.start, out)
    }

    /// Reads one block into the window.
    pub(super) fn probe(&mut self, at: DiscSector) -> Result<BlockState> {
        Ok(match self.load(Span::at(at, self.block()), at)? {
            Some(error) if error.is_blank_check() => BlockState::Blank,
            Some(_) => BlockState::Unreadable,
            None if self.blank_reads_as_zeros() && is_zeros(&self.window[..MAX_UNIT.bytes()]) => {
                BlockState::Blank
            }
            None => BlockState::Written,
        })
    }

    /// Decodes the block that was read from `at` to this `offset` in the window, if the block is a
    /// page.
    pub(super) fn header(&self, at: DiscSector, offset: Sectors) -> Result<Option<Header>> {
        let page = &self.window[offset.byte_range(self.block())];
        Header::decode::<H>(&self.superblock.owner, &self.geometry, page, at)
    }

    /// Reads a page of the map into the window, or tells what is there instead. A page with a wrong
    /// checksum is [`BlockState::Written`], and stays in the window.
    pub(super) fn page(
        &mut self,
        at: DiscSector,
    ) -> Result<core::result::Result<Header, BlockState>> {
        let mut found = BlockState::Unreadable;
        for _ in 0..READ_TRIES {
            found = self.probe(at)?;
            if found == BlockState::Written {
                match self.header(at, Sectors::ZERO)? {
                    Some(header) => return Ok(Ok(header)),
                    None if self.holds_no_page(at) => found = BlockState::Blank,
                    None => {}
                }
            }
            if found == BlockState::Blank {
                break;
            }
        }
        Ok(Err(found))
    }

    /// Whether the block from `at`, which is in the window and is no intact page, counts as blank. Formatting
    /// does not clear a block device's map area, so there only the tag shows that a page was ever written.
    fn holds_no_page(&self, at: DiscSector) -> bool {
        let block = &self.window[..self.block().bytes()];

        match self.optical {
            true => is_zeros(block),
            false => !Header::has_tag(&self.superblock.owner, block, at),
        }
    }

    /// Finds the first page in `span`. The search ends once it has met this many `blanks`.
    pub(super) fn next_page(
        &mut self,
        span: Span<DiscSector>,
        mut blanks: u32,
    ) -> Result<Option<Header>> {
        for block in span.split(self.block()) {
            check_interrupt::<H>()?;
            match self.page(block.start)? {
                Ok(header) => return Ok(Some(header)),
                Err(BlockState::Blank) if blanks <= 1 => break,
                Err(BlockState::Blank) => blanks -= 1,
                Err(_) => {}
            }
        }
        Ok(None)
    }
}
