// SPDX-License-Identifier: GPL-2.0

//! A plain model of a disk, and random workloads to hold a volume against it.

use crate::{bytes, Player, Writable};
use optiblk_core::{
    base::units::SECTOR_BYTES,
    error::{Error, Result},
};
use std::ops::Range;

/// The eight bytes that a version of a sector repeats. Version 0 is zeros.
fn word(sector: u32, version: u32) -> [u8; 8] {
    match version {
        0 => [0; 8],
        _ => ((u64::from(sector) << 32) | u64::from(version)).to_le_bytes(),
    }
}

/// The contents of version `version` of some sectors. Version 0 is zeros.
pub fn pattern(start: u32, len: u32, version: u32) -> Vec<u8> {
    let mut data = Vec::with_capacity(bytes(len));

    for sector in start..start + len {
        data.extend_from_slice([word(sector, version); SECTOR_BYTES / 8].as_flattened());
    }
    data
}

/// The version of `sector` that `data` is. Panics if it is none.
fn version_of(sector: u32, data: &[u8]) -> u32 {
    let version = u32::from_le_bytes(*data.first_chunk().unwrap());
    let repeats = data.len() == SECTOR_BYTES && data[8..] == data[..SECTOR_BYTES - 8];

    assert!(
        repeats && data[..8] == word(sector, version),
        "sector {sector} holds bytes that were never written there: {:02x?}",
        &data[..16]
    );
    version
}

/// A request.
#[derive(Clone, Copy, Debug)]
pub enum Op {
    /// New data: the start and the length.
    Write(u32, u32),
    /// A write of zeros.
    WriteZeros(u32, u32),
    /// A discard.
    Discard(u32, u32),
    /// A flush.
    Flush,
    /// The drive is left alone for this many steps.
    Idle(u32),
}

/// `len` requests of mixed kinds and sizes for a volume of `sectors` sectors.
pub fn workload(seed: u64, sectors: u32, len: usize) -> Vec<Op> {
    let mut random = fastrand::Rng::with_seed(seed);
    let op = || {
        let longest = random.choice([2, 2, 16, 40, 250]).unwrap();
        let len = random.u32(1..=longest);
        let start = random.u32(..=sectors - len);
        match random.u32(..20) {
            0 => Op::WriteZeros(start, len),
            1..=2 => Op::Discard(start, len),
            3..=6 => Op::Flush,
            _ => Op::Write(start, len),
        }
    };
    std::iter::repeat_with(op).take(len).collect()
}

/// For each sector, the versions that it may hold after a power cut. The last is the current one.
#[derive(Clone)]
pub struct Model {
    versions: Vec<Vec<u32>>,
    writes: u32,
}

impl Model {
    /// A disk of zeros.
    pub fn new(sectors: u32) -> Self {
        Self {
            versions: vec![vec![0]; sectors as usize],
            writes: 0,
        }
    }

    /// Makes the data of later writes differ from that of a clone's.
    pub fn skip_versions(&mut self, thousands: u32) {
        self.writes += 1000 * thousands;
    }

    fn set(&mut self, start: u32, len: u32, version: u32) {
        for versions in &mut self.versions[start as usize..][..len as usize] {
            versions.push(version);
        }
    }

    /// Takes these sectors to hold new data from the start, and returns that.
    pub fn assume(&mut self, start: u32, len: u32) -> Vec<u8> {
        self.writes += 1;
        self.set(start, len, self.writes);
        self.flushed();
        pattern(start, len, self.writes)
    }

    /// Takes note of a write that has been submitted, and returns the version that it is to write.
    pub fn begin_write(&mut self, sectors: Range<u32>) -> u32 {
        self.writes += 1;
        self.set(sectors.start, sectors.end - sectors.start, self.writes);
        self.writes
    }

