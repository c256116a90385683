// SPDX-License-Identifier: GPL-2.0

//! A drive that reads a mebibyte at a time, in order, and serves a layout from that.
//!
//! However a layout goes back and forth within the mebibyte, and however often it retries, the head
//! passes once and a bad sector costs only its few tries.

use super::failure_filter::FailureFilter;
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span},
    device::{Drive, DriveError, Interruptions, Medium, Recorder, Result, Track},
};
use rustix::io::Errno;
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

/// Sectors in a chunk. A `log` keeps its checksums at the end of each.
pub(super) const CHUNK: NonZeroSectors = NonZeroSectors::of::<512>();

/// How often a sector that the layout finds wrong is read again with the same result.
const RETRIES: u8 = 2;

#[derive(Clone, Copy)]
enum Sector {
    Absent,
    /// It has been read, and again this many times.
    Read(u8),
    Failed(DriveError),
}

struct Chunk {
    data: Vec<u8>,
    sectors: Vec<Sector>,
}

impl Chunk {
    fn parts(&mut self, span: Span<DiscSector>) -> (&mut [u8], &mut [Sector]) {
        let (first, len) = (span.start % CHUNK, span.len());
        (
            &mut self.data[first.bytes()..][..len.bytes()],
            &mut self.sectors[first.index()..][..len.index()],
        )
    }

    /// Reads `span`, and returns the error if that lies in its sectors.
    fn fill(
        &mut self,
        source: &mut FailureFilter,
        span: Span<DiscSector>,
        fresh: bool,
    ) -> Result<Option<DriveError>> {
        let (data, sectors) = self.parts(span);
        let error = match source.read(span.start, data, fresh) {
            Err(error) if !error.is_local() => return Err(error),
            result => result.err(),
        };
        sectors.fill(error.map_or(Sector::Read(0), Sector::Failed));
        Ok(error)
    }

    /// Reads `span` as [`Self::fill`] does, and once more from the medium itself if that fails.
    fn insist(
        &mut self,
        source: &mut FailureFilter,
        span: Span<DiscSector>,
    ) -> Result<Option<DriveError>> {
        self.fill(source, span, false)?
            .map_or(Ok(None), |_| self.fill(source, span, true))
    }
}

struct Chunks {
    source: FailureFilter,
    medium: Medium,
    chunks: BTreeMap<DiscSector, Chunk>,
}

/// A clone is the same one.
#[derive(Clone)]
pub(super) struct ReadAhead(Rc<RefCell<Chunks>>);

impl ReadAhead {
    pub(super) fn new(mut drive: Box<dyn Drive>) -> Result<Self> {
        let (medium, chunks) = (drive.medium()?, BTreeMap::new());
        let source = FailureFilter::new(drive, &medium);
        Ok(Self(Rc::new(RefCell::new(Chunks {
            source,
            medium,
            chunks,
        }))))
    }

    /// Has a truncated copy seem whole, with an end that cannot be read.
    pub(super) fn extend(&self, capacity: DiscSector) {
        let Chunks { source, medium, .. } = &mut *self.0.borrow_mut();
        (source.end, medium.capacity) = (Some(medium.recorded), capacity);
    }

    /// The part of `span` that a truncated copy has, and all of it on any other.
    pub(super) fn present(&self, span: Span<DiscSector>) -> Span<DiscSector> {
        let end = self.0.borrow().source.end;
        Span::new(span.start, end.map_or(span.end, |end| end.min(span.end)))
    }

