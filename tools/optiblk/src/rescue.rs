// SPDX-License-Identifier: GPL-2.0

//! Getting the sectors off a damaged disc as ddrescue does: the good areas first, and the bad ones afterwards.

mod mapfile;
mod pool;

pub use mapfile::{Mapfile, State};
pub use pool::{Member, Pool};

use crate::{
    archive::Progress,
    careful_reader::{CarefulReader, CHUNK},
    spans::{add, runs_by, total, without},
};
use anyhow::{Context, Result};
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    device::{Drive, DriveError},
};
use std::{fs::File, os::unix::fs::FileExt};

/// The sectors in one read of an area that has not been tried: 64 KiB.
const CLUSTER: NonZeroSectors = NonZeroSectors::of::<32>();

/// The longest leap over an area that seems bad, as a share of the disc.
const LEAPS: u32 = 100;

/// Hears of each change to the map, and of whether it is the last for some time. The image has by then been
/// written, but is not yet durable.
pub type Checkpoint<'a> = dyn FnMut(&Mapfile, bool) -> Result<()> + 'a;

/// A copy of a disc's sectors, each to its own position in an image.
pub struct Rescue<'a> {
    /// Where the sectors go.
    pub image: &'a File,
    /// What has been tried.
    pub map: &'a mut Mapfile,
    /// The sectors that the image is to get, as a tidy list.
    pub wanted: &'a [Span<DiscSector>],
    /// See [`Checkpoint`].
    pub checkpoint: &'a mut Checkpoint<'a>,
    /// Takes the sectors that have been tried, and all that are to be.
    pub progress: &'a mut Progress<'a>,
}

/// Writes the sectors that are not zeros, so that the image stays sparse.
pub fn write_sparse(image: &File, at: DiscSector, data: &[u8]) -> Result<()> {
    let has_data = |sector: DiscSector| {
        data[(sector - at).bytes()..][..SECTOR_BYTES]
            .iter()
            .any(|&byte| byte != 0)
    };

    for (run, _) in runs_by(Span::at(at, Sectors::in_buffer(data)), has_data)
        .into_iter()
        .filter(|&(_, has_data)| has_data)
    {
        image
            .write_all_at(
                &data[(run.start - at).byte_range(run.len())],
                run.start.offset().size(),
            )
            .context("cannot write the image")?;
    }
    Ok(())
}

struct Pass<'a, 'b> {
    rescue: &'b mut Rescue<'a>,
    drive: &'b mut dyn Drive,
    reader: CarefulReader,
    buffer: Vec<u8>,
    done: u64,
    all: u64,
}

impl Pass<'_, '_> {
    fn areas(&self, is_wanted: impl Fn(State) -> bool) -> Vec<Span<DiscSector>> {
        let mut areas = Vec::new();

        for (area, state) in self
            .rescue
            .wanted
            .iter()
            .flat_map(|&span| self.rescue.map.within(span))
        {
            if is_wanted(state) {
                add(&mut areas, area);
            }
        }
        areas
    }

    fn record(&mut self, span: Span<DiscSector>, state: State) -> Result<()> {
        self.rescue.map.set(span, state);
        if state != State::Failed {
            self.done += u64::from(span.len());
            (self.rescue.progress)(self.done, self.all);
        }
        (self.rescue.checkpoint)(self.rescue.map, false)
    }

    /// Tries a `cluster` once, and returns whether the drive has answered without a fault of the disc.
    fn try_cluster(&mut self, cluster: Span<DiscSector>) -> Result<bool> {
        let data = &mut self.buffer[..cluster.len().bytes()];

        match self
            .reader
            .read_once(self.drive, cluster.start, data, false)
        {
            Ok(()) => write_sparse(self.rescue.image, cluster.start, data)
                .and_then(|()| self.record(cluster, State::Finished))
                .map(|()| true),
            Err(error) if error.is_local() => self
                .record(cluster, State::Failed)
                .map(|()| error.is_blank_check()),
            Err(error) => Err(error.into()),
        }
    }

    /// Reads forward, and leaps further after each failure in a row.
    fn copy_good_areas(&mut self) -> Result<()> {
        let longest = (self.reader.medium.recorded.offset() / LEAPS).ceil(CLUSTER);
        let (mut leap, mut resume_at) = (Sectors::ZERO, DiscSector(0));

        for cluster in self
            .areas(|state| state == State::Untried)
            .into_iter()
            .flat_map(|area| area.split(CLUSTER))
        {
            if cluster.start >= resume_at {
                leap = if self.try_cluster(cluster)? {
                    Sectors::ZERO
                } else {
                    (2 * leap).max(CLUSTER.get()).min(longest)
                };
                resume_at = cluster.end + leap;
            }
        }
        Ok(())
    }

    /// Reads each area that was leapt over from its far end, up to the damage, and then tries the rest.
    fn close_in(&mut self) -> Result<()> {
        for area in self
            .areas(|state| state == State::Untried)
            .into_iter()
            .rev()
        {
            for cluster in area.split(CLUSTER).collect::<Vec<_>>().into_iter().rev() {
                if !self.try_cluster(cluster)? {
                    break;
                }
            }
        }
        for cluster in self
            .areas(|state| state == State::Untried)
            .into_iter()
            .flat_map(|area| area.split(CLUSTER))
        {
            self.try_cluster(cluster)?;
        }
        Ok(())
    }

    /// Takes the clusters that have failed apart. Sectors that were bad in an earlier run get another try.
    fn scrape(&mut self) -> Result<()> {
        // Only a disc that takes writes anywhere has blank sectors among its recorded ones.
        let may_be_blank = self.reader.medium.access.is_anywhere();

        for piece in self
            .areas(|state| state != State::Finished)
            .into_iter()
            .flat_map(|area| area.split(CLUSTER))
        {
            let (data, mut bad) = (&mut self.buffer[..piece.len().bytes()], Vec::new());
            let mut failed = |span, error: DriveError| {
                if !(may_be_blank && error.is_blank_check()) {
                    add(&mut bad, span);
                }
            };

            self.reader
                .read(self.drive, piece.start, data, &mut failed)?;
            write_sparse(self.rescue.image, piece.start, data)?;
            without(&[piece], &bad)
                .into_iter()
                .try_for_each(|span| self.record(span, State::Finished))?;
            bad.into_iter()
                .try_for_each(|span| self.record(span, State::Bad))?;
        }
        Ok(())
    }
}

impl Rescue<'_> {
    /// Tries every wanted sector that the image lacks on the disc in this `drive`.
    pub fn read_from(&mut self, drive: &mut dyn Drive) -> Result<()> {
        let reader = CarefulReader::new(drive.medium()?, &[]);
        let mut pass = Pass {
            rescue: self,
            drive,
            reader,
            buffer: vec![0; CHUNK.bytes()],
            done: 0,
            all: 0,
        };

        pass.all = total(&pass.areas(|state| state != State::Finished)).into();
        let result = pass
            .copy_good_areas()
            .and_then(|()| pass.close_in())
            .and_then(|()| pass.scrape());

        // What has been read stays, even if the drive has failed.
        result.and((self.checkpoint)(self.map, true))
    }
}
