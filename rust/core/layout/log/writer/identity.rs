// SPDX-License-Identifier: GPL-2.0

//! The check before each pass that the drive still holds the log as the writer has left it.

use super::Writer;
use crate::{
    base::units::{DiscSector, Span},
    cache::Platform,
    device::{Drive, Interruptions},
    error::{Error, Result},
    layout::common::guard::{
        identify_by_superblock, Claim, Guarded, Identify, MediaGuard, Verdict,
    },
    layout::log::{disc::LogIo, lineage::last_writer, search::UnitEnd, summary::Footer},
    ondisc::superblock::FRAME,
};

/// The most units that mending a track adds after the last readable unit: the torn unit and a link,
/// and on a CD also padding and a gap.
const MAX_MENDED_UNITS: u32 = 4;
const MAX_MENDED_UNITS_ON_CD: u32 = 40;

/// What the next check of the disc has to know about the past.
pub(super) struct IdentityRecord {
    /// Attach has guessed the log's end, and no check has had the drive confirm that end yet.
    is_end_guessed: bool,
    /// The next writable address at the last check.
    checked_next: DiscSector,
    /// The drive's count of resets at the last check.
    checked_resets: u32,
}

impl IdentityRecord {
    pub(super) fn new(is_end_guessed: bool, next: DiscSector, resets: u32) -> Self {
        Self {
            is_end_guessed,
            checked_next: next,
            checked_resets: resets,
        }
    }
}

impl<H: Platform> Writer<H> {
    /// Fails unless the drive holds the same disc as the writer has left it, and follows the next
    /// writable address if the drive has moved that.
    pub(in crate::layout::log) fn check_disc<D: Drive>(
        &mut self,
        disc: &mut LogIo<H, D>,
    ) -> Result {
        if disc.superblock.anchored {
            return Ok(());
        }
        disc.io.guard().begin_writing::<H>();
        DiscCheck { writer: self, disc }.require_same_disc()?;
        self.identity.checked_next = self.position.next();
        self.identity.checked_resets = disc.io.interruptions().resets;
        Ok(())
    }
}

struct DiscCheck<'a, H: Platform, D> {
    writer: &'a mut Writer<H>,
    disc: &'a mut LogIo<H, D>,
}

impl<H: Platform, D: Drive> DiscCheck<'_, H, D> {
    /// The writer of the summary that the medium itself has before `end`, if one can be read there.
    fn writer_at(&mut self, end: DiscSector, expected: bool) -> Result<Option<u64>> {
        let (disc, summary) = (&mut *self.disc, self.writer.summaries.scratch());
        let found = disc.is_readable(Span::new(end.back(disc.superblock.unit), end))?
            && disc.summary_at(end, expected, summary)? == UnitEnd::Summary;
        Ok(found.then_some(summary.footer.writer))
    }

    fn identify_by_tip(&mut self) -> Result<Verdict> {
        let Footer { end, writer, .. } = self.writer.summaries.tip().footer;
        if end > self.disc.superblock.start {
            match self.writer_at(end, true)? {
                Some(found) if found == writer => return Ok(Verdict::Same),
                Some(_) => return Ok(Verdict::Different),
                None => {}
            }
        }
        let (id, head) = (
            self.disc.superblock.id(),
            self.disc.superblock.readable_head(),
        );

        identify_by_superblock(
            self.disc.io.drive(),
            id,
            head,
            self.writer.staging.scratch(),
        )
    }

    /// Whether a pass that met a reset has followed the drive to the end of another writer's commit.
    fn has_passed_other_writer(&mut self) -> Result<bool> {
        let IdentityRecord {
            checked_next,
            checked_resets,
            ..
        } = self.writer.identity;
        let next = self.writer.position.next();
        if self.disc.io.guard().was_obeyed()
            || checked_resets == self.disc.io.interruptions().resets
        {
            return Ok(false);
        }
        // Every frame has a summary, so the search need go back no further than a frame.
        let recent = Span::new(checked_next.max(next.back(FRAME)), next);
        let (drive, unit) = (self.disc.io.drive(), self.disc.superblock.unit);
        let found = last_writer(drive, recent, unit, self.writer.staging.scratch())?;
        Ok(found.is_some_and(|found| found != self.writer.summaries.writer()))
    }

    /// Whether the sectors that were `added` after the log begin with another writer's commit. A drive
    /// may close or repair the track, but only a writer adds a summary.
    fn has_summary(&mut self, mut added: Span<DiscSector>) -> Result<bool> {
        let unit = self.disc.superblock.unit;
        for _ in 0..2 * FRAME / unit {
            let end = self.disc.skips.next_usable(added.start).floor(unit) + unit;
            if end > added.end {
                break;
            } else if self.writer_at(end, false)?.is_some() {
                return Ok(true);
            }
            added.start = end;
        }
        Ok(false)
    }
}

impl<H: Platform, D: Drive> Identify<H> for DiscCheck<'_, H, D> {
    const CLAIM: Claim = Claim::SameState;

    fn guard(&mut self) -> (&mut MediaGuard, Interruptions) {
        self.disc.io.guard_now()
    }

    fn identify(&mut self) -> Result<Verdict> {
        let verdict = self.identify_by_tip()?;
        if verdict != Verdict::Same {
            return Ok(verdict);
        }
        let (unit, left_at) = (self.disc.superblock.unit, self.writer.position.next());
        let next = self.disc.io.next_writable()?;
        let Some(next) = next.filter(|&next| next >= left_at) else {
            return Ok(Verdict::Different);
        };
        let added = Span::new(left_at.floor(unit), next);
        let guessed = core::mem::take(&mut self.writer.identity.is_end_guessed);
        let most = if self.disc.loses_single_sectors {
            MAX_MENDED_UNITS_ON_CD
        } else {
            MAX_MENDED_UNITS
        };
        if guessed && self.disc.skips.usable(added) > most * unit {
            return Err(Error::DamagedEnd);
        } else if self.has_summary(added)? || self.has_passed_other_writer()? {
            return Ok(Verdict::Advanced);
        }
        self.writer.position.advance_to(next)?;
        Ok(Verdict::Same)
    }
}
