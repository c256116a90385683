// SPDX-License-Identifier: GPL-2.0

//! The buffers in which write units are assembled, and the hashes by which the units are verified.

use super::batch::Item;
use crate::{
    base::{
        host::{Host, NoMemory},
        invariant::{Bug, OrBug},
        list::List,
        units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    },
    ondisc::superblock::FRAME,
};

/// The most sectors in one read-back, and as a rule in one write: 256 KiB.
pub(super) const BURST: NonZeroSectors = NonZeroSectors::of::<128>();

/// Two buffers that take turns, so that one burst of units is assembled while the drive takes another.
///
/// # Invariants
///
/// - Each buffer holds `burst` sectors, which is at least [`BURST`] and a multiple of every write unit.
/// - `hashes` has one hash for each unit that the current pass has assembled, in disc order. The list
///   never allocates, so a pass has at most [`Self::max_units`].
/// - The buffers hold nothing of value outside a pass's sending, and serve as scratch space then.
pub(super) struct Staging<H: Host> {
    filling: H::Array<u8>,
    sending: H::Array<u8>,
    /// The most sectors in one write.
    burst: Sectors,
    /// See [`hash_unit`].
    hashes: List<H, u64>,
}

impl<H: Host> Staging<H> {
    /// Allocates for passes of up to `max_units`. A disk starts with bursts of a whole frame.
    pub(super) fn new(is_disk: bool, max_units: usize) -> Result<Self, NoMemory> {
        let burst = if is_disk { FRAME.get() } else { BURST.get() };

        Ok(Self {
            filling: H::zeros(burst.bytes())?,
            sending: H::zeros(burst.bytes())?,
            burst,
            hashes: List::with_capacity(max_units)?,
        })
    }

    /// The most units in one pass.
    pub(super) fn max_units(&self) -> usize {
        self.hashes.capacity()
    }

    /// Gives up a disk's long bursts after an error, since a write that fails costs all of its sectors.
    pub(super) fn shorten_bursts(&mut self) {
        self.burst = BURST.get();
    }

    /// Forgets the hashes of the pass before.
    pub(super) fn begin_pass(&mut self) {
        self.hashes.truncate(0);
    }

    /// Returns the buffer that was filled last, to be sent, and the other buffer, to be filled meanwhile.
    pub(super) fn swap(&mut self) -> (&[u8], BurstBuffer<'_, H>) {
        core::mem::swap(&mut self.filling, &mut self.sending);
        let next = BurstBuffer {
            data: &mut self.filling[..self.burst.bytes()],
            hashes: &mut self.hashes,
        };

        (&self.sending, next)
    }

    /// The hash of the unit with this `index` in the current pass, as it was assembled.
    pub(super) fn hash(&self, index: u32) -> Option<u64> {
        self.hashes.get(index as usize).copied()
    }

    /// Scratch space of at least [`BURST`] sectors, which keeps its contents until the next swap.
    pub(super) fn scratch(&mut self) -> &mut [u8] {
        &mut self.filling
    }

    /// Up to [`BURST`] sectors of zeros, in the scratch space.
    pub(super) fn zeros(&mut self, len: Sectors) -> &[u8] {
        let zeros = &mut self.filling[..len.bytes()];

        zeros.fill(0);
        zeros
    }
}

/// The buffer in which the units of the next write are assembled.
pub(super) struct BurstBuffer<'a, H: Host> {
    data: &'a mut [u8],
    hashes: &'a mut List<H, u64>,
}

impl<H: Host> BurstBuffer<'_, H> {
    pub(super) fn capacity(&self) -> Sectors {
        Sectors::in_buffer(self.data)
    }

    /// The bytes of the sectors in `span`, in a burst that begins at `start`.
    #[inline]
    pub(super) fn sectors(&mut self, start: DiscSector, span: Span<DiscSector>) -> &mut [u8] {
        &mut self.data[(span.start - start).byte_range(span.len())]
    }

    /// Records the hash of the pass's next unit.
    pub(super) fn push_hash(&mut self, hash: u64) -> Result<(), Bug> {
        self.hashes.push(hash).or_bug()
    }
}

/// Returns the hash of those sectors of a unit that are not items, and so have no checksum of their own.
/// Calls `visit` on each of the other sectors. The unit has `data`, and lies at `start`.
///
/// A pass places items in order, so the items before the unit are dropped from the front of `items`.
pub(super) fn hash_unit<H: Host>(
    start: DiscSector,
    data: &[u8],
    items: &mut &[Item],
    mut visit: impl FnMut(&Item, &[u8]),
) -> u64 {
    let mut hash = 0;

    for (sector, at) in data
        .chunks_exact(SECTOR_BYTES)
        .zip((start.0..).map(DiscSector))
    {
        *items = &items[items.iter().take_while(|item| item.at < at).count()..];
        match items.first().filter(|item| item.at == at) {
            Some(item) => visit(item, sector),
            None => hash = H::xxh64(sector, hash),
        }
    }
    hash
}
