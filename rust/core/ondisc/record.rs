// SPDX-License-Identifier: GPL-2.0

//! The tag that ends every record: its kind, version, length, position, owner and checksum.

use crate::{
    base::{
        codec::{encode, Decoder},
        host::Host,
        invariant::{Bug, OrBug},
        units::{DiscSector, Sectors},
    },
    error::{Error, Result, FORMAT_VERSION},
};

pub(crate) const TAG_BYTES: usize = 40;

const MAGIC: [u8; 7] = *b"OPTIBLK";

#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Kind {
    Superblock = b'V',
    Anchor = b'A',
    Summary = b'S',
    Mapping = b'M',
    Moves = b'X',
    #[cfg(feature = "ops")]
    ParityIndex = b'R',
    Info = b'I',
    Defects = b'F',
    Checksums = b'L',
    Journal = b'J',
    Page = b'P',
    CacheHeader = b'C',
    DiscTable = b'T',
    Directory = b'D',
}

/// The volume or cache that a record belongs to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(crate) id: [u8; 16],
    /// Seeds the checksums. The key never leaves the superblock, so data that is written through the
    /// volume cannot pose as one of the volume's records.
    pub(crate) key: u64,
}

/// A tag that has the right kind and position, and is not yet checked any further.
pub(crate) struct Tag {
    pub(crate) version: u16,
    pub(crate) id: [u8; 16],
    pub(crate) sectors: Sectors,
    checksum: u64,
}

impl Tag {
    /// Finds the tag at the end of `data`, which was read from just before `end`.
    pub(crate) fn find(data: &[u8], kind: Kind, end: DiscSector) -> Option<Self> {
        let mut tag = Decoder(data.last_chunk::<TAG_BYTES>()?);
        if tag.bytes() != MAGIC || tag.bytes() != [kind as u8] {
            return None;
        }
        let (version, sectors, at) = (tag.u16(), Sectors(tag.u16().into()), tag.disc());
        let (id, checksum) = (tag.bytes(), tag.u64());
        (!sectors.is_zero() && end - at == sectors).then_some(Self {
            version,
            id,
            sectors,
            checksum,
        })
    }

    /// Returns the record without its tag, if its checksum is right.
    pub(crate) fn verify<'a, H: Host>(&self, data: &'a [u8], key: u64) -> Option<&'a [u8]> {
        let record = &data[data.len().checked_sub(self.sectors.bytes())?..];
        let whole = H::xxh64(&record[..record.len() - 8], key) == self.checksum;
        whole.then_some(&record[..record.len() - TAG_BYTES])
    }
}

impl Owner {
    /// The owner with a key of zero. The record that stores the key is tagged with this, because a
    /// reader does not know the key yet.
    pub(crate) fn keyless(self) -> Self {
        Self { key: 0, ..self }
    }

    /// Draws a new owner, whose id is a version 4 UUID.
    pub(crate) fn random<H: Host>() -> Self {
        let mut id = ((u128::from(H::random()) << 64) | u128::from(H::random())).to_be_bytes();
        (id[6], id[8]) = (id[6] & 0x0f | 0x40, id[8] & 0x3f | 0x80);
        Self {
            id,
            key: H::random(),
        }
    }

    /// Writes the tag into the end of `record`, which will lie at `at`.
    pub(crate) fn write_tag<H: Host>(
        &self,
        record: &mut [u8],
        kind: Kind,
        at: DiscSector,
    ) -> core::result::Result<(), Bug> {
        let sectors = u16::try_from(Sectors::in_buffer(record).0).or_bug()?;

        encode(record.last_chunk_mut::<TAG_BYTES>().or_bug()?, |out| {
            out.bytes(&MAGIC)
                .bytes(&[kind as u8])
                .u16(FORMAT_VERSION)
                .u16(sectors)
                .u32(at.0)
                .bytes(&self.id);
        })?;
        let (covered, checksum) = record.split_last_chunk_mut().or_bug()?;

        *checksum = H::xxh64(covered, self.key).to_le_bytes();
        Ok(())
    }

    /// Returns this owner's record at the end of `data`, without its tag. `data` was read from just
    /// before `end`.
    pub(crate) fn open<'a, H: Host>(
        &self,
        data: &'a [u8],
        kind: Kind,
        end: DiscSector,
    ) -> Result<Option<&'a [u8]>> {
        let Some(tag) = Tag::find(data, kind, end).filter(|tag| tag.id == self.id) else {
            return Ok(None);
        };
        match tag.verify::<H>(data, self.key) {
            Some(_) if tag.version > FORMAT_VERSION => Err(Error::NewerVersion(tag.version)),
            body => Ok(body),
        }
    }
}
