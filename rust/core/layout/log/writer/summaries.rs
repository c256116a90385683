// SPDX-License-Identifier: GPL-2.0

//! Building the summaries of a commit, and keeping track of those that have been sent.
//!
//! A summary is built from the places that the batch has at that moment. So taking a sector's place away
//! is enough to have the sector both written and described again.

use super::{
    batch::{extents, Batch},
    CommitPlan,
};
use crate::{
    base::{
        codec::Decoder,
        host::Host,
        invariant::{Bug, OrBug},
        list::List,
        units::{DiscSector, Sectors, Span},
    },
    error,
    layout::{
        common::{
            history::{NamedPoint, Point},
            skip::SkipList,
        },
        log::{
            mapping::{Link, MappingDraft},
            summary::{table_slot, Entry, Footer, Summary, CLOSED, ENDS_COMMIT, POINT},
        },
    },
    ondisc::{
        log_footer::SEALED,
        superblock::{Superblock, FRAME},
    },
};

/// What a pass remembers of a summary that it has sent to the drive.
#[derive(Clone, Copy, Default)]
pub(super) struct SentSummary {
    /// The segment that the summary ends.
    pub(super) segment: Span<DiscSector>,
    /// The frame of the summary's first checksum table.
    earlier_frame: DiscSector,
    /// The summary ends the commit, unless some unit turns out bad.
    pub(super) ends_commit: bool,
    /// The summary's unit did not read back.
    pub(super) is_bad: bool,
}

/// Builds each summary from the batch and from the summary before.
///
/// # Invariants
///
/// - `tip` is the last summary of the last commit. It changes only in [`Self::end_commit`].
/// - During a commit, `sent` begins with the newest summary that is known to be good. The summaries of
///   the current pass follow, and each segment begins where the one before ends. The list has room for
///   one summary in each unit of a pass, and never allocates.
/// - When a pass completes a commit, `draft` is that commit's last summary. Between passes that do not,
///   and between commits, `draft` holds nothing of value.
/// - The newer of `tip` and `retained` has each checksum that the next summary needs and the batch lacks.
pub(super) struct SummaryBuilder<H: Host> {
    tip: H::Boxed<Summary<H>>,
    draft: H::Boxed<Summary<H>>,
    /// See [`Self::retain_checksums`].
    retained: H::Boxed<Summary<H>>,
    /// The footer of the current commit's last summary, as far as it is known in advance.
    footer: Footer,
    /// The point that the current commit makes, if `footer` says that it makes one.
    point: H::Boxed<NamedPoint>,
    sent: List<H, SentSummary>,
}

/// An empty summary. A summary is large, and must not take up room in the caller's stack frame.
#[inline(never)]
fn boxed_summary<H: Host>(superblock: &Superblock) -> error::Result<H::Boxed<Summary<H>>> {
    Ok(H::boxed(Summary::empty(superblock)?)?)
}

/// Calls `visit` on each entry of a `segment`, which is the tip's or belongs to the current commit.
fn for_each_entry<H: Host>(
    tip: &Summary<H>,
    batch: &Batch<H>,
    skips: &SkipList<H>,
    segment: Span<DiscSector>,
    mut visit: impl FnMut(Entry) -> Result<(), Bug>,
) -> Result<(), Bug> {
    if segment.end <= tip.footer.end {
        return tip.own_entries().try_for_each(visit);
    }
    for run in skips
        .runs()
        .iter()
        .filter(|run| segment.contains(run.noted))
    {
        visit(Entry::Skip(run.span))?;
    }
    for range in batch
        .zeroed()
        .iter()
        .filter(|range| segment.contains(range.noted))
    {
        visit(Entry::Zeroed(range.span, batch.start()))?;
    }
    extents(batch.items_in(segment)).try_for_each(|(span, at)| visit(Entry::Data(span, at)))
}

