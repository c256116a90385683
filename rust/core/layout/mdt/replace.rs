// SPDX-License-Identifier: GPL-2.0

//! Sparing single sectors.
//!
//! New versions go to a fresh spare packet. What else lay with the old versions moves along, as does
//! the one packet that was not full. So spare packets stay full, and the old ones are whole until the
//! batch is recorded.

use super::{
    entry::Entry,
    work::{Work, MAX_MOVES},
    State,
};
use crate::{
    base::{
        host::{Host, Lock, NoMemory},
        invariant::OrBug,
        list::List,
        mask::{sector, Mask},
        units::{DiscSector, NonZeroSectors, Sectors, Span},
    },
    cache::Platform,
    device::{Drive, MAX_UNIT, READ_TRIES},
    error::{Error, Result},
    ondisc::checksum::Sum,
};

/// Sectors that wait for a spare packet.
pub(super) struct Queue<H: Host> {
    homes: List<H, DiscSector>,
    data: H::Array<u8>,
    /// The spare packet that is being written.
    packet: H::Array<u8>,
}

impl<H: Host> Queue<H> {
    pub(super) fn new(unit: NonZeroSectors) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            homes: List::with_capacity((2 * unit).index())?,
            data: H::zeros((2 * unit).bytes())?,
            packet: H::zeros(unit.bytes())?,
        })
    }

    /// There is room for a packet's worth after [`Work::emit_full`].
    pub(super) fn push(&mut self, home: DiscSector, data: &[u8]) -> Result {
        let offset = Sectors::of_count(self.homes.len());
        self.homes.push(home).or_bug()?;
        self.data[sector(offset)].copy_from_slice(data);
        Ok(())
    }
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    /// Writes the spared sectors of the first `jobs` jobs, and those that reads have rescued.
    pub(super) fn replace(&mut self, jobs: usize) -> Result {
        let unit = self.geometry.unit;
        if self.batch.jobs[..jobs]
            .iter()
            .any(|job| !job.spared.is_empty())
            || self.is_rescuing()
        {
            self.tables(|tables| {
                let roomy = tables.spares.partly_filled();
                roomy.map(|at| tables.spares.change(at, |spare| spare.vacating = true))
            });
        }
        for index in 0..jobs {
            let job = self.batch.jobs[index];
            // A packet that has moved leaves its bad spots behind.
            for offset in
                (self.tables(|tables| tables.placement(job.home).spared) - job.spared).iter()
            {
                self.record(Entry::Replaced(job.home + offset, None))?;
            }
            if !job.spared.is_empty() {
                let writer = &mut *self.writer;
                self.batch.assemble(self.state, &job, &mut writer.packet);
                for offset in job.spared.iter() {
                    writer
                        .queue
                        .push(job.home + offset, &writer.packet[sector(offset)])?;
                }
                self.emit_full()?;
            }
        }
        self.queue_rescued()?;

        let mut from = self.geometry.spares.start;
        while let Some(at) = self.tables(|tables| tables.spares.next_vacating(from)) {
            self.evacuate(at)?;
            self.emit_full()?;
            from = at + unit;
        }
        while !self.writer.queue.homes.is_empty() {
            self.emit()?;
        }
        self.release()
    }

    /// Records that the vacating spare packets are free, if they are empty.
    pub(super) fn release(&mut self) -> Result {
        let (mut from, unit) = (self.geometry.spares.start, self.geometry.unit);
        while let Some(at) = self.tables(|tables| tables.spares.next_vacating(from)) {
            if self.tables(|tables| tables.spares.change(at, |spare| spare.held.is_empty())) {
                self.record(Entry::Available(Span::at(at, unit)))?;
            }
            from = at + unit;
        }
        Ok(())
    }

    /// Queues the sectors that still lie in the spare packet `at`. Those that cannot be read stay,
    /// since cleaning may bring them back.
    fn evacuate(&mut self, at: DiscSector) -> Result {
        let unit = self.geometry.unit;
        let (mut homes, mut held) = ([DiscSector(0); MAX_UNIT.get().index()], Mask::NONE);
        self.tables(|tables| {
            let here = tables
                .replaced
                .all()
                .iter()
                .filter(|(_, spare)| spare.floor(unit) == at);
            for &(home, spare) in here.filter(|(home, _)| !self.writer.queue.homes.contains(home)) {
                (homes[(spare - at).index()], held) = (home, held | Mask::one(spare - at));
            }
        });
        // Their checksums are those of their packets, which lie elsewhere. Two readings that agree
        // keep a passing misread from becoming permanent.
        let (mut doubtful, mut missing) = (held, Mask::NONE);
        for _ in 0..READ_TRIES {
            let packet = &mut self.writer.packet;
            missing |= self
                .disc
                .read_sectors(at, doubtful, packet, READ_TRIES)?
                .missing;
            doubtful = self.disc.compare(at, packet, doubtful - missing)?.wrong;
        }
        let stuck = (missing | doubtful)
            .filter(|index| self.tables(|tables| tables.sum(homes[index.index()])) != Sum::ZERO);
        self.tables(|tables| {
            tables
                .spares
                .change(at, |spare| spare.stuck = !stuck.is_empty())
        });
        (held - stuck).iter().try_for_each(|index| {
            let writer = &mut *self.writer;
            writer
                .queue
                .push(homes[index.index()], &writer.packet[sector(index)])
        })
    }

    /// Writes spare packets while the queue can fill one.
    pub(super) fn emit_full(&mut self) -> Result {
        while Sectors::of_count(self.writer.queue.homes.len()) >= self.geometry.unit {
            self.emit()?;
        }
        Ok(())
    }

    /// Writes the front of the queue into the good sectors of a spare packet.
    fn emit(&mut self) -> Result {
        let unit = self.geometry.unit;
        for _ in 0..MAX_MOVES {
            let (at, bad) = self
                .tables(|tables| tables.spares.take())
                .ok_or(Error::NoSpares)?;
            let mut good = Mask::all(unit) - bad;
            // Each round but the last finds another bad sector.
            while !(Mask::all(unit) - good).is_most_of(unit) {
                let Queue {
                    homes,
                    data,
                    packet,
                } = &mut self.writer.queue;
                let (mut used, mut len) = (Mask::NONE, Sectors::ZERO);
                packet.fill(0);
                for index in good.iter().take(homes.len()) {
                    packet[sector(index)].copy_from_slice(&data[sector(len)]);
                    (used, len) = (used | Mask::one(index), len + Sectors::ONE);
                }
                let failed = self.disc.burn(at, packet, good)?;
                for run in failed.runs() {
                    self.record(Entry::Unusable(Span::new(at + run.start, at + run.end)))?;
                }
                good = good - failed;
                if (failed & used).is_empty() {
                    return self.dequeue(at, used);
                }
            }
        }
        Err(self.disc.failure())
    }

    /// Records that the front of the queue lies in the `used` sectors of the spare packet `at`.
    fn dequeue(&mut self, at: DiscSector, used: Mask) -> Result {
        for (queued, index) in used.iter().enumerate() {
            self.record(Entry::Replaced(
                self.writer.queue.homes[queued],
                Some(at + index),
            ))?;
        }
        let Queue { homes, data, .. } = &mut self.writer.queue;
        data.copy_within(
            used.len().bytes()..Sectors::of_count(homes.len()).bytes(),
            0,
        );
        Ok(homes.splice(0..used.len().index(), &[])?)
    }
}
