// SPDX-License-Identifier: GPL-2.0

//! Opening a cache: the index is rebuilt from the directory, and no data is read.

use super::{
    directory::{entry_offset, slots_of, Entry, Stamp, Twin, RECORD},
    discs::{Discs, Shelf, MAX_DISCS, TABLE},
    header::PartitionSector,
    index::{Index, Slot, Usage},
    policy::Speed,
    queue::{self, Queue},
    trials::Trials,
    Cache, CacheError, Header, Key, Partition, Result, BLOCK,
};
use crate::{
    base::{host::Host, list::List, units::Sectors},
    ondisc::record::Kind,
};

/// Groups whose records are read at a time: 1 MiB.
const STEP: usize = 128;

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
            discs: Discs::new()?,
            index: Index::new(header.slots)?,
            queue: Queue::new(queue::CAPACITY)?,
            trials: Trials::new(header.slots)?,
            seats: List::new(),
            records: H::array(header.groups(), Twin::default)?,
            table: Twin::default(),
            stale_from: header.groups(),
            marker: 0,
            revision: 0,
            syncs: (0, 0),
            unsynced: 0,
            speed: Speed::measure::<H>(partition, &header, &mut buffer)?,
            failed: None,
        };
        let both = &mut buffer[..(2 * TABLE).bytes()];
        partition.read(header.table(false).byte_offset(), both)?;
        if let Some((copy, _, record)) = cache.newer(both, Kind::DiscTable, header.table(false)) {
            cache.table.copy = copy;
            cache.discs.decode(record);
        }
        cache.load_directory(partition, &mut buffer)?;
        cache.index.survey();
        Ok(cache)
    }

    /// The newer whole record of the two in `both`, which begins at `at`.
    fn newer<'a>(
        &mut self,
        both: &'a [u8],
        kind: Kind,
        at: PartitionSector,
    ) -> Option<(bool, Stamp, &'a [u8])> {
        let (first, second) = both.split_at(both.len() / 2);
        let places = [
            (false, first, at),
            (true, second, at + Sectors::in_buffer(first)),
        ];
        let whole = places.into_iter().filter_map(|(copy, record, at)| {
            Some((
                copy,
                Stamp::open::<H>(&self.header, record, kind, at)?,
                record,
            ))
        });
        let newer = whole.max_by_key(|(_, stamp, _)| stamp.revision)?;
        self.revision = self.revision.max(newer.1.revision);
        Some(newer)
    }

    fn load_directory(&mut self, partition: &impl Partition, buffer: &mut [u8]) -> Result {
        let header = self.header;
        let mut serials = List::<H, (u32, Shelf)>::with_capacity(MAX_DISCS.into())?;
        for (shelf, disc) in self.discs.iter() {
            serials.push((disc.serial, shelf))?;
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
                let Some((copy, stamp, record)) = self.newer(both, Kind::Directory, at) else {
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

    fn load_entry(&mut self, slot: Slot, shelf: Shelf, entry: &Entry) {
        let key = Key {
            shelf,
            at: entry.at,
        };
        match self.discs.get(shelf) {
            // The table is older than the directory, so it may stand for another copy of the disc.
            Some(disc) if entry.at >= disc.end => self.clear(shelf),
            Some(_) if entry.at.is_multiple(BLOCK) => {
                let valid = entry.valid();
                self.index.insert(
                    slot,
                    key,
                    Usage {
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
