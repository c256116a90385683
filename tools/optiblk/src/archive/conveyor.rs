// SPDX-License-Identifier: GPL-2.0

//! A drive that reads a mebibyte at a time, in order, and serves a layout from that.
//!
//! However a layout goes back and forth within the mebibyte, and however often it retries, the head
//! passes once and a bad sector costs only its few tries.

use super::source::Source;
use optiblk_core::{
    base::units::{bytes, sectors_in, DiscSector, Span},
    device::{Drive, DriveError, Interruptions, Medium, Recorder, Result, Track},
};
use rustix::io::Errno;
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

/// Sectors in a load. A `log` keeps its checksums at the end of each.
pub(super) const LOAD: u32 = 512;

/// How often a sector that the layout finds wrong is read again.
const RETRIES: u8 = 2;

#[derive(Clone, Copy)]
enum Sector {
    Absent,
    /// It has been read, and again this many times.
    Read(u8),
    Failed(DriveError),
}

struct Load {
    data: Vec<u8>,
    sectors: Vec<Sector>,
}

impl Load {
    fn parts(&mut self, span: Span<DiscSector>) -> (&mut [u8], &mut [Sector]) {
        let (first, len) = (span.start.0 % LOAD, span.len());
        (
            &mut self.data[bytes(first)..][..bytes(len)],
            &mut self.sectors[first as usize..][..len as usize],
        )
    }

    /// Reads `span`, and returns the error if that lies in its sectors.
    fn fill(
        &mut self,
        source: &mut Source,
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
        source: &mut Source,
        span: Span<DiscSector>,
    ) -> Result<Option<DriveError>> {
        self.fill(source, span, false)?
            .map_or(Ok(None), |_| self.fill(source, span, true))
    }
}

struct Belt {
    source: Source,
    medium: Medium,
    loads: BTreeMap<DiscSector, Load>,
}

/// A clone is the same one.
#[derive(Clone)]
pub(super) struct Conveyor(Rc<RefCell<Belt>>);

impl Conveyor {
    pub(super) fn new(mut drive: Box<dyn Drive>) -> Result<Self> {
        let (medium, loads) = (drive.medium()?, BTreeMap::new());
        let source = Source::new(drive, &medium);
        Ok(Self(Rc::new(RefCell::new(Belt {
            source,
            medium,
            loads,
        }))))
    }

    /// Has a truncated copy seem whole, with an end that cannot be read.
    pub(super) fn extend(&self, capacity: DiscSector) {
        let Belt { source, medium, .. } = &mut *self.0.borrow_mut();
        (source.end, medium.capacity) = (Some(medium.recorded), capacity);
    }

    /// The part of `span` that a truncated copy has, and all of it on any other.
    pub(super) fn present(&self, span: Span<DiscSector>) -> Span<DiscSector> {
        let end = self.0.borrow().source.end;
        Span::new(span.start, end.map_or(span.end, |end| end.min(span.end)))
    }

    /// Reads `span`, which lies in one load, and calls `failed` on what cannot be read.
    pub(super) fn load(
        &self,
        span: Span<DiscSector>,
        mut failed: impl FnMut(Span<DiscSector>, DriveError),
    ) -> Result {
        let Belt {
            source,
            medium,
            loads,
        } = &mut *self.0.borrow_mut();
        let load = loads.entry(span.start.floor(LOAD)).or_insert_with(|| Load {
            data: vec![0; bytes(LOAD)],
            sectors: vec![Sector::Absent; LOAD as usize],
        });
        let span = Span::new(span.start.floor(medium.grain), span.end.ceil(medium.grain));
        let is_new = load
            .parts(span)
            .1
            .iter()
            .any(|sector| matches!(sector, Sector::Absent));
        if !is_new || load.fill(source, span, false)?.is_none() {
            return Ok(());
        }
        let in_blocks = source.block.is_some();

        for unit in span.split(medium.unit) {
            let Some(error) = load.fill(source, unit, false)? else {
                continue;
            };
            // A DVD or BD loses whole blocks, and each failed read takes a real drive seconds.
            let mut fails = |at| {
                load.fill(source, Span::at(at, 1), false)
                    .map(|error| error.is_some())
            };
            if in_blocks
                && unit.len() == medium.unit
                && fails(unit.start)?
                && fails(unit.end.back(1))?
            {
                failed(unit, error);
                continue;
            }
            for piece in unit.split(medium.grain) {
                load.insist(source, piece)?
                    .into_iter()
                    .for_each(|error| failed(piece, error));
            }
        }
        Ok(())
    }

    /// Forgets the loads whose start is not `wanted`.
    pub(super) fn retain(&self, wanted: impl Fn(DiscSector) -> bool) {
        self.0.borrow_mut().loads.retain(|&at, _| wanted(at));
    }
}

impl Drive for Conveyor {
    fn medium(&mut self) -> Result<Medium> {
        Ok(self.0.borrow().medium)
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        let Belt { source, loads, .. } = &mut *self.0.borrow_mut();
        let span = Span::at(at, sectors_in(buffer));
        let load = loads
            .get_mut(&at.floor(LOAD))
            .filter(|_| span.end <= at.floor(LOAD) + LOAD);
        let Some((data, sectors)) = load.map(|load| load.parts(span)) else {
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
        let Belt {
            source,
            medium,
            loads,
        } = &mut *self.0.borrow_mut();
        let Some(load) = loads.get_mut(&span.start.floor(LOAD)) else {
            return;
        };
        let span = Span::new(span.start.floor(medium.grain), span.end.ceil(medium.grain));
        let span = span.intersect(Span::at(span.start.floor(LOAD), LOAD));
        let (data, sectors) = load.parts(span);
        let Some(&Sector::Read(again @ ..RETRIES)) = sectors.first() else {
            return;
        };
        let mut second = vec![0; data.len()];
        if source.read(span.start, &mut second, true).is_ok() {
            data.copy_from_slice(&second);
        }
        for sector in sectors
            .iter_mut()
            .filter(|sector| matches!(sector, Sector::Read(_)))
        {
            *sector = Sector::Read(again + 1);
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
