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
        units::{DiscSector, LogicalSector, Span},
    },
    error::{check_interrupt, Result},
    layout::common::{history::Versions, source::SectorSource},
    ondisc::superblock::FRAME,
};

/// A step takes this much of the log, at a seek for every other frame.
const STEP: u32 = 16 * FRAME;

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
            disc.prefetch(Span::new(disc.frame_of(done.back(1)).start, done))?;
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
        for entry in summary.entries() {
            match entry {
                Entry::Data(span, at) if span.contains(sector) && at < done => {
                    let at = at + (sector - span.start);
                    if disc.skips.next_usable(at) == at {
                        search.push(at, true);
                    }
                }
                Entry::Zeroed(span, at) if span.contains(sector) && at < done => {
                    search.push(at, false)
                }
                _ => {}
            }
        }
        dense = summary.is_dense();
        done = summary.footer.from.min(done.back(unit));
    }
    if done > start {
        search.cursor = done.0.into();
    } else if sector.0 < disc.superblock.kept() {
        search.push(DiscSector(sector.0), true);
    }
    Ok(())
}
