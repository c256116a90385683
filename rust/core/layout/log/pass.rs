// SPDX-License-Identifier: GPL-2.0

//! One pass of a commit: send what has no place yet, flush, and find out what became of it.
//!
//! Summaries are built from the places in the batch as they are at that moment. Taking a place
//! away is therefore all that it takes to have something written and described again.

mod fill;

use super::{
    batch::Item,
    commit::Writer,
    disc::{Disc, LogIo},
    summary::{checksum, Footer},
    Lineage, State,
};
use crate::{
    base::{
        host::{Host, Lock},
        invariant::OrBug,
        units::{count, DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    },
    cache::Platform,
    device::{Drive, DriveError},
    error::{survivable, Error, Result},
    layout::common::{
        io::Io,
        retry::{back_off, MAX_RETRIES},
        skip::PENDING,
        source::SectorSource,
    },
    ondisc::superblock::FRAME,
};
use fill::{Progress, Stage};

/// Sectors that are read back at a time, and as a rule sent: 256 KiB.
pub(super) const STAGING: NonZeroSectors = NonZeroSectors::of::<128>();

/// After this many bad units in a row, reading back takes ever more of the next ones for bad too.
const BAD_UNITS_IN_A_ROW: u32 = 4;

/// The skip runs that a pass can add besides one for each unit.
const EXTRA_RUNS: usize = 4;

/// A summary that has been sent.
#[derive(Clone, Copy, Default)]
pub(super) struct Mark {
    /// Its own segment.
    segment: Span<DiscSector>,
    /// The frame of its first table.
    earlier: DiscSector,
    /// It ends the commit, unless something turns out bad.
    last: bool,
    /// Its unit did not read back.
    bad: bool,
}

impl Mark {
    pub(super) fn of(footer: &Footer) -> Self {
        Self {
            segment: Span::new(footer.previous, footer.end),
            earlier: footer.earlier,
            last: false,
            bad: false,
        }
    }
}

pub(super) struct Outcome {
    pub(super) done: bool,
    /// The fault that ended the pass early, and that may have cleared since.
    pub(super) error: Option<DriveError>,
}

pub(super) struct Pass<'a, H: Platform, D> {
    writer: &'a mut Writer<H>,
    disc: &'a mut LogIo<H, D>,
    unit: NonZeroSectors,
    /// Nothing may be written from here on.
    limit: DiscSector,
    progress: Progress,
}

/// Calls `f` on each item in the unit that has `data` from `at`, and returns the hash of the rest of
/// it. A pass places items in order, so those before the unit are dropped from `items`.
fn digest<H: Host>(
    (at, data): (DiscSector, &[u8]),
    items: &mut &[Item],
    mut f: impl FnMut(&Item, &[u8]),
) -> u64 {
    let mut hash = 0;
    for (sector, at) in data
        .chunks_exact(SECTOR_BYTES)
        .zip((at.0..).map(DiscSector))
    {
        *items = &items[items.iter().take_while(|item| item.at < at).count()..];
        match items.first().filter(|item| item.at == at) {
            Some(item) => f(item, sector),
            None => hash = H::xxh64(sector, hash),
        }
    }
    hash
}

/// Flushes until the drive has nothing more to complain of, and returns its last complaint. The
/// writes began `at` this position.
pub(super) fn settle<H: Host>(
    drive: &mut impl Drive,
    at: DiscSector,
) -> Result<Option<DriveError>> {
    let mut complaint = None;

    for attempt in 0..=MAX_RETRIES {
        match survivable(drive.flush())? {
            None => return Ok(complaint),
            error => complaint = error,
        }
        back_off::<H>(attempt);
    }
    Err(Error::WriteFailed {
        at,
        cause: complaint,
    })
}

impl<'a, H: Platform, D: Drive> Pass<'a, H, D> {
    pub(super) fn new(
        writer: &'a mut Writer<H>,
        disc: &'a mut LogIo<H, D>,
        limit: DiscSector,
    ) -> Self {
        let unit = disc.superblock.unit;
        Self {
            writer,
            disc,
            unit,
            limit,
            progress: Progress::default(),
        }
    }

