// SPDX-License-Identifier: GPL-2.0

//! Assembling write units: which sectors go in each, and whether a summary ends it.

use crate::{
    base::{
        host::{Host, Lock},
        invariant::{Bug, OrBug},
        units::{count, DiscSector, Sectors, Span},
    },
    layout::{
        common::{
            sector_store::SectorStore,
            skip::{SkipList, PENDING},
        },
        log::{
            mapping::MappingDraft,
            summary::{recorded_checksum, sectors_for, MAX_NOTES},
            writer::{
                batch::Batch,
                staging::{hash_unit, BurstBuffer},
                summaries::SummaryBuilder,
            },
            State,
        },
    },
    ondisc::{
        record::Kind,
        superblock::{Superblock, FRAME},
    },
};

/// How far a pass has got with giving out places.
///
/// # Invariants
///
/// - `unplaced` equals [`Batch::unplaced`].
/// - Every item before `next_item`, and every sector of the mapping record before `next_mapping`, has a place.
pub(super) struct Progress {
    /// No unit may begin here or later.
    limit: DiscSector,
    unplaced: Sectors,
    next_item: usize,
    next_mapping: usize,
    /// A part of the mapping record has places, and the rest has none.
    is_mapping_begun: bool,
    /// The open segment has data in units before the current one.
    segment_has_data: bool,
    /// The pass has all its units.
    is_finished: bool,
}

impl Progress {
    pub(super) fn new<H: Host>(
        batch: &Batch<H>,
        limit: DiscSector,
        segment_has_data: bool,
    ) -> Self {
        Self {
            limit,
            unplaced: batch.unplaced(),
            next_item: 0,
            next_mapping: 0,
            is_mapping_begun: batch.mapping().is_some_and(MappingDraft::is_partly_placed),
            segment_has_data,
            is_finished: false,
        }
    }
}

/// What it takes to assemble one burst of units. That leaves out the drive, which can write meanwhile.
pub(super) struct UnitFiller<'a, H: Host> {
    pub(super) batch: &'a mut Batch<H>,
    /// The memory of the write buffer.
    pub(super) data: &'a SectorStore<H>,
    pub(super) summaries: &'a mut SummaryBuilder<H>,
    pub(super) buffer: BurstBuffer<'a, H>,
    pub(super) skips: &'a mut SkipList<H>,
    pub(super) superblock: &'a Superblock,
    pub(super) progress: &'a mut Progress,
    /// Where the burst begins on the disc.
    pub(super) start: DiscSector,
}

