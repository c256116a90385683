// SPDX-License-Identifier: GPL-2.0

//! Rebuilding the map and the skip list from the disc, newest record first.
//!
//! The walk follows summaries back to the newest mapping record, and mapping records from there. Where
//! a mapping record is lost, the walk returns to summaries until it meets the record before. Since it
//! goes backwards, it always learns that a run is skipped before it meets what was written there.

mod damage;
mod record;
mod rewind;
mod tip;
mod walk;

use super::{
    disc::LogIo,
    end::ReportedEnd,
    mapping::{Link, MAX_CHAIN},
    points::Points,
    search::UnitEnd,
    summary::{Summary, CLOSED},
    Recovery,
};
use crate::{
    base::{
        host::Host,
        list::List,
        units::{DiscSector, LogicalSector, Span},
    },
    cache::Platform,
    device::Drive,
    error::{check_interrupt, Result},
    layout::common::{
        budget::Budget,
        history::{NamedPoint, Point},
        map::{Map, Place},
        skip::{SkipList, PENDING},
        Options,
    },
    ondisc::{log_footer::SEALED, superblock::Superblock},
};
use damage::Damage;

/// Unreadable units at the log's end that are tried one by one, before the search starts to bisect.
pub(super) const MAX_TORN_UNITS: u32 = 32;

/// What the walk learned about the volume as a whole.
#[derive(Clone, Copy, Default)]
pub(super) struct Findings {
    pub(super) recovery: Recovery,
    pub(super) point: Point,
    pub(super) written: u64,
    pub(super) sealed: bool,
    /// See [`super::Status::blank_end`].
    pub(super) blank_end: bool,
    /// Some record has lost its copy or is lost altogether, and a new mapping record would make up for
    /// that.
    pub(super) wants_mapping: bool,
}

pub(super) struct Loaded<H: Host> {
    pub(super) map: Map<H>,
    pub(super) points: Points<H>,
    /// The newest summary.
    pub(super) tip: Summary<H>,
    /// Mapping records that are whole, along with all their ancestors; oldest first.
    pub(super) chain: List<H, Link>,
    pub(super) findings: Findings,
}

/// The state of the walk from the newest summary back to the start of the log.
///
/// # Invariants
///
/// Once the newest summary has been found:
///
/// - `top <= end`, and `applied_from <= top`. Each round of [`Self::walk_back`] lowers `applied_from` or
///   moves to an older mapping record, so the walk ends. Only [`Self::rewind`] starts it anew.
/// - The map has every change that was recorded from `applied_from` up to `top`. The map keeps the
///   newer of two places for a sector, so a change may be applied twice, and in any order.
/// - The skip list has every run that was noted from `applied_from` on. A run is noted after what was
///   written in it, so no skipped data enters the map.
/// - Data from `settled` on is verified before it enters the map. What fails is added to the skip list,
///   and `first_torn` is the lowest such position.
/// - `chain` has the mapping records that were applied whole since the last lost one, newest first. Each
///   is the child of the next.
/// - `points` has room for the newest summary's points, and never gets a higher number.
struct Walk<'a, H: Platform, D> {
    disc: &'a mut LogIo<H, D>,
    map: Map<H>,
    points: Points<H>,
    chain: List<H, Link>,
    findings: Findings,
    salvage: bool,
    budget: Budget,
    /// The end of the newest summary.
    end: DiscSector,
    /// The end of the state that is being rebuilt. Later records do not count.
    top: DiscSector,
    /// Where the walk stops: the start of the log, or the end of a revert.
    floor: DiscSector,
    /// The end of the log that is covered by the checkpoint at which the walk has ended, if there was
    /// one.
    checkpoint: Option<DiscSector>,
    /// Data from here on may be torn, since no later commit vouches for it.
    settled: DiscSector,
    /// The first sector that has been found torn, or [`PENDING`].
    first_torn: DiscSector,
    damage: Damage<H>,
    /// The log from here on has been applied.
    applied_from: DiscSector,
    /// The end of the summary that the last applied summary repeats. The walk normally steps over it.
    repeated_end: DiscSector,
    /// The parity area that the last applied summary names.
    area: Span<DiscSector>,
    /// Sectors that have been searched for mapping records.
    searched: u64,
}

/// The map of a volume to which nothing has been written.
fn empty_map<H: Host>(superblock: &Superblock) -> Result<Map<H>> {
    let mut map = Map::new(superblock.sectors)?;
    map.update(
        Span::at(LogicalSector(0), superblock.kept()),
        Place::Data(DiscSector(0)),
    )?;
    Ok(map)
}

/// Adds a point, unless it is newer than the tip's. Such a point belongs to a commit that met a defect
/// after it had sent the point, and was cut short while it wrote that part again.
fn add_point<H: Host>(points: &mut Points<H>, named: &NamedPoint) -> Result {
    if named.0.number <= points.newest() {
        points.insert(named)?;
    }
    Ok(())
}

