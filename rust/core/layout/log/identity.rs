// SPDX-License-Identifier: GPL-2.0

//! Before a pass: is this still the log that the writer has left, and where does it go on?

use super::{commit::Writer, disc::LogIo, lineage::last_writer, search::Found, summary::Footer};
use crate::{
    base::units::{DiscSector, Span},
    cache::Platform,
    device::{Drive, Interruptions},
    error::{Error, Result},
    layout::common::guard::{
        identify_by_superblock, Claim, Guarded, Identify, MediaGuard, Verdict,
    },
    ondisc::superblock::FRAME,
};

/// The most units that mending a track adds after the last readable unit: the torn unit and a link,
/// and on a CD also padding and a gap.
const MAX_MENDED_UNITS: u32 = 4;
const MAX_MENDED_UNITS_ON_CD: u32 = 40;

impl<H: Platform> Writer<H> {
    /// Fails unless the drive holds the same disc as the writer has left it, and follows the next
    /// writable address if the drive has moved that.
    pub(super) fn check_disc<D: Drive>(&mut self, disc: &mut LogIo<H, D>) -> Result {
        if disc.superblock.anchored {
            return Ok(());
        }
        disc.io.guard().begin_writing::<H>();
        Check { writer: self, disc }.require_same_disc()?;
        self.last_check = (self.next, disc.io.interruptions().resets);
        Ok(())
    }
}

struct Check<'a, H: Platform, D> {
    writer: &'a mut Writer<H>,
    disc: &'a mut LogIo<H, D>,
}

impl<H: Platform, D: Drive> Check<'_, H, D> {
    /// The writer of the summary that the medium itself has before `end`, if one can be read there.
    fn writer_at(&mut self, end: DiscSector, expected: bool) -> Result<Option<u64>> {
        let (disc, summary) = (&mut *self.disc, &mut self.writer.draft);
        let found = disc.is_readable(Span::new(end.back(disc.superblock.unit), end))?
            && disc.summary_at(end, expected, summary)? == Found::Summary;
        Ok(found.then_some(summary.footer.writer))
    }

    fn identify_by_tip(&mut self) -> Result<Verdict> {
        let Footer { end, writer, .. } = self.writer.tip.footer;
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

        identify_by_superblock(self.disc.io.drive(), id, head, &mut self.writer.staging)
    }

    /// Whether a pass that met a reset has followed the drive to the end of another writer's commit.
    fn has_passed_other_writer(&mut self) -> Result<bool> {
        let Writer {
            last_check: (start, resets),
            next,
            ..
        } = *self.writer;
        if self.disc.io.guard().was_obeyed() || resets == self.disc.io.interruptions().resets {
            return Ok(false);
        }
        // Every frame has a summary.
        let recent = Span::new(start.max(next.back(FRAME)), next);
        let (drive, unit) = (self.disc.io.drive(), self.disc.superblock.unit);
        let found = last_writer(drive, recent, unit, &mut self.writer.staging)?;
        Ok(found.is_some_and(|found| found != self.writer.footer.writer))
    }

    /// Whether the sectors that were `added` behind the log begin with another writer's commit. A
    /// drive may close or repair the track, but only a writer adds a summary.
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

impl<H: Platform, D: Drive> Identify<H> for Check<'_, H, D> {
    const CLAIM: Claim = Claim::SameState;

    fn guard(&mut self) -> (&mut MediaGuard, Interruptions) {
        self.disc.io.guard_now()
    }

    fn identify(&mut self) -> Result<Verdict> {
        let verdict = self.identify_by_tip()?;
        if verdict != Verdict::Same {
            return Ok(verdict);
        }
        let (unit, left_at) = (self.disc.superblock.unit, self.writer.next);
        let next = self.disc.io.next_writable()?;
        let Some(next) = next.filter(|&next| next >= left_at) else {
            return Ok(Verdict::Different);
        };
        let added = Span::new(left_at.floor(unit), next);
        let guessed = core::mem::take(&mut self.writer.guessed);
        let most = if self.disc.fine {
            MAX_MENDED_UNITS_ON_CD
        } else {
            MAX_MENDED_UNITS
        };
        if guessed && self.disc.skips.usable(added) > most * unit {
            return Err(Error::DamagedEnd);
        } else if self.has_summary(added)? || self.has_passed_other_writer()? {
            return Ok(Verdict::Advanced);
        }
        self.writer.next = next;
        Ok(Verdict::Same)
    }
}
