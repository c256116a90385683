// SPDX-License-Identifier: GPL-2.0

//! Rebuilding the map and the skip list from the disc, newest record first.
//!
//! The walk follows summaries back to the newest mapping record, and mapping records from there.
//! Where one of those is lost, it goes back to summaries until it meets the one before. Going
//! backwards, it always learns that a run is skipped before it meets what was written there.

mod damage;
mod record;
mod rewind;
mod tip;

use super::{
    disc::LogIo,
    end::End,
    mapping::{Link, MAX_CHAIN},
    points::Points,
    search::Found,
    summary::{checksum, table_slot, Entry, Summary, CLOSED},
    Recovery,
};
use crate::{
    base::{
        host::Host,
        list::List,
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::{check_interrupt, Error, Result},
    layout::common::{
        budget::Budget,
        history::{NamedPoint, Point},
        map::{Map, Place},
        skip::{SkipList, PENDING},
        Options,
    },
    ondisc::{
        log_footer::SEALED,
        superblock::{Superblock, FRAME},
    },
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
    /// The log holds something only once, or not at all, that a mapping record would restore.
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
    /// The walk goes from the first of these back to the second.
    top: DiscSector,
    floor: DiscSector,
    /// The end of what the checkpoint covers that has ended the walk, or zero.
    checkpoint: DiscSector,
    /// Data from here on may be torn.
    settled: DiscSector,
    /// The first of it that is, or [`PENDING`].
    torn: DiscSector,
    damage: Damage<H>,
    /// The log from here on has been applied.
    done: DiscSector,
    /// The end of the summary before the last one applied, which repeated it.
    stepped_over: DiscSector,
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

/// Adds a point, unless its commit was given up after it had once ended.
fn learn<H: Host>(points: &mut Points<H>, named: &NamedPoint) -> Result {
    if named.0.number <= points.newest() {
        points.learn(named)?;
    }
    Ok(())
}

/// Fails if the tables have cost too much. They include the skip runs of the record at hand, and
/// the `extra` bytes that it takes.
fn afford<H: Host>(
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
    ending: &End<H>,
    options: &Options,
) -> Result<H::Boxed<Loaded<H>>> {
    let mut tip = Summary::empty(&disc.superblock)?;
    let mut scratch = Summary::empty(&disc.superblock)?;
    let (map, end) = (empty_map(&disc.superblock)?, ending.at);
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
        checkpoint: DiscSector(0),
        settled: end,
        torn: PENDING,
        damage: Damage::default(),
        done: end,
        stepped_over: end,
        searched: 0,
    };

    let end = walk.find_tip(ending, &mut tip)?;
    let footer = &tip.footer;
    walk.disc.announce(footer.end);
    // Reads will want the newest tables, and the drive has them at hand now.
    if walk.disc.cached {
        let unit = walk.disc.superblock.unit;
        walk.disc
            .load(Span::new(footer.end.back(unit), footer.end), false)?;
    }
    (walk.end, walk.settled, walk.done) = (footer.end, footer.settled, footer.end);
    walk.top = footer.end;
    walk.findings.sealed = footer.flags & SEALED != 0;
    walk.findings.recovery.unclean = footer.flags & CLOSED == 0;
    (walk.findings.point, walk.findings.written) = (footer.points[0], footer.written);
    let newest = footer.points[0].number.max(footer.points[1].number);
    walk.afford(Points::<H>::bytes_for(newest))?;
    walk.points.reserve(newest)?;
    walk.points.learn(&tip.point(0))?;
    walk.apply(&tip)?;
    walk.follow(footer.link, &mut scratch)?;
    walk.note_torn(&mut tip)?;
    walk.judge_end(ending, &tip);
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
    fn afford(&self, extra: usize) -> Result {
        afford(
            self.budget,
            &self.map,
            &self.points,
            [&self.disc.skips, &SkipList::default()],
            extra,
        )
    }

    /// Like [`Disc::summary_at`], but an unreadable unit gets another chance on a proven drive.
    fn probe(&mut self, end: DiscSector, expected: bool, into: &mut Summary<H>) -> Result<Found> {
        check_interrupt::<H>()?;
        match self.disc.summary_at(end, expected, into)? {
            Found::Unreadable => {
                self.disc.check_drive()?;
                self.disc.summary_at(end, true, into)
            }
            found => Ok(found),
        }
    }

    /// Applies all that lies before `self.done`, given the link in the newest summary.
    fn follow(&mut self, mut link: Option<Link>, summary: &mut Summary<H>) -> Result {
        let mut lost = u32::MAX;
        let mut dense = false;
        loop {
            while let Some(record) = link.take_if(|link| link.to >= self.done) {
                let Some(header) = self.apply_mapping(record)? else {
                    lost = record.number;
                    self.findings.recovery.rebuilt += 1;
                    self.findings.wants_mapping = true;
                    self.chain.truncate(0);
                    break;
                };
                if self.chain.spare() == 0 {
                    self.chain.truncate(0);
                }
                self.chain.push(record)?;
                self.done = self.done.min(header.from(&self.disc.superblock));
                link = header.parent;
                if link.is_none() {
                    self.checkpoint = record.to;
                }
            }
            if self.done <= self.floor {
                return Ok(());
            }
            if dense && self.disc.seeks {
                let frame = self.disc.frame_of(self.done.back(Sectors::ONE));
                self.disc.prefetch(Span::new(frame.start, self.done))?;
            }
            if self.find_previous(link, summary)? {
                self.apply(summary)?;
                dense = summary.is_dense();
                let usable = |link: &Link| link.number < lost && link.to <= self.top;
                link = link.or(summary.footer.link.filter(usable));
            }
        }
    }

    /// Finds a summary that says what lies just before `self.done`, or else moves that back.
    fn find_previous(&mut self, link: Option<Link>, summary: &mut Summary<H>) -> Result<bool> {
        let unit = self.disc.superblock.unit;
        let floor = link.map_or(self.floor, |link| link.to.max(self.floor));
        // The zeroed ranges of a skipped summary count if its copy is readable. They did when that
        // copy was the newest summary, and what one attach has shown, the next must show too.
        let (end, copy) = (self.done, self.stepped_over);
        let skipped = |end| self.disc.skips.usable_end(end) < end;
        if copy > end
            && skipped(end)
            && !skipped(copy)
            && self.disc.summary_at(copy, true, summary)? == Found::Summary
            && summary.footer.from < end
        {
            return Ok(true);
        }
        let done = self.disc.skips.usable_end(self.done).ceil(unit).max(floor);
        self.done = done;
        if done == floor {
            return Ok(false);
        }
        if self.probe(done, true, summary)? == Found::Summary {
            return Ok(true);
        }
        self.findings.wants_mapping = true;
        if self
            .disc
            .summary_after(done, self.end, summary, |next| next.footer.from < done)?
        {
            return Ok(true);
        }

        // Both copies are gone. A commit that was cut short may leave that; otherwise it is damage.
        let mut at = done.back(unit);
        while at > floor {
            check_interrupt::<H>()?;
            let usable = self.disc.skips.usable_end(at) == at;
            let found = usable.then(|| self.disc.summary_at(at, false, summary));

            match found.transpose()? {
                Some(Found::Summary) => break,
                Some(Found::Unreadable) if at > self.settled => {
                    self.damage.in_last_commit(Span::new(at.back(unit), at))?
                }
                _ => {}
            }
            at = at.back(unit);
        }
        let gap = Span::new(at, done);
        let settled = Span::new(at, done.min(self.settled));
        match self.disc.skips.usable(settled) {
            Sectors::ZERO => self.drop_run(gap)?,
            lost if self.salvage => self.findings.recovery.lost += lost,
            _ => return Err(Error::RecordsLost(gap)),
        }
        self.done = at;
        Ok(false)
    }

    /// Leaves out a part of the last commit that did not reach the disc whole.
    fn drop_run(&mut self, run: Span<DiscSector>) -> Result {
        if self.disc.skips.usable(run) > Sectors::ZERO {
            self.torn = self.torn.min(run.start);
        }
        self.findings.recovery.dropped += self.disc.skips.usable(run);
        self.findings.wants_mapping = true;
        Ok(self.disc.skips.insert(run, PENDING)?)
    }

    /// Has the points that have lost such a part say so, here and in the next summary.
    #[inline(never)]
    fn note_torn(&mut self, tip: &mut Summary<H>) -> Result {
        for index in 0..2 {
            let mut named = tip.point(index);
            named.0.torn |= named.0.end > self.torn;
            tip.set_point(index, &named);
            self.points.learn(&named)?;
        }
        Ok(())
    }

    /// The data of `summary` that is still to be applied.
    fn data<'s>(
        &self,
        summary: &'s Summary<H>,
    ) -> impl Iterator<Item = (LogicalSector, Span<DiscSector>)> + 's {
        let done = self.done;
        summary.entries().filter_map(move |entry| match entry {
            Entry::Data(span, at) if at < done => Some((span.start, Span::at(at, span.len()))),
            _ => None,
        })
    }

    fn apply(&mut self, summary: &Summary<H>) -> Result {
        for entry in summary.entries() {
            match entry {
                Entry::Skip(run) => self
                    .disc
                    .skips
                    .insert(run, summary.footer.end.back(Sectors::ONE))?,
                Entry::Zeroed(span, at) if at < self.top => {
                    self.map.update(span, Place::Zeroed(at))?
                }
                _ => {}
            }
            self.afford(0)?;
        }
        for index in 0..2 {
            learn(&mut self.points, &summary.point(index))?;
        }
        self.check_unsettled(summary)?;
        for (logical, place) in self.data(summary) {
            for piece in self.disc.skips.splice(place) {
                let span = Span::at(logical + (piece.start - place.start), piece.len());
                self.map.update(span, Place::Data(piece.start))?;
            }
        }
        self.done = self.done.min(summary.footer.from);
        self.stepped_over = summary.footer.previous;
        Ok(())
    }

    /// Reads the data that nothing vouches for yet, and skips what is not right.
    fn check_unsettled(&mut self, summary: &Summary<H>) -> Result {
        let superblock = self.disc.superblock;
        let unsettled = Span::new(self.settled.max(summary.footer.from), summary.footer.end);
        for (logical, place) in self.data(summary) {
            let Some(table) = summary.table(place.start.floor(FRAME)) else {
                continue;
            };
            let doubtful = place.intersect(unsettled);
            if self.disc.skips.usable(doubtful) > Sectors::ZERO && self.disc.get(doubtful).is_none()
            {
                self.disc
                    .prefetch(self.disc.frame_of(place.start).intersect(unsettled))?;
            }
            for at in doubtful.iter() {
                let logical = logical + (at - place.start);
                let right = |data: &[u8]| {
                    checksum::<H>(&superblock, data, logical, at) == table[table_slot(at)]
                };
                if self.disc.skips.next_usable(at) != at || self.disc.confirm(at, right)? {
                    continue;
                }
                self.disc.check_drive()?;
                if !self.disc.confirm(at, right)? {
                    let sector = Span::single(at);
                    let unit = sector.round_out(superblock.unit);
                    let block_lost = !self.disc.fine && self.disc.failed.covers(unit);
                    let run = if block_lost { unit } else { sector };

                    // A disk that loses power may keep its old bytes, but a disc has none.
                    if self.disc.seeks || self.disc.get(sector).is_none() {
                        self.damage.in_last_commit(run)?;
                    }
                    self.drop_run(run)?;
                }
            }
        }
        Ok(())
    }
}
