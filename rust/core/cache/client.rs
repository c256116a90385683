// SPDX-License-Identifier: GPL-2.0

//! One drive's use of the cache.

mod fetch;
mod recognise;

use super::{
    lookup::Lookup, policy::BypassPolicy, shadow::MAX_FETCH, Cache, ClientId, Platform, Settings,
    Store, BLOCK, BLOCK_BYTES, MAX_RUN,
};
use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        units::{DiscSector, Id, Sectors, Span},
    },
    device::{Fetch, Medium, Result},
    ondisc::superblock::{Label, LayoutKind},
};
use fetch::Purpose;
use recognise::Recognised;

/// Where a request was served from, fastest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    /// Memory.
    Ram,
    /// The partition.
    Partition,
    /// The disc.
    Drive,
}

impl<H: Host> Cache<H> {
    pub(super) fn count(&mut self, client: ClientId, level: Level) {
        self.update_client(client, |state| match level {
            Level::Ram => state.status.ram_hits += 1,
            Level::Partition => state.status.partition_hits += 1,
            Level::Drive => state.status.misses += 1,
        });
    }
}

/// Reads the sectors that belong at an address, from wherever a layout has moved them to.
pub(crate) type Remap<'a> = dyn FnMut(&mut Fetch<'_>, DiscSector, &mut [u8]) -> Result + 'a;

/// The [`Remap`] for sectors that lie where they belong.
pub(crate) fn unmapped(fetch: &mut Fetch<'_>, at: DiscSector, buffer: &mut [u8]) -> Result {
    fetch(at, buffer)
}

/// What a layout has found out about the disc, by which the cache recognises the disc.
#[derive(Clone, Copy)]
pub(crate) enum DiscIdentity {
    /// The disc holds no optiblk volume, and has to be recognised by samples.
    Foreign(Medium),
    /// The disc holds a volume that only grows.
    Appended {
        /// The volume's identity.
        id: Id,
        /// The volume's name.
        label: Label,
        /// The sectors that will never change. Their last pair depends on all earlier sectors, so it
        /// identifies this state of the volume.
        fixed: Span<DiscSector>,
    },
    /// The disc holds a volume that changes in place. The layout checks all data that the cache
    /// returns.
    Rewritten {
        /// The volume's identity.
        id: Id,
        /// The volume's name.
        label: Label,
        /// The volume's layout.
        layout: LayoutKind,
        /// The sectors that hold the volume's data.
        data: Span<DiscSector>,
    },
}

/// One drive's use of the cache. It caches nothing until [`Self::recognise`] has been told of the
/// disc. Writes go past the cache, so a layout that overwrites must call [`Self::distrust`].
pub(crate) struct CacheClient<H: Platform> {
    store: H::Cache,
    client: ClientId,
    lookup: Lookup<H>,
    policy: BypassPolicy,
    /// The blocks that have been fetched for the current request.
    blocks: H::Array<u8>,
    disc: Recognised,
    /// The slowest level that the current request has needed.
    level: Level,
}

impl<H: Platform> Drop for CacheClient<H> {
    fn drop(&mut self) {
        self.store.with(|cache| cache.remove_client(self.client));
        self.store.wake();
    }
}

/// Cuts `span` into requests that each fit in one piece, even when rounded out to the largest fetch
/// size.
fn requests(mut span: Span<DiscSector>) -> impl Iterator<Item = Span<DiscSector>> {
    core::iter::from_fn(move || {
        let request = span.intersect(Span::at(span.start.floor(MAX_FETCH), MAX_RUN * BLOCK));
        span.start = request.end;
        (!request.is_empty()).then_some(request)
    })
}

impl<H: Platform> CacheClient<H> {
    #[inline(never)]
    pub(crate) fn new(
        store: H::Cache,
        settings: Settings,
    ) -> core::result::Result<H::Boxed<Self>, NoMemory> {
        let (lookup, blocks) = (Lookup::new()?, H::zeros(MAX_RUN as usize * BLOCK_BYTES)?);
        let client = store.with(Cache::add_client)?;
        let mut policy = BypassPolicy::default();

        policy.settings = settings;
        H::boxed(Self {
            store,
            client,
            lookup,
            policy,
            blocks,
            disc: Recognised::default(),
            level: Level::Ram,
        })
    }

    /// The cache and this client's id there. The id is valid for as long as the client lives.
    pub(crate) fn handle(&self) -> (H::Cache, ClientId) {
        (self.store.clone(), self.client)
    }

    /// Begins a request, which may take any number of reads.
    pub(crate) fn begin_request(&mut self) {
        self.level = Level::Ram;
    }

    /// Records that the current request has used the drive directly.
    pub(crate) fn note_drive_use(&mut self) {
        self.level = Level::Drive;
    }

    /// Counts the current request by the slowest level that it has needed.
    pub(crate) fn count_request(&self) {
        self.store
            .with(|cache| cache.count(self.client, self.level));
    }

    /// Reads sectors from the cache, and what the cache lacks from the `drive` through `remap`.
    pub(crate) fn read(
        &mut self,
        drive: &mut Fetch<'_>,
        remap: &mut Remap<'_>,
        at: DiscSector,
        buffer: &mut [u8],
    ) -> Result {
        let span = Span::at(at, Sectors::in_buffer(buffer));

        if !self.covers(drive, span) {
            self.note_drive_use();
            return remap(drive, at, buffer);
        }
        let fetch = &mut |at, buffer: &mut [u8]| remap(drive, at, buffer);

        requests(span).try_for_each(|request| {
            let out = &mut buffer[(request.start - at).bytes()..][..request.len().bytes()];
            self.serve(fetch, request, Purpose::Read(out))
        })
    }

    /// Drops the blocks that `span` touches, because their data was wrong or is out of date.
    pub(crate) fn distrust(&mut self, span: Span<DiscSector>) {
        self.store.with(|cache| {
            if let Some((row, shared)) = cache.client_row(self.client) {
                cache.drop_blocks(row, span.intersect(shared));
            }
        });
        self.store.wake();
    }

    /// Fetches as much of `span` as can be read from the `drive` through `remap`.
    pub(crate) fn warm(
        &mut self,
        drive: &mut Fetch<'_>,
        remap: &mut Remap<'_>,
        span: Span<DiscSector>,
    ) -> Result {
        let span = span.intersect(self.disc.fixed);

        if !self.covers(drive, span) {
            return Ok(());
        }
        let fetch = &mut |at, buffer: &mut [u8]| remap(drive, at, buffer);

        requests(span).try_for_each(|request| self.serve(fetch, request, Purpose::Warm))
    }
}
