// SPDX-License-Identifier: GPL-2.0

//! Every version of a sector. Mapping records list only the newest, so this takes the summaries.

use super::{
    disc::Disc,
    search::Found,
    summary::{Entry, Summary},
};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    error::{check_interrupt, Result},
    layout::common::{history::Versions, source::SectorSource},
    ondisc::superblock::FRAME,
};

/// A step takes this much of the log, at a seek for every other frame.
const STEP: Sectors = Sectors(16 * FRAME.count());

/// The most versions that are taken from one summary. Only a forged summary has more. A search that is
/// not full has room for this many, and for the version in a kept recording.
const MAX_IN_SUMMARY: usize = 7;

/// Does a step of `search` in the log that has reached `end`. The cursor is a position.
pub(super) fn step<H: Host, S: SectorSource>(
    disc: &mut Disc<H, S>,
    summary: &mut Summary<H>,
    (sector, end): (LogicalSector, DiscSector),
    search: &mut Versions,
) -> Result {
    let (start, unit) = (disc.superblock.start, disc.superblock.unit);
    let cursor = u32::try_from(search.begin()).ok().filter(|&at| at > 0);
    let mut done = cursor.map_or(end, |at| DiscSector(at).floor(unit).min(end));
    let (limit, mut dense, mut in_gap) = (done.back(STEP).max(start), false, false);
    while done > limit && !search.is_full() {
        check_interrupt::<H>()?;
        done = disc.skips.usable_end(done).ceil(unit);
        if done <= start {
            break;
        } else if dense && disc.seeks {
            disc.prefetch(Span::new(
                disc.frame_of(done.back(Sectors::ONE)).start,
                done,
            ))?;
        }
        // In a gap, no copy lies ahead.
        let found = disc.summary_at(done, !in_gap, summary)? == Found::Summary
            || (!in_gap
                && disc.summary_after(done, end, summary, |next| next.footer.from < done)?);
        in_gap = !found;
        if in_gap {
            (search.gap, dense, done) = (true, true, done.back(unit));
            continue;
        }
        let versions = summary.entries().filter_map(|entry| match entry {
            Entry::Data(span, at) if span.contains(sector) && at < done => {
                let at = at + (sector - span.start);

                (disc.skips.next_usable(at) == at).then_some((at, true))
            }
            Entry::Zeroed(span, at) if span.contains(sector) && at < done => Some((at, false)),
            _ => None,
        });
        for (at, has_data) in versions.take(MAX_IN_SUMMARY) {
            search.push(at, has_data)?;
        }
        dense = summary.is_dense();
        done = summary.footer.from.min(done.back(unit));
    }
    if done > start {
        search.cursor = done.0.into();
    } else if sector.offset() < disc.superblock.kept() {
        search.push(DiscSector(sector.0), true)?;
    }
    Ok(())
}