    pub(super) fn run(mut self, state: &impl Lock<State<H>>) -> Result<Outcome> {
        // A pass is no longer than the skip list has room for, should all of it fail.
        let most = self.writer.hashes.capacity();
        let _ = self.disc.skips.reserve(most + EXTRA_RUNS);
        let units = most.min(self.disc.skips.spare().saturating_sub(EXTRA_RUNS));
        if units == 0 {
            return Ok(Outcome {
                done: false,
                error: None,
            });
        }
        let start = self.resume()?;
        self.progress.limit = self.limit.min(start + count(units) * self.unit);
        let foreign_errors = self.disc.io.interruptions().foreign_errors;
        let mut spare = self.writer.spare.take().or_bug()?;
        let result = self.send(state, start, &mut spare);
        self.writer.spare = Some(spare);
        let (sent, mut error) = result?;
        error = error.or(settle::<H>(self.disc.io.drive(), self.writer.next)?);

        let next = self.disc.io.next_writable()?.unwrap_or(sent);
        if next < self.writer.next {
            return Err(DriveError::BadReply("READ TRACK INFORMATION").into());
        }
        let burned = Span::new(start, next.min(sent).floor(self.unit));
        let error_missed = self.disc.io.interruptions().foreign_errors != foreign_errors;
        if self.writer.verify || error.is_some() || error_missed || next < sent {
            self.read_back(burned)?;
        }
        (self.writer.head, self.writer.next) = (burned.end, next);
        self.take_back()?;

        let noted = self
            .disc
            .skips
            .runs()
            .iter()
            .all(|run| run.noted != PENDING);
        let done = self.writer.mark().last && noted && self.writer.batch.unplaced().is_zero();
        Ok(Outcome { done, error })
    }

    fn skip(&mut self, run: Span<DiscSector>) -> Result {
        if self.disc.skips.usable(run) > Sectors::ZERO {
            self.disc.skips.insert(run, PENDING)?;
        }
        Ok(())
    }

    /// Skips the link, if the drive has left one, and returns where the pass starts.
    fn resume(&mut self) -> Result<DiscSector> {
        let start = self.writer.next.ceil(self.unit);
        if start >= self.limit {
            return Err(Error::Full);
        }
        self.skip(Span::new(self.writer.head.floor(self.unit), start))?;
        // A segment cannot go on in another frame, since its summary would lack the checksums.
        let open = Span::new(self.writer.mark().segment.end, start);
        let first = self.disc.skips.next_usable(open.start);
        if first < start && first.floor(FRAME) != self.disc.skips.next_usable(start).floor(FRAME) {
            self.skip(open)?;
            self.forget(|at| open.contains(at));
        }
        self.progress.wide = self.disc.skips.usable(open) > Sectors::ZERO;
        self.progress.unplaced = self.writer.batch.unplaced();
        self.writer.batch.ordered = self.writer.batch.items.is_sorted_by_key(|item| item.at);
        let places = self.writer.batch.mapping_places();
        self.progress.mapping_begun =
            places.contains(&PENDING) && places.iter().any(|&at| at != PENDING);
        Ok(start)
    }

    /// Returns the end of what the drive may have received.
    fn send(
        &mut self,
        state: &impl Lock<State<H>>,
        start: DiscSector,
        spare: &mut H::Array<u8>,
    ) -> Result<(DiscSector, Option<DriveError>)> {
        self.writer.hashes.truncate(0);
        let gap = Span::new(self.writer.next, start);
        if !gap.is_empty() {
            let padding = &mut self.writer.staging[..gap.len().bytes()];
            padding.fill(0);
            if let Some(error) = survivable(self.disc.io.write(gap.start, padding))? {
                return Ok((start, Some(error)));
            }
        }
        let mut staged = self.parts().1.fill(state, start)?;
        loop {
            if let Some(error) = survivable(self.raise_anchor(staged.end))? {
                return Ok((staged.start, Some(error)));
            }
            core::mem::swap(&mut self.writer.staging, spare);
            let ((io, mut stage), sent) = (self.parts(), staged);
            // What is laid out in vain loses its place again, like all that the drive has not taken.
            let mut next = Ok(staged);
            let mut fill = || next = stage.fill(state, sent.end);
            let result = io.write_during(sent.start, &spare[..sent.len().bytes()], &mut fill);
            staged = next?;
            let error = survivable(result)?;
            if error.is_some() || staged.is_empty() {
                return Ok((sent.end, error));
            }
        }
    }

    fn parts(&mut self) -> (&mut Io<H, D, Lineage>, Stage<'_, H>) {
        let stage = Stage {
            writer: self.writer,
            skips: &mut self.disc.skips,
            superblock: &self.disc.superblock,
            progress: &mut self.progress,
        };
        (&mut self.disc.io, stage)
    }

    fn raise_anchor(&mut self, end: DiscSector) -> crate::device::Result {
        let (
            Writer {
                anchor,
                anchor_scratch,
                ..
            },
            Disc { io, superblock, .. },
        ) = (&mut *self.writer, &mut *self.disc);
        match anchor
            .as_mut()
            .and_then(|anchor| anchor.needed(superblock, end).zip(Some(anchor)))
        {
            Some((end, anchor)) => anchor.store::<H>(io.drive(), superblock, end, anchor_scratch),
            None => Ok(()),
        }
    }

