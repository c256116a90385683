// SPDX-License-Identifier: GPL-2.0

//! How much to fetch on a miss.
//!
//! A seek takes as long as reading several hundred KiB, but data that is fetched in vain evicts data
//! that is needed. So each fetch size is tried in a shadow cache of its own, which keeps only
//! addresses and sees only a sample of the disc. The size that would have cost the drive the least
//! time is used.

use super::{disc_table::DiscRow, BLOCK};
use crate::base::{
    hash,
    host::{Host, NoMemory},
    time::Duration,
    units::{DiscSector, NonZeroSectors, Sectors, Span},
};

/// The fetch sizes that are tried: a block, and each doubling of a block.
const SIZES: usize = FETCH_SIZES.len();
const FETCH_SIZES: [NonZeroSectors; 5] = [
    BLOCK,
    NonZeroSectors::of::<32>(),
    NonZeroSectors::of::<64>(),
    NonZeroSectors::of::<128>(),
    NonZeroSectors::of::<256>(),
];

/// The largest fetch size: 512 KiB. The disc is sampled in pieces of this size.
pub(super) const MAX_FETCH: NonZeroSectors = FETCH_SIZES[SIZES - 1];

/// A shadow cache has room for at least `MIN_BLOCKS` blocks, or for as many as the real cache. Its
/// sample is at least one piece in `MAX_SAMPLE_INTERVAL`.
const MIN_BLOCKS: u32 = 16 * 1024;
const MAX_SAMPLE_INTERVAL: u32 = 16;

/// A shadow cache is set-associative with this many ways. Each set is kept in order of use.
const WAYS: usize = 8;
type Set = [u32; WAYS];

/// The seeks that the smallest size must have cost before a larger size is chosen.
const MIN_SEEKS: u32 = 16;

/// Scores are halved when every size has fetched this many sectors: 64 MiB.
const DECAY_SECTORS: Sectors = Sectors(32 * 1024);

/// The work that a drive would have done with one fetch size.
#[derive(Clone, Copy, Default)]
struct Score {
    seeks: u32,
    sectors: Sectors,
    head: DiscSector,
}

impl Score {
    fn charge(&mut self, fetch: Span<DiscSector>) {
        // A short gap ahead needs no seek, but takes as long as reading it.
        if Span::at(self.head, MAX_FETCH).contains(fetch.start) {
            self.sectors = self.sectors.saturating_add(fetch.start - self.head);
        } else {
            self.seeks = self.seeks.saturating_add(1);
        }
        (self.sectors, self.head) = (self.sectors.saturating_add(fetch.len()), fetch.end);
    }
}

/// The scores of one disc.
#[derive(Clone, Copy, Default)]
pub(super) struct Scores([Score; SIZES]);

impl Scores {
    /// The fetch size with the lowest cost. `time` estimates how long a number of seeks and sectors
    /// take, once the drive has been measured.
    pub(super) fn best(&self, time: impl Fn(u32, Sectors) -> Option<Duration>) -> NonZeroSectors {
        let times = self.0.iter().map(|score| time(score.seeks, score.sectors));
        let best = times
            .zip(FETCH_SIZES)
            .min()
            .filter(|_| self.0[0].seeks >= MIN_SEEKS);
        best.map_or(BLOCK, |(_, size)| size)
    }

    fn decay(&mut self) {
        if self.0.iter().all(|score| score.sectors > DECAY_SECTORS) {
            for score in &mut self.0 {
                (score.seeks, score.sectors) = (score.seeks / 2, score.sectors / 2);
            }
        }
    }
}

/// The shadow caches of all fetch sizes. The discs share them as they share the real cache's slots.
pub(super) struct ShadowCaches<H: Host> {
    sets: H::Array<Set>,
    /// The number of sets for the largest size. Each smaller size has twice as many, which follow in
    /// `sets`.
    largest_size_sets: usize,
    /// One piece in this many is sampled: a power of two.
    sample_interval: u32,
}

impl<H: Host> ShadowCaches<H> {
    /// Makes the shadow caches for a cache of this many `slots`. For a large cache they take at most
    /// half a byte for each slot.
    pub(super) fn new(slots: u32) -> Result<Self, NoMemory> {
        let shift = (slots / MIN_BLOCKS)
            .min(MAX_SAMPLE_INTERVAL)
            .checked_ilog2()
            .unwrap_or(0);
        let largest_size_sets = ((slots >> shift >> (SIZES - 1)) as usize / WAYS).max(1);
        Ok(Self {
            sets: H::array(
                (largest_size_sets << SIZES) - largest_size_sets,
                Set::default,
            )?,
            largest_size_sets,
            sample_interval: 1 << shift,
        })
    }

    /// Plays a read against each shadow cache, and charges the misses to `scores`.
    pub(super) fn read(&mut self, row: DiscRow, span: Span<DiscSector>, scores: &mut Scores) {
        for piece in span.split(MAX_FETCH) {
            let number = piece.start.offset() / MAX_FETCH;
            if (number ^ (number >> 4) ^ (number >> 8)) & (self.sample_interval - 1) != 0 {
                continue;
            }
            for (doublings, score) in scores.0.iter_mut().enumerate() {
                let size = FETCH_SIZES[doublings];

                for part in piece.split(size) {
                    if !self.find(doublings, row, part.start) {
                        score.charge(Span::at(part.start.floor(size), size));
                    }
                }
            }
            scores.decay();
        }
    }

    /// Returns whether one shadow cache has the sector `at`, and inserts the sector as the most
    /// recently used.
    fn find(&mut self, doublings: usize, row: DiscRow, at: DiscSector) -> bool {
        let number = ((at.offset() / BLOCK) >> doublings) ^ u32::from(row.0).reverse_bits();
        let len = self.largest_size_sets << (SIZES - 1 - doublings);
        let set = &mut self.sets[len - self.largest_size_sets + hash::bucket(number, len)];
        // The number is stored inverted, because zero stands for an empty way.
        let mut moved = !number;
        set.iter_mut().any(|way| {
            core::mem::swap(way, &mut moved);
            moved == !number
        })
    }
}
