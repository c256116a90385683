// SPDX-License-Identifier: GPL-2.0

//! Writing the partition: queued blocks, their directory records and the disc table.

use super::{
    directory::{
        entry_offset, group_of, slots_of, Entry, RecordCopies, Stamp, ENTRY_BYTES, RECORD,
    },
    disc_table::{CachedDisc, TableUpdate, TABLE},
    index::{BlockUsage, Slot, SlotSearch},
    scan_in_steps, Cache, Header, Key, Pairs, Partition, Store, BLOCK_BYTES, MAX_RUN,
};
use crate::{
    base::{
        host::{Host, NoMemory},
        invariant::{Bug, OrBug},
        list::List,
        units::count,
    },
    device::Result,
    ondisc::record::Kind,
};

/// The filler waits while this many bytes are not known to be durable.
const MAX_UNSYNCED: usize = 64 << 20;

/// The outcome of one step of the filler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The filler did some work, and there may be more to do.
    Made,
    /// The filler has to wait for a [`sync`].
    Paused,
    /// There is nothing to do.
    Idle,
}

/// Makes durable all that the filler has written so far. Calls must not overlap.
pub fn sync<H: Host>(store: &impl Store<H>) {
    let (number, covered) = store.with(|cache| {
        cache.syncs_begun = cache.syncs_begun.saturating_add(1);
        (cache.syncs_begun, cache.unsynced)
    });
    let result = store.partition().sync();
    store.with(|cache| match result {
        Ok(()) => {
            (cache.syncs_ended, cache.unsynced) = (number, cache.unsynced.saturating_sub(covered))
        }
        Err(error) => cache.fail(error),
    });
}

/// A block of the piece that is being stored.
#[derive(Clone, Copy, Default)]
struct Block {
    key: Key,
    valid: Pairs,
    /// The slot that the block is copied from, and the byte offset of that slot's directory entry.
    copy_from: Option<(Slot, u64)>,
    entry: Entry,
}

/// The work of one step of the filler, which is chosen under the lock and done outside it.
enum Task {
    Table(TableUpdate),
    Record(usize),
    Piece { disc: CachedDisc, optional: bool },
    Rest(Progress),
}

/// The only writer of a partition.
pub struct Filler<H: Host> {
    header: Header,
    blocks: List<H, Block>,
    data: H::Array<u8>,
    record: H::Array<u8>,
    /// The group that has the highest marker, once this filler has written a marker.
    marker_group: Option<usize>,
}

