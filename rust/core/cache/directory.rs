// SPDX-License-Identifier: GPL-2.0

//! Directory records: which blocks the slots of one group hold, and the checksums of those blocks.

use super::{
    disc_table::CachedDisc, header::PartitionSector, index::Slot, Header, Pairs, BLOCK, PAIR_BYTES,
};
use crate::{
    base::{
        codec::{encode, Decoder},
        host::Host,
        invariant::Bug,
        units::{count, DiscSector, Sectors},
    },
    device::PAIR,
    ondisc::record::Kind,
};

/// Slots in a group. Each group has one directory record.
pub(super) const GROUP: u32 = 96;

/// Sectors in a directory record.
pub(super) const RECORD: Sectors = Sectors(2);

pub(super) const ENTRY_BYTES: usize = 40;
const ENTRIES_OFFSET: usize = 32;

/// The state of a record that is stored in two copies, A and B. A write goes to the copy that a power
/// cut can tear without losing a durable version.
#[derive(Clone, Copy, Default)]
pub(super) struct RecordCopies {
    /// Whether the newest version is in the second copy.
    pub(super) copy: bool,
    /// The number of the sync that makes the newest version durable.
    pub(super) sync: u32,
    /// Whether the newest version lists a block that has since been dropped.
    pub(super) stale: bool,
}

impl RecordCopies {
    /// The copy for the next version, when `synced` syncs have ended. A version that is not durable
    /// yet is overwritten, so that the durable version in the other copy survives.
    pub(super) fn next(self, synced: u32) -> bool {
        self.copy ^ (self.sync <= synced)
    }
}

pub(super) fn group_of(slot: Slot) -> usize {
    (slot.0 / GROUP) as usize
}

/// The slots of a group. The last group may be short.
pub(super) fn slots_of(header: &Header, group: usize) -> impl Iterator<Item = Slot> {
    let start = count(group) * GROUP;
    (start..header.slots.min(start + GROUP)).map(Slot)
}

/// Where a slot's entry lies in its group's record.
pub(super) fn entry_offset(slot: Slot) -> usize {
    ENTRIES_OFFSET + (slot.0 % GROUP) as usize * ENTRY_BYTES
}

/// The checksum of a pair of sectors. It depends on the disc and the address, and is never zero.
pub(super) fn checksum<H: Host>(pair: &[u8], seed: u64, at: DiscSector) -> u32 {
    Decoder(&H::xxh64(pair, seed ^ u64::from(at.0)).to_le_bytes())
        .u32()
        .max(1)
}

/// The directory entry of one slot: the disc and the address of its block, and the block's checksums.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    pub(super) serial: u32,
    pub(super) at: DiscSector,
    /// Zero for a pair that is absent.
    pub(super) checksums: [u32; Pairs::BITS as usize],
}

impl Entry {
    pub(super) fn new<H: Host>(
        disc: &CachedDisc,
        at: DiscSector,
        block: &[u8],
        valid: Pairs,
    ) -> Self {
        let mut entry = Self {
            serial: disc.serial,
            at,
            ..Self::default()
        };
        for (pair, index) in block.chunks(PAIR_BYTES).zip(0..) {
            if valid & (1 << index) != 0 {
                entry.checksums[index as usize] = checksum::<H>(pair, disc.seed, at + index * PAIR);
            }
        }
        entry
    }

    pub(super) fn decode(raw: &[u8]) -> Self {
        let mut raw = Decoder(raw);
        Self {
            serial: raw.u32(),
            at: raw.disc(),
            checksums: core::array::from_fn(|_| raw.u32()),
        }
    }

    /// The checksum of the pair `at`, in an entry that is not decoded.
    #[inline]
    pub(super) fn checksum_in(raw: &[u8], at: DiscSector) -> u32 {
        Decoder(&raw[8 + (at % BLOCK / PAIR) as usize * 4..]).u32()
    }

    pub(super) fn encode(&self, raw: &mut [u8]) -> Result<(), Bug> {
        encode(raw, |out| {
            out.u32(self.serial).u32(self.at.0);
            for checksum in self.checksums {
                out.u32(checksum);
            }
        })?;
        Ok(())
    }

    pub(super) fn valid(&self) -> Pairs {
        self.checksums
            .iter()
            .rfold(0, |pairs, &checksum| (pairs << 1) | u8::from(checksum != 0))
    }
}

/// The start of a directory record, and of the disc table.
#[derive(Clone, Copy, Default)]
pub(super) struct Stamp {
    /// Grows with every write, and so tells which of a record's two copies is newer.
    pub(super) revision: u64,
    /// Counts the groups that the write position has entered. The record with the highest marker has
    /// the current write position.
    pub(super) marker: u64,
    /// The write position.
    pub(super) next: Slot,
}

impl Stamp {
    /// Writes the stamp and the tag into `record`, which will lie at `at`. Returns the record's byte
    /// offset on the partition.
    pub(super) fn write_into<H: Host>(
        self,
        header: &Header,
        record: &mut [u8],
        kind: Kind,
        at: PartitionSector,
    ) -> Result<u64, Bug> {
        encode(record, |out| {
            out.u64(self.revision).u64(self.marker).u32(self.next.0);
        })?;
        header
            .owner
            .write_tag::<H>(record, kind, at.tag_position())?;
        Ok(at.byte_offset())
    }

    /// The stamp of `record`, which was read at `at`, if the record is intact.
    pub(super) fn open<H: Host>(
        header: &Header,
        record: &[u8],
        kind: Kind,
        at: PartitionSector,
    ) -> Option<Self> {
        let body = header
            .owner
            .open::<H>(
                record,
                kind,
                (at + Sectors::in_buffer(record)).tag_position(),
            )
            .ok()??;
        let mut raw = Decoder(body);
        let stamp = Self {
            revision: raw.u64(),
            marker: raw.u64(),
            next: Slot(raw.u32()),
        };
        let whole = body.len() + crate::ondisc::record::TAG_BYTES == record.len();
        // Counting never reaches 2^62, so a higher value is forged and could later overflow.
        let is_plausible =
            (stamp.revision | stamp.marker) < 1 << 62 && stamp.next.0 <= header.slots;
        (whole && is_plausible).then_some(stamp)
    }
}
