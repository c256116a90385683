// SPDX-License-Identifier: GPL-2.0

//! Laying out write units: which sectors go in each, and whether a summary ends it.

use super::{digest, Mark};
use crate::{
    base::{
        host::{Host, Lock},
        invariant::{Bug, OrBug},
        units::{count, DiscSector, Sectors, Span, SECTOR_BYTES},
    },
    layout::{
        common::skip::{SkipList, PENDING},
        log::{
            batch::{extents, Batch},
            commit::Writer,
            summary::{
                checksum, sectors_for, table_slot, Entry, Footer, Summary, MAX_NOTES, POINT,
            },
            State,
        },
    },
    ondisc::{
        record::Kind,
        superblock::{Superblock, FRAME},
    },
};

/// Calls `f` on the entries of a segment, which is the tip's or one of the current commit.
fn describe<H: Host>(
    batch: &Batch<H>,
    skips: &SkipList<H>,
    tip: &Summary<H>,
    segment: Span<DiscSector>,
    mut f: impl FnMut(Entry) -> Result<(), Bug>,
) -> Result<(), Bug> {
    if segment.end <= tip.footer.end {
        return tip.own_entries().try_for_each(f);
    }
    for run in skips
        .runs()
        .iter()
        .filter(|run| segment.contains(run.noted))
    {
        f(Entry::Skip(run.span))?;
    }
    for &(span, _) in batch
        .zeroed
        .iter()
        .filter(|(_, noted)| segment.contains(*noted))
    {
        f(Entry::Zeroed(span, batch.start))?;
    }
    extents(batch.items_in(segment)).try_for_each(|(span, at)| f(Entry::Data(span, at)))
}

/// How far a pass has got with giving out places.
#[derive(Default)]
pub(super) struct Progress {
    /// No unit may begin here or later.
    pub(super) limit: DiscSector,
    /// Sectors without a place, and where the search for the next one resumes.
    pub(super) unplaced: Sectors,
    next_item: usize,
    next_mapping: usize,
    /// A part of the mapping record is on the disc, and the rest is not.
    pub(super) mapping_begun: bool,
    /// The open segment has sectors in units before the current one.
    pub(super) wide: bool,
    /// The pass has all its units.
    pub(super) finished: bool,
}

/// What it takes to lay out units. The drive is no part of that, so it can be at work meanwhile.
pub(super) struct Stage<'a, H: Host> {
    pub(super) writer: &'a mut Writer<H>,
    pub(super) skips: &'a mut SkipList<H>,
    pub(super) superblock: &'a Superblock,
    pub(super) progress: &'a mut Progress,
}