impl<H: Host> SummaryBuilder<H> {
    /// Takes the log's newest summary out of `loaded_tip`, and allocates for passes of up to `max_units`.
    #[inline(never)]
    pub(super) fn new(
        loaded_tip: &mut Summary<H>,
        superblock: &Superblock,
        max_units: usize,
    ) -> error::Result<Self> {
        let mut tip = boxed_summary::<H>(superblock)?;

        core::mem::swap(&mut *tip, loaded_tip);
        Ok(Self {
            draft: boxed_summary::<H>(superblock)?,
            retained: boxed_summary::<H>(superblock)?,
            footer: Footer {
                writer: H::random(),
                ..tip.footer
            },
            point: H::boxed(NamedPoint::default())?,
            sent: List::with_capacity(max_units + 1)?,
            tip,
        })
    }

    /// The last summary of the last commit.
    pub(super) fn tip(&self) -> &Summary<H> {
        &self.tip
    }

    /// The [`Footer::writer`] of all summaries that are built here.
    pub(super) fn writer(&self) -> u64 {
        self.footer.writer
    }

    /// The [`Footer::settled`] of the next summary.
    pub(super) fn settled(&self) -> DiscSector {
        self.footer.settled
    }

    /// Sets the [`Footer::written`] of the next summaries.
    pub(super) fn set_written(&mut self, written: u64) {
        self.footer.written = written;
    }

    /// Sets the [`Footer::protection`] of the next summaries.
    #[cfg(feature = "ops")]
    pub(super) fn set_protection(&mut self, protection: crate::layout::log::Protection) {
        self.footer.protection = protection;
    }

    /// The end of the parity area that the next summary names.
    pub(super) fn area_end(&self) -> DiscSector {
        self.footer.protection.area.end
    }

    /// Room for decoding a summary from the disc, before a pass.
    pub(super) fn scratch(&mut self) -> &mut Summary<H> {
        &mut self.draft
    }

    /// Prepares the summaries of a commit. They name the record `link` until the batch has a newer one.
    pub(super) fn begin_commit(
        &mut self,
        plan: &CommitPlan<'_>,
        link: Option<Link>,
    ) -> Result<(), Bug> {
        self.footer.link = link;
        self.footer.flags = ENDS_COMMIT;
        if plan.closes {
            self.footer.flags |= if plan.is_sealing {
                CLOSED | SEALED
            } else {
                CLOSED
            };
        }
        if let Some(annotation) = plan.point {
            let own = Point {
                number: self.tip.footer.points[0].number.next(),
                time: H::now().seconds(),
                accepts_loss: annotation.accepts_loss,
                ..Point::default()
            };
            let point = Point {
                // A point has only the low 32 bits of the count.
                written: Decoder(&self.footer.written.to_le_bytes()).u32(),
                origin: annotation.origin,
                ..annotation.copied.unwrap_or(own)
            };
            *self.point = NamedPoint(point, annotation.name);
            self.footer.flags |= POINT;
        }
        let tip = &self.tip.footer;

        self.restart_from(SentSummary {
            segment: Span::new(tip.previous, tip.end),
            earlier_frame: tip.earlier,
            ..SentSummary::default()
        })
    }

    /// Makes the summary that was built last the tip. The log has been verified up to `settled`.
    pub(super) fn end_commit(&mut self, settled: DiscSector) {
        core::mem::swap(&mut self.tip, &mut self.draft);
        self.footer.settled = settled;
    }

    /// The newest summary that is known to be good, and after it the summaries of the current pass.
    pub(super) fn sent(&self) -> &[SentSummary] {
        &self.sent
    }

    pub(super) fn last_sent(&self) -> SentSummary {
        self.sent.last().copied().unwrap_or_default()
    }

    /// Records that the summaries in these `units` did not read back.
    pub(super) fn reject(&mut self, units: Span<DiscSector>) {
        for summary in self.sent.iter_mut() {
            summary.is_bad |= units.contains(summary.segment.end.back(Sectors::ONE));
        }
    }

