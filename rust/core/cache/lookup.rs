// SPDX-License-Identifier: GPL-2.0

//! Getting cached sectors from the queue or the partition, and checking them.

use super::{
    directory::{checksum, Entry, ENTRY_BYTES, GROUP},
    disc_table::DiscRow,
    hit::HitLocation,
    index::Slot,
    pairs, Cache, ClientId, Key, Level, Partition, Store, Take, BLOCK, PAIR_BYTES,
};
use crate::{
    base::{
        host::{Host, NoMemory},
        time::Duration,
        units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    },
    device::{DriveError, Result, PAIR},
};

/// How long [`WaitMode::Brief`] waits.
const BRIEF: Duration = Duration::from_millis(500);

/// The shortest and the longest sleep between two polls of the page cache.
const MIN_SLEEP: Duration = Duration::from_millis(1);
const MAX_SLEEP: Duration = Duration::from_millis(8);

/// What a read does about blocks that are on the partition and not in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitMode {
    /// The read fails with [`DriveError::Busy`].
    None,
    /// The read starts to load the blocks, and fails with [`DriveError::Busy`].
    Start,
    /// The read starts to load the blocks, and fails with [`DriveError::Busy`] unless they arrive
    /// soon. It waits neither for memory nor for a partition that hangs, because flushes depend on
    /// the worker that uses this mode.
    Brief,
    /// The read waits until the blocks have been loaded.
    Wait,
}

/// A run of slots in one group, with all that is needed to read and check them without the lock.
#[derive(Clone, Copy)]
struct Piece {
    row: DiscRow,
    slot: Slot,
    span: Span<DiscSector>,
    seed: u64,
    /// The byte offset of the piece's directory entries on the partition.
    entries: u64,
    /// The byte offset of the piece's first sector on the partition.
    data: u64,
}

impl Piece {
    /// The piece that `held` begins with. `held` lies in the slots from `slot` on.
    fn new<H: Host>(
        cache: &Cache<H>,
        row: DiscRow,
        slot: Slot,
        held: Span<DiscSector>,
    ) -> Option<Self> {
        let group = Span::at(held.start.floor(BLOCK), (GROUP - slot.0 % GROUP) * BLOCK);
        Some(Self {
            row,
            slot,
            span: held.intersect(group),
            seed: cache.discs.get(row)?.seed,
            entries: cache.entry_position(slot),
            data: cache.header.data(slot) + (held.start % BLOCK).size(),
        })
    }

    /// The piece that `span` begins with, if its first pair is in a slot.
    fn find<H: Host>(
        store: &impl Store<H>,
        client: ClientId,
        span: Span<DiscSector>,
    ) -> Option<Self> {
        let pairs = (!span.is_empty()).then(|| span.round_out(PAIR))?;
        store.with(|cache| {
            let (row, _) = cache
                .client_row(client)
                .filter(|(_, shared)| shared.intersect(span) == span)?;
            let (slot, held) = cache.index.piece(row, pairs)?;
            Self::new(cache, row, slot, held)
        })
    }

    #[inline]
    fn entries_len(&self) -> usize {
        (self.span.round_out(BLOCK).len() / BLOCK) as usize * ENTRY_BYTES
    }

    /// Whether `data` is the pair that belongs `at`, according to the piece's `entries`.
    fn has<H: Host>(&self, entries: &[u8], at: DiscSector, data: &[u8]) -> bool {
        let block = (at - self.span.start.floor(BLOCK)) / BLOCK;
        let entry = &entries[block as usize * ENTRY_BYTES..];
        checksum::<H>(data, self.seed, at) == Entry::checksum_in(entry, at)
    }

    /// Prefetches this piece and the following pieces up to `end`, so that their I/O overlaps.
    fn prefetch<H: Host>(
        self,
        store: &impl Store<H>,
        client: ClientId,
        end: DiscSector,
        entries: bool,
    ) {
        let next = |piece: &Self| Self::find(store, client, Span::new(piece.span.end, end));
        for piece in core::iter::successors(Some(self), next) {
            if entries {
                store
                    .partition()
                    .prefetch(piece.entries, piece.entries_len());
            }
            store
                .partition()
                .prefetch(piece.data, piece.span.len().bytes());
        }
    }
}

