// SPDX-License-Identifier: GPL-2.0

//! The header of a cache, which is written once, and the layout of the partition that follows from
//! it.

use super::{
    directory::{GROUP, RECORD},
    disc_table::{MAX_DISCS, TABLE},
    index::Slot,
    CacheError, Partition, Result, BLOCK,
};
use crate::{
    base::{
        codec::{encode, Decoder},
        host::Host,
        time::UnixNanos,
        units::{count, DiscSector, Id, Sectors},
    },
    error::FORMAT_VERSION,
    ondisc::{
        record::{Kind, Owner, Tag},
        superblock::REQUIRED_FLAGS,
    },
};

/// Sectors in the header. Any other format that is put on the partition overwrites some of these 8
/// KiB, which invalidates the cache.
const HEADER: Sectors = Sectors(4);

/// The number of slots that a cache may have: from 4 MiB to 2 TiB of data.
const SLOTS: core::ops::RangeInclusive<u32> = 128..=1 << 26;

/// Sectors that are zeroed at each end of a new cache, where other formats have signatures: 1 MiB.
const WIPED: Sectors = Sectors(512);

/// A sector of the cache's partition.
#[derive(Clone, Copy)]
pub(super) struct PartitionSector(Sectors);

impl PartitionSector {
    /// Where the header lies.
    const FIRST: Self = Self(Sectors::ZERO);

    /// The byte at which the sector begins, by which a [`Partition`] is read and written.
    pub(super) fn byte_offset(self) -> u64 {
        self.0.size()
    }

    /// The position as a tag stores it. The cache's records have the same tags as a disc's.
    pub(super) fn tag_position(self) -> DiscSector {
        DiscSector::at(self.0)
    }
}

impl core::ops::Add<Sectors> for PartitionSector {
    type Output = Self;

    fn add(self, len: Sectors) -> Self {
        Self(self.0 + len)
    }
}

/// The identity and the size that `cache init` gave a cache.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub(super) owner: Owner,
    pub(super) slots: u32,
    /// When the cache was made.
    pub created: UnixNanos,
}

impl Header {
    /// The cache's random identity.
    pub fn id(&self) -> Id {
        Id(self.owner.id)
    }

    /// The bytes of disc data that the cache can hold.
    pub fn capacity(&self) -> u64 {
        (self.slots * BLOCK).size()
    }

    pub(super) fn groups(&self) -> usize {
        self.slots.div_ceil(GROUP) as usize
    }

    pub(super) fn table(&self, copy: bool) -> PartitionSector {
        PartitionSector(TABLE * (1 + u32::from(copy)))
    }

    pub(super) fn record(&self, group: usize, copy: bool) -> PartitionSector {
        PartitionSector(3 * TABLE + RECORD * (2 * count(group) + u32::from(copy)))
    }

    /// The byte at which a slot's data begins.
    pub(super) fn data(&self, slot: Slot) -> u64 {
        (self.record(self.groups(), false).0.ceil(BLOCK) + slot.0 * BLOCK).size()
    }

    fn end(&self) -> u64 {
        self.data(Slot(self.slots))
    }

    /// Reads the header, or says what is there instead.
    pub fn read<H: Host>(partition: &impl Partition) -> Result<Self> {
        let mut record = H::zeros(HEADER.bytes())?;
        if partition.bytes() < HEADER.size() {
            return Err(CacheError::Foreign);
        }
        partition.read(0, &mut record)?;
        let tag = Tag::find(
            &record,
            Kind::CacheHeader,
            (PartitionSector::FIRST + HEADER).tag_position(),
        )
        .ok_or(CacheError::Foreign)?;
        if tag.version > FORMAT_VERSION {
            return Err(CacheError::NewerVersion(tag.version));
        }
        let mut body = Decoder(tag.verify::<H>(&record, 0).ok_or(CacheError::Foreign)?);
        let (flags, geometry, slots) =
            (body.u32(), [body.u32(), body.u32(), body.u32()], body.u32());
        let (_, key, created) = (body.u32(), body.u64(), UnixNanos(body.u64()));
        if flags & REQUIRED_FLAGS != 0
            || geometry != [BLOCK.count(), GROUP, MAX_DISCS.into()]
            || !SLOTS.contains(&slots)
        {
            return Err(CacheError::NewerFeature);
        }
        let header = Self {
            owner: Owner { id: tag.id, key },
            slots,
            created,
        };
        match (header.end(), partition.bytes()) {
            (wanted, found) if found < wanted => Err(CacheError::Shrunk { wanted, found }),
            _ => Ok(header),
        }
    }
}

/// Makes an empty cache in the first `limit` bytes of a partition whose contents may be given up.
/// Records of an earlier cache have another owner and are ignored, so they need no erasing.
pub fn init<H: Host>(partition: &impl Partition, limit: u64) -> Result<Header> {
    let room = limit.min(partition.bytes());
    let mut header = Header {
        owner: Owner::random::<H>(),
        slots: *SLOTS.start(),
        created: H::now(),
    };
    if header.end() > room {
        return Err(CacheError::TooSmall {
            wanted: header.end(),
        });
    }
    for bit in (0..=SLOTS.end().ilog2()).rev() {
        let slots = (header.slots + (1 << bit)).min(*SLOTS.end());
        if (Header { slots, ..header }).end() <= room {
            header.slots = slots;
        }
    }

    let mut record = H::zeros(WIPED.bytes())?;
    partition.write(0, &record)?;
    partition.write(partition.bytes() - WIPED.size(), &record)?;
    partition.sync()?;
    let record = &mut record[..HEADER.bytes()];
    encode(record, |out| {
        out.u32(0)
            .u32(BLOCK.count())
            .u32(GROUP)
            .u32(MAX_DISCS.into())
            .u32(header.slots)
            .u32(0)
            .u64(header.owner.key)
            .u64(header.created.0);
    })?;
    header.owner.keyless().write_tag::<H>(
        record,
        Kind::CacheHeader,
        PartitionSector::FIRST.tag_position(),
    )?;
    partition.write(0, record)?;
    partition.sync()?;
    Ok(header)
}
