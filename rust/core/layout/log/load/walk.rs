// SPDX-License-Identifier: GPL-2.0

//! Walking back through the summaries, and applying what each says.

use super::{add_point, Walk};
use crate::{
    base::units::{DiscSector, LogicalSector, Sectors, Span},
    cache::Platform,
    device::Drive,
    error::{check_interrupt, Error, Result},
    layout::{
        common::{map::Place, skip::PENDING},
        log::{
            mapping::Link,
            search::UnitEnd,
            summary::{recorded_checksum, table_slot, Entry, Summary},
        },
    },
    ondisc::superblock::FRAME,
};

impl<H: Platform, D: Drive> Walk<'_, H, D> {
    /// Applies all records between `floor` and `applied_from`. `link` is the newest mapping record, if
    /// that is known.
    pub(super) fn walk_back(&mut self, mut link: Option<Link>, summary: &mut Summary<H>) -> Result {
        let mut lost_record = u32::MAX;
        let mut dense = false;
        loop {
            while let Some(record) = link.take_if(|link| link.to >= self.applied_from) {
                let Some(header) = self.apply_mapping(record)? else {
                    lost_record = record.number;
                    self.findings.recovery.rebuilt += 1;
                    self.findings.wants_mapping = true;
                    self.chain.truncate(0);
                    break;
                };
                if self.chain.spare() == 0 {
                    self.chain.truncate(0);
                }
                self.chain.push(record)?;
                self.applied_from = self.applied_from.min(header.from(&self.disc.superblock));
                link = header.parent;
                if link.is_none() {
                    self.checkpoint = Some(record.to);
                }
            }
            if self.applied_from <= self.floor {
                return Ok(());
            }
            if dense && self.disc.is_optical {
                let frame = self.disc.frame_of(self.applied_from.back(Sectors::ONE));
                self.disc
                    .prefetch(Span::new(frame.start, self.applied_from))?;
            }
            if self.find_previous(link, summary)? {
                self.apply(summary)?;
                dense = summary.is_dense();
                let usable = |link: &Link| link.number < lost_record && link.to <= self.top;
                link = link.or(summary.footer.link.filter(usable));
            }
        }
    }

    /// Finds a summary that describes the log just before `applied_from`. If there is none, this moves
    /// `applied_from` back and returns `false`.
    fn find_previous(&mut self, link: Option<Link>, summary: &mut Summary<H>) -> Result<bool> {
        let unit = self.disc.superblock.unit;
        let floor = link.map_or(self.floor, |link| link.to.max(self.floor));
        // The zeroed ranges of a skipped summary count if its copy is readable. They did when that
        // copy was the newest summary, and what one attach has shown, the next must show too.
        let (end, copy) = (self.applied_from, self.repeated_end);
        let skipped = |end| self.disc.skips.usable_end(end) < end;
        if copy > end
            && skipped(end)
            && !skipped(copy)
            && self.disc.summary_at(copy, true, summary)? == UnitEnd::Summary
            && summary.footer.from < end
        {
            return Ok(true);
        }
        let done = self
            .disc
            .skips
            .usable_end(self.applied_from)
            .ceil(unit)
            .max(floor);
        self.applied_from = done;
        if done == floor {
            return Ok(false);
        }
        if self.probe(done, true, summary)? == UnitEnd::Summary {
            return Ok(true);
        }
        self.findings.wants_mapping = true;
        // A parity area holds no data, so its own summaries can be done without.
        if self.area.contains(done.back(Sectors::ONE)) {
            self.applied_from = self.area.start.max(floor);
            self.disc
                .skips
                .insert(Span::new(self.applied_from, done), PENDING)?;
            return Ok(false);
        }
        if self
            .disc
            .summary_after(done, self.end, summary, |next| next.footer.from < done)?
        {
            return Ok(true);
        }

        // The summary and the later summary that repeats it are both lost. A commit that was cut short
        // may leave that, but in the settled part of the log it is damage.
        let mut at = done.back(unit);
        while at > floor {
            check_interrupt::<H>()?;
            let usable = self.disc.skips.usable_end(at) == at;
            let found = usable.then(|| self.disc.summary_at(at, false, summary));

            match found.transpose()? {
                Some(UnitEnd::Summary) => break,
                Some(UnitEnd::Unreadable) if at > self.settled => self
                    .damage
                    .add_in_last_commit(Span::new(at.back(unit), at))?,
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
        self.applied_from = at;
        Ok(false)
    }

    /// Leaves out a part of the last commit that did not reach the disc whole.
    fn drop_run(&mut self, run: Span<DiscSector>) -> Result {
        if self.disc.skips.usable(run) > Sectors::ZERO {
            self.first_torn = self.first_torn.min(run.start);
        }
        self.findings.recovery.dropped += self.disc.skips.usable(run);
        self.findings.wants_mapping = true;
        Ok(self.disc.skips.insert(run, PENDING)?)
    }

    /// The data of `summary` that is still to be applied.
    fn unapplied_data<'s>(
        &self,
        summary: &'s Summary<H>,
    ) -> impl Iterator<Item = (LogicalSector, Span<DiscSector>)> + 's {
        let done = self.applied_from;
        summary.entries().filter_map(move |entry| match entry {
            Entry::Data(span, at) if at < done => Some((span.start, Span::at(at, span.len()))),
            _ => None,
        })
    }

    pub(super) fn apply(&mut self, summary: &Summary<H>) -> Result {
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
            self.check_budget(0)?;
        }
        for index in 0..2 {
            add_point(&mut self.points, &summary.point(index))?;
        }
        self.check_unsettled(summary)?;
        for (logical, place) in self.unapplied_data(summary) {
            for piece in self.disc.skips.splice(place) {
                let span = Span::at(logical + (piece.start - place.start), piece.len());
                self.map.update(span, Place::Data(piece.start))?;
            }
        }
        self.applied_from = self.applied_from.min(summary.footer.from);
        self.repeated_end = summary.footer.previous;
        self.area = summary.footer.protection.area;
        Ok(())
    }

    /// Verifies the data of `summary` that no later commit vouches for, and skips each sector that is
    /// wrong.
    fn check_unsettled(&mut self, summary: &Summary<H>) -> Result {
        let superblock = self.disc.superblock;
        let unsettled = Span::new(self.settled.max(summary.footer.from), summary.footer.end);
        for (logical, place) in self.unapplied_data(summary) {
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
                    recorded_checksum::<H>(&superblock, data, logical, at) == table[table_slot(at)]
                };
                if self.disc.skips.next_usable(at) != at || self.disc.confirm(at, right)? {
                    continue;
                }
                self.disc.check_drive()?;
                if !self.disc.confirm(at, right)? {
                    let sector = Span::single(at);
                    let unit = sector.round_out(superblock.unit);
                    let block_lost =
                        !self.disc.loses_single_sectors && self.disc.failed_reads.covers(unit);
                    let run = if block_lost { unit } else { sector };

                    // Wrong bytes on a disk may be old contents that a power cut has left. A disc has
                    // no old contents, so there they count as damage.
                    if self.disc.is_optical || self.disc.get(sector).is_none() {
                        self.damage.add_in_last_commit(run)?;
                    }
                    self.drop_run(run)?;
                }
            }
        }
        Ok(())
    }
}