impl<H: Host> Filler<H> {
    /// Makes the filler for `cache`.
    pub fn new(cache: &Cache<H>) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            header: cache.header,
            blocks: List::with_capacity(MAX_RUN as usize)?,
            data: H::zeros(MAX_RUN as usize * BLOCK_BYTES)?,
            record: H::zeros(RECORD.bytes())?,
            marker_group: None,
        })
    }

    /// Does one piece of the work.
    pub fn step(&mut self, store: &impl Store<H>) -> Progress {
        let result = match store.with(|cache| self.next_task(cache)) {
            Err(bug) => Err(bug.into()),
            Ok(Task::Rest(progress)) => return progress,
            Ok(Task::Table(update)) => self.write_table(store, update),
            Ok(Task::Record(group)) => self.write_record(store, group, None),
            Ok(Task::Piece { disc, optional }) => {
                let stored = self.store_piece(store, &disc, optional);
                store.with(|cache| self.publish(cache, stored.ok().flatten()));
                stored.map(drop)
            }
        };
        match result {
            Ok(()) => Progress::Made,
            Err(error) => {
                store.with(|cache| cache.fail(error));
                Progress::Paused
            }
        }
    }

    /// Does all the work there is, and makes it durable. No other [`sync`] may run meanwhile.
    pub fn finish(&mut self, store: &impl Store<H>) {
        // Two pauses in a row mean that the sync between them did not help.
        let mut paused = false;
        loop {
            match self.step(store) {
                Progress::Made => paused = false,
                Progress::Paused if !core::mem::replace(&mut paused, true) => sync(store),
                _ => return sync(store),
            }
        }
    }

    /// Chooses the next work. The disc table comes first, since the directory relies on it.
    fn next_task(&mut self, cache: &mut Cache<H>) -> core::result::Result<Task, Bug> {
        if cache.failed.is_some() {
            return Ok(Task::Rest(Progress::Idle));
        }
        if cache.discs.update > TableUpdate::None {
            cache.discs.encode(&mut self.data[..TABLE.bytes()])?;
            return Ok(Task::Table(core::mem::replace(
                &mut cache.discs.update,
                TableUpdate::None,
            )));
        }
        // No block is stored during a purge, because it may belong to a row that is still being purged.
        if cache.index.is_purging() {
            cache.index.purge_step();
            return Ok(Task::Rest(Progress::Made));
        }
        if cache.unsynced >= MAX_UNSYNCED {
            return Ok(Task::Rest(Progress::Paused));
        }
        cache.stale_from += cache.records[cache.stale_from..]
            .iter()
            .take_while(|copies| !copies.stale)
            .count();
        if cache.stale_from < cache.records.len() {
            return Ok(Task::Record(cache.stale_from));
        }
        self.take_piece(cache)
    }

    /// Copies the oldest piece out of the queue, where it stays readable until it is published.
    fn take_piece(&mut self, cache: &mut Cache<H>) -> core::result::Result<Task, Bug> {
        // Cached blocks at the start of the piece need no copy if they lie just before the write
        // position, because the rest of the piece will then follow them.
        let cached = cache.queue.iter().enumerate();
        let cached = cached
            .take_while(|(index, block)| block.data.is_none() && (*index == 0 || block.joined));
        let cached = count(cached.count());
        let in_place = cache.index.head.0.checked_sub(cached).is_some_and(|first| {
            let mut slots = cache.queue.iter().zip(first..first + cached);
            slots.all(|(block, slot)| {
                cache
                    .index
                    .get(Slot(slot))
                    .is_some_and(|(key, _)| key == block.key)
            })
        });
        if cached > 0 && in_place {
            (0..cached).for_each(|_| drop(cache.queue.pop()));
            return Ok(Task::Rest(Progress::Made));
        }

        self.blocks.truncate(0);
        let mut optional = true;
        for (queued, data) in cache.queue.iter().zip(self.data.chunks_mut(BLOCK_BYTES)) {
            if !self.blocks.is_empty() && !queued.joined {
                break;
            }
            let mut block = Block {
                key: queued.key,
                valid: queued.usage.valid,
                ..Block::default()
            };
            match (&queued.data, cache.index.fullest(queued.key)) {
                (Some(fetched), _) => data.copy_from_slice(fetched),
                (None, Some(slot)) => block.copy_from = Some((slot, cache.entry_position(slot))),
                (None, None) => block.valid = 0,
            }
            optional &= queued.optional;
            self.blocks.push(block).or_bug()?;
        }
        let Some(first) = self.blocks.first() else {
            return Ok(Task::Rest(Progress::Idle));
        };
        match cache.discs.get(first.key.row) {
            Some(&disc) if self.blocks.iter().any(|block| block.valid != 0) => {
                Ok(Task::Piece { disc, optional })
            }
            _ => {
                self.publish(cache, None);
                Ok(Task::Rest(Progress::Made))
            }
        }
    }

    /// Writes the piece and its records, and returns its first slot if it was given one.
    fn store_piece(
        &mut self,
        store: &impl Store<H>,
        disc: &CachedDisc,
        optional: bool,
    ) -> Result<Option<Slot>> {
        let partition = store.partition();
        for (block, data) in self
            .blocks
            .iter_mut()
            .zip(self.data.chunks_mut(BLOCK_BYTES))
        {
            block.entry = match block.copy_from {
                // A checksum does not depend on the slot, so it is copied unchecked. Damaged data
                // still fails it in the new slot.
                Some((slot, position)) if block.valid != 0 => {
                    let raw = &mut self.record[..ENTRY_BYTES];
                    partition.read(position, raw)?;
                    partition.read(self.header.data(slot), data)?;
                    Entry {
                        serial: disc.serial,
                        at: block.key.at,
                        ..Entry::decode(raw)
                    }
                }
                _ => Entry::new::<H>(disc, block.key.at, data, block.valid),
            };
        }
        let len = count(self.blocks.len());
        let mut search = SlotSearch::new(len, !optional);
        let Some(first) = scan_in_steps(store, |index| search.step(index)) else {
            return Ok(None);
        };
        let data = &self.data[..self.blocks.len() * BLOCK_BYTES];
        partition.write(self.header.data(first), data)?;
        store.with(|cache| cache.unsynced += data.len());
        for group in group_of(first)..=group_of(Slot(first.0 + len - 1)) {
            self.write_record(store, group, Some(first))?;
        }
        Ok(Some(first))
    }

    /// Removes the piece from the queue, and enters it in the index if it was stored from slot
    /// `first` on.
    fn publish(&self, cache: &mut Cache<H>, first: Option<Slot>) {
        for (block, index) in self.blocks.iter().zip(0..) {
            let usage = cache
                .queue
                .pop()
                .map_or(BlockUsage::default(), |queued| queued.usage);
            match first.map(|first| Slot(first.0 + index)) {
                Some(slot) if usage.valid == 0 => cache.drop_slot(slot),
                Some(slot) => cache.index.insert(
                    slot,
                    block.key,
                    BlockUsage {
                        valid: block.entry.valid(),
                        ..usage
                    },
                ),
                None => {}
            }
        }
    }

    /// Writes a new version of a group's directory record. The record keeps the old entries that the
    /// index still has, and gains those of the piece if that has been stored from slot `first` on.
    fn write_record(&mut self, store: &impl Store<H>, group: usize, first: Option<Slot>) -> Result {
        let (header, record) = (&self.header, &mut self.record[..]);
        let old = header.record(group, store.with(|cache| cache.records[group].copy));
        store.partition().read(old.byte_offset(), record)?;
        let found = Stamp::open::<H>(header, record, Kind::Directory, old);
        if found.is_none() {
            record.fill(0);
        }
        let mut stamp = found.unwrap_or_default();
        let copy = store.with(|cache| -> Result<bool> {
            for slot in slots_of(header, group) {
                let raw = &mut record[entry_offset(slot)..][..ENTRY_BYTES];
                let new =
                    first.and_then(|first| self.blocks.get(slot.0.checked_sub(first.0)? as usize));
                match new {
                    Some(block) => block.entry.encode(raw)?,
                    None if found.is_none() => cache.index.remove(slot),
                    None if cache.index.get(slot).is_none() => raw.fill(0),
                    None => {}
                }
            }
            if first.is_some() {
                cache.marker += u64::from(self.marker_group.replace(group) != Some(group));
                (stamp.marker, stamp.next) = (cache.marker, cache.index.head);
            }
            cache.revision += 1;
            stamp.revision = cache.revision;
            cache.records[group].stale = false;
            Ok(cache.records[group].next(cache.syncs_ended))
        })?;
        let offset =
            stamp.write_into::<H>(header, record, Kind::Directory, header.record(group, copy))?;
        store.partition().write(offset, record)?;
        store.with(|cache| {
            let stale = cache.records[group].stale;
            cache.records[group] = RecordCopies {
                stale,
                ..cache.written(copy, record.len())
            };
        });
        Ok(())
    }

    /// Writes the table that [`Self::next_task`] has encoded.
    fn write_table(&mut self, store: &impl Store<H>, update: TableUpdate) -> Result {
        let record = &mut self.data[..TABLE.bytes()];
        let mut write = || {
            let (revision, copy) = store.with(|cache| {
                cache.revision += 1;
                (cache.revision, cache.table.next(cache.syncs_ended))
            });
            let stamp = Stamp {
                revision,
                ..Stamp::default()
            };
            let offset = stamp.write_into::<H>(
                &self.header,
                record,
                Kind::DiscTable,
                self.header.table(copy),
            )?;
            store.partition().write(offset, record)?;
            store.with(|cache| cache.table = cache.written(copy, record.len()));
            if update >= TableUpdate::Sync {
                store.partition().sync()?;
                store.with(|cache| cache.table.sync = 0);
            }
            Ok(())
        };
        let result = write().and_then(|()| {
            if update == TableUpdate::Both {
                write()
            } else {
                Ok(())
            }
        });
        result.inspect_err(|_| {
            store.with(|cache| cache.discs.update = cache.discs.update.max(update))
        })
    }
}

impl<H: Host> Cache<H> {
    /// Accounts for a record of `len` bytes that has just been written to this `copy`, and returns
    /// the record's new state.
    fn written(&mut self, copy: bool, len: usize) -> RecordCopies {
        self.unsynced += len;
        RecordCopies {
            copy,
            sync: self.syncs_begun.saturating_add(1),
            stale: false,
        }
    }

    /// The byte at which a slot's entry lies.
    pub(super) fn entry_position(&self, slot: Slot) -> u64 {
        let group = group_of(slot);
        self.header
            .record(group, self.records[group].copy)
            .byte_offset()
            + entry_offset(slot) as u64
    }
}
