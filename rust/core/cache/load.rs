// SPDX-License-Identifier: GPL-2.0

//! Opening a cache: the index is rebuilt from the directory, and no data is read.

use super::{
    directory::{entry_offset, slots_of, Entry, RecordCopies, Stamp, RECORD},
    disc_table::{DiscRow, DiscTable, MAX_DISCS, TABLE},
    header::PartitionSector,
    index::{BlockUsage, Index, Slot},
    policy::PartitionSpeed,
    queue::{self, Queue},
    shadow::ShadowCaches,
    Cache, CacheError, Header, Key, Partition, Result, BLOCK,
};
use crate::{
    base::{host::Host, list::List, units::Sectors},
    ondisc::record::Kind,
};

/// Groups whose records are read at a time: 1 MiB.
const STEP: usize = 128;

/// One of the two copies of a record, which has been found intact.
struct RecordCopy<'a> {
    /// Whether this is the second copy.
    copy: bool,
    stamp: Stamp,
    record: &'a [u8],
}

impl<H: Host> Cache<H> {
    /// Opens the cache on a partition, if its index fits in `memory` bytes. Writes nothing.
    #[inline(never)]
    pub fn open(partition: &impl Partition, memory: u64) -> Result<Self> {
        let header = Header::read::<H>(partition)?;
        let wanted = Index::<H>::size(header.slots);
        if wanted > memory {
            return Err(CacheError::TooLarge {
                wanted,
                limit: memory,
            });
        }
        let mut buffer = H::zeros(STEP * (2 * RECORD).bytes())?;
        let mut cache = Self {
            header,
            discs: DiscTable::new()?,
            index: Index::new(header.slots)?,
            queue: Queue::new(queue::CAPACITY)?,
            shadow_caches: ShadowCaches::new(header.slots)?,
            clients: List::new(),
            records: H::array(header.groups(), RecordCopies::default)?,
            table: RecordCopies::default(),
            stale_from: header.groups(),
            marker: 0,
            revision: 0,
            syncs_begun: 0,
            syncs_ended: 0,
            unsynced: 0,
            speed: PartitionSpeed::measure::<H>(partition, &header, &mut buffer)?,
            failed: None,
        };
        let both = &mut buffer[..(2 * TABLE).bytes()];
        partition.read(header.table(false).byte_offset(), both)?;
        if let Some(RecordCopy { copy, record, .. }) =
            cache.newer(both, Kind::DiscTable, header.table(false))
        {
            cache.table.copy = copy;
            cache.discs.decode(record);
        }
        cache.load_directory(partition, &mut buffer)?;
        cache.index.finish_loading();
        Ok(cache)
    }

    /// The newer intact copy of a record. `both` holds the two copies, and was read from `at`.
    fn newer<'a>(
        &mut self,
        both: &'a [u8],
        kind: Kind,
        at: PartitionSector,
    ) -> Option<RecordCopy<'a>> {
        let (first, second) = both.split_at(both.len() / 2);
        let places = [
            (false, first, at),
            (true, second, at + Sectors::in_buffer(first)),
        ];
        let whole = places.into_iter().filter_map(|(copy, record, at)| {
            let stamp = Stamp::open::<H>(&self.header, record, kind, at)?;

            Some(RecordCopy {
                copy,
                stamp,
                record,
            })
        });
        let newer = whole.max_by_key(|found| found.stamp.revision)?;
        self.revision = self.revision.max(newer.stamp.revision);
        Some(newer)
    }

    fn load_directory(&mut self, partition: &impl Partition, buffer: &mut [u8]) -> Result {
        let header = self.header;
        let mut serials = List::<H, (u32, DiscRow)>::with_capacity(MAX_DISCS.into())?;
        for (row, disc) in self.discs.iter() {
            serials.push((disc.serial, row))?;
        }
        serials.sort_by_key(|&(serial, _)| serial);

        for first in (0..header.groups()).step_by(STEP) {
            if H::is_interrupted() {
                return Err(CacheError::Interrupted);
            }
            let buffer = &mut buffer[..STEP.min(header.groups() - first) * (2 * RECORD).bytes()];
            partition.read(header.record(first, false).byte_offset(), buffer)?;
            for (both, group) in buffer.chunks((2 * RECORD).bytes()).zip(first..) {
                let at = header.record(group, false);
                let Some(RecordCopy {
                    copy,
                    stamp,
                    record,
                }) = self.newer(both, Kind::Directory, at)
                else {
                    continue;
                };
                self.records[group].copy = copy;
                if stamp.marker > self.marker {
                    (self.marker, self.index.head) = (stamp.marker, stamp.next);
                }
                for slot in slots_of(&header, group) {
                    let entry = Entry::decode(&record[entry_offset(slot)..]);
                    if let Ok(found) =
                        serials.binary_search_by_key(&entry.serial, |&(serial, _)| serial)
                    {
                        self.load_entry(slot, serials[found].1, &entry);
                    }
                }
            }
        }
        Ok(())
    }

    fn load_entry(&mut self, slot: Slot, row: DiscRow, entry: &Entry) {
        let key = Key { row, at: entry.at };
        match self.discs.get(row) {
            // A block after the disc's end means that the table is older than the directory. The row
            // may then describe another copy of the disc, so none of its blocks can be trusted.
            Some(disc) if entry.at >= disc.end => self.clear(row),
            Some(_) if entry.at.is_multiple(BLOCK) => {
                let valid = entry.valid();
                self.index.insert(
                    slot,
                    key,
                    BlockUsage {
                        valid,
                        seen: valid,
                        reused: false,
                    },
                );
            }
            _ => {}
        }
    }
}
