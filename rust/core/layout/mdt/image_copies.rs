// SPDX-License-Identifier: GPL-2.0

//! Where the journal has the sectors of a batch's images, and the intent that says so.

use super::{batch::Batch, entry::Entry, page::Draft};
use crate::{
    base::{
        host::Host,
        invariant::OrBug,
        list::List,
        mask::{sector, Mask},
        units::{NonZeroSectors, Sectors, Span, ZEROS},
    },
    error::Result,
};

/// A sector of the images is named by its offset in [`Batch::images`].
///
/// # Invariants
///
/// `missing` has no sector twice, and has room for all.
pub(super) struct ImageCopies<H: Host> {
    unit: NonZeroSectors,
    /// For each sector of the images, the offsets of its copies in the journal's area. A sector of zeros
    /// needs no copy, and only a deferred batch has second copies.
    places: H::Array<[Option<Sectors>; 2]>,
    /// The sectors that the journal lacks, in the order in which they fill the next slots.
    missing: List<H, Sectors>,
}

impl<H: Host> ImageCopies<H> {
    /// Makes room for images of this many `sectors` together.
    pub(super) fn new(unit: NonZeroSectors, sectors: Sectors) -> Result<Self> {
        Ok(Self {
            unit,
            places: H::array(sectors.index(), || [None; 2])?,
            missing: List::with_capacity(sectors.index())?,
        })
    }

    /// Notes that the journal has nothing of this `batch`.
    pub(super) fn begin_batch(&mut self, batch: &Batch<H>) -> Result {
        self.missing.truncate(0);
        for image in 0..Sectors::in_buffer(batch.images()) / self.unit {
            self.note_change(image, Mask::all(self.unit))?;
        }
        self.leave_out_zeros(batch);
        Ok(())
    }

    /// Begins another flush of a deferred batch, of which the journal has all so far.
    pub(super) fn begin_flush(&mut self) {
        self.missing.truncate(0);
    }

    /// Notes that these `sectors` of an `image` are new.
    pub(super) fn note_change(&mut self, image: u32, sectors: Mask) -> Result {
        for offset in sectors.iter().map(|offset| image * self.unit + offset) {
            self.places[offset.index()] = [None; 2];
            self.missing.push(offset).or_bug()?;
        }
        Ok(())
    }

    pub(super) fn leave_out_zeros(&mut self, batch: &Batch<H>) {
        let mut kept = 0;

        for index in 0..self.missing.len() {
            if batch.images()[sector(self.missing[index])] != ZEROS {
                self.missing[kept] = self.missing[index];
                kept += 1;
            }
        }
        self.missing.truncate(kept);
    }

    /// The number of slots that the missing sectors fill.
    pub(super) fn missing_slots(&self) -> u32 {
        Sectors::of_count(self.missing.len()).div_ceil(self.unit)
    }

    /// Gives each missing sector a place for this `copy`. `slot` says where each of their slots lies.
    pub(super) fn assign(&mut self, copy: usize, slot: impl Fn(u32) -> u32) {
        for (staged, offset) in self.missing.iter().zip((0..).map(Sectors)) {
            self.places[staged.index()][copy] =
                Some(slot(offset / self.unit) * self.unit + offset % self.unit);
        }
    }

    /// Fills `out` with slot `index` of the missing sectors, and returns the sectors of `out` that hold one.
    pub(super) fn fill_slot(&self, batch: &Batch<H>, index: u32, out: &mut [u8]) -> Mask {
        let missing = &self.missing[(index * self.unit).index()..];

        out.fill(0);
        for (&staged, offset) in missing.iter().zip(self.unit.get().offsets()) {
            out[sector(offset)].copy_from_slice(&batch.images()[sector(staged)]);
        }
        Mask::all(self.unit).filter(|offset| offset.index() < missing.len())
    }

    /// Moves the `failed` sectors of slot `index` to the front of the missing sectors, after the `kept` ones.
    /// The slots must come in order, and [`Self::truncate_missing`] after the last.
    pub(super) fn keep_missing(&mut self, index: u32, failed: Mask, kept: &mut usize) {
        for offset in failed.iter() {
            self.missing[*kept] = self.missing[(index * self.unit + offset).index()];
            *kept += 1;
        }
    }

    pub(super) fn truncate_missing(&mut self, kept: usize) {
        self.missing.truncate(kept);
    }

    /// Builds the batch's intent in `draft`.
    pub(super) fn draft_intent(
        &self,
        batch: &Batch<H>,
        is_deferred: bool,
        draft: &mut Draft<H>,
    ) -> Result {
        let unit = self.unit;

        draft.clear();
        if is_deferred {
            draft.push(Entry::Deferred)?;
        }
        for write in batch.writes().iter().filter(|write| write.overwrites) {
            draft.push(Entry::Sum(write.home, write.sum))?;
            if !write.lost.is_empty() {
                draft.push(Entry::Lost(write.home, write.lost))?;
            }
            let Some(image) = write.image else {
                continue;
            };
            let places = &self.places[(image * unit).index()..][..unit.get().index()];

            for copy in 0..2 {
                // An entry describes sectors whose copies follow one another within one slot.
                let are_adjacent = |first: &[Option<Sectors>; 2], second: &[Option<Sectors>; 2]| {
                    first[copy]
                        .zip(second[copy])
                        .is_some_and(|(first, second)| {
                            first + Sectors::ONE == second && !(second % unit).is_zero()
                        })
                };
                let mut home = write.home;

                for run in places.chunk_by(are_adjacent) {
                    let homes = Span::at(home, Sectors::of_count(run.len()));

                    if let Some(place) = run[0][copy] {
                        draft.push(Entry::Image(homes, place))?;
                    }
                    home = homes.end;
                }
            }
        }
        Ok(())
    }
}