/// Polls `done`, and returns whether it has become true within [`BRIEF`].
fn wait_briefly<H: Host>(mut done: impl FnMut() -> bool) -> bool {
    let mut waited = Duration::ZERO;
    while !done() {
        if waited >= BRIEF {
            return false;
        }
        let sleep = waited.clamp(MIN_SLEEP, MAX_SLEEP);

        H::sleep(sleep);
        waited += sleep;
    }
    true
}

/// The buffers with which one reader copies and checks cached sectors.
pub(super) struct Lookup<H: Host> {
    entries: H::Array<u8>,
    pair: H::Array<u8>,
}

impl<H: Host> Lookup<H> {
    pub(super) fn new() -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            entries: H::zeros(GROUP as usize * ENTRY_BYTES)?,
            pair: H::zeros(PAIR_BYTES)?,
        })
    }

    /// Fills all of `buffer` from the cache, and returns the slowest level that was needed.
    pub(super) fn read(
        &mut self,
        store: &impl Store<H>,
        client: ClientId,
        at: DiscSector,
        buffer: &mut [u8],
        wait_mode: WaitMode,
    ) -> Result<Level> {
        let span = Span::at(at, Sectors::in_buffer(buffer));
        let (mut rest, mut level) = (span, Level::Ram);
        while !rest.is_empty() {
            let out = &mut buffer[(rest.start - at).bytes()..];
            // A checksum covers a pair, so a single sector is read with its partner into a bounce
            // buffer.
            let single = !rest.start.is_multiple(PAIR) || rest.len() == Sectors::ONE;
            let (wanted, into) = if single {
                (Span::at(rest.start.floor(PAIR), PAIR), &mut self.pair[..])
            } else {
                (Span::new(rest.start, rest.end.floor(PAIR)), &mut *out)
            };
            let (got, piece) = store
                .with(|cache| Self::plan(cache, client, wanted, into))
                .ok_or(DriveError::NotCached)?;
            if let Some(piece) = piece {
                let into = &mut into[..got.len().bytes()];
                let found = Self::read_piece(
                    store,
                    client,
                    piece,
                    span.end,
                    &mut self.entries,
                    into,
                    wait_mode,
                )?;
                level = level.max(found);
            }
            if single {
                out[..SECTOR_BYTES].copy_from_slice(
                    &self.pair[(rest.start - wanted.start).bytes()..][..SECTOR_BYTES],
                );
            }
            rest = Span::new(got.end, rest.end);
        }
        Ok(level)
    }

    /// Does the work of [`CacheReader::lend`](super::CacheReader::lend). Stops at any absent or
    /// damaged pair, and leaves that to [`Self::read`].
    pub(super) fn lend(
        &mut self,
        store: &impl Store<H>,
        client: ClientId,
        span: Span<DiscSector>,
        checked: bool,
        wait_mode: WaitMode,
        take: &mut Take<'_>,
    ) -> Result<DiscSector> {
        let (partition, wait) = (store.partition(), wait_mode == WaitMode::Wait);
        let fetch = |piece: Piece| {
            if wait_mode != WaitMode::None {
                piece.prefetch(store, client, span.end, checked);
            }
            if wait {
                Ok(())
            } else {
                Err(DriveError::Busy)
            }
        };
        let mut rest = span;
        while let Some(piece) = Piece::find(store, client, rest) {
            let entries = &mut self.entries[..piece.entries_len()];
            if checked && !partition.peek(piece.entries, entries) {
                fetch(piece)?;
                if partition.read(piece.entries, entries).is_err() {
                    break;
                }
            }
            let mut at = piece.span.start;
            let mut offer = |pairs: &[u8]| {
                let run = Span::at(at, Sectors::in_buffer(pairs));
                let part = run.intersect(rest);
                let is_right = |(pair, data): (Span<DiscSector>, &[u8])| {
                    piece.has::<H>(entries, pair.start, data)
                };
                let taken = (!checked
                    || run.split(PAIR).zip(pairs.chunks(PAIR_BYTES)).all(is_right))
                    && take(part.start, &pairs[(part.start - at).byte_range(part.len())]);

                at = if taken { run.end } else { at };
                taken
            };
            let mut lend =
                || partition.lend(piece.data, piece.span.len().bytes(), wait, &mut offer);
            if !lend() {
                fetch(piece)?;
                lend();
            }
            if at == piece.span.start {
                break;
            }
            rest.start = at.min(rest.end);
        }
        Ok(rest.start)
    }

    /// Finds the start of `span` in the cache, and returns the part that was found. A part that is
    /// still queued is copied `into` the buffer at once. A part in slots comes with the piece to
    /// read.
    fn plan(
        cache: &mut Cache<H>,
        client: ClientId,
        span: Span<DiscSector>,
        into: &mut [u8],
    ) -> Option<(Span<DiscSector>, Option<Piece>)> {
        let (row, shared) = cache
            .client_row(client)
            .filter(|(_, shared)| shared.contains(span.start))?;
        let span = Span::new(span.start, span.end.min(shared.end.ceil(PAIR)));
        let (at, offset) = (span.start.floor(BLOCK), span.start % BLOCK);
        match cache.locate(row, span)? {
            HitLocation::Queue(part) => {
                let data = cache
                    .queue
                    .find(Key { row, at }, pairs(part))?
                    .data
                    .as_ref()?;
                into[..part.len().bytes()]
                    .copy_from_slice(&data[offset.bytes()..][..part.len().bytes()]);
                Some((part, None))
            }
            HitLocation::Slots(slot, held) => {
                Piece::new(cache, row, slot, held).map(|piece| (piece.span, Some(piece)))
            }
        }
    }

    /// Reads one piece of a request that goes on until `end`.
    fn read_piece(
        store: &impl Store<H>,
        client: ClientId,
        piece: Piece,
        end: DiscSector,
        entries: &mut [u8],
        data: &mut [u8],
        wait_mode: WaitMode,
    ) -> Result<Level> {
        let partition = store.partition();
        let entries = &mut entries[..piece.entries_len()];
        let (mut has_entries, mut has_data) = (false, false);
        let mut peek = || {
            has_entries = has_entries || partition.peek(piece.entries, entries);
            has_data = has_data || partition.peek(piece.data, data);
            has_entries && has_data
        };
        let level = if peek() { Level::Ram } else { Level::Partition };
        if level == Level::Partition {
            if wait_mode != WaitMode::None {
                piece.prefetch(store, client, end, true);
            }
            match wait_mode {
                WaitMode::Brief if wait_briefly::<H>(peek) => {}
                WaitMode::Wait => {
                    let read = partition
                        .read(piece.entries, entries)
                        .and_then(|()| partition.read(piece.data, data));
                    read.map_err(|error| {
                        store.with(|cache| cache.fail(error));
                        store.wake();
                        DriveError::NotCached
                    })?;
                }
                _ => return Err(DriveError::Busy),
            }
        }

        for (part, slot) in piece.span.split(BLOCK).zip(piece.slot.0..) {
            let right = part.split(PAIR).all(|pair| {
                let pair_data = &data[(pair.start - piece.span.start).bytes()..][..PAIR_BYTES];
                piece.has::<H>(entries, pair.start, pair_data)
            });
            if !right {
                let key = Key::of(piece.row, part.start);
                store.with(|cache| {
                    // The slot is damaged only if the index still lists this block there. Otherwise
                    // the filler has just given the slot to another block.
                    if cache
                        .index
                        .get(Slot(slot))
                        .is_some_and(|(found, _)| found == key)
                    {
                        cache.drop_slot(Slot(slot));
                        cache.update_client(client, |state| state.status.damaged += 1);
                    }
                });
                store.wake();
                return Err(DriveError::NotCached);
            }
        }
        Ok(level)
    }
}
