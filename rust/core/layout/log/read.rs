// SPDX-License-Identifier: GPL-2.0

//! Reads of the volume: every sector from the disc is checked against its frame's table.

use super::{
    disc::LogDisc,
    search::UnitEnd,
    summary::{checksum, table_slot, Summary, OWN_TABLE},
    State,
};
use crate::{
    base::{
        host::{Host, Lock, Sink},
        units::{DiscSector, LogicalSector, Sectors, Span, SECTOR_BYTES},
    },
    cache::{CacheReader, Platform},
    device::DriveError,
    error::{Error, Result},
    layout::common::{source::SectorSource, HitReader},
    ondisc::{
        record::{Kind, Tag},
        superblock::{Superblock, FRAME},
    },
};

/// The number of checksum tables that are kept in memory. They take 512 KiB and cover 256 MiB of the
/// disc.
const CACHED_TABLES: usize = 256;

/// The checksum tables of recently used frames. The checksums of a whole disc would not fit.
pub(super) struct ChecksumCache<H: Host> {
    tables: H::Array<u8>,
    /// The sectors for which each table has checksums.
    covered: H::Array<Span<DiscSector>>,
    /// The end of the newest summary.
    end: DiscSector,
    /// The sectors that were last asked about.
    last_request: Span<DiscSector>,
    /// Whether a sequential reader makes the rest of its frame be read ahead.
    reads_ahead: bool,
    pub(super) scratch: Summary<H>,
}

#[inline]
fn slot(sector: DiscSector) -> usize {
    (sector.offset() / FRAME) as usize % CACHED_TABLES
}

impl<H: Host> ChecksumCache<H> {
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            tables: H::zeros(CACHED_TABLES * SECTOR_BYTES)?,
            covered: H::array(CACHED_TABLES, Span::default)?,
            end: superblock.start,
            last_request: Span::default(),
            reads_ahead: true,
            scratch: Summary::empty(superblock)?,
        })
    }

    fn store_table(
        tables: &mut [u8],
        covered: &mut [Span<DiscSector>],
        summary: &Summary<H>,
        frame: DiscSector,
    ) {
        if let Some(table) = summary.table(frame) {
            tables[slot(frame) * SECTOR_BYTES..][..SECTOR_BYTES].copy_from_slice(table);
            covered[slot(frame)] = Span::new(frame, summary.footer.end.min(frame + FRAME));
        }
    }

    /// Stores the tables of the newest summary. With a disc cache it does not, because no read would
    /// then fetch that summary, and the disc cache would never get it.
    pub(super) fn insert_tip<S>(&mut self, disc: &LogDisc<H, S>, tip: &Summary<H>) {
        self.end = tip.footer.end;
        if disc.has_cache {
            return;
        }
        for frame in [tip.footer.earlier, tip.footer.frame()] {
            Self::store_table(&mut self.tables, &mut self.covered, tip, frame);
        }
    }

    /// Takes a frame's table from the summary that ends at `end`, if the disc cache has that summary.
    /// The summary is not checked, since no data would match a wrong table. The disc cache checks that
    /// the summary is this disc's, and not that of a copy which has diverged.
    fn fetch_from_cache(&mut self, drive: &mut impl SectorSource, end: DiscSector) -> Result<bool> {
        let (frame, mut tag) = (end.back(Sectors::ONE).floor(FRAME), None);
        drive.lend(
            Span::new(end.back(Sectors::ONE), end),
            false,
            &mut |_, sector| {
                tag = Tag::find(sector, Kind::Summary, end);
                true
            },
        )?;
        let Some(table) = tag.map(|tag| Span::single(end.back(tag.sectors) + OWN_TABLE)) else {
            return Ok(false);
        };
        let (tables, covered) = (&mut self.tables, &mut self.covered);
        let lent = drive.lend(table, true, &mut |_, sector| {
            tables[slot(frame) * SECTOR_BYTES..][..SECTOR_BYTES].copy_from_slice(sector);
            covered[slot(frame)] = Span::new(frame, end);
            true
        })?;
        Ok(lent == table.end)
    }

    /// Whether `span` follows the last request, with at most a summary between them.
    fn is_continued_by(&self, span: Span<DiscSector>, superblock: &Superblock) -> bool {
        Span::at(self.last_request.end, superblock.unit).contains(span.start)
    }

    /// The table for `span`, which lies in one frame, if a copy can be read. No copy is looked for if
    /// the first sector of `span` proves unreadable.
    pub(super) fn get<S: SectorSource>(
        &mut self,
        disc: &mut LogDisc<H, S>,
        span: Span<DiscSector>,
    ) -> Result<Option<&[u8]>> {
        let frame = span.start.floor(FRAME);
        let is_stream = self.reads_ahead && self.is_continued_by(span, &disc.superblock);
        self.last_request = span;
        if self.covered[slot(frame)].intersect(span) != span {
            let last = disc
                .skips
                .usable_end(disc.frame_of(frame).end.min(self.end));
            if last > span.end && self.fetch_from_cache(&mut disc.io, last)? {
                return Ok(Some(
                    &self.tables[slot(frame) * SECTOR_BYTES..][..SECTOR_BYTES],
                ));
            }
            if (disc.is_optical || is_stream)
                && !disc.prefetch(Span::new(span.start, last))?
                && !disc.confirm(span.start, |_| true)?
            {
                return Ok(None);
            }
            let covers = |summary: &Summary<H>| {
                summary.footer.end > span.end && summary.table(frame).is_some()
            };
            let scratch = &mut self.scratch;
            let found = if last > span.end && last.is_multiple(disc.superblock.unit) {
                disc.summary_at(last, true, scratch)?
            } else {
                UnitEnd::Other
            };

            if found == UnitEnd::Unreadable && disc.is_optical && !disc.searches_exhaustively {
                disc.rule_out_ring(span.end, self.end)?;
            }
            if found != UnitEnd::Summary
                && !disc.summary_after(span.end, self.end, scratch, covers)?
            {
                return Ok(None);
            }
            Self::store_table(&mut self.tables, &mut self.covered, scratch, frame);
        }
        Ok(Some(
            &self.tables[slot(frame) * SECTOR_BYTES..][..SECTOR_BYTES],
        ))
    }
}

