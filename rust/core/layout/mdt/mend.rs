// SPDX-License-Identifier: GPL-2.0

//! What reads find out about the disc, and the work that follows from it or waits for idle time.

use super::{batch::Job, entry::Entry, verdict::Verdict, work::Work, State};
use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        list::List,
        mask::{sector, Mask},
        units::{count, DiscSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::Result,
    ondisc::checksum::Sum,
};

/// The findings of each kind that can wait. Further ones are found again by the next read.
const MAX_FINDINGS: u32 = 64;

/// Reads mark no more packets than this, so that a dirty disc cannot fill the defect table.
const MAX_MARKED_BY_READS: u32 = 1024;

/// Sectors that are certified at a time: 2 MiB, which keep a request waiting for about a second.
const CERTIFY_STEP: Sectors = Sectors(1024);

/// Certification is recorded in this many stages, and when the disc is closed.
const CERTIFY_STAGES: u32 = 32;

pub(super) struct Findings<H: Host> {
    /// Packets whose lost sectors are not those that are marked.
    marks: List<H, (DiscSector, Mask)>,
    /// Sectors that are to be moved, and their data, which may not be readable again.
    rescued: List<H, DiscSector>,
    data: H::Array<u8>,
    /// How many of them, at the end, are part of the batch at hand.
    moving: usize,
}

impl<H: Host> Findings<H> {
    pub(super) fn new() -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            marks: List::with_capacity(MAX_FINDINGS as usize)?,
            rescued: List::with_capacity(MAX_FINDINGS as usize)?,
            data: H::zeros(Sectors(MAX_FINDINGS).bytes())?,
            moving: 0,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.marks.is_empty() && self.rescued.is_empty()
    }

    /// Whether they should not wait for the drive to be idle.
    pub(super) fn is_urgent(&self) -> bool {
        count(self.marks.len().max(self.rescued.len())) >= MAX_FINDINGS / 2
    }

    /// Takes note of what a read has made of the `packet` at `home`.
    pub(super) fn note(&mut self, home: DiscSector, verdict: &Verdict, packet: &[u8]) {
        let marked = verdict.placement.marked;
        let mut unsaved = Mask::NONE;
        for index in verdict.shaky.iter() {
            if self.rescued.contains(&(home + index)) {
                continue;
            }
            match self.rescued.push(home + index) {
                Ok(()) => self.data[sector(Sectors::of_count(self.rescued.len() - 1))]
                    .copy_from_slice(&packet[sector(index)]),
                Err(NoMemory) => unsaved |= Mask::one(index),
            }
        }
        let safe = Mask(!0).filter(|index| self.rescued.contains(&(home + index)));
        let lost = ((verdict.lost - verdict.unverified) | (marked & unsaved)) - safe;
        match self.marks.iter_mut().find(|(packet, _)| *packet == home) {
            Some((_, mask)) => *mask = lost,
            None if lost != marked => drop(self.marks.push((home, lost))),
            None => {}
        }
    }
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    /// Finishes the batch that a power cut has interrupted, repairs the tables, and acts on what
    /// reads have found. All of that comes before any other write.
    pub(super) fn catch_up(&mut self) -> Result {
        for job in self.batch.jobs.iter() {
            self.tables(|tables| tables.vacate(Span::at(job.home, self.geometry.unit)));
        }
        self.run_batch()?;
        if self.writer.findings.is_empty() {
            return Ok(());
        }

        for index in 0..self.writer.findings.marks.len() {
            let (home, lost) = self.writer.findings.marks[index];
            if self.tables(|tables| {
                tables.marked.len() < MAX_MARKED_BY_READS || tables.marked.get(home).is_some()
            }) {
                self.record(Entry::Marked(home, lost))?;
            }
        }
        self.writer.findings.marks.truncate(0);
        loop {
            self.plan_rescues()?;
            self.run_batch()?;
            let Findings {
                rescued, moving, ..
            } = &mut self.writer.findings;
            rescued.truncate(rescued.len() - core::mem::take(moving));
            if rescued.is_empty() {
                return Ok(());
            }
        }
    }

    /// Makes as many rescued sectors part of the batch as the spares allow.
    fn plan_rescues(&mut self) -> Result {
        if self.tables(|tables| tables.is_exhausted()) {
            self.writer.findings.rescued.truncate(0);
        }
        for index in (0..self.writer.findings.rescued.len()).rev() {
            let home = self.writer.findings.rescued[index];
            let spare = self.tables(|tables| {
                tables.vacate(Span::single(home));
                tables.replaced.get(home)
            });
            spare.map_or(Ok(()), |spare| {
                self.record(Entry::Unusable(Span::single(spare)))
            })?;
            self.writer.findings.moving += 1;
            if self.tables(|tables| tables.is_crowded()) {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn is_rescuing(&self) -> bool {
        self.writer.findings.moving > 0
    }

    /// Queues the rescued sectors that are part of the batch for spares.
    pub(super) fn queue_rescued(&mut self) -> Result {
        let len = self.writer.findings.rescued.len();
        for index in len - self.writer.findings.moving..len {
            let Findings { rescued, data, .. } = &self.writer.findings;
            self.writer
                .queue
                .push(rescued[index], &data[sector(Sectors::of_count(index))])?;
            self.emit_full()?;
        }
        Ok(())
    }

    /// Writes zeros to some packets that hold no data, and spares what does not read back.
    pub(super) fn certify(&mut self) -> Result {
        let (unit, all) = (self.geometry.unit, self.geometry.packets());
        let mut next = self.tables(|tables| tables.certified);
        while count(self.batch.jobs.len()) * unit < CERTIFY_STEP
            && !self.tables(|tables| tables.is_crowded())
        {
            let blank = self.tables(|tables| {
                let mut rest = Span::new(next, all.end)
                    .split(unit)
                    .map(|packet| packet.start);
                rest.find(|&home| tables.sum(home) == Sum::ZERO)
                    .map(|home| (home, tables.placement(home)))
            });
            next = blank.map_or(all.end, |(home, _)| home + unit);
            let Some((home, found)) = blank else {
                break;
            };
            self.add(Job {
                home,
                at: found.at,
                spared: found.spared,
                lost: found.marked,
                verify: true,
                ..Job::default()
            })?;
        }
        self.run_batch()?;
        self.tables(|tables| tables.certified = next);
        if next == all.end || next - self.writer.certified >= all.len() / CERTIFY_STAGES {
            self.settle()?;
        }
        Ok(())
    }
}
