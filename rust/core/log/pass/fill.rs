// SPDX-License-Identifier: GPL-2.0

//! Laying out one write unit: which sectors go in, and whether a summary ends it.

use super::{Mark, Pass};
use crate::{
    drive::Drive,
    host::{Host, Lock},
    log::{
        commit::{extents, Batch, Writer},
        summary::{checksum, sectors_for, table_slot, Entry, Footer, Summary, MAX_NOTES, POINT},
        State,
    },
    record::Kind,
    skip::{SkipList, PENDING},
    superblock::FRAME,
    units::{bytes, count, DiscSector, Span, SECTOR_BYTES},
};

/// Calls `f` on the entries of a segment, which is the tip's or one of the current commit.
fn describe<H: Host>(
    batch: &Batch<H>,
    skips: &SkipList<H>,
    tip: &Summary<H>,
    segment: Span<DiscSector>,
    mut f: impl FnMut(Entry),
) {
    if segment.end <= tip.footer.end {
        return tip.own_entries().for_each(f);
    }
    for run in skips
        .runs()
        .iter()
        .filter(|run| segment.contains(run.noted))
    {
        f(Entry::Skip(run.span));
    }
    for &(span, _) in batch
        .zeroed
        .iter()
        .filter(|(_, noted)| segment.contains(*noted))
    {
        f(Entry::Zeroed(span, batch.start));
    }
    extents(
        batch.items.iter().filter(|item| segment.contains(item.at)),
        f,
    );
}

impl<H: Host, D: Drive> Pass<'_, H, D> {
    /// Fills the unit for `at`, `offset` sectors into the staging buffer. Returns whether it is the
    /// commit's last.
    pub(super) fn fill(
        &mut self,
        state: &impl Lock<State<H>>,
        at: DiscSector,
        offset: u32,
    ) -> bool {
        let unit = Span::at(at, self.unit);
        // A known flaw is padded through.
        let usable = self.disc.skips.usable(unit) == self.unit;
        let summary = if usable {
            self.summary_sectors(unit)
        } else {
            0
        };
        let payload = if usable {
            self.unplaced.min(self.unit - summary)
        } else {
            0
        };
        state.with(|state| {
            for sector in 0..payload {
                self.place(state, at + sector, offset + sector);
            }
        });
        self.unplaced -= payload;
        self.writer.staging[bytes(offset + payload)..bytes(offset + self.unit)].fill(0);
        if summary == 0 {
            self.wide |= payload > 0;
            return false;
        }
        let last = self.summarise(unit);
        let record = bytes(offset + self.unit - summary)..bytes(offset + self.unit);
        self.writer
            .draft
            .encode(&mut self.writer.staging[record], &self.disc.superblock);
        last
    }

    /// The size of the summary that ends `unit`, or zero.
    ///
    /// Every frame ends with one. So do both of a commit's last two units: the last has no
    /// successor yet, and its loss must not cost the units before it.
    fn summary_sectors(&self, unit: Span<DiscSector>) -> u32 {
        let ends_frame = self.disc.skips.next_usable(unit.end) >= unit.start.floor(FRAME) + FRAME;
        if !ends_frame && self.unplaced >= 2 * self.unit {
            return 0;
        }
        let Writer { batch, tip, .. } = &*self.writer;
        let mut entries = self.unplaced.min(self.unit) + self.pending_notes().min(MAX_NOTES);
        let before = self.mark().segment;
        for segment in [before, Span::new(before.end, unit.end)] {
            describe(batch, &self.disc.skips, tip, segment, |_| entries += 1);
        }
        let sectors = sectors_for(entries);
        if ends_frame || self.unplaced + 2 * sectors <= 2 * self.unit {
            sectors
        } else {
            0
        }
    }

    fn pending_notes(&self) -> u32 {
        let runs = self.disc.skips.runs().iter().map(|run| run.noted);
        let zeroed = self.writer.batch.zeroed.iter().map(|&(_, noted)| noted);
        count(runs.chain(zeroed).filter(|&noted| noted == PENDING).count())
    }

    /// Puts the next sector without a place at `at`, which is `offset` in the staging buffer.
    fn place(&mut self, state: &State<H>, at: DiscSector, offset: u32) {
        let Writer { batch, staging, .. } = &mut *self.writer;
        let out = &mut staging[bytes(offset)..][..SECTOR_BYTES];
        let superblock = &self.disc.superblock;
        // A mapping record comes first in a later pass and last in the first, to stay together.
        if !self.mapping_begun {
            let skipped = batch.items[self.next_item..]
                .iter()
                .take_while(|item| item.at != PENDING)
                .count();
            self.next_item += skipped;
            if let Some(item) = batch.items.get_mut(self.next_item) {
                out.copy_from_slice(state.buffer.data(item.slot));
                (item.at, item.checksum) = (at, checksum::<H>(superblock, out, item.logical, at));
                return;
            }
        }
        let Some(draft) = &mut batch.mapping else {
            return;
        };
        let unplaced = |from: usize, places: &[DiscSector]| {
            places[from..]
                .iter()
                .position(|&at| at == PENDING)
                .map(|index| from + index)
        };
        if let Some(index) = unplaced(self.next_mapping, &draft.places) {
            out.copy_from_slice(&draft.bytes[index * SECTOR_BYTES..][..SECTOR_BYTES]);
            superblock.owner.seal::<H>(out, Kind::Mapping, at);
            draft.places[index] = at;
            self.next_mapping = index;
            self.mapping_begun = unplaced(index, &draft.places).is_some();
        }
    }

    /// Builds the summary that ends `unit`, and returns whether it ends the commit.
    fn summarise(&mut self, unit: Span<DiscSector>) -> bool {
        let zeroed = self.writer.batch.zeroed.iter_mut().map(|(_, noted)| noted);
        let notes = self
            .disc
            .skips
            .noted_mut()
            .chain(zeroed)
            .filter(|noted| **noted == PENDING);
        notes
            .take(MAX_NOTES as usize)
            .for_each(|noted| *noted = unit.start);
        let last = self.unplaced == 0 && self.pending_notes() == 0 && !self.wide;
        self.wide = false;

        let before = self.mark();
        let segment = Span::new(before.segment.end, unit.end);
        let (frame, last_frame) = (unit.start.floor(FRAME), segment.start.back(1).floor(FRAME));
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
        describe(batch, &self.disc.skips, tip, before.segment, |entry| {
            draft.push(entry)
        });
        draft.end_repeated();
        describe(batch, &self.disc.skips, tip, segment, |entry| {
            draft.push(entry)
        });
        // There is a slot for each unit of the pass.
        let _ = marks.push(Mark {
            segment,
            earlier,
            last,
            bad: false,
        });
        self.tabulate();
        last
    }

    /// Fills both of the draft's tables.
    fn tabulate(&mut self) {
        let Writer {
            batch,
            tip,
            retained,
            draft,
            ..
        } = &mut *self.writer;
        let known = if retained.footer.end > tip.footer.end {
            retained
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
            for item in batch
                .items
                .iter()
                .filter(|item| Span::at(frame, FRAME).contains(item.at))
            {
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
        self.writer.draft.begin(Footer {
            earlier,
            end: segment.end,
            ..Footer::default()
        });
        self.tabulate();
        core::mem::swap(&mut self.writer.draft, &mut self.writer.retained);
    }
}
