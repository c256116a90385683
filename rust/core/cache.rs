// SPDX-License-Identifier: GPL-2.0

//! The cache: blocks of many discs, on a partition and in that partition's page cache.
//!
//! [`Cache`] is the state that all users share. The host's lock guards it, and is never held across
//! I/O. Each drive reads through a `CacheClient`, which queues the blocks that it has fetched. A
//! `CacheReader` reads only from the cache. One [`Filler`] writes the queued blocks to the partition,
//! and [`sync`] makes those writes durable.
//!
//! Nothing on the partition is trusted, so a reader need not pin a block against the filler: a block
//! that is overwritten during the read fails its checksum. `Documentation/design.md` gives the
//! reasons for the layout, and `Documentation/cache-format.md` the bytes.

mod client;
mod client_state;
mod directory;
mod disc_table;
mod error;
mod fill;
mod header;
mod hit;
pub(crate) mod identity;
mod index;
mod load;
mod lookup;
mod policy;
mod queue;
mod shadow;
mod status;

pub(crate) use client::{unmapped, CacheClient, DiscIdentity, Level, Remap};
pub use client_state::ClientId;
pub use disc_table::CachedDisc;
pub use error::{CacheError, Result};
pub use fill::{sync, Filler, Progress};
pub use header::{init, Header};
pub(crate) use hit::{CacheReader, Take};
pub(crate) use lookup::WaitMode;
pub use policy::{Rule, Settings, When};
pub use status::Status;

use crate::{
    base::{
        host::{Host, Lock},
        list::List,
        units::{DiscSector, Id, NonZeroSectors, Sectors, Span},
    },
    device::{self, PAIR},
};
use client_state::ClientState;
use core::ops::{ControlFlow, Deref};
use directory::RecordCopies;
use disc_table::{DiscRow, DiscTable};
use index::Index;
use policy::PartitionSpeed;
use queue::Queue;
use shadow::ShadowCaches;

/// Sectors in a block, which is what the cache places and replaces: 32 KiB.
const BLOCK: NonZeroSectors = NonZeroSectors::of::<16>();
const BLOCK_BYTES: usize = BLOCK.bytes();
const PAIR_BYTES: usize = PAIR.bytes();

/// The most blocks that are fetched, and stored, in one piece: 1 MiB.
const MAX_RUN: u32 = 32;

/// A block of a disc.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Key {
    row: DiscRow,
    /// The block's first sector.
    at: DiscSector,
}

impl Key {
    /// The block that `sector` lies in.
    #[inline]
    fn of(row: DiscRow, sector: DiscSector) -> Self {
        let at = sector.floor(BLOCK);
        Self { row, at }
    }
}

/// One bit for each pair of sectors in a block.
type Pairs = u8;

/// The pairs that `span`, which lies in one block, touches.
#[inline]
fn pairs(span: Span<DiscSector>) -> Pairs {
    let pair = |at: DiscSector| at % BLOCK / PAIR;
    let (from, up_to) = (
        !0 << pair(span.start),
        !(!1 << pair(span.end.back(Sectors::ONE))),
    );
    if span.is_empty() {
        0
    } else {
        from & up_to
    }
}

/// The device below the cache, as seen through its page cache. [`device::DriveError::Busy`] stands
/// for a failure that is not the device's.
pub trait Partition {
    /// The size of the partition in bytes.
    fn bytes(&self) -> u64;

    /// Copies bytes that are in the page cache, and returns whether `buffer` has been filled. Neither
    /// waits nor starts I/O.
    fn peek(&self, _offset: u64, _buffer: &mut [u8]) -> bool {
        false
    }

    /// Passes `take` the bytes that are in the page cache, in runs of whole pages of 4 KiB that do not change
    /// during the call. Starts no I/O, but may `wait` for I/O that has been started. Returns `false`
    /// if the first page is absent, as it always is on a partition with no page cache.
    fn lend(
        &self,
        _offset: u64,
        _len: usize,
        _wait: bool,
        _take: &mut dyn FnMut(&[u8]) -> bool,
    ) -> bool {
        false
    }

    /// Hints that these bytes will soon be read, so that the page cache can start to load them.
    fn prefetch(&self, _offset: u64, _len: usize) {}

    /// Reads bytes, and waits for the device if necessary.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> device::Result;

    /// Writes into the page cache. The device gets the pages at any time and in any order.
    fn write(&self, offset: u64, data: &[u8]) -> device::Result;

    /// Makes all earlier writes durable.
    fn sync(&self) -> device::Result;
}

