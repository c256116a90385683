// SPDX-License-Identifier: GPL-2.0

//! A batch: the packets that are written, checked and recorded together.

use super::geometry::Geometry;
use crate::{
    base::{
        host::{Host, NoMemory},
        list::List,
        mask::Mask,
        units::{DiscSector, NonZeroSectors},
    },
    ondisc::checksum::Sum,
};
use core::ops::Range;

/// The most packets in a batch. After a power cut, attach may have to read them all.
const MAX_JOBS: usize = 1024;

/// The most packets of a batch that go through the journal.
const MAX_STAGED: u32 = 64;

/// A packet that is to be written.
#[derive(Clone, Copy, Default)]
pub(super) struct Job {
    pub(super) home: DiscSector,
    /// Where it lies.
    pub(super) at: DiscSector,
    /// Its new checksum.
    pub(super) sum: Sum,
    /// The sectors that go to spares of their own.
    pub(super) spared: Mask,
    /// Those that stay lost.
    pub(super) lost: Mask,
    /// Where the stage has its contents. Otherwise they are zeros and what the frozen batch has.
    pub(super) stage: Option<u32>,
    /// The sectors of that which attach could not read from the journal.
    pub(super) unread: Mask,
    /// It overwrites data, so the journal has to announce it.
    pub(super) overwrites: bool,
    /// It is read back, even if the drive reports no trouble.
    pub(super) verify: bool,
    /// It is on the disc, but for its spared sectors.
    pub(super) placed: bool,
}

pub(super) struct Batch<H: Host> {
    pub(super) jobs: List<H, Job>,
    /// The packets that go through the journal.
    pub(super) stage: H::Array<u8>,
    pub(super) staged: u32,
    /// The journal has announced it, and nothing else may be recorded before it is done.
    pub(super) declared: bool,
    unit: NonZeroSectors,
}

impl<H: Host> Batch<H> {
    pub(super) fn new(geometry: &Geometry) -> Result<Self, NoMemory> {
        let packets = (geometry.slots() / 4).min(MAX_STAGED);
        Ok(Self {
            jobs: List::with_capacity(MAX_JOBS)?,
            stage: H::zeros((packets * geometry.unit).bytes())?,
            staged: 0,
            declared: false,
            unit: geometry.unit,
        })
    }

    pub(super) fn clear(&mut self) {
        self.jobs.truncate(0);
        (self.staged, self.declared) = (0, false);
    }

    /// Where a packet lies in the stage.
    pub(super) fn range(&self, stage: u32) -> Range<usize> {
        (stage * self.unit).bytes()..((stage + 1) * self.unit).bytes()
    }

    /// Whether the stage has room for another packet.
    pub(super) fn can_stage(&self) -> bool {
        self.range(self.staged).end <= self.stage.len()
    }

    /// The contents and the lost sectors of the packet at `home`, if the stage has it.
    pub(super) fn staged(&self, home: DiscSector) -> Option<(&[u8], Mask)> {
        let job = self.jobs.iter().find(|job| job.home == home)?;
        Some((&self.stage[self.range(job.stage?)], job.lost))
    }
}
