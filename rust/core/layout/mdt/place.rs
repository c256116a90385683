// SPDX-License-Identifier: GPL-2.0

//! Writing a batch's packets in their places, and moving those that fail to spare packets.

use super::{
    batch::Job,
    disc::Faults,
    work::{Work, MAX_MOVES},
    State,
};
use crate::{
    base::{host::Lock, list::sort_by_key, mask::Mask},
    cache::Platform,
    device::Drive,
    error::Result,
    layout::common::MAX_REQUEST,
};
use core::ops::Range;

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    /// Places the first `count` jobs, in passes: send in order of address up to the first error,
    /// flush, and read back.
    pub(super) fn place(&mut self, count: usize) -> Result {
        let mut first = 0;
        // Each pass places at least one.
        while first < count {
            sort_by_key(&mut self.batch.jobs[first..count], |job| job.at);
            let mut sent = first;
            while sent < count {
                let run = self.run(sent..count);
                sent = run.end;
                if !self.send(run)? {
                    break;
                }
            }
            let troubled = self.disc.finish_in_doubt()?;
            let mut blame = troubled;
            let mut checked = first;
            while checked < sent {
                let run = self.run(checked..sent);
                checked = run.end;
                self.check(run, troubled, &mut blame)?;
            }
            sort_by_key(&mut self.batch.jobs[first..count], |job| !job.placed);
            first += self.batch.jobs[first..count].partition_point(|job| job.placed);
        }
        Ok(())
    }

    /// The first of these jobs, and those after it that one command can take.
    fn run(&self, jobs: Range<usize>) -> Range<usize> {
        let unit = self.geometry.unit;
        let neighbours = self.batch.jobs[jobs.clone()]
            .windows(2)
            .take((MAX_REQUEST / unit - 1) as usize);
        jobs.start
            ..jobs.start
                + 1
                + neighbours
                    .take_while(|pair| pair[0].at + unit == pair[1].at)
                    .count()
    }

    fn send(&mut self, run: Range<usize>) -> Result<bool> {
        let (jobs, len) = (&self.batch.jobs[run], self.geometry.unit.bytes());
        let window = &mut self.window[..jobs.len() * len];
        for (job, out) in jobs.iter().zip(window.chunks_mut(len)) {
            self.batch.assemble(self.state, job, out);
        }
        self.disc.send(jobs[0].at, window)
    }

    /// Reads back a run that has been sent. After trouble, the first packet that is not there gets
    /// the `blame`; the drive may have dropped the later ones, which are sent again.
    fn check(&mut self, run: Range<usize>, troubled: bool, blame: &mut bool) -> Result {
        let (unit, len) = (self.geometry.unit, self.geometry.unit.bytes());
        let jobs = &self.batch.jobs[run.clone()];
        let at_once = jobs
            .iter()
            .all(|job| (troubled || job.verify) && job.spared.is_empty())
            && self
                .disc
                .care
                .read(
                    self.disc.io.drive(),
                    jobs[0].at,
                    &mut self.window[..jobs.len() * len],
                )?
                .is_none();
        for (index, offset) in run.zip((0..).step_by(len)) {
            let mut job = self.batch.jobs[index];
            let mut faults = Faults::default();
            if troubled || job.verify || job.spared.is_most_of(unit) {
                self.batch
                    .assemble(self.state, &job, &mut self.writer.packet);
                if !at_once || self.window[offset..][..len] != *self.writer.packet {
                    faults = self.disc.compare(
                        job.at,
                        &self.writer.packet,
                        Mask::all(unit) - job.spared,
                    )?;
                }
            }
            job.spared |= match troubled && faults.may_be_unwritten(unit) {
                false => faults.all(),
                true if core::mem::take(blame) => self.burn(&job)?,
                true => continue,
            };
            self.move_if_worn(&mut job)?;
            self.batch.jobs[index] = Job {
                placed: true,
                ..job
            };
        }
        Ok(())
    }

    /// Writes the packet at hand alone, and returns its sectors that are newly found bad.
    fn burn(&mut self, job: &Job) -> Result<Mask> {
        let wanted = Mask::all(self.geometry.unit) - job.spared;
        self.disc.burn(job.at, &self.writer.packet, wanted)
    }

    /// Moves the packet at hand until most of it is good.
    fn move_if_worn(&mut self, job: &mut Job) -> Result {
        for _ in 0..MAX_MOVES {
            if !job.spared.is_most_of(self.geometry.unit) {
                return Ok(());
            }
            (job.at, job.spared) = self.relocate(job.home)?;
            job.spared |= self.burn(job)?;
        }
        Err(self.disc.failure())
    }
}
