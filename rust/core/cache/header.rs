// SPDX-License-Identifier: GPL-2.0

//! The header of a cache, which is written once, and the places that follow from it.

use super::{
    directory::{GROUP, RECORD},
    discs::{MAX_DISCS, TABLE},
    index::Slot,
    CacheError, Partition, Result, BLOCK,
};
use crate::{
    base::{
        codec::{Decoder, Encoder},
        host::Host,
        time::UnixNanos,
        units::{bytes, count, size, DiscSector, Id},
    },
    error::FORMAT_VERSION,
    ondisc::{
        record::{Kind, Owner, Tag},
        superblock::REQUIRED_FLAGS,
    },
};

/// Sectors in the header. Whatever else is put on the partition overwrites some of its first 8 KiB,
/// and so ends the cache.
const HEADER: u32 = 4;

/// From 4 MiB to 2 TiB.
const SLOTS: core::ops::RangeInclusive<u32> = 128..=1 << 26;

/// Sectors that are zeroed at each end of a new cache, where other formats have signatures: 1 MiB.
const WIPED: u32 = 512;

/// What `cache init` fixed.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub(super) owner: Owner,
    pub(super) slots: u32,
    /// When the cache was made, in nanoseconds since 1970.
    pub created: UnixNanos,
}

impl Header {
    /// The cache's random identity.
    pub fn id(&self) -> Id {
        Id(self.owner.id)
    }

    /// The bytes that it can hold.
    pub fn capacity(&self) -> u64 {
        size(self.slots * BLOCK)
    }

    pub(super) fn groups(&self) -> usize {
        self.slots.div_ceil(GROUP) as usize
    }

    pub(super) fn table(&self, copy: bool) -> DiscSector {
        DiscSector(TABLE * (1 + u32::from(copy)))
    }

    pub(super) fn record(&self, group: usize, copy: bool) -> DiscSector {
        DiscSector(3 * TABLE + RECORD * (2 * count(group) + u32::from(copy)))
    }

    /// The byte at which a slot's data begins.
    pub(super) fn data(&self, slot: Slot) -> u64 {
        size(self.record(self.groups(), false).ceil(BLOCK).0 + slot.0 * BLOCK)
    }

    fn end(&self) -> u64 {
        self.data(Slot(self.slots))
    }

    /// Reads the header, or says what is there instead.
    pub fn read<H: Host>(partition: &impl Partition) -> Result<Self> {
        let mut record = H::zeros(bytes(HEADER))?;
        if partition.bytes() < size(HEADER) {
            return Err(CacheError::Foreign);
        }
        partition.read(0, &mut record)?;
        let tag =
            Tag::find(&record, Kind::CacheHeader, DiscSector(HEADER)).ok_or(CacheError::Foreign)?;
        if tag.version > FORMAT_VERSION {
            return Err(CacheError::NewerVersion(tag.version));
        }
        let mut body = Decoder(tag.verify::<H>(&record, 0).ok_or(CacheError::Foreign)?);
        let (flags, geometry, slots) =
            (body.u32(), [body.u32(), body.u32(), body.u32()], body.u32());
        let (_, key, created) = (body.u32(), body.u64(), UnixNanos(body.u64()));
        if flags & REQUIRED_FLAGS != 0
            || geometry != [BLOCK, GROUP, MAX_DISCS.into()]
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
/// Whatever lies there belongs to another owner, so none of it needs erasing.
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

    let mut record = H::zeros(bytes(WIPED))?;
    partition.write(0, &record)?;
    partition.write(partition.bytes() - size(WIPED), &record)?;
    partition.sync()?;
    let record = &mut record[..bytes(HEADER)];
    Encoder(record)
        .u32(0)
        .u32(BLOCK)
        .u32(GROUP)
        .u32(MAX_DISCS.into())
        .u32(header.slots)
        .u32(0)
        .u64(header.owner.key)
        .u64(header.created.0);
    header
        .owner
        .keyless()
        .seal::<H>(record, Kind::CacheHeader, DiscSector(0));
    partition.write(0, record)?;
    partition.sync()?;
    Ok(header)
}
