// SPDX-License-Identifier: GPL-2.0

//! Replacing single sectors.
//!
//! New versions go to a fresh spare packet. The sectors that shared a spare packet with the old
//! versions move along, as do the sectors of the one spare packet that was not full. So spare packets
//! stay full, and the old ones are intact until the batch has been recorded.

use super::{
    batch::Batch,
    changes::{PendingChanges, MAX_MOVES},
    entry::Entry,
    packet_io::PacketIo,
    repairs::PendingRepairs,
    sector_queue::SectorQueue,
    state::TablesLock,
    State,
};
use crate::{
    base::{
        host::{Host, Lock},
        mask::{sector, Mask},
        units::{DiscSector, NonZeroSectors, Span},
    },
    cache::Platform,
    device::{Drive, MAX_UNIT, READ_TRIES},
    error::{Error, Result},
};

/// Gathers the sectors that need spares, and writes them to spare packets.
///
/// # Invariants
///
/// - `queue` is empty between batches, unless a write has failed for good.
/// - `queue` has room for two packets, and holds less than one before each packet's sectors are added.
/// - A sector's new spare is recorded only after the sector has been read back from there.
/// - `scratch` carries nothing from one method to another.
pub(super) struct SectorReplacer<H: Host> {
    unit: NonZeroSectors,
    /// The sectors that wait for a spare packet.
    queue: SectorQueue<H>,
    /// Room for one packet.
    scratch: H::Array<u8>,
}

impl<H: Platform> SectorReplacer<H> {
    pub(super) fn new(unit: NonZeroSectors) -> Result<Self> {
        Ok(Self {
            unit,
            queue: SectorQueue::new(2 * unit)?,
            scratch: H::zeros(unit.bytes())?,
        })
    }

    /// Writes the spared sectors of the batch's first `count` writes, and the rescued sectors that
    /// `repairs` has added to the batch.
    pub(super) fn replace(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        changes: &mut PendingChanges<H>,
        batch: &Batch<H>,
        count: usize,
        repairs: &PendingRepairs<H>,
    ) -> Result {
        let writes = &batch.writes()[..count];

        if writes.iter().any(|write| !write.spared.is_empty())
            || repairs.rescues_in_batch().next().is_some()
        {
            state.tables(|tables| tables.spares.vacate_partly_filled());
        }
        for write in writes {
            // A packet that has moved no longer needs spares for the defects of its old place.
            let was_spared = state.tables(|tables| tables.defects().spared_in(write.home));

            for offset in (was_spared - write.spared).iter() {
                changes.record(state, Entry::Replaced(write.home + offset, None))?;
            }
            if !write.spared.is_empty() {
                batch.assemble(state, write, &mut self.scratch);
                for offset in write.spared.iter() {
                    self.queue
                        .push(write.home + offset, &self.scratch[sector(offset)])?;
                }
                self.write_full_packets(io, state, changes)?;
            }
        }
        for (home, data) in repairs.rescues_in_batch() {
            self.queue.push(home, data)?;
            self.write_full_packets(io, state, changes)?;
        }

        let mut from = DiscSector(0);
        while let Some(at) = state.tables(|tables| tables.spares.next_vacating(from)) {
            self.evacuate(io, state, at)?;
            self.write_full_packets(io, state, changes)?;
            from = at + self.unit;
        }
        while !self.queue.is_empty() {
            self.write_packet(io, state, changes)?;
        }
        self.free_vacated(state, changes)
    }

    /// Records that each vacating spare packet is free, if all of its sectors have moved out.
    pub(super) fn free_vacated(
        &self,
        state: &impl Lock<State<H>>,
        changes: &mut PendingChanges<H>,
    ) -> Result {
        let mut from = DiscSector(0);

        while let Some(at) = state.tables(|tables| tables.spares.next_vacating(from)) {
            if state.tables(|tables| tables.spares.holds_nothing(at)) {
                changes.record(state, Entry::Available(Span::at(at, self.unit)))?;
            }
            from = at + self.unit;
        }
        Ok(())
    }

    /// Queues the sectors that still lie in the spare packet `at`. A sector that cannot be read stays
    /// where it is, because cleaning the disc may bring it back.
    fn evacuate(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        at: DiscSector,
    ) -> Result {
        let mut homes = [DiscSector(0); MAX_UNIT.get().index()];
        let mut held = Mask::NONE;

        state.tables(|tables| {
            for &(home, spare) in tables.defects().replaced().all() {
                if spare.floor(self.unit) == at && !self.queue.contains(home) {
                    homes[(spare - at).index()] = home;
                    held |= Mask::one(spare - at);
                }
            }
        });
        // These sectors are covered by the checksums of their own packets, which lie elsewhere. So each
        // is read until two readings agree, which keeps a passing misread from becoming permanent.
        let (mut doubtful, mut missing) = (held, Mask::NONE);
        for _ in 0..READ_TRIES {
            missing |= io
                .read_sectors(at, doubtful, &mut self.scratch, READ_TRIES)?
                .missing;
            doubtful = io.read_back(at, &self.scratch, doubtful - missing)?.wrong;
        }
        let stuck = state.tables(|tables| {
            let stuck = (missing | doubtful)
                .filter(|offset| !tables.checksums.is_blank(homes[offset.index()]));

            tables.spares.set_stuck(at, !stuck.is_empty());
            stuck
        });
        for offset in (held - stuck).iter() {
            self.queue
                .push(homes[offset.index()], &self.scratch[sector(offset)])?;
        }
        Ok(())
    }

    /// Writes spare packets for as long as the queue can fill one.
    fn write_full_packets(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        changes: &mut PendingChanges<H>,
    ) -> Result {
        while self.queue.len() >= self.unit {
            self.write_packet(io, state, changes)?;
        }
        Ok(())
    }

    /// Writes the front of the queue into the good sectors of a fresh spare packet.
    fn write_packet(
        &mut self,
        io: &mut PacketIo<H, impl Drive>,
        state: &impl Lock<State<H>>,
        changes: &mut PendingChanges<H>,
    ) -> Result {
        for _ in 0..MAX_MOVES {
            let (at, mut bad) = state
                .tables(|tables| tables.spares.take())
                .ok_or(Error::NoSpares)?;

            // Each round but the last finds another bad sector, so the loop ends.
            while !bad.is_most_of(self.unit) {
                let (good, mut used) = (Mask::all(self.unit) - bad, Mask::NONE);

                self.scratch.fill(0);
                for (offset, (_, data)) in good.iter().zip(self.queue.iter()) {
                    self.scratch[sector(offset)].copy_from_slice(data);
                    used |= Mask::one(offset);
                }
                let failed = io.write_and_check(at, &self.scratch, good)?;

                for run in failed.runs() {
                    changes.record(
                        state,
                        Entry::Unusable(Span::new(at + run.start, at + run.end)),
                    )?;
                }
                bad |= failed;
                if (failed & used).is_empty() {
                    for (offset, (home, _)) in used.iter().zip(self.queue.iter()) {
                        changes.record(state, Entry::Replaced(home, Some(at + offset)))?;
                    }
                    return self.queue.remove_front(used.len());
                }
            }
        }
        Err(io.write_failure())
    }
}
