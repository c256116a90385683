// SPDX-License-Identifier: GPL-2.0

//! Reading a volume in the order of its disc: to check it, or to copy it.

use super::{read_ahead::CHUNK, Archive, AreaMap};
use crate::spans::{add, tidy};
use anyhow::Result;
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    device::Drive,
    error::Error,
    layout::common::{survey::Use, MAX_REQUEST},
    volume::Status,
};
use std::io::Write;

/// A stream is put in order in this many sectors of memory: 256 MiB.
const WINDOW: NonZeroSectors = NonZeroSectors::of::<{ 128 * 1024 }>();

/// The most chunks of spares that are kept in memory, so that the head need not go there for each.
const SPARE_CHUNKS: usize = 256;

/// The longest read of the volume.
const REQUEST: NonZeroSectors = NonZeroSectors::of::<{ MAX_REQUEST.0 }>();

/// Sectors in a read of data that may not be there.
const GUESS: NonZeroSectors = NonZeroSectors::of::<32>();

/// Takes the sectors that are done, and all that there are.
pub type Progress<'a> = dyn FnMut(u64, u64) + 'a;

/// Takes data of the volume.
type Output<'a> = dyn FnMut(LogicalSector, &[u8]) -> Result<()> + 'a;

/// What a sweep has found. Each list is in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// Sectors of the volume that are lost.
    pub damaged: Vec<Span<LogicalSector>>,
    /// Sectors that were copied from where they most likely lie, without a checksum to verify them.
    pub guessed: Vec<Span<LogicalSector>>,
    /// Sectors of the disc that cannot be read.
    pub unreadable: Vec<Span<DiscSector>>,
    /// Sectors of the disc that are unreadable or wrong, and hold earlier versions or records of a `log`.
    pub history: Vec<Span<DiscSector>>,
}

/// Sectors of the volume, and where they lie.
type Extent = (Span<LogicalSector>, DiscSector);

/// Adds an extent, in pieces that cross no multiple of `most` on the disc and no window.
fn add_extent(list: &mut Vec<Extent>, extent: Extent, most: NonZeroSectors) {
    let (mut span, mut at) = extent;

    while !span.is_empty() {
        let len = span
            .len()
            .min(most - at % most)
            .min(WINDOW - span.start % WINDOW);
        let inside = !at.is_multiple(most) && !span.start.is_multiple(WINDOW);
        match list.last_mut() {
            Some((last, from)) if inside && last.end == span.start && *from + last.len() == at => {
                last.end = last.end + len
            }
            _ => list.push((Span::at(span.start, len), at)),
        }
        (span.start, at) = (span.start + len, at + len);
    }
}

/// Whether an area has the volume's data, present or earlier.
pub(crate) fn holds_data(purpose: Use) -> bool {
    matches!(purpose, Use::Live | Use::Superseded | Use::Spared)
}

struct Sweep<'a> {
    archive: &'a mut Archive,
    plan: AreaMap,
    /// Both in logical order.
    extents: Vec<Extent>,
    guesses: Vec<Extent>,
    /// The chunks that stay.
    spares: Vec<DiscSector>,
    findings: Findings,
    buffer: Vec<u8>,
    done: u64,
    progress: &'a mut Progress<'a>,
}

impl<'a> Sweep<'a> {
    fn new(archive: &'a mut Archive, progress: &'a mut Progress<'a>) -> Result<Self> {
        // What a truncated copy lacks is lost without a try.
        let before_cut = |span: Span<LogicalSector>, at| {
            Span::at(
                span.start,
                archive.read_ahead.present(Span::at(at, span.len())).len(),
            )
        };
        let (mut extents, mut guesses, mut findings) =
            (Vec::new(), Vec::new(), Findings::default());
        archive.volume.extents(&mut |span, at| {
            let kept = before_cut(span, at);
            add_extent(&mut extents, (kept, at), REQUEST);
            add(&mut findings.damaged, Span::new(kept.end, span.end));
        })?;
        archive
            .volume
            .guesses(&mut |span, at| add_extent(&mut guesses, (before_cut(span, at), at), GUESS));
        let mut this = Self {
            plan: archive.plan()?,
            archive,
            extents,
            guesses,
            spares: Vec::new(),
            findings,
            buffer: vec![0; MAX_REQUEST.bytes()],
            done: 0,
            progress,
        };
        if let Status::Mdt(status) = this.archive.status() {
            for chunk in status.geometry.spares.split(CHUNK) {
                let spared = |purpose| purpose == Use::Spared;
                if this.spares.len() < SPARE_CHUNKS && !this.load(chunk, spared)?.is_zero() {
                    this.spares.push(chunk.start.floor(CHUNK));
                }
            }
        }
        Ok(this)
    }

