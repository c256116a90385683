// SPDX-License-Identifier: GPL-2.0

//! Finding hits, and serving them without the drive.

use super::{
    discs::Shelf,
    index::{Slot, Usage},
    lookup::{Lookup, WaitMode},
    pairs,
    queue::Waiting,
    Cache, ClientId, Key, Level, Platform, Store, BLOCK, MAX_RUN,
};
use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        invariant::OrBug,
        units::{DiscSector, Sectors, Span},
    },
    device::{DriveError, Result, PAIR},
};

/// Where the start of a span is to be had.
pub(super) enum Source {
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
    pub(super) fn source(&mut self, shelf: Shelf, span: Span<DiscSector>) -> Option<Source> {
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
    pub(super) fn held(&mut self, seat: ClientId, span: Span<DiscSector>) -> DiscSector {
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

    /// Takes note of a hit, and returns whether it lay scattered over the partition. Two pieces are
    /// not worth the blocks that a copy would push out.
    pub(super) fn touch(&mut self, seat: ClientId, span: Span<DiscSector>) -> bool {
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
        pieces > 1 + u32::from(self.is_full()) && !waits
    }

    /// Has the blocks of `span` stored once more, in one piece.
    pub(super) fn gather(&mut self, seat: ClientId, span: Span<DiscSector>) {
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
                let block = Waiting {
                    key: key(part),
                    usage,
                    data: None,
                    joined: part.start > span.start,
                    optional: false,
                };

                if let Err(bug) = self.queue.push(block).or_bug() {
                    return self.fail(bug.into());
                }
            }
        }
    }
}

/// Looks at the sectors from an address, and returns whether it accepts them.
pub(crate) type Take<'a> = dyn FnMut(DiscSector, &[u8]) -> bool + 'a;

/// Reads the cache alone, so that a hit need not wait for the drive.
pub(crate) struct CacheReader<H: Platform> {
    store: H::Cache,
    seat: ClientId,
    lookup: Lookup<H>,
    /// What its reads do about blocks that are not in memory.
    pub(crate) patience: WaitMode,
}

impl<H: Platform> CacheReader<H> {
    /// Reads what the cache has for `seat`.
    pub(crate) fn new(
        store: H::Cache,
        seat: ClientId,
        patience: WaitMode,
    ) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            store,
            seat,
            lookup: Lookup::new()?,
            patience,
        })
    }

    fn served(&self, span: Span<DiscSector>) {
        let gathered = self.store.with(|cache| {
            cache.observe(self.seat, span);
            let scattered = cache.touch(self.seat, span);
            scattered.then(|| cache.gather(self.seat, span))
        });
        gathered.into_iter().for_each(|()| self.store.wake());
    }

    /// What the cache has done for the volume.
    pub(crate) fn status(&self) -> super::Status {
        self.store.with(|cache| cache.status(self.seat))
    }

    /// Counts a request that it has served.
    pub(crate) fn count(&self, level: Level) {
        self.store.with(|cache| cache.count(self.seat, level));
    }

    /// Reads sectors, and fails with [`DriveError::NotCached`] unless the cache has them all.
    pub(crate) fn read(&mut self, at: DiscSector, buffer: &mut [u8]) -> Result {
        let (store, seat, span) = (
            &*self.store,
            self.seat,
            Span::at(at, Sectors::in_buffer(buffer)),
        );
        if store.with(|cache| cache.held(seat, span)) < span.end {
            return Err(DriveError::NotCached);
        }
        self.lookup.read(store, seat, at, buffer, self.patience)?;
        self.served(span);
        Ok(())
    }

    /// Offers `take` the start of `span` in the cache's own memory, which saves a copy. Returns the end
    /// of what was accepted. Unless the bytes are to be `checked`, they may be wrong.
    pub(crate) fn lend(
        &mut self,
        span: Span<DiscSector>,
        checked: bool,
        take: &mut Take<'_>,
    ) -> Result<DiscSector> {
        let (store, seat) = (&*self.store, self.seat);
        // So that no part of a miss is copied in vain.
        if span.len() > PAIR && store.with(|cache| cache.held(seat, span)) < span.end {
            return Err(DriveError::NotCached);
        }
        let end = self
            .lookup
            .lend(store, seat, span, (checked, self.patience), take)?;
        self.served(Span::new(span.start, end));
        Ok(end)
    }
}
