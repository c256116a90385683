// SPDX-License-Identifier: GPL-2.0

//! Commits: the frozen batch of the write buffer, gathered into packets and taken to the disc.
//!
//! Each batch is announced in the journal as far as it overwrites data, then written and checked, and
//! then recorded. Between its planning and its announcement the tables do not change, since a
//! checkpoint may come there.

use super::{
    batch::Job,
    entry::Entry,
    read::Packets,
    tables::Placement,
    verdict::{give_up, sum_without},
    work::Work,
    State,
};
use crate::{
    base::{
        host::Lock,
        invariant::ensure,
        mask::Mask,
        units::{DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::source::SectorSource,
    ondisc::checksum::Sum,
};

/// On a disc, a run of this many sectors that is overwritten whole goes past the journal, which
/// would wear out under such traffic. A power cut can then tear one of its packets.
const BULK: Sectors = Sectors(512);

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    /// Moves all that is in the buffer to the disc.
    pub(super) fn commit(&mut self) -> Result {
        self.freeze()?;
        self.discard()?;
        let (mut next, mut bulk) = (0, 0);
        while let Some(&(home, new)) = self.writer.touched.get(next) {
            if next >= bulk {
                bulk = next + self.bulk_run(next);
            }
            if self.plan(home, new, next < bulk)? {
                next += 1;
            } else {
                self.run_batch()?;
            }
        }
        self.run_batch()?;

        // A zeroed range would hide the data that was written over it.
        self.state.with(|state| state.buffer.release_zeroed());
        for &(home, _) in self.writer.touched.iter() {
            let span = Span::at(self.geometry.logical(home), self.geometry.unit);
            self.state.with(|state| state.buffer.release(span));
        }
        Ok(())
    }

    /// Takes the open batch from the buffer, and lists the packets of which it has data or a part.
    fn freeze(&mut self) -> Result {
        let (geometry, unit, touched) =
            (self.geometry, self.geometry.unit, &mut self.writer.touched);
        touched.truncate(0);
        let mut has_overflowed = false;
        let mut touch = |home: DiscSector| {
            let packet = (home.floor(unit), Mask::NONE);
            if touched.last() != Some(&packet) {
                has_overflowed |= touched.push(packet).is_err();
            }
        };
        self.state.with(|state| {
            let zeroed = state
                .buffer
                .freeze(|logical, _| touch(geometry.data.start + logical.offset()));
            let edges = zeroed
                .iter()
                .map(|&span| geometry.homes(span))
                .flat_map(|homes| [homes.start, homes.end]);
            edges.filter(|edge| !edge.is_multiple(unit)).for_each(touch);
        });
        // The list is as large as the buffer.
        ensure(!has_overflowed)?;
        touched.sort_by_key(|&(home, _)| home);
        let mut kept = 0;
        for index in 0..touched.len() {
            let home = touched[index].0;
            if kept == 0 || touched[kept - 1].0 != home {
                let new = self.state.with(|state| {
                    Mask::all(unit).filter(|index| {
                        state
                            .buffer
                            .get_frozen(geometry.logical(home + index))
                            .is_some()
                    })
                });
                (touched[kept], kept) = ((home, new), kept + 1);
            }
        }
        touched.truncate(kept);
        Ok(())
    }

    /// Records the whole packets that the frozen batch has zeroed. That takes no write of theirs.
    fn discard(&mut self) -> Result {
        let unit = self.geometry.unit;
        let mut index = 0;
        while let Some(span) = self
            .state
            .with(|state| state.buffer.frozen_zeroed().get(index).copied())
        {
            let homes = self.geometry.homes(span);
            let packets = Span::new(homes.start.ceil(unit), homes.end.floor(unit));
            if self.tables(|tables| {
                !tables.marked.within(packets).is_empty()
                    || packets
                        .split(unit)
                        .any(|packet| tables.sum(packet.start) != Sum::ZERO)
            }) {
                self.record(Entry::Zeroed(packets))?;
            }
            index += 1;
        }
        self.settle_changes()
    }

    /// Settles, if there is anything to.
    pub(super) fn settle_changes(&mut self) -> Result {
        let changes = &self.writer.changes;
        if changes.pages() > 0 || changes.partial || self.batch.declared {
            self.settle()?;
        }
        Ok(())
    }

    /// The number of touched packets from `first` on that go past the journal.
    fn bulk_run(&self, first: usize) -> usize {
        let (unit, touched) = (self.geometry.unit, &self.writer.touched[first..]);
        let homes = (0u32..).map(|index| touched[0].0 + index * unit);
        let whole = touched
            .iter()
            .zip(homes)
            .take_while(|&(&packet, home)| packet == (home, Mask::all(unit)));
        let len = if self.disc.optical { whole.count() } else { 0 };
        if len >= (BULK / unit) as usize {
            len
        } else {
            0
        }
    }

    /// Adds the packet at `home`, with these `new` sectors, to the batch. Returns whether it fitted.
    fn plan(&mut self, home: DiscSector, new: Mask, bulk: bool) -> Result<bool> {
        let Placement {
            at,
            sum: old,
            spared,
            marked,
        } = self.tables(|tables| tables.placement(home));
        let crowded = self.tables(|tables| tables.is_crowded());
        // The packet and its spared sectors would not change at one stroke.
        let staged = old != Sum::ZERO && !(bulk && spared.is_empty());
        if self.batch.jobs.spare() == 0
            || (staged && !self.batch.can_stage())
            || (crowded && !self.batch.jobs.is_empty())
        {
            return Ok(false);
        }
        let mut job = Job {
            home,
            at,
            spared,
            lost: marked - new,
            overwrites: old != Sum::ZERO,
            // What was lost in a place may be lost there again.
            verify: self.writer.verify || !marked.is_empty(),
            ..Job::default()
        };
        let kept = Mask::all(self.geometry.unit) - new;
        let range = self.batch.range(self.batch.staged);
        let packet = if staged {
            &mut self.batch.stage[range]
        } else {
            &mut self.writer.packet[..]
        };
        if staged && !kept.is_empty() {
            let mut packets = Packets {
                disc: &mut *self.disc,
                state: self.state,
            };
            let verdict = packets.obtain((home, kept), packet, false, None)?;
            let unverified = packets.read_unverified(home, &verdict, packet)?;

            give_up(verdict.lost - unverified, packet);
            job.verify |= !verdict.lost.is_empty();
            (job.lost, job.spared) = (verdict.lost - new, spared | verdict.shaky);
        } else {
            packet.fill(0);
        }
        self.state.with(|state| state.overlay(home, packet));
        let given_up = if staged { job.lost } else { Mask::NONE };

        job.sum = sum_without::<H>(&self.disc.superblock, (home, packet), given_up);

        if job.sum == Sum::ZERO {
            // Nobody will read it, so it need not be written.
            (job.placed, job.overwrites) = (true, false);
        } else if staged {
            job.stage = Some(self.batch.staged);
            self.batch.staged += 1;
        }
        self.add(job).map(|()| true)
    }

    /// Adds a job. The spare packets that have the old versions of its sectors will be given up.
    pub(super) fn add(&mut self, job: Job) -> Result {
        if !job.placed {
            self.tables(|tables| tables.vacate(Span::at(job.home, tables.geometry.unit)));
        }
        Ok(self.batch.jobs.push(job)?)
    }

    /// Takes the batch to the disc, and empties it.
    pub(super) fn run_batch(&mut self) -> Result {
        if !self.batch.declared && self.batch.jobs.iter().any(|job| job.overwrites) {
            self.declare()?;
        }
        // Jobs that need no write keep their spares as they are.
        self.batch.jobs.sort_by_key(|job| job.placed);
        let written = self.batch.jobs.partition_point(|job| !job.placed);
        match self.place(written).and_then(|()| self.replace(written)) {
            // No data is at stake, so the disc can be told that its spares are gone.
            Err(Error::NoSpares) if !self.batch.declared => {
                return self
                    .release()
                    .and_then(|()| self.settle())
                    .and(Err(Error::NoSpares));
            }
            result => result?,
        }

        for index in 0..self.batch.jobs.len() {
            let Job {
                home, sum, lost, ..
            } = self.batch.jobs[index];
            let before = self.tables(|tables| tables.placement(home));
            if before.sum != sum {
                self.record(Entry::Sum(home, sum))?;
                self.disc.io.distrust(Span::at(home, self.geometry.unit));
            }
            if before.marked != lost {
                self.record(Entry::Marked(home, lost))?;
            }
        }
        self.settle_changes()?;
        self.batch.clear();
        self.tables(|tables| {
            let mut from = tables.geometry.spares.start;
            while let Some(at) = tables.spares.next_vacating(from) {
                tables.spares.change(at, |spare| spare.vacating = false);
                from = at;
            }
        });
        Ok(())
    }
}
