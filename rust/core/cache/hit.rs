// SPDX-License-Identifier: GPL-2.0

//! Reading from the cache.

use super::{
    directory::{checksum, Entry, ENTRY_BYTES, GROUP},
    discs::Shelf,
    index::{Slot, Usage},
    pairs,
    queue::Waiting,
    Cache, Key, Level, Partition, Seat, Store, BLOCK, MAX_RUN, PAIR_BYTES,
};
use crate::{
    drive::{Detour, Drive, DriveError, Medium, Result, PAIR},
    host::{Host, Lock, NoMemory},
    units::{bytes, sectors_in, size, DiscSector, Span},
};
use core::ops::Deref;

/// The milliseconds that [`Patience::Brief`] lasts, and the most between two looks.
const BRIEF: u32 = 500;
const MAX_NAP: u32 = 8;

/// What a read does about blocks that are on the partition and not in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// It fails with [`DriveError::Busy`].
    None,
    /// It starts to read them, and fails likewise.
    Start,
    /// It starts to read them, and fails likewise unless they soon come. It waits neither for
    /// memory nor for a partition that hangs, which suits the worker that flushes depend on.
    Brief,
    /// It waits.
    Wait,
}

/// Where the start of a span is to be had.
enum Source {
    Queue(Span<DiscSector>),
    Slots(Slot, Span<DiscSector>),
}

impl Source {
    fn span(&self) -> Span<DiscSector> {
        match *self {
            Self::Queue(span) | Self::Slots(_, span) => span,
        }
    }
}

impl<H: Host> Cache<H> {
    fn source(&mut self, shelf: Shelf, span: Span<DiscSector>) -> Option<Source> {
        if let Some((slot, held)) = self.index.piece(shelf, span) {
            return Some(Source::Slots(slot, held));
        }
        let part = span.split(BLOCK).next()?;
        let key = Key::of(shelf, part.start);
        self.queue
            .find(key, pairs(part))
            .map(|_| Source::Queue(part))
    }

    /// The end of the part of `span`, from its start, that is cached.
    pub(super) fn held(&mut self, seat: Seat, span: Span<DiscSector>) -> DiscSector {
        let Some((shelf, shared)) = self
            .shelf(seat)
            .filter(|(_, shared)| shared.contains(span.start))
        else {
            return span.start;
        };
        let mut rest = span.intersect(shared);
        while let Some(source) = self.source(shelf, rest) {
            rest.start = source.span().end;
        }
        rest.start
    }

    /// Takes note of a hit, and returns whether it lay scattered over the partition.
    pub(super) fn touch(&mut self, seat: Seat, span: Span<DiscSector>) -> bool {
        let Some((shelf, _)) = self.shelf(seat) else {
            return false;
        };
        self.note(seat, |occupant| {
            occupant.last_hit = Some(span.start.floor(BLOCK));
            occupant.delivered += u64::from(span.len());
        });
        let (mut rest, mut pieces, mut waits) = (span, 0, false);
        while let Some(source) = self.source(shelf, rest) {
            match source {
                Source::Slots(slot, held) => self.index.touch(slot, held),
                Source::Queue(part) => {
                    let key = Key::of(shelf, part.start);
                    self.queue
                        .find(key, pairs(part))
                        .into_iter()
                        .for_each(|block| block.usage.touch(pairs(part)));
                    waits = true;
                }
            }
            (rest.start, pieces) = (source.span().end, pieces + 1);
        }
        pieces > 1 && !waits
    }

    /// Has the blocks of `span` stored once more, in one piece.
    pub(super) fn gather(&mut self, seat: Seat, span: Span<DiscSector>) {
        let blocks = span.split(BLOCK).count();
        let Some((shelf, _)) = self.shelf(seat).filter(|_| blocks <= MAX_RUN as usize) else {
            return;
        };
        let key = |part: Span<DiscSector>| Key::of(shelf, part.start);
        if self.queue.fits(blocks) && !self.queue.iter().any(|block| block.key == key(span)) {
            for part in span.split(BLOCK) {
                let usage = Usage {
                    valid: !0,
                    seen: pairs(part),
                    reused: false,
                };
                self.queue.push(Waiting {
                    key: key(part),
                    usage,
                    data: None,
                    joined: part.start > span.start,
                    optional: false,
                });
            }
        }
    }
}