impl<H: Host> UnitFiller<'_, H> {
    /// Fills the buffer with units, and returns where they go. After a bug, the buffer must not be sent.
    pub(super) fn fill(&mut self, state: &impl Lock<State<H>>) -> Result<Span<DiscSector>, Bug> {
        let (start, unit, superblock) = (self.start, self.superblock.unit, self.superblock);
        let end = self.progress.limit.min(start + self.buffer.capacity());
        let mut run = Span::new(start, start);

        self.progress.unplaced +=
            self.batch
                .grow(state, self.progress.next_item, self.buffer.capacity())?;
        while run.end < end && !self.progress.is_finished {
            let first_item = self.progress.next_item;

            run.start = run.end;
            let summary_len = loop {
                let summary_len = self.fill_unit(Span::at(run.end, unit))?;

                run.end = run.end + unit;
                if !summary_len.is_zero() || run.end >= end {
                    break summary_len;
                }
            };
            self.batch
                .set_checksums(first_item..self.progress.next_item + 1, run, |item| {
                    let data = self.buffer.sectors(start, Span::single(item.at));

                    recorded_checksum::<H>(superblock, data, item.logical, item.at)
                });
            if !summary_len.is_zero() {
                self.add_summary(Span::new(run.end.back(unit), run.end), summary_len)?;
            }

            let mut items = &self.batch.items()[first_item..];
            for part in run.split(unit) {
                let hash = hash_unit::<H>(
                    part.start,
                    self.buffer.sectors(start, part),
                    &mut items,
                    |_, _| {},
                );

                self.buffer.push_hash(hash)?;
            }
        }
        self.progress.is_finished |= run.end >= self.progress.limit;
        Ok(Span::new(start, run.end))
    }

    /// Copies the sectors of `unit` into the buffer, and pads them with zeros. Returns the size of the
    /// summary that has to end the unit, or zero.
    fn fill_unit(&mut self, unit: Span<DiscSector>) -> Result<Sectors, Bug> {
        let (mut summary_len, mut payload) = (Sectors::ZERO, Sectors::ZERO);

        // A unit with a known flaw gets only padding.
        if self.skips.usable(unit) == unit.len() {
            summary_len = self.summary_len(unit)?;
            payload = self.progress.unplaced.min(unit.len() - summary_len);
        }
        for at in Span::at(unit.start, payload).iter() {
            self.place_sector(at)?;
        }
        self.progress.unplaced -= payload;
        self.progress.segment_has_data |= summary_len.is_zero() && !payload.is_zero();
        self.buffer
            .sectors(self.start, Span::new(unit.start + payload, unit.end))
            .fill(0);
        Ok(summary_len)
    }

    /// The size of the summary that ends `unit`, or zero.
    ///
    /// Every frame ends with a summary. So do both of a commit's last two units, because the last unit
    /// has no successor yet, and its loss must not cost the units before it.
    fn summary_len(&self, unit: Span<DiscSector>) -> Result<Sectors, Bug> {
        let unplaced = self.progress.unplaced;
        let ends_frame = self.skips.next_usable(unit.end) >= unit.start.floor(FRAME) + FRAME;

        if !ends_frame && unplaced >= 2 * unit.len() {
            return Ok(Sectors::ZERO);
        }
        // At worst, each sector of this unit is an extent of its own.
        let new_entries = unplaced.min(unit.len()).0 + self.pending_notes().min(MAX_NOTES);
        let len = sectors_for(
            new_entries
                + self
                    .summaries
                    .count_entries(self.batch, self.skips, unit.end)?,
        );

        if ends_frame || unplaced + 2 * len <= 2 * unit.len() {
            Ok(len)
        } else {
            Ok(Sectors::ZERO)
        }
    }

    /// The number of skip runs and zeroed ranges that no summary lists yet.
    fn pending_notes(&self) -> u32 {
        count(
            self.skips
                .runs()
                .iter()
                .filter(|run| run.noted == PENDING)
                .count(),
        ) + self.batch.unnoted()
    }

    /// Gives the place `at` to the next sector that has none, and copies that sector into the buffer.
    fn place_sector(&mut self, at: DiscSector) -> Result<(), Bug> {
        let out = self.buffer.sectors(self.start, Span::single(at));

        // To keep its sectors together, a mapping record comes last in the pass that begins it, and
        // first in the next pass.
        if !self.progress.is_mapping_begun {
            if let Some(slot) = self.batch.place_item(&mut self.progress.next_item, at) {
                self.data.copy_to(slot, out);
                return Ok(());
            }
        }
        let record = self.batch.mapping_mut().or_bug()?;

        out.copy_from_slice(
            record
                .place_sector(&mut self.progress.next_mapping, at)
                .or_bug()?,
        );
        self.progress.is_mapping_begun = record.next_unplaced(self.progress.next_mapping).is_some();
        self.superblock.owner.write_tag::<H>(out, Kind::Mapping, at)
    }

    /// Ends `unit` with a summary of `len` sectors, which lists as many pending notes as it may.
    fn add_summary(&mut self, unit: Span<DiscSector>, len: Sectors) -> Result<(), Bug> {
        let notes = self.skips.noted_mut().chain(self.batch.noted_mut());

        for noted in notes
            .filter(|noted| **noted == PENDING)
            .take(MAX_NOTES as usize)
        {
            *noted = unit.start;
        }
        let ends_commit = self.progress.unplaced.is_zero()
            && self.pending_notes() == 0
            && !self.progress.segment_has_data;
        let record = self
            .buffer
            .sectors(self.start, Span::new(unit.end.back(len), unit.end));

        self.progress.segment_has_data = false;
        self.progress.is_finished = ends_commit;
        self.summaries
            .build(self.batch, self.skips, unit, ends_commit)?
            .encode(record, self.superblock)
    }
}