    /// Reads `span`, which lies in one chunk, and calls `failed` on what cannot be read.
    pub(super) fn load(
        &self,
        span: Span<DiscSector>,
        mut failed: impl FnMut(Span<DiscSector>, DriveError),
    ) -> Result {
        let Chunks {
            source,
            medium,
            chunks,
        } = &mut *self.0.borrow_mut();
        let chunk = chunks
            .entry(span.start.floor(CHUNK))
            .or_insert_with(|| Chunk {
                data: vec![0; CHUNK.bytes()],
                sectors: vec![Sector::Absent; CHUNK.get().index()],
            });
        let span = Span::new(
            span.start.floor(medium.min_read),
            span.end.ceil(medium.min_read),
        );
        let is_new = chunk
            .parts(span)
            .1
            .iter()
            .any(|sector| matches!(sector, Sector::Absent));
        if !is_new || chunk.fill(source, span, false)?.is_none() {
            return Ok(());
        }
        let in_blocks = source.block.is_some();

        for unit in span.split(medium.unit) {
            let Some(error) = chunk.fill(source, unit, false)? else {
                continue;
            };
            // A DVD or BD loses whole blocks, and each failed read takes a real drive seconds.
            let mut fails = |at| {
                chunk
                    .fill(source, Span::single(at), false)
                    .map(|error| error.is_some())
            };
            if in_blocks
                && unit.len() == medium.unit
                && fails(unit.start)?
                && fails(unit.end.back(Sectors::ONE))?
            {
                failed(unit, error);
                continue;
            }
            for piece in unit.split(medium.min_read) {
                chunk
                    .insist(source, piece)?
                    .into_iter()
                    .for_each(|error| failed(piece, error));
            }
        }
        Ok(())
    }

    /// Does `work`, and keeps what that reads for the next such work.
    pub(super) fn keeping_reads<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.borrow_mut().source.keeps_reads = true;
        let result = work();

        self.0.borrow_mut().source.keeps_reads = false;
        result
    }

    /// Forgets the chunks whose start is not `wanted`.
    pub(super) fn retain(&self, wanted: impl Fn(DiscSector) -> bool) {
        self.0.borrow_mut().chunks.retain(|&at, _| wanted(at));
    }
}

impl Drive for ReadAhead {
    fn medium(&mut self) -> Result<Medium> {
        Ok(self.0.borrow().medium)
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        let Chunks { source, chunks, .. } = &mut *self.0.borrow_mut();
        let span = Span::at(at, Sectors::in_buffer(buffer));
        let chunk = chunks
            .get_mut(&at.floor(CHUNK))
            .filter(|_| span.end <= at.floor(CHUNK) + CHUNK);
        let Some((data, sectors)) = chunk.map(|chunk| chunk.parts(span)) else {
            return source.read(at, buffer, fresh);
        };
        match sectors
            .iter()
            .find(|sector| !matches!(sector, Sector::Read(_)))
        {
            Some(Sector::Failed(error)) => Err(*error),
            Some(_) => source.read(at, buffer, fresh),
            None => {
                buffer.copy_from_slice(data);
                Ok(())
            }
        }
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        let Chunks {
            source,
            medium,
            chunks,
        } = &mut *self.0.borrow_mut();
        let Some(chunk) = chunks.get_mut(&span.start.floor(CHUNK)) else {
            return source.distrust(span);
        };
        let whole = span
            .round_out(medium.min_read)
            .intersect(Span::at(span.start.floor(CHUNK), CHUNK));
        let (data, sectors) = chunk.parts(whole);

        // A pool of copies serves another version after each distrust, and must stay in step with this buffer.
        if sectors
            .iter()
            .all(|sector| matches!(sector, Sector::Read(RETRIES..)))
        {
            return;
        }
        source.distrust(span);
        if !matches!(sectors.first(), Some(Sector::Read(_))) {
            return;
        }
        let mut second = vec![0; data.len()];

        if source.read(whole.start, &mut second, true).is_ok() && *data != *second {
            return data.copy_from_slice(&second);
        }
        for sector in sectors {
            if let Sector::Read(again) = sector {
                *again = again.saturating_add(1);
            }
        }
    }

    fn write(&mut self, _: DiscSector, _: &[u8]) -> Result {
        Err(DriveError::Io(Errno::ROFS.raw_os_error()))
    }

    fn flush(&mut self) -> Result {
        Ok(())
    }

    fn interruptions(&self) -> Interruptions {
        self.0.borrow().source.drive.interruptions()
    }

    /// A recorder's commands could change the disc.
    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        None
    }

    fn track(&mut self, number: u16) -> Result<Track> {
        self.0.borrow_mut().source.drive.track(number)
    }
}