    /// Skips each unit in `burned` that the medium does not return as it was sent.
    fn read_back(&mut self, burned: Span<DiscSector>) -> Result {
        let (mut rest, mut passed, mut bad_in_a_row) = (burned, 0, Sectors::ZERO);
        loop {
            let Some(usable) = self.disc.skips.splice(rest).next() else {
                return Ok(());
            };
            let most = if bad_in_a_row > self.unit {
                self.unit
            } else {
                STAGING
            };
            let piece = Span::at(usable.start, usable.len().min(most.get()));
            let whole = self.read_fresh(piece, Sectors::ZERO)?;
            for unit in piece.split(self.unit) {
                let offset = unit.start - piece.start;
                let read = whole || (unit != piece && self.read_fresh(unit, offset)?);
                let sent = self
                    .writer
                    .hashes
                    .get(((unit.start - burned.start) / self.unit) as usize);
                let data = &self.writer.staging[offset.bytes()..][..unit.len().bytes()];
                let (mut items, mut right) = (&self.writer.batch.items[passed..], read);
                let hash = digest::<H>((unit.start, data), &mut items, |item, sector| {
                    right &= checksum::<H>(&self.disc.superblock, sector, item.logical, item.at)
                        == item.checksum;
                });
                passed = self.writer.batch.items.len() - items.len();
                if right && sent == Some(&hash) {
                    bad_in_a_row = Sectors::ZERO;
                } else {
                    self.reject(unit)?;
                    bad_in_a_row += unit.len();
                }
            }
            rest.start = piece.end;

            // Each failed read takes seconds, and writing good units again takes far less.
            if bad_in_a_row >= BAD_UNITS_IN_A_ROW * self.unit {
                let end = (rest.start + bad_in_a_row / 2).floor(self.unit);
                let untested = Span::new(rest.start, end.min(rest.end));

                self.reject(untested)?;
                (rest.start, bad_in_a_row) = (untested.end, bad_in_a_row + untested.len());
            }
        }
    }

    /// Skips units that were sent, along with the summaries that end them.
    fn reject(&mut self, units: Span<DiscSector>) -> Result {
        self.skip(units)?;
        for mark in self.writer.marks.iter_mut() {
            mark.bad |= units.contains(mark.segment.end.back(Sectors::ONE));
        }
        Ok(())
    }

    fn read_fresh(&mut self, span: Span<DiscSector>, offset: Sectors) -> Result<bool> {
        let buffer = &mut self.writer.staging[offset.bytes()..][..span.len().bytes()];
        Ok(survivable(self.disc.io.read(span.start, buffer, true))?.is_none())
    }

    /// Has everything whose place or note is `lost` written again.
    fn forget(&mut self, lost: impl Fn(DiscSector) -> bool) {
        let batch = &mut self.writer.batch;
        batch.ordered = false;
        let data = batch.items.iter_mut().map(|item| &mut item.at);
        let mapping = batch
            .mapping
            .iter_mut()
            .flat_map(|draft| draft.places.iter_mut());
        let zeroed = batch.zeroed.iter_mut().map(|(_, noted)| noted);
        for at in data
            .chain(mapping)
            .chain(zeroed)
            .chain(self.disc.skips.noted_mut())
        {
            if *at != PENDING && lost(*at) {
                *at = PENDING;
            }
        }
    }

    /// Takes back the places that the pass gave out and the disc did not honour.
    fn take_back(&mut self) -> Result {
        let head = self.writer.head;
        // Summaries at the end that failed were never written, as far as the next one knows.
        while self.writer.marks.len() > 1
            && (self.writer.mark().bad || self.writer.mark().segment.end > head)
        {
            let Mark { segment, bad, .. } = self.writer.mark();
            self.writer.marks.truncate(self.writer.marks.len() - 1);
            if bad {
                self.skip(segment)?;
            }
        }
        // One that failed further back leaves the segment before it with a single summary.
        if self.writer.marks.iter().any(|mark| mark.bad) {
            self.writer.retain_tables();
        }
        for index in 1..self.writer.marks.len() {
            let (before, mark) = (
                self.writer.marks[index - 1].segment,
                self.writer.marks[index],
            );
            if !mark.bad {
                continue;
            }
            self.skip(mark.segment)?;
            if before.end <= self.writer.batch.start {
                self.writer.wants_mapping = true;
            } else {
                self.forget(|at| before.contains(at));
            }
        }
        let last = self.writer.mark();
        self.writer.marks.truncate(0);
        self.writer.marks.push(last)?;

        // The list cannot be searched while `forget` changes it, so it goes run by run.
        self.forget(|at| at >= head);
        let start = self.writer.batch.start;
        let first = self
            .disc
            .skips
            .runs()
            .partition_point(|run| run.span.end <= start);
        for index in first..self.disc.skips.runs().len() {
            let run = self.disc.skips.runs()[index];
            if run.noted == PENDING && run.span.start < head {
                self.forget(|at| at >= start && run.span.contains(at));
            }
        }
        Ok(())
    }
}