    /// Takes note that no power cut may leave these sectors older than this version.
    pub fn durable(&mut self, sectors: Range<u32>, version: u32) {
        for versions in &mut self.versions[sectors.start as usize..sectors.end as usize] {
            let older = versions.iter().position(|&other| other == version);

            versions.drain(..older.unwrap_or(0));
        }
    }

    /// Takes note of a completed flush.
    pub fn flushed(&mut self) {
        for versions in &mut self.versions {
            versions.drain(..versions.len() - 1);
        }
    }

    /// Makes requests of both the volume and the model, up to the first that fails.
    pub fn run(&mut self, volume: &mut Player<impl Writable>, ops: &[Op]) -> Result {
        for &op in ops {
            match op {
                Op::Write(start, len) | Op::WriteZeros(start, len) => {
                    self.writes += 1;
                    let version = if matches!(op, Op::Write(..)) {
                        self.writes
                    } else {
                        0
                    };
                    self.set(start, len, version);
                    volume.write(start, &pattern(start, len, version))?;
                }
                Op::Discard(start, len) => {
                    self.set(start, len, 0);
                    volume.zero(start, len)?;
                }
                Op::Idle(steps) => volume.idle(steps)?,
                Op::Flush => {
                    volume.flush()?;
                    self.flushed();
                }
            }
        }
        Ok(())
    }

    /// The version of each sector of the volume, or `None` where it reads as damaged.
    pub fn survey(&self, volume: &mut Player<impl Writable>) -> Vec<Option<u32>> {
        const STEP: u32 = 100;
        let sectors = u32::try_from(self.versions.len()).unwrap();
        let mut found = Vec::new();
        for start in (0..sectors).step_by(STEP as usize) {
            let len = STEP.min(sectors - start);
            let all = volume.read(start, len);
            for sector in start..start + len {
                found.push(
                    match all
                        .as_ref()
                        .map(|all| &all[bytes(sector - start)..][..SECTOR_BYTES])
                    {
                        Ok(data) => Some(version_of(sector, data)),
                        Err(_) => match volume.read(sector, 1) {
                            Err(Error::Damaged(_)) => None,
                            data => Some(version_of(sector, &data.unwrap())),
                        },
                    },
                );
            }
        }
        found
    }

    /// The current version of each sector.
    pub fn current(&self) -> Vec<Option<u32>> {
        self.versions
            .iter()
            .map(|versions| versions.last().copied())
            .collect()
    }

    /// The current bytes of the whole disk.
    pub fn image(&self) -> Vec<u8> {
        let versions = self.versions.iter().zip(0..);
        versions
            .flat_map(|(versions, sector)| pattern(sector, 1, versions[versions.len() - 1]))
            .collect()
    }

    /// Takes the contents of an `earlier` model, and still gives later writes new data.
    pub fn revert(&mut self, earlier: &Self) {
        self.versions.clone_from(&earlier.versions);
    }

    /// Asserts that the volume holds the current version of every sector.
    pub fn check(&self, volume: &mut Player<impl Writable>) {
        for (sector, (found, wanted)) in self.survey(volume).iter().zip(self.current()).enumerate()
        {
            assert_eq!(*found, wanted, "sector {sector}");
        }
    }

    /// Asserts that the volume has lost nothing flushed, and takes what it holds as flushed.
    pub fn check_recovered(&mut self, volume: &mut Player<impl Writable>) {
        assert_eq!(self.check_damaged(volume), 0, "sectors fail reads");
    }

    /// Does [`Self::check_recovered`], but lets sectors fail their reads. Returns how many do.
    pub fn check_damaged(&mut self, volume: &mut Player<impl Writable>) -> usize {
        let survey = self.survey(volume);
        for (sector, (found, allowed)) in survey.iter().zip(&mut self.versions).enumerate() {
            if let Some(found) = *found {
                assert!(
                    allowed.contains(&found),
                    "sector {sector} is {found}, not one of {allowed:?}"
                );
                allowed.clear();
                allowed.push(found);
            }
        }
        survey.iter().filter(|found| found.is_none()).count()
    }
}
