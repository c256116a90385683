// SPDX-License-Identifier: GPL-2.0

//! Reads of the volume: every sector from the disc is checked against its frame's table.

use super::{
    disc::{Disc, Found},
    summary::{checksum, table_slot, Summary},
    State,
};
use crate::{
    drive::Drive,
    error::{Error, Result},
    host::{Host, Lock, Sink},
    layout::Reads,
    superblock::{Superblock, FRAME},
    units::{bytes, DiscSector, LogicalSector, Span, SECTOR_BYTES},
};

/// Tables kept in memory. They take 512 KiB and cover 256 MiB of the disc.
const CACHED: u32 = 256;

/// The checksum tables of recently used frames. The checksums of a whole disc would not fit.
pub(super) struct Tables<H: Host> {
    tables: H::Array<u8>,
    /// The sectors that each table knows.
    covered: H::Array<Span<DiscSector>>,
    /// The end of the newest summary.
    end: DiscSector,
    pub(super) scratch: Summary<H>,
}

fn slot(sector: DiscSector) -> u32 {
    sector.0 / FRAME % CACHED
}

impl<H: Host> Tables<H> {
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            tables: H::zeros(bytes(CACHED))?,
            covered: H::array(CACHED as usize, Span::default)?,
            end: superblock.start,
            scratch: Summary::empty(superblock)?,
        })
    }

    fn keep(
        tables: &mut [u8],
        covered: &mut [Span<DiscSector>],
        summary: &Summary<H>,
        frame: DiscSector,
    ) {
        if let Some(table) = summary.table(frame) {
            tables[bytes(slot(frame))..][..SECTOR_BYTES].copy_from_slice(table);
            covered[slot(frame) as usize] = Span::new(frame, summary.footer.end.min(frame + FRAME));
        }
    }

    /// Takes the tables of the newest summary, unless a cache would then never see it.
    pub(super) fn learn<D>(&mut self, disc: &Disc<H, D>, tip: &Summary<H>) {
        self.end = tip.footer.end;
        if disc.cached {
            return;
        }
        for frame in [tip.footer.earlier, tip.footer.frame()] {
            Self::keep(&mut self.tables, &mut self.covered, tip, frame);
        }
    }

    /// The table for `span`, which lies in one frame, if a copy can be read.
    pub(super) fn get<D: Drive>(
        &mut self,
        disc: &mut Disc<H, D>,
        span: Span<DiscSector>,
    ) -> Result<Option<&[u8]>> {
        let frame = span.start.floor(FRAME);
        if self.covered[slot(frame) as usize].intersect(span) != span {
            let last = disc
                .skips
                .usable_end(disc.frame_of(frame).end.min(self.end));
            if disc.seeks {
                disc.load(Span::new(span.start, last), false)?;
            }
            let covers = |summary: &Summary<H>| {
                summary.footer.end > span.end && summary.table(frame).is_some()
            };
            let scratch = &mut self.scratch;
            let at_end = last > span.end
                && last.is_multiple(disc.superblock.unit)
                && disc.summary_at(last, true, scratch)? == Found::Summary;
            if !at_end && !disc.summary_after(span.end, self.end, scratch, covers)? {
                return Ok(None);
            }
            Self::keep(&mut self.tables, &mut self.covered, scratch, frame);
        }
        Ok(Some(&self.tables[bytes(slot(frame))..][..SECTOR_BYTES]))
    }
}

pub(super) fn read<H: Host, D: Drive>(
    disc: &mut Disc<H, D>,
    tables: &mut Tables<H>,
    state: &impl Lock<State<H>>,
    mut span: Span<LogicalSector>,
    sink: &mut impl Sink,
) -> Result {
    state.with(|state| state.check_range(span))?;
    let superblock = disc.superblock;
    while let Some(extent) = state.with(|state| state.serve(&mut span, sink)) {
        for piece in extent.split(FRAME) {
            if piece.start < superblock.start {
                sink.put(disc.read_kept(piece)?);
                span.start = span.start + piece.len();
                continue;
            }
            let table = tables.get(disc, piece)?.ok_or(Error::Damaged(span.start))?;
            disc.load(piece, false)?;
            for at in piece.iter() {
                let logical = span.start;
                let right = |data: &[u8]| {
                    checksum::<H>(&superblock, data, logical, at) == table[table_slot(at)]
                };
                let data = disc.confirm(at, right)?.then(|| disc.get(Span::at(at, 1)));
                sink.put(data.flatten().ok_or(Error::Damaged(logical))?);
                span.start = logical + 1;
            }
        }
    }
    Ok(())
}

/// Reads the log through a cache alone. It knows no skip run, so it looks for a frame's table only
/// at the frame's end.
pub struct Reader<H: Host, E> {
    disc: Disc<H, E>,
    tables: Tables<H>,
}

impl<H: Host, E: Drive> Reader<H, E> {
    pub(super) fn new(drive: E, superblock: Superblock) -> Result<Self> {
        let tables = Tables::new(&superblock)?;
        Ok(Self {
            disc: Disc::new(drive, superblock, false)?,
            tables,
        })
    }
}

impl<H: Host, E: Drive> Reads for Reader<H, E> {
    type Front = State<H>;
    type Drive = E;

    fn read(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        self.tables.end = state.with(|state| state.described);
        // The cache must see each use, or it would give up what is used most.
        self.disc.empty_window();
        read(&mut self.disc, &mut self.tables, state, span, sink)
    }

    fn drive(&mut self) -> &mut E {
        &mut self.disc.drive
    }
}
