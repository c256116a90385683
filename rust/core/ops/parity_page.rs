// SPDX-License-Identifier: GPL-2.0

//! The records that hold the index of a parity area, one *page* in each sector.
//!
//! A page has the volume's key, so it can be checked on a disc that has lost every superblock.

use crate::{
    base::{
        codec::{encode, Decoder},
        host::Host,
        units::{DiscSector, Span, MAX_SECTORS},
    },
    error::{Result, FORMAT_VERSION},
    ondisc::{
        record::{Kind, Owner, Tag},
        superblock::Superblock,
    },
};

/// The bytes of a page's part of the index.
pub const PAYLOAD_BYTES: usize = 1952;

const HEADER_BYTES: usize = 56;

/// The id and the key of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Credentials(Owner);

impl Credentials {
    /// Those of the volume with this `superblock`.
    pub fn of(superblock: &Superblock) -> Self {
        Self(superblock.owner)
    }
}

/// What all pages of an index say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageHeader {
    /// The volume.
    pub credentials: Credentials,
    /// The parity area, as far as it was reserved when the page was written.
    pub area: Span<DiscSector>,
    /// The start of the last complete area before, or zero.
    pub previous: DiscSector,
    /// The length of the index.
    pub bytes: u32,
    /// The XXH64 of the index.
    pub digest: u64,
}

/// A page.
pub struct Page<'a> {
    /// See [`PageHeader`].
    pub header: PageHeader,
    /// Which part of the index's code the payload is.
    pub number: u32,
    /// That part, of [`PAYLOAD_BYTES`].
    pub payload: &'a [u8],
}

impl<'a> Page<'a> {
    /// Encodes the page into the `sector` that will lie `at` a position.
    pub fn encode<H: Host>(&self, sector: &mut [u8], at: DiscSector) -> Result {
        let PageHeader {
            credentials: Credentials(owner),
            area,
            previous,
            bytes,
            digest,
        } = self.header;

        sector.fill(0);
        encode(sector, |out| {
            out.u64(owner.key).u64(digest).u32(bytes).u32(self.number);
            out.u32(area.start.0).u32(area.end.0).u32(previous.0);
            out.skip(HEADER_BYTES - 36).bytes(self.payload);
        })?;
        Ok(owner.write_tag::<H>(sector, Kind::ParityIndex, at)?)
    }

    /// Decodes the `sector` from `at`, if it is a whole page of any volume.
    pub fn decode<H: Host>(sector: &'a [u8], at: DiscSector) -> Option<Self> {
        let tag = Tag::find(sector, Kind::ParityIndex, at.next())
            .filter(|tag| tag.version <= FORMAT_VERSION)?;
        let mut fields = Decoder(sector);
        let (key, digest, bytes, number) = (fields.u64(), fields.u64(), fields.u32(), fields.u32());
        let (area, previous) = (Span::new(fields.disc(), fields.disc()), fields.disc());
        let payload = tag.verify::<H>(sector, key)?.get(HEADER_BYTES..)?;
        let credentials = Credentials(Owner { id: tag.id, key });
        let is_possible =
            previous < area.start && area.contains(at) && area.end.offset() <= MAX_SECTORS;

        is_possible.then_some(Self {
            header: PageHeader {
                credentials,
                area,
                previous,
                bytes,
                digest,
            },
            number,
            payload,
        })
    }
}