/// Fails if the tables have taken too much work or memory. The second of the `skips` is that of the
/// mapping record which is being applied, and `extra` is that record's other memory in bytes.
fn check_budget<H: Host>(
    budget: Budget,
    map: &Map<H>,
    points: &Points<H>,
    skips: [&SkipList<H>; 2],
    extra: usize,
) -> Result {
    let steps = map.steps + skips[0].steps + skips[1].steps;
    let lists = points.peak_bytes() + skips[0].peak_bytes() + skips[1].peak_bytes();
    budget.check::<H>(steps, map.bytes() + lists + extra)
}

/// Loads the log.
#[inline(never)]
pub(super) fn load<H: Platform, D: Drive>(
    disc: &mut LogIo<H, D>,
    reported: &ReportedEnd<H>,
    options: &Options,
) -> Result<H::Boxed<Loaded<H>>> {
    let mut tip = Summary::empty(&disc.superblock)?;
    let mut scratch = Summary::empty(&disc.superblock)?;
    let (map, end) = (empty_map(&disc.superblock)?, reported.at);
    let chain = List::with_capacity(MAX_CHAIN)?;
    let findings = Findings::default();
    let mut walk = Walk {
        floor: disc.superblock.start,
        disc,
        map,
        points: Points::default(),
        chain,
        findings,
        salvage: options.salvage,
        budget: Budget::new(options),
        end,
        top: end,
        checkpoint: None,
        settled: end,
        first_torn: PENDING,
        damage: Damage::default(),
        applied_from: end,
        repeated_end: end,
        area: Span::default(),
        searched: 0,
    };

    let end = walk.find_tip(reported, &mut tip)?;
    let footer = &tip.footer;
    walk.disc.announce(footer.end);
    // Reads will want the newest checksums, so put them in the cache while the drive's head is still
    // there.
    if walk.disc.has_cache {
        let unit = walk.disc.superblock.unit;
        walk.disc
            .load(Span::new(footer.end.back(unit), footer.end), false)?;
    }
    (walk.end, walk.settled, walk.applied_from) = (footer.end, footer.settled, footer.end);
    walk.top = footer.end;
    walk.findings.sealed = footer.flags & SEALED != 0;
    // No data is written while parity is.
    walk.findings.recovery.unclean =
        footer.flags & CLOSED == 0 && footer.end > footer.protection.area.end;
    walk.findings.recovery.moves_lost = !walk.disc.load_moves(footer.protection.moves)?;
    (walk.findings.point, walk.findings.written) = (footer.points[0], footer.written);
    let newest = footer.points[0].number.max(footer.points[1].number);
    walk.check_budget(Points::<H>::bytes_for(newest))?;
    walk.points.reserve(newest)?;
    walk.points.insert(&tip.point(0))?;
    walk.apply(&tip)?;
    walk.walk_back(footer.link, &mut scratch)?;
    walk.flag_torn_points(&mut tip)?;
    walk.classify_end(reported, &tip, end);
    walk.disc
        .skips
        .insert(Span::new(tip.footer.end, end), PENDING)?;
    walk.rewind(options.at, &mut scratch)?;

    let Walk {
        map,
        points,
        mut chain,
        findings,
        ..
    } = walk;
    chain.reverse();
    Ok(H::boxed(Loaded {
        map,
        points,
        tip,
        chain,
        findings,
    })?)
}

impl<H: Platform, D: Drive> Walk<'_, H, D> {
    fn check_budget(&self, extra: usize) -> Result {
        check_budget(
            self.budget,
            &self.map,
            &self.points,
            [&self.disc.skips, &SkipList::default()],
            extra,
        )
    }

    /// Calls [`super::disc::LogDisc::summary_at`]. If the unit is unreadable, this checks that the
    /// drive works, and tries again.
    fn probe(&mut self, end: DiscSector, expected: bool, into: &mut Summary<H>) -> Result<UnitEnd> {
        check_interrupt::<H>()?;
        match self.disc.summary_at(end, expected, into)? {
            UnitEnd::Unreadable => {
                self.disc.check_drive()?;
                self.disc.summary_at(end, true, into)
            }
            found => Ok(found),
        }
    }

    /// Flags the two newest points as torn if they have lost a part, both in the table and in the
    /// `tip`, from which the next summary copies them.
    #[inline(never)]
    fn flag_torn_points(&mut self, tip: &mut Summary<H>) -> Result {
        for index in 0..2 {
            let mut named = tip.point(index);
            named.0.torn |= named.0.end > self.first_torn;
            tip.set_point(index, &named);
            self.points.insert(&named)?;
        }
        Ok(())
    }
}
