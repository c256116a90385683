// SPDX-License-Identifier: GPL-2.0

//! Finding every version of a sector. Mapping records list only the newest, so the search reads the
//! summaries.

use super::{
    disc::LogDisc,
    search::UnitEnd,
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

/// The length of log that one step searches. A step costs a seek for every other frame.
const STEP: Sectors = Sectors(16 * FRAME.count());

/// The most versions that are taken from one summary. Only a forged summary has more. A search that is
/// not full has room for this many, and for the version in a kept recording.
const MAX_IN_SUMMARY: usize = 7;

/// Does one step of the `search` for `sector`, in the log that has reached `end`. The search's cursor
/// is a position on the disc.
pub(super) fn step<H: Host, S: SectorSource>(
    disc: &mut LogDisc<H, S>,
    summary: &mut Summary<H>,
    sector: LogicalSector,
    end: DiscSector,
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
        } else if dense && disc.is_optical {
            disc.prefetch(Span::new(
                disc.frame_of(done.back(Sectors::ONE)).start,
                done,
            ))?;
        }
        // Within a run of lost summaries, the later summary that would repeat this one is known to be
        // lost.
        let found = disc.summary_at(done, !in_gap, summary)? == UnitEnd::Summary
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