/// A host that can have a cache. The layouts and the volumes are generic over this trait.
pub trait Platform: Host {
    /// A counted reference to a cache that several volumes may share.
    type Cache: Deref<Target: Store<Self> + Sized> + Clone;
}

/// A cache and its partition, as the host shares them.
pub trait Store<H: Host>: Lock<Cache<H>> {
    /// The kind of partition.
    type Partition: Partition;

    /// The partition.
    fn partition(&self) -> &Self::Partition;

    /// Has [`Filler::step`] called soon. The filler's own view of the store needs none.
    fn wake(&self) {}
}

/// Repeats the `step` of a scan of the index until it has a result, and releases the lock after each.
fn scan_in_steps<H: Host, T>(
    store: &impl Store<H>,
    mut step: impl FnMut(&mut Index<H>) -> ControlFlow<T>,
) -> T {
    loop {
        if let ControlFlow::Break(result) = store.with(|cache| step(&mut cache.index)) {
            return result;
        }
    }
}

/// What is in a cache, and what is on its way there.
pub struct Cache<H: Host> {
    header: Header,
    discs: DiscTable<H>,
    index: Index<H>,
    queue: Queue<H>,
    shadow_caches: ShadowCaches<H>,
    clients: List<H, Option<ClientState>>,
    /// The state of the two copies of each directory record.
    records: H::Array<RecordCopies>,
    /// The state of the two copies of the disc table.
    table: RecordCopies,
    /// No directory record before this index lists a block that has been dropped.
    stale_from: usize,
    /// The highest marker of any directory record.
    marker: u64,
    /// The highest revision of any record.
    revision: u64,
    /// The number of the last sync that has begun.
    syncs_begun: u32,
    /// The number of the last sync that has ended.
    syncs_ended: u32,
    /// Bytes that no finished sync has covered.
    unsynced: usize,
    speed: PartitionSpeed,
    failed: Option<CacheError>,
}

impl<H: Host> Cache<H> {
    /// The cache's identity and geometry.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The discs that the cache knows, each with the number of its bytes that are cached.
    pub fn discs(&self) -> impl Iterator<Item = (&CachedDisc, u64)> {
        self.discs
            .iter()
            .map(|(row, disc)| (disc, self.index.bytes_of(row)))
    }

    /// Whether storing a block now means evicting another block.
    pub fn is_full(&self) -> bool {
        self.index.is_full()
    }

    /// Why the cache is out of use, if it has failed.
    pub fn failure(&self) -> Option<CacheError> {
        self.failed
    }

    /// Blocks that wait for the filler.
    pub fn backlog(&self) -> usize {
        self.queue.len()
    }

    /// Bytes that [`sync`] has yet to make durable.
    pub fn unsynced(&self) -> usize {
        self.unsynced
    }

    /// Drops the discs with this identity, or all discs. Returns whether any disc was dropped. The
    /// caller must then run the filler, which makes that durable and frees the slots.
    pub fn forget(&mut self, id: Option<Id>) -> bool {
        let mut found = false;
        for row in DiscRow::all() {
            if self
                .discs
                .get(row)
                .is_some_and(|disc| id.is_none_or(|id| id == disc.id))
            {
                self.clear(row);
                found = true;
            }
        }
        found
    }

    /// Drops a disc's blocks. The disc keeps its row only if a client is using it.
    fn clear(&mut self, row: DiscRow) {
        self.index.remove_all(row);
        self.queue.cancel(|key| key.row == row);
        if self.is_in_use(row) {
            self.discs.renew(row);
        } else {
            self.discs.remove(row);
        }
    }

    /// Drops the blocks that `span` touches.
    fn drop_blocks(&mut self, row: DiscRow, span: Span<DiscSector>) {
        for key in span.split(BLOCK).map(|part| Key::of(row, part.start)) {
            self.queue.cancel(|queued| queued == key);
            while let Some(slot) = self.index.fullest(key) {
                self.drop_slot(slot);
            }
        }
    }

    /// Frees a slot, and has the filler remove its entry from the directory.
    fn drop_slot(&mut self, slot: index::Slot) {
        self.index.remove(slot);
        let group = directory::group_of(slot);
        self.records[group].stale = true;
        self.stale_from = self.stale_from.min(group);
    }

    /// Takes the cache out of use if `error` is its device's fault.
    fn fail(&mut self, error: device::DriveError) {
        if !matches!(
            error,
            device::DriveError::Busy | device::DriveError::Interrupted
        ) {
            self.failed.get_or_insert(CacheError::Device(error));
            self.queue.clear();
        }
    }
}
