// SPDX-License-Identifier: GPL-2.0

//! Finding hits, and serving them without the drive.

use super::{
    disc_table::DiscRow,
    index::{BlockUsage, Slot},
    lookup::{Lookup, WaitMode},
    pairs,
    queue::QueuedBlock,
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

/// Where the cache has the start of a span, and how much of the span lies there.
pub(super) enum HitLocation {
    Queue(Span<DiscSector>),
    Slots(Slot, Span<DiscSector>),
}

impl HitLocation {
    fn span(&self) -> Span<DiscSector> {
        match *self {
            Self::Queue(span) | Self::Slots(_, span) => span,
        }
    }
}

impl<H: Host> Cache<H> {
    pub(super) fn locate(&mut self, row: DiscRow, span: Span<DiscSector>) -> Option<HitLocation> {
        if let Some((slot, held)) = self.index.piece(row, span) {
            return Some(HitLocation::Slots(slot, held));
        }
        let part = span.split(BLOCK).next()?;
        let key = Key::of(row, part.start);
        self.queue
            .find(key, pairs(part))
            .map(|_| HitLocation::Queue(part))
    }

    /// The end of the part of `span`, from its start, that is cached.
    pub(super) fn cached_end(&mut self, client: ClientId, span: Span<DiscSector>) -> DiscSector {
        let Some((row, shared)) = self
            .client_row(client)
            .filter(|(_, shared)| shared.contains(span.start))
        else {
            return span.start;
        };
        let mut rest = span.intersect(shared);
        while let Some(location) = self.locate(row, rest) {
            rest.start = location.span().end;
        }
        rest.start
    }

    /// Records a hit, and returns whether its blocks are scattered enough to be stored again in one
    /// piece. In a full cache, joining two pieces is not worth the blocks that the copy would evict.
    pub(super) fn touch(&mut self, client: ClientId, span: Span<DiscSector>) -> bool {
        let Some((row, _)) = self.client_row(client) else {
            return false;
        };
        self.update_client(client, |state| {
            state.last_hit = Some(span.start.floor(BLOCK));
            state.delivered += u64::from(span.len());
        });
        let (mut rest, mut pieces, mut is_queued) = (span, 0, false);
        while let Some(location) = self.locate(row, rest) {
            match location {
                HitLocation::Slots(slot, held) => self.index.touch(slot, held),
                HitLocation::Queue(part) => {
                    let key = Key::of(row, part.start);
                    self.queue
                        .find(key, pairs(part))
                        .into_iter()
                        .for_each(|block| block.usage.touch(pairs(part)));
                    is_queued = true;
                }
            }
            (rest.start, pieces) = (location.span().end, pieces + 1);
        }
        let tolerated = if self.is_full() { 2 } else { 1 };

        pieces > tolerated && !is_queued
    }

    /// Queues the blocks of `span` to be copied into consecutive slots.
    pub(super) fn queue_defragmentation(&mut self, client: ClientId, span: Span<DiscSector>) {
        let blocks = span.split(BLOCK).count();
        let Some((row, _)) = self
            .client_row(client)
            .filter(|_| blocks <= MAX_RUN as usize)
        else {
            return;
        };
        let key = |part: Span<DiscSector>| Key::of(row, part.start);
        if self.queue.fits(blocks) && !self.queue.iter().any(|block| block.key == key(span)) {
            for part in span.split(BLOCK) {
                let usage = BlockUsage {
                    valid: !0,
                    seen: pairs(part),
                    reused: false,
                };
                let block = QueuedBlock {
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

/// Reads only from the cache, so that a hit need not wait for the drive.
pub(crate) struct CacheReader<H: Platform> {
    store: H::Cache,
    client: ClientId,
    lookup: Lookup<H>,
    /// What a read does about blocks that are not in memory.
    pub(crate) wait_mode: WaitMode,
}

impl<H: Platform> CacheReader<H> {
    /// Reads what the cache has for `client`.
    pub(crate) fn new(
        store: H::Cache,
        client: ClientId,
        wait_mode: WaitMode,
    ) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            store,
            client,
            lookup: Lookup::new()?,
            wait_mode,
        })
    }

    fn record_hit(&self, span: Span<DiscSector>) {
        let is_scattered = self.store.with(|cache| {
            cache.observe(self.client, span);
            let scattered = cache.touch(self.client, span);

            if scattered {
                cache.queue_defragmentation(self.client, span);
            }
            scattered
        });

        if is_scattered {
            self.store.wake();
        }
    }

    /// Counts a request that this reader has served from `level`.
    pub(crate) fn count(&self, level: Level) {
        self.store.with(|cache| cache.count(self.client, level));
    }

    /// Reads sectors, and fails with [`DriveError::NotCached`] unless the cache has them all.
    pub(crate) fn read(&mut self, at: DiscSector, buffer: &mut [u8]) -> Result {
        let (store, client, span) = (
            &*self.store,
            self.client,
            Span::at(at, Sectors::in_buffer(buffer)),
        );
        if store.with(|cache| cache.cached_end(client, span)) < span.end {
            return Err(DriveError::NotCached);
        }
        self.lookup
            .read(store, client, at, buffer, self.wait_mode)?;
        self.record_hit(span);
        Ok(())
    }

    /// Offers `take` the start of `span` in the cache's own memory, which saves a copy. Returns the
    /// end of what was accepted. If `checked` is false, the bytes may be wrong, and `take` must check
    /// them.
    pub(crate) fn lend(
        &mut self,
        span: Span<DiscSector>,
        checked: bool,
        take: &mut Take<'_>,
    ) -> Result<DiscSector> {
        let (store, client) = (&*self.store, self.client);
        // A request that the cache has only in part goes to the drive, so none of it is copied here.
        if span.len() > PAIR && store.with(|cache| cache.cached_end(client, span)) < span.end {
            return Err(DriveError::NotCached);
        }
        let end = self
            .lookup
            .lend(store, client, span, checked, self.wait_mode, take)?;
        self.record_hit(Span::new(span.start, end));
        Ok(end)
    }
}