pub(super) fn read<H: Host, S: SectorSource>(
    disc: &mut LogDisc<H, S>,
    checksums: &mut ChecksumCache<H>,
    state: &impl Lock<State<H>>,
    mut span: Span<LogicalSector>,
    sink: &mut impl Sink,
) -> Result {
    state.with(|state| state.check_range(span))?;
    while let Some(extent) = state.with(|state| state.serve(&mut span, sink)) {
        read_extent(disc, checksums, span.start, extent, sink)?;
        span.start = span.start + extent.len();
    }
    Ok(())
}

/// Reads the `extent` of the disc, which holds a version of the sectors from `address` on.
pub(super) fn read_extent<H: Host, S: SectorSource>(
    disc: &mut LogDisc<H, S>,
    checksums: &mut ChecksumCache<H>,
    address: LogicalSector,
    extent: Span<DiscSector>,
    sink: &mut impl Sink,
) -> Result {
    let superblock = disc.superblock;

    for piece in extent.split(FRAME) {
        if piece.start < superblock.start {
            sink.put(disc.read_kept(piece)?);
            continue;
        }
        let large = piece.len() >= FRAME / 8 && checksums.is_continued_by(piece, &superblock);
        let limit = if large { checksums.end } else { piece.end };
        let first = address + (piece.start - extent.start);
        let table = checksums.get(disc, piece)?.ok_or(Error::Damaged(first))?;
        let logical = |at: DiscSector| first + (at - piece.start);
        let is_right = |data: &[u8], at: DiscSector| {
            checksum::<H>(&superblock, data, logical(at), at) == table[table_slot(at)]
        };
        let mut take = |at: DiscSector, data: &[u8]| {
            let mut sectors = data.chunks_exact(SECTOR_BYTES).zip(at.0..);
            let all_right = sectors.all(|(sector, at)| is_right(sector, DiscSector(at)));
            all_right.then(|| sink.put(data)).is_some()
        };

        // The table is a stronger check than the disc cache's own checksums, so those are not
        // computed.
        let rest = Span::new(disc.io.lend(piece, false, &mut take)?, piece.end);
        if rest.is_empty() {
            continue;
        }
        disc.prefetch(rest)?;
        if disc.get_reading_ahead(rest, limit, &mut take) {
            continue;
        }
        let singly = rest.iter().try_for_each(|at| -> Result {
            let confirmed = disc.confirm(at, |data| is_right(data, at))?;
            let data = disc.get(Span::single(at)).filter(|_| confirmed);
            sink.put(data.ok_or(Error::Damaged(logical(at)))?);
            Ok(())
        });
        if singly == Err(Error::Drive(DriveError::NotCached)) {
            // The fault may lie in a table that came unchecked from the disc cache.
            checksums.covered[slot(piece.start)] = Span::default();
        }
        singly?;
    }
    Ok(())
}

/// Reads the log through a cache alone. This reader has no skip list, so it looks for a frame's table
/// only at the frame's end.
pub(crate) struct CachedReader<H: Platform> {
    disc: LogDisc<H, CacheReader<H>>,
    checksums: ChecksumCache<H>,
}

impl<H: Platform> CachedReader<H> {
    pub(super) fn new(cache: CacheReader<H>, superblock: &Superblock) -> Result<Self> {
        let mut checksums = ChecksumCache::new(superblock)?;
        checksums.reads_ahead = false;
        Ok(Self {
            disc: LogDisc::new(cache, *superblock, false)?,
            checksums,
        })
    }
}

impl<H: Platform> HitReader<H> for CachedReader<H> {
    type State = State<H>;

    fn read(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        self.checksums.end = state.with(|state| state.tables.tip_end);
        // The cache must see each use of a sector, or it would evict the sectors that are used most.
        self.disc.empty_window();
        read(&mut self.disc, &mut self.checksums, state, span, sink)
    }

    fn cache(&mut self) -> &mut CacheReader<H> {
        &mut self.disc.io
    }
}