/// A run of slots in one group, and all that it takes to read and check it.
struct Piece {
    shelf: Shelf,
    slot: Slot,
    span: Span<DiscSector>,
    seed: u64,
    /// The bytes at which its entries, and its first sector, lie.
    entries: u64,
    data: u64,
}

/// Whether `done` comes true within [`BRIEF`].
fn soon<H: Host>(mut done: impl FnMut() -> bool) -> bool {
    let mut waited = 0;
    while !done() {
        if waited >= BRIEF {
            return false;
        }
        let nap = waited.clamp(1, MAX_NAP);
        H::sleep(nap);
        waited += nap;
    }
    true
}

/// The memory that a reader needs.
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

    /// Fills all of `buffer` from the cache, and returns the slowest level that it took.
    pub(super) fn read(
        &mut self,
        store: &impl Store<H>,
        seat: Seat,
        at: DiscSector,
        buffer: &mut [u8],
        patience: Patience,
    ) -> Result<Level> {
        let span = Span::at(at, sectors_in(buffer));
        let (mut rest, mut level) = (span, Ok(Level::Ram));
        while !rest.is_empty() {
            let out = &mut buffer[bytes(rest.start - at)..];
            // A checksum covers a pair, so a sector without its partner goes through a spare one.
            let single = !rest.start.is_multiple(PAIR) || rest.len() == 1;
            let (wanted, into) = if single {
                (Span::at(rest.start.floor(PAIR), PAIR), &mut self.pair[..])
            } else {
                (Span::new(rest.start, rest.end.floor(PAIR)), &mut *out)
            };
            let (got, piece) = store
                .with(|cache| Self::plan(cache, seat, wanted, into))
                .ok_or(DriveError::NotCached)?;
            if let Some(piece) = piece {
                let into = &mut into[..bytes(got.len())];
                match Self::read_piece(store, seat, &piece, (&mut self.entries, into), patience) {
                    Ok(found) => level = level.map(|level| level.max(found)),
                    Err(DriveError::Busy) if patience == Patience::Start => {
                        level = Err(DriveError::Busy)
                    }
                    Err(error) => return Err(error),
                }
            }
            if single {
                out[..bytes(1)]
                    .copy_from_slice(&self.pair[bytes(rest.start - wanted.start)..][..bytes(1)]);
            }
            rest = Span::new(got.end, rest.end);
        }
        level
    }

    /// Finds the start of `span`, and copies it `into` its place if it is still in the queue.
    fn plan(
        cache: &mut Cache<H>,
        seat: Seat,
        span: Span<DiscSector>,
        into: &mut [u8],
    ) -> Option<(Span<DiscSector>, Option<Piece>)> {
        let (shelf, shared) = cache
            .shelf(seat)
            .filter(|(_, shared)| shared.contains(span.start))?;
        let span = Span::new(span.start, span.end.min(shared.end.ceil(PAIR)));
        let (at, offset) = (span.start.floor(BLOCK), span.start.0 % BLOCK);
        match cache.source(shelf, span)? {
            Source::Queue(part) => {
                let data = cache
                    .queue
                    .find(Key { shelf, at }, pairs(part))?
                    .data
                    .as_ref()?;
                into[..bytes(part.len())]
                    .copy_from_slice(&data[bytes(offset)..][..bytes(part.len())]);
                Some((part, None))
            }
            Source::Slots(slot, held) => {
                let span = held.intersect(Span::at(at, (GROUP - slot.0 % GROUP) * BLOCK));
                let (entries, data) = (
                    cache.entry_position(slot),
                    cache.header.data(slot) + size(offset),
                );
                let seed = cache.discs.get(shelf)?.seed;
                Some((
                    span,
                    Some(Piece {
                        shelf,
                        slot,
                        span,
                        seed,
                        entries,
                        data,
                    }),
                ))
            }
        }
    }

    fn read_piece(
        store: &impl Store<H>,
        seat: Seat,
        piece: &Piece,
        (entries, data): (&mut [u8], &mut [u8]),
        patience: Patience,
    ) -> Result<Level> {
        let partition = store.partition();
        let entries_len = piece.span.split(BLOCK).count() * ENTRY_BYTES;
        let entries = &mut entries[..entries_len];
        let mut lacking = (true, true);
        let mut peek = || {
            lacking.0 = lacking.0 && !partition.peek(piece.entries, entries);
            lacking.1 = lacking.1 && !partition.peek(piece.data, data);
            lacking == (false, false)
        };
        let level = if peek() { Level::Ram } else { Level::Partition };
        if level == Level::Partition {
            if patience != Patience::None {
                partition.prefetch(piece.entries, entries_len);
                partition.prefetch(piece.data, bytes(piece.span.len()));
            }
            match patience {
                Patience::Brief if soon::<H>(peek) => {}
                Patience::Wait => {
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

        let blocks = piece
            .span
            .split(BLOCK)
            .zip(entries.chunks(ENTRY_BYTES))
            .zip(piece.slot.0..);
        for ((part, raw), slot) in blocks {
            let wanted = Entry::decode(raw).checksums;
            let right = part.split(PAIR).all(|pair| {
                let pair_data = &data[bytes(pair.start - piece.span.start)..][..PAIR_BYTES];
                checksum::<H>(pair_data, piece.seed, pair.start)
                    == wanted[(pair.start.0 % BLOCK / PAIR) as usize]
            });
            if !right {
                let key = Key::of(piece.shelf, part.start);
                store.with(|cache| {
                    // Otherwise the filler has only just given the slot to another block.
                    if cache
                        .index
                        .get(Slot(slot))
                        .is_some_and(|(found, _)| found == key)
                    {
                        cache.drop_slot(Slot(slot));
                        cache.note(seat, |occupant| occupant.status.damaged += 1);
                    }
                });
                store.wake();
                return Err(DriveError::NotCached);
            }
        }
        Ok(level)
    }
}

/// The cache as a drive of its own, so that a hit need not wait for the real one.
pub struct Hits<H: Host, S> {
    store: S,
    seat: Seat,
    lookup: Lookup<H>,
    /// What its reads do about blocks that are not in memory.
    pub patience: Patience,
}

impl<H: Host, S: Deref<Target: Store<H> + Sized>> Hits<H, S> {
    /// Reads what the cache has for `seat`.
    pub fn new(store: S, seat: Seat, patience: Patience) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            store,
            seat,
            lookup: Lookup::new()?,
            patience,
        })
    }

    /// Counts a request that it has served.
    pub fn count(&self, level: Level) {
        self.store.with(|cache| cache.count(self.seat, level));
    }
}

impl<H: Host, S: Deref<Target: Store<H> + Sized>> Drive for Hits<H, S> {
    fn medium(&mut self) -> Result<Medium> {
        Err(DriveError::NotCached)
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        let (store, seat, span) = (&*self.store, self.seat, Span::at(at, sectors_in(buffer)));
        if fresh || store.with(|cache| cache.held(seat, span)) < span.end {
            return Err(DriveError::NotCached);
        }
        self.lookup.read(store, seat, at, buffer, self.patience)?;
        if store
            .with(|cache| cache.touch(seat, span).then(|| cache.gather(seat, span)))
            .is_some()
        {
            store.wake();
        }
        Ok(())
    }

    fn read_via(&mut self, _: &mut Detour<'_>, at: DiscSector, buffer: &mut [u8]) -> Result {
        self.read(at, buffer, false)
    }

    fn write(&mut self, _: DiscSector, _: &[u8]) -> Result {
        Err(DriveError::NotCached)
    }

    fn flush(&mut self) -> Result {
        Err(DriveError::NotCached)
    }
}