    /// Reads the `wanted` areas of one chunk, and returns their size.
    fn load(&mut self, chunk: Span<DiscSector>, wanted: impl Fn(Use) -> bool) -> Result<Sectors> {
        let mut spans = Vec::new();
        for (area, _) in self
            .plan
            .within(chunk)
            .filter(|&(_, purpose)| wanted(purpose))
        {
            add(&mut spans, area);
        }
        for &span in &spans {
            self.archive.read_ahead.load(span, |failed, error| {
                // Parts of a head are never written.
                let in_head = self
                    .plan
                    .within(failed)
                    .all(|(_, purpose)| purpose == Use::Records);
                if !(in_head && error.is_blank_check()) {
                    add(&mut self.findings.unreadable, failed);
                }
            })?;
        }
        Ok(spans.iter().map(|span| span.len()).sum())
    }

    /// Forgets the chunks up to this one.
    fn unload(&self, chunk: Span<DiscSector>) {
        self.archive
            .read_ahead
            .retain(|at| at >= chunk.end || self.spares.contains(&at));
    }

    /// Passes on what can be read of an extent.
    fn read(&mut self, (mut rest, at): Extent, out: &mut Output<'_>) -> Result<()> {
        let (first, mut span) = (rest.start, rest);
        while !rest.is_empty() {
            let data = &mut self.buffer[..span.len().bytes()];
            match self.archive.volume.read(span, &mut &mut *data) {
                Ok(()) => out(span.start, data)?,
                Err(error) => {
                    let first_lost = match error {
                        Error::Damaged(sector) if span.contains(sector) => sector,
                        Error::Drive(error) if error.is_local() => span.start + span.len() / 2,
                        error => return Err(error.into()),
                    };
                    // For each sector, a log may look there for the copy of its checksums.
                    self.load(Span::at(at.floor(CHUNK) + CHUNK, CHUNK), holds_data)?;
                    if first_lost > span.start {
                        span.end = first_lost;
                        continue;
                    }
                    span.end = span.start.next();
                    let at = at + (span.start - first);
                    let is_saved = self.read_unverified(span, out)?
                        || (self.archive.volume.lacks_checksum(at)?
                            && self.guess((span, at), out)?);

                    if !is_saved {
                        add(&mut self.findings.damaged, span);
                    }
                }
            }
            rest.start = span.end;
            span = rest;
        }
        Ok(())
    }

    /// Passes on a `sector` that has failed, if only its checksum is spoiled. Returns whether it is.
    fn read_unverified(
        &mut self,
        sector: Span<LogicalSector>,
        out: &mut Output<'_>,
    ) -> Result<bool> {
        let (volume, data) = (&mut self.archive.volume, &mut self.buffer[..SECTOR_BYTES]);
        let result = volume
            .serve_unverified(true)
            .then(|| volume.read(sector, &mut &mut *data));

        volume.serve_unverified(false);
        match result {
            None | Some(Err(Error::Damaged(_))) => Ok(false),
            Some(Err(Error::Drive(error))) if error.is_local() => Ok(false),
            Some(Err(error)) => Err(error.into()),
            Some(Ok(())) => {
                add(&mut self.findings.guessed, sector);
                out(sector.start, data).map(|()| true)
            }
        }
    }

    /// Passes on the data in `window`, in the order of the disc.
    fn copy(&mut self, window: Span<LogicalSector>, out: &mut Output<'_>) -> Result<()> {
        let share = |list: &[Extent]| {
            let first = |sector| list.partition_point(|(span, _)| span.start < sector);
            list[first(window.start)..first(window.end)].to_vec()
        };
        let (mut extents, guesses) = (share(&self.extents), share(&self.guesses));
        let all = self
            .extents
            .iter()
            .chain(&self.guesses)
            .map(|(span, _)| u64::from(span.len()))
            .sum();
        extents.sort_by_key(|&(_, at)| at);
        for group in extents.chunk_by(|one, next| one.1.floor(CHUNK) == next.1.floor(CHUNK)) {
            let chunk = Span::at(group[0].1.floor(CHUNK), CHUNK);
            self.load(chunk, holds_data)?;
            for &(span, at) in group {
                self.read((span, at), out)?;
                self.done += u64::from(span.len());
            }
            self.unload(chunk);
            (self.progress)(self.done, all);
        }
        for extent in guesses {
            self.guess(extent, out)?;
            self.done += u64::from(extent.0.len());
            (self.progress)(self.done, all);
        }
        Ok(())
    }