    /// Removes the last summary of the current pass, if it is bad or the drive has stopped at `head`
    /// before it. The next summary is then built as if the removed one had never been sent.
    pub(super) fn pop_failed(&mut self, head: DiscSector) -> Option<SentSummary> {
        let last = self.last_sent();

        if self.sent.len() <= 1 || (!last.is_bad && last.segment.end <= head) {
            return None;
        }
        self.sent.truncate(self.sent.len() - 1);
        Some(last)
    }

    /// Forgets all summaries of the pass but the last, which must be good.
    pub(super) fn end_pass(&mut self) -> Result<(), Bug> {
        self.restart_from(self.last_sent())
    }

    fn restart_from(&mut self, summary: SentSummary) -> Result<(), Bug> {
        self.sent.truncate(0);
        self.sent.push(summary).or_bug()
    }

    /// The entries that a summary which ended at `end` would have, of what has a place so far.
    pub(super) fn count_entries(
        &self,
        batch: &Batch<H>,
        skips: &SkipList<H>,
        end: DiscSector,
    ) -> Result<u32, Bug> {
        let before = self.last_sent().segment;
        let mut entries = 0;

        for segment in [before, Span::new(before.end, end)] {
            for_each_entry(&self.tip, batch, skips, segment, |_| {
                entries += 1;
                Ok(())
            })?;
        }
        Ok(entries)
    }

    /// Builds the summary that ends `unit`, and counts it as sent.
    pub(super) fn build(
        &mut self,
        batch: &Batch<H>,
        skips: &SkipList<H>,
        unit: Span<DiscSector>,
        ends_commit: bool,
    ) -> Result<&Summary<H>, Bug> {
        let before = self.last_sent();
        let segment = Span::new(before.segment.end, unit.end);
        let frame_before = segment.start.back(Sectors::ONE).floor(FRAME);
        let earlier_frame = if unit.start.floor(FRAME) == frame_before {
            before.earlier_frame
        } else {
            frame_before
        };
        let Self {
            tip,
            draft,
            footer,
            point,
            ..
        } = self;

        draft.begin(Footer {
            flags: if ends_commit { footer.flags } else { 0 },
            link: batch.mapping().and_then(MappingDraft::link).or(footer.link),
            from: before.segment.start,
            previous: segment.start,
            earlier: earlier_frame,
            end: unit.end,
            ..*footer
        });
        if draft.footer.flags & POINT != 0 {
            point.0.end = unit.end;
            draft.set_point(0, point);
            draft.set_point(1, &tip.point(0));
        } else {
            draft.set_point(0, &tip.point(0));
            draft.set_point(1, &tip.point(1));
        }
        for_each_entry(tip, batch, skips, before.segment, |entry| draft.push(entry))?;
        draft.end_repeated();
        for_each_entry(tip, batch, skips, segment, |entry| draft.push(entry))?;
        self.fill_tables(batch);

        self.sent
            .push(SentSummary {
                segment,
                earlier_frame,
                ends_commit,
                is_bad: false,
            })
            .or_bug()?;
        Ok(&self.draft)
    }

    /// Fills both checksum tables of the draft.
    fn fill_tables(&mut self, batch: &Batch<H>) {
        let known = if self.retained.footer.end > self.tip.footer.end {
            &self.retained
        } else {
            &self.tip
        };

        for frame in [self.draft.footer.earlier, self.draft.footer.frame()] {
            let Some(table) = self.draft.table_mut(frame) else {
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

    /// Keeps the checksums of the last summary that was sent, for all later summaries. Good data that
    /// is about to lose its place still needs its checksum, since a crash may leave it as the only copy.
    pub(super) fn retain_checksums(&mut self, batch: &Batch<H>) {
        let last = self.last_sent();

        self.draft.begin(Footer {
            earlier: last.earlier_frame,
            end: last.segment.end,
            ..Footer::default()
        });
        self.fill_tables(batch);
        core::mem::swap(&mut self.draft, &mut self.retained);
    }
}
