// SPDX-License-Identifier: GPL-2.0

//! Finding hits, and serving them without the drive.

use super::{
    discs::Shelf,
    index::{Slot, Usage},
    lookup::{Lookup, Patience},
    pairs,
    queue::Waiting,
    Cache, Key, Level, Seat, Store, BLOCK, MAX_RUN,
};
use crate::{
    drive::{Detour, Drive, DriveError, Medium, Result, Take, PAIR},
    host::{Host, Lock, NoMemory},
    units::{sectors_in, DiscSector, Span},
};
use core::ops::Deref;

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

    /// Takes note of a hit, and returns whether it lay scattered over the partition. Two pieces are
    /// not worth the blocks that a copy would push out.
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
        pieces > 1 + u32::from(self.is_full()) && !waits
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

    fn served(&self, span: Span<DiscSector>) {
        let gathered = self.store.with(|cache| {
            cache.observe(self.seat, span);
            let scattered = cache.touch(self.seat, span);
            scattered.then(|| cache.gather(self.seat, span))
        });
        gathered.into_iter().for_each(|()| self.store.wake());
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
        self.served(span);
        Ok(())
    }

    fn lend(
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