    /// Passes on what seems to be data in an extent that nothing vouches for, and returns whether
    /// there was any.
    fn guess(&mut self, (span, at): Extent, out: &mut Output<'_>) -> Result<bool> {
        let min_read = self.archive.medium.min_read;
        let whole = Span::new(at.floor(min_read), (at + span.len()).ceil(min_read));
        let data = &mut self.buffer[..whole.len().bytes()];
        match self.archive.read_ahead.read(whole.start, data, false) {
            Err(error) if error.is_local() => return Ok(false),
            result => result?,
        }
        let mut any = false;
        for (sector, data) in span
            .iter()
            .zip(data[(at - whole.start).bytes()..].chunks(SECTOR_BYTES))
        {
            if data.iter().any(|&byte| byte != 0) {
                add(&mut self.findings.guessed, Span::single(sector));
                out(sector, data)?;
                any = true;
            }
        }
        Ok(any)
    }

    fn check(&mut self) -> Result<()> {
        let recorded =
            |purpose| !matches!(purpose, Use::Parity | Use::Spare | Use::Skipped | Use::Free);
        let whole = Span::new(DiscSector(0), self.plan.end());
        let disc = Span::new(
            whole.start,
            self.archive.read_ahead.present(whole).end.ceil(CHUNK),
        );
        let lacking = self.plan.within(Span::new(disc.end, whole.end));
        for (area, _) in lacking.filter(|&(_, purpose)| recorded(purpose)) {
            add(&mut self.findings.unreadable, area);
        }
        let areas = self
            .plan
            .within(disc)
            .filter(|&(_, purpose)| recorded(purpose));
        let all = areas.map(|(area, _)| u64::from(area.len())).sum();
        let mut extents = std::mem::take(&mut self.extents);
        extents.sort_by_key(|&(_, at)| at);
        let (mut extents, mut cursor) = (extents.into_iter().peekable(), DiscSector(0));
        let mut wrong = Vec::new();
        for chunk in disc.split(CHUNK) {
            self.done += u64::from(self.load(chunk, recorded)?);
            while let Some(extent) = extents.next_if(|&(_, at)| at < chunk.end) {
                self.read(extent, &mut |_, _| Ok(()))?;
            }
            self.archive.volume.audit(chunk, &mut cursor, &mut |at| {
                add(&mut wrong, Span::single(at))
            })?;
            self.unload(chunk);
            (self.progress)(self.done, all);
        }
        let areas = wrong
            .iter()
            .chain(&self.findings.unreadable)
            .flat_map(|&span| self.plan.within(span));
        let history = areas.filter(|&(_, purpose)| purpose == Use::Superseded);
        // The driver fails the reads that an export would guess at.
        self.findings.damaged.append(&mut self.findings.guessed);
        self.findings.history = history.map(|(area, _)| area).collect();
        Ok(())
    }

    fn finish(self) -> Findings {
        let mut found = self.findings;
        self.archive.read_ahead.retain(|_| false);
        tidy(&mut found.damaged);
        tidy(&mut found.guessed);
        tidy(&mut found.unreadable);
        tidy(&mut found.history);
        found
    }
}

impl Archive {
    /// Reads all that is recorded, and verifies what the layout can.
    pub fn check(&mut self, progress: &mut Progress<'_>) -> Result<Findings> {
        let mut sweep = Sweep::new(self, progress)?;
        sweep.check()?;
        Ok(sweep.finish())
    }

    /// Calls `out` on the volume's data, in the order of the disc. The rest is zeros or lost.
    pub fn export(
        &mut self,
        mut out: impl FnMut(LogicalSector, &[u8]) -> Result<()>,
        progress: &mut Progress<'_>,
    ) -> Result<Findings> {
        let all = Span::at(LogicalSector(0), self.sectors());
        let mut sweep = Sweep::new(self, progress)?;
        sweep.copy(all, &mut out)?;
        Ok(sweep.finish())
    }

    /// Writes the whole volume in its own order, with zeros for what is lost.
    pub fn stream(&mut self, out: &mut dyn Write, progress: &mut Progress<'_>) -> Result<Findings> {
        let all = Span::at(LogicalSector(0), self.sectors());
        let mut sweep = Sweep::new(self, progress)?;
        for start in (0..all.end.0)
            .step_by(WINDOW.get().index())
            .map(LogicalSector)
        {
            let window = Span::at(start, WINDOW).intersect(all);
            let mut memory = vec![0; window.len().bytes()];
            sweep.copy(window, &mut |sector, data| {
                memory[(sector - start).bytes()..][..data.len()].copy_from_slice(data);
                Ok(())
            })?;
            out.write_all(&memory)?;
        }
        Ok(sweep.finish())
    }
}