impl<H: Host> Stage<'_, H> {
    /// Fills the staging buffer with the units from `start`, and returns where they go.
    pub(super) fn fill(
        &mut self,
        state: &impl Lock<State<H>>,
        start: DiscSector,
    ) -> Result<Span<DiscSector>, Bug> {
        let (unit, superblock) = (self.superblock.unit, self.superblock);
        let end = self.progress.limit.min(start + self.writer.burst);
        let range =
            |span: Span<DiscSector>| (span.start - start).bytes()..(span.end - start).bytes();
        let Writer { batch, burst, .. } = &mut *self.writer;
        self.progress.unplaced += batch.grow(state, self.progress.next_item, *burst)?;
        let mut run = Span::new(start, start);
        while run.end < end && !self.progress.finished {
            // Writes need the lock too, so it is held for copying alone, and once for each summary.
            let first = self.progress.next_item;
            run.start = run.end;
            let summary = state.with(|state| loop {
                let summary = self.load(state, run.end, run.end - start)?;
                run.end = run.end + unit;
                if !summary.is_zero() || run.end >= end {
                    break Ok::<_, Bug>(summary);
                }
            })?;
            let Writer { batch, staging, .. } = &mut *self.writer;
            let placed = batch
                .items
                .iter_mut()
                .take(self.progress.next_item + 1)
                .skip(first);
            for item in placed.filter(|item| run.contains(item.at)) {
                let data = &staging[range(Span::single(item.at))];
                item.checksum = checksum::<H>(superblock, data, item.logical, item.at);
            }
            if !summary.is_zero() {
                self.progress.finished = self.summarise(Span::new(run.end.back(unit), run.end))?;
                let record = range(Span::new(run.end.back(summary), run.end));
                self.writer
                    .draft
                    .encode(&mut self.writer.staging[record], superblock)?;
            }
            let Writer {
                batch,
                staging,
                hashes,
                ..
            } = &mut *self.writer;
            let mut items = &batch.items[first..];
            for part in run.split(unit) {
                // There is a slot for each unit up to the limit.
                hashes
                    .push(digest::<H>(
                        (part.start, &staging[range(part)]),
                        &mut items,
                        |_, _| {},
                    ))
                    .or_bug()?;
            }
        }
        self.progress.finished |= run.end >= self.progress.limit;
        Ok(Span::new(start, run.end))
    }

    /// Copies the sectors of the unit for `at` into the staging buffer, from `offset` on. Returns the
    /// size of the summary that has to end it, or zero.
    fn load(&mut self, state: &State<H>, at: DiscSector, offset: Sectors) -> Result<Sectors, Bug> {
        let unit = Span::at(at, self.superblock.unit);
        // A known flaw is padded through.
        let (mut summary, mut payload) = (Sectors::ZERO, Sectors::ZERO);
        if self.skips.usable(unit) == unit.len() {
            summary = self.summary_sectors(unit)?;
            payload = self.progress.unplaced.min(unit.len() - summary);
        }
        for sector in payload.offsets() {
            self.place(state, at + sector, offset + sector)?;
        }
        self.progress.unplaced -= payload;
        self.progress.wide |= summary.is_zero() && !payload.is_zero();
        if payload < unit.len() {
            self.writer.staging[(offset + payload).bytes()..(offset + unit.len()).bytes()].fill(0);
        }
        Ok(summary)
    }

    /// The size of the summary that ends `unit`, or zero.
    ///
    /// Every frame ends with one. So do both of a commit's last two units: the last has no
    /// successor yet, and its loss must not cost the units before it.
    fn summary_sectors(&self, unit: Span<DiscSector>) -> Result<Sectors, Bug> {
        let ends_frame = self.skips.next_usable(unit.end) >= unit.start.floor(FRAME) + FRAME;
        if !ends_frame && self.progress.unplaced >= 2 * unit.len() {
            return Ok(Sectors::ZERO);
        }
        let Writer { batch, tip, .. } = &*self.writer;
        let mut entries =
            self.progress.unplaced.min(unit.len()).0 + self.pending_notes().min(MAX_NOTES);
        let before = self.writer.mark().segment;
        for segment in [before, Span::new(before.end, unit.end)] {
            describe(batch, self.skips, tip, segment, |_| {
                entries += 1;
                Ok(())
            })?;
        }
        let sectors = sectors_for(entries);
        if ends_frame || self.progress.unplaced + 2 * sectors <= 2 * unit.len() {
            Ok(sectors)
        } else {
            Ok(Sectors::ZERO)
        }
    }

    fn pending_notes(&self) -> u32 {
        let runs = self.skips.runs().iter().map(|run| run.noted);
        let zeroed = self.writer.batch.zeroed.iter().map(|&(_, noted)| noted);
        count(runs.chain(zeroed).filter(|&noted| noted == PENDING).count())
    }

    /// Puts the next sector without a place at `at`, which is `offset` in the staging buffer.
    fn place(&mut self, state: &State<H>, at: DiscSector, offset: Sectors) -> Result<(), Bug> {
        let Writer { batch, staging, .. } = &mut *self.writer;
        let out = &mut staging[offset.bytes()..][..SECTOR_BYTES];
        // A mapping record comes first in a later pass and last in the first, to stay together.
        if !self.progress.mapping_begun {
            let skipped = batch.items[self.progress.next_item..]
                .iter()
                .take_while(|item| item.at != PENDING)
                .count();
            self.progress.next_item += skipped;
            if let Some(item) = batch.items.get_mut(self.progress.next_item) {
                out.copy_from_slice(state.buffer.data(item.slot));
                item.at = at;
                return Ok(());
            }
        }
        let draft = batch.mapping.as_mut().or_bug()?;
        let unplaced = |from: usize, places: &[DiscSector]| {
            places[from..]
                .iter()
                .position(|&at| at == PENDING)
                .map(|index| from + index)
        };
        let index = unplaced(self.progress.next_mapping, &draft.places).or_bug()?;
        out.copy_from_slice(&draft.bytes[index * SECTOR_BYTES..][..SECTOR_BYTES]);
        self.superblock
            .owner
            .write_tag::<H>(out, Kind::Mapping, at)?;
        draft.places[index] = at;
        self.progress.next_mapping = index;
        self.progress.mapping_begun = unplaced(index, &draft.places).is_some();
        Ok(())
    }

    /// Builds the summary that ends `unit`, and returns whether it ends the commit.
    fn summarise(&mut self, unit: Span<DiscSector>) -> Result<bool, Bug> {
        let zeroed = self.writer.batch.zeroed.iter_mut().map(|(_, noted)| noted);
        let notes = self
            .skips
            .noted_mut()
            .chain(zeroed)
            .filter(|noted| **noted == PENDING);
        notes
            .take(MAX_NOTES as usize)
            .for_each(|noted| *noted = unit.start);
        let last =
            self.progress.unplaced.is_zero() && self.pending_notes() == 0 && !self.progress.wide;
        self.progress.wide = false;

        let before = self.writer.mark();
        let segment = Span::new(before.segment.end, unit.end);
        let (frame, last_frame) = (
            unit.start.floor(FRAME),
            segment.start.back(Sectors::ONE).floor(FRAME),
        );
        let earlier = if frame == last_frame {
            before.earlier
        } else {
            last_frame
        };
        let Writer {
            batch,
            tip,
            draft,
            footer,
            marks,
            point,
            ..
        } = &mut *self.writer;
        draft.begin(Footer {
            flags: if last { footer.flags } else { 0 },
            link: batch
                .mapping
                .as_ref()
                .and_then(|mapping| mapping.link())
                .or(footer.link),
            from: before.segment.start,
            previous: segment.start,
            earlier,
            end: unit.end,
            ..*footer
        });
        let is_point = draft.footer.flags & POINT != 0;
        point.0.end = unit.end;
        draft.set_point(0, &if is_point { **point } else { tip.point(0) });
        draft.set_point(1, &tip.point((!is_point).into()));
        describe(batch, self.skips, tip, before.segment, |entry| {
            draft.push(entry)
        })?;
        draft.end_repeated();
        describe(batch, self.skips, tip, segment, |entry| draft.push(entry))?;
        // There is a slot for each unit of the pass.
        marks
            .push(Mark {
                segment,
                earlier,
                last,
                bad: false,
            })
            .or_bug()?;
        self.writer.tabulate();
        Ok(last)
    }
}

