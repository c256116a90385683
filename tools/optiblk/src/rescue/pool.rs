// SPDX-License-Identifier: GPL-2.0

//! Several damaged copies of one disc, or an image with its mapfile, as one drive.
//!
//! A sector comes from the first member that can read it. When a checksum fails above the pool, the bytes that
//! were served are rejected, and the next member that has other bytes serves the sector.

use super::Mapfile;
use crate::{
    careful_reader::CarefulReader,
    shared::Shared,
    spans::{runs_by, SectorSet},
};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    device::{Drive, DriveError, Interruptions, Medium, Recorder, Result, Track},
};
use rustix::io::Errno;
use std::{collections::HashMap, rc::Rc};
use xxhash_rust::xxh64::xxh64;

/// A rescue without a map leaves zeros for what it could not read. A log never pads with this many.
const SUSPICIOUS_ZEROS: Sectors = Sectors(16);

fn unreadable() -> DriveError {
    DriveError::Io(Errno::IO.raw_os_error())
}

/// A disc or an image.
#[derive(Clone)]
pub struct Member {
    /// Its drive.
    pub drive: Shared<Box<dyn Drive>>,
    /// What can be read of it, if that is known.
    pub map: Option<Rc<Mapfile>>,
    /// Whether it is a device, and no image file.
    pub is_device: bool,
}

impl Member {
    /// Takes over a drive.
    pub fn new(drive: Box<dyn Drive>, map: Option<Mapfile>) -> Self {
        Self {
            drive: Shared::new(drive),
            map: map.map(Rc::new),
            is_device: false,
        }
    }
}

/// See the module's description.
pub struct Pool {
    /// The drive whose medium and tracks the pool has.
    geometry: Shared<Box<dyn Drive>>,
    members: Vec<(Member, CarefulReader)>,
    /// The hashes of the bytes that have failed a checksum, for each such sector.
    rejected: HashMap<DiscSector, Vec<u64>>,
    /// The sectors that another member than the first has served.
    pub substituted: SectorSet,
}

impl Pool {
    /// A pool of at least one member, which has the medium and the tracks of the disc in `geometry`.
    pub fn with_geometry(geometry: Shared<Box<dyn Drive>>, members: &[Member]) -> Result<Self> {
        let with_reader = |member: &Member| {
            Ok((
                member.clone(),
                CarefulReader::new(member.drive.get().medium()?, &[]),
            ))
        };

        Ok(Self {
            geometry,
            members: members.iter().map(with_reader).collect::<Result<_>>()?,
            rejected: HashMap::new(),
            substituted: SectorSet::default(),
        })
    }

    /// A pool that has the medium and the tracks of its first member.
    pub fn new(members: &[Member]) -> Result<Self> {
        Self::with_geometry(
            members.first().ok_or(DriveError::NoDisc)?.drive.clone(),
            members,
        )
    }

    fn read_member(&mut self, index: usize, at: DiscSector, out: &mut [u8], fresh: bool) -> Result {
        let ((member, reader), span) = (
            &mut self.members[index],
            Span::at(at, Sectors::in_buffer(out)),
        );
        let is_past_end = index > 0 && span.end > reader.medium.recorded;

        if is_past_end || member.map.as_ref().is_some_and(|map| !map.has(span)) {
            return Err(unreadable());
        }
        reader.read_once(&mut member.drive, at, out, fresh)
    }

    /// Reads the best version of one sector: bytes that are not rejected, and if possible not zeros.
    fn read_sector(&mut self, at: DiscSector, out: &mut [u8], fresh: bool) -> Result {
        let (mut best, mut failure, mut sector) = (None, None, [0; SECTOR_BYTES]);

        for index in 0..self.members.len() {
            match self.read_member(index, at, &mut sector, fresh) {
                Err(error) if error.is_local() => _ = failure.get_or_insert(error),
                Err(error) => return Err(error),
                Ok(()) => {
                    let is_rejected = self
                        .rejected
                        .get(&at)
                        .is_some_and(|hashes| hashes.contains(&xxh64(&sector, 0)));
                    let flaws = (is_rejected, sector == [0; SECTOR_BYTES]);

                    if best.is_none_or(|(best, _)| flaws < best) {
                        out.copy_from_slice(&sector);
                        best = Some((flaws, index));
                    }
                    if flaws == (false, false) {
                        break;
                    }
                }
            }
        }
        match best.ok_or(failure.unwrap_or(unreadable()))? {
            (_, 0) => {}
            _ => self.substituted.insert(at),
        }
        Ok(())
    }

    /// Whether the `data` of `span` can be served as it is.
    fn is_trusted(&self, span: Span<DiscSector>, data: &[u8]) -> bool {
        let is_zeros = |at: DiscSector| {
            data[(at - span.start).byte_range(Sectors::ONE)]
                .iter()
                .all(|&byte| byte == 0)
        };
        let mut zeros = runs_by(span, is_zeros)
            .into_iter()
            .filter(|&(_, is_zeros)| is_zeros);

        !zeros.any(|(run, _)| run.len() >= SUSPICIOUS_ZEROS.min(span.len()))
            && !span.iter().any(|at| self.rejected.contains_key(&at))
    }
}

impl Drive for Pool {
    fn medium(&mut self) -> Result<Medium> {
        self.geometry.medium()
    }

    fn track(&mut self, number: u16) -> Result<Track> {
        self.geometry.track(number)
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        let span = Span::at(at, Sectors::in_buffer(buffer));

        if self.members.len() == 1 {
            return self.read_member(0, at, buffer, fresh);
        }
        for index in 0..self.members.len() {
            match self.read_member(index, at, buffer, fresh) {
                Ok(()) if self.is_trusted(span, buffer) => {
                    span.iter()
                        .filter(|_| index > 0)
                        .for_each(|at| self.substituted.insert(at));
                    return Ok(());
                }
                Err(error) if !error.is_local() => return Err(error),
                _ => {}
            }
        }
        span.iter()
            .zip(buffer.chunks_mut(SECTOR_BYTES))
            .try_for_each(|(at, sector)| self.read_sector(at, sector, fresh))
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        let mut sector = [0; SECTOR_BYTES];

        for at in span
            .iter()
            .filter(|_| self.members.len() > 1)
            .collect::<Vec<_>>()
        {
            if self.read_sector(at, &mut sector, false).is_ok() {
                let (hashes, hash) = (self.rejected.entry(at).or_default(), xxh64(&sector, 0));

                // Once every version is rejected, they get their turns again: the fault may have been a neighbour's.
                if hashes.contains(&hash) {
                    hashes.clear();
                }
                hashes.push(hash);
            }
        }
    }

    fn write(&mut self, _: DiscSector, _: &[u8]) -> Result {
        Err(DriveError::Io(Errno::ROFS.raw_os_error()))
    }

    fn flush(&mut self) -> Result {
        Ok(())
    }

    fn interruptions(&self) -> Interruptions {
        self.geometry.interruptions()
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        None
    }
}
