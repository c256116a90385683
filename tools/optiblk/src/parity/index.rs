// SPDX-License-Identifier: GPL-2.0

//! The index of a stretch: its runs, a checksum of each of its sectors, and a hash of each symbol of its parity.
//!
//! The index does not say where the symbols lie. A symbol is any sector with its hash, so the index is complete
//! before the first symbol is burned, and a symbol that meets a defect is simply burned again.

use super::code::Code;
use crate::spans::total;
use optiblk_core::{
    base::{
        time::UnixNanos,
        units::{DiscSector, PointNumber, Sectors, Span},
    },
    ondisc::superblock::Publication,
};
use std::ops::Range;
use xxhash_rust::xxh64::xxh64;

const HEADER_BYTES: usize = 64;

/// The most sectors in a stretch: 128 GiB.
pub(super) const MAX_STRETCH: Sectors = Sectors(1 << 26);

/// The checksum of a sector that could not be read when the parity was computed, and counts as zeros.
pub(super) const ABSENT: u32 = 0;

/// The hash by which a symbol is recognised.
pub(super) fn hash(sector: &[u8]) -> u64 {
    xxh64(sector, 0)
}

/// The checksum of a sector of a stretch.
pub(super) fn checksum(sector: &[u8]) -> u32 {
    u32::from_le_bytes(field(&hash(sector).to_le_bytes(), 0)).max(ABSENT + 1)
}

/// The bytes at an offset, or zeros past the end.
fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes
        .get(offset..)
        .and_then(<[u8]>::first_chunk)
        .copied()
        .unwrap_or([0; N])
}

/// # Invariants
///
/// `bytes` is the index as it lies on the disc, and has the length that the other fields give. The code is valid,
/// and the runs are in order and have as many sectors as the code.
pub(super) struct Index {
    bytes: Vec<u8>,
    pub(super) code: Code,
    /// Where the part of the recording begins that the stretch is for.
    pub(super) from: DiscSector,
    /// The newest publication when the parity was computed.
    pub(super) publication: Option<Publication>,
    /// Each run, with the rank of its first sector.
    runs: Vec<(Span<DiscSector>, u32)>,
}

fn with_ranks(runs: impl Iterator<Item = Span<DiscSector>>) -> Vec<(Span<DiscSector>, u32)> {
    runs.scan(0, |rank, run| {
        Some((run, std::mem::replace(rank, *rank + run.len().0)))
    })
    .collect()
}

impl Index {
    /// The length of an index.
    pub(super) fn size(runs: usize, code: &Code) -> usize {
        HEADER_BYTES
            + 8 * runs
            + (4 * code.sectors as usize).next_multiple_of(8)
            + 8 * code.parity().index()
    }

    /// An index whose checksums and hashes have yet to be set.
    pub(super) fn new(
        runs: &[Span<DiscSector>],
        code: Code,
        from: DiscSector,
        publication: Option<Publication>,
    ) -> Self {
        let Publication {
            point,
            file_set,
            files,
            folders,
            next_unique_id,
            zeros,
            time,
        } = publication.unwrap_or_default();
        let shape = [
            code.sectors,
            code.columns,
            code.rows,
            Sectors::of_count(runs.len()).0,
            from.0,
        ];
        let published = [
            point.0,
            file_set.0,
            files,
            folders,
            next_unique_id,
            zeros.start.0,
            zeros.end.0,
        ];
        let mut bytes: Vec<_> = shape
            .into_iter()
            .chain(published)
            .flat_map(u32::to_le_bytes)
            .chain(time.0.to_le_bytes())
            .collect();

        bytes.resize(HEADER_BYTES, 0);
        bytes.extend(
            runs.iter()
                .flat_map(|run| [run.start.0, run.len().0])
                .flat_map(u32::to_le_bytes),
        );
        bytes.resize(Self::size(runs.len(), &code), 0);
        Self {
            bytes,
            code,
            from,
            publication,
            runs: with_ranks(runs.iter().copied()),
        }
    }

    /// Decodes the index of the area that begins at `end`, unless a field is impossible.
    pub(super) fn decode(bytes: Vec<u8>, end: DiscSector) -> Option<Self> {
        let word = |index: usize| u32::from_le_bytes(field(&bytes, 4 * index));
        let position = |index| DiscSector(word(index));
        let (code, count, from) = (
            Code {
                sectors: word(0),
                columns: word(1),
                rows: word(2),
            },
            word(3) as usize,
            position(4),
        );
        let is_in_range = code.sectors <= MAX_STRETCH.0
            && code.is_valid()
            && u64::from(code.rows) * u64::from(code.columns) <= 2 * u64::from(MAX_STRETCH);

        if !is_in_range || bytes.len() != Self::size(count, &code) {
            return None;
        }
        let words = (0..count).map(|index| HEADER_BYTES / 4 + 2 * index);
        let runs: Vec<_> = words
            .map(|index| {
                Span::new(
                    position(index),
                    position(index).saturating_add(Sectors(word(index + 1))),
                )
            })
            .collect();
        let are_in_order = runs.is_sorted_by(|run, next| run.end <= next.start)
            && runs
                .iter()
                .all(|run| from <= run.start && !run.is_empty() && run.end <= end);
        let publication = Publication {
            point: PointNumber(word(5)),
            file_set: position(6),
            files: word(7),
            folders: word(8),
            next_unique_id: word(9),
            zeros: Span::new(position(10), position(11)),
            time: UnixNanos(u64::from_le_bytes(field(&bytes, 48))),
        };
        let publication = (publication.point != PointNumber::NONE).then_some(publication);
        let is_before = publication
            .is_none_or(|publication| publication.file_set.max(publication.zeros.end) <= end);

        (are_in_order && is_before && total(&runs).0 == code.sectors).then(|| Self {
            runs: with_ranks(runs.into_iter()),
            bytes,
            code,
            from,
            publication,
        })
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The runs of the sectors with these `ranks`, each with the rank of its first sector.
    pub(super) fn runs(
        &self,
        ranks: Range<u32>,
    ) -> impl Iterator<Item = (Span<DiscSector>, u32)> + '_ {
        let first = self
            .runs
            .partition_point(|(run, rank)| rank + run.len().0 <= ranks.start);

        self.runs[first..].iter().map_while(move |&(run, rank)| {
            let (start, end) = (ranks.start.max(rank), ranks.end.min(rank + run.len().0));

            (start < end).then(|| {
                (
                    Span::at(run.start + Sectors(start - rank), Sectors(end - start)),
                    start,
                )
            })
        })
    }

    fn checksum_offset(&self, rank: u32) -> usize {
        HEADER_BYTES + 8 * self.runs.len() + 4 * rank as usize
    }

    fn hash_offset(&self, symbol: u32) -> usize {
        self.checksum_offset(self.code.sectors).next_multiple_of(8) + 8 * symbol as usize
    }

    pub(super) fn checksum(&self, rank: u32) -> u32 {
        u32::from_le_bytes(field(&self.bytes, self.checksum_offset(rank)))
    }

    pub(super) fn set_checksum(&mut self, rank: u32, checksum: u32) {
        let offset = self.checksum_offset(rank);

        self.bytes[offset..][..4].copy_from_slice(&checksum.to_le_bytes());
    }

    pub(super) fn hash(&self, symbol: u32) -> u64 {
        u64::from_le_bytes(field(&self.bytes, self.hash_offset(symbol)))
    }

    pub(super) fn set_hash(&mut self, symbol: u32, hash: u64) {
        let offset = self.hash_offset(symbol);

        self.bytes[offset..][..8].copy_from_slice(&hash.to_le_bytes());
    }
}