impl<H: Host> Writer<H> {
    /// The newest summary.
    pub(super) fn mark(&self) -> Mark {
        self.marks.last().copied().unwrap_or_default()
    }

    /// Fills both of the draft's tables.
    fn tabulate(&mut self) {
        let Self {
            batch,
            tip,
            retained,
            draft,
            ..
        } = self;
        let known = if retained.footer.end > tip.footer.end {
            &mut **retained
        } else {
            tip
        };
        for frame in [draft.footer.earlier, draft.footer.frame()] {
            let Some(table) = draft.table_mut(frame) else {
                continue;
            };
            if let Some(known) = known.table(frame) {
                table.copy_from_slice(known);
            }
            for item in batch.items_in(Span::at(frame, FRAME)) {
                table[table_slot(item.at)].copy_from_slice(&item.checksum);
            }
        }
    }

    /// Keeps the newest summary's checksums for all later ones. Good data that is about to be
    /// written again needs its old checksum until then: a crash may leave it as the only copy.
    pub(super) fn retain_tables(&mut self) {
        let Mark {
            segment, earlier, ..
        } = self.mark();
        self.draft.begin(Footer {
            earlier,
            end: segment.end,
            ..Footer::default()
        });
        self.tabulate();
        core::mem::swap(&mut self.draft, &mut self.retained);
    }
}
