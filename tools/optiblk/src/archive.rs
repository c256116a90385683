// SPDX-License-Identifier: GPL-2.0

//! A volume of any layout, read without the driver. Nothing here can write to it.

mod area_map;
mod failure_filter;
mod history;
mod older;
mod read_ahead;
mod recover;
mod sweep;

pub use area_map::AreaMap;
pub use history::AcceptedLoss;
pub(crate) use sweep::holds_data;
pub use sweep::{Findings, Progress};

use crate::{parity::Healer, placement::Placement, shared::Shared, Process};
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, PointNumber, Sectors, Span, SECTOR_BYTES},
    device::{Drive, Medium},
    error::{Error, Result},
    layout::common::{
        history::{NamedPoint, Versions},
        survey::Use,
        Options,
    },
    volume::{Status, Volume},
};
use read_ahead::ReadAhead;

fn load(drive: ReadAhead, options: &Options) -> Result<Volume<Process, ReadAhead>> {
    let mut volume = Volume::open(drive, options, None)?;

    // A sweep asks for unverified sectors one by one, so that it can list them.
    volume.serve_unverified(false);
    Ok(volume)
}

/// An open volume.
pub struct Archive {
    volume: Volume<Process, ReadAhead>,
    read_ahead: ReadAhead,
    /// What the volume is read through, if its parity is in use.
    healer: Option<Shared<Healer>>,
    /// What it lies on.
    pub medium: Medium,
    /// The [`Error::Truncated`] that a salvage has gone on past.
    pub truncated: Option<Error>,
}

impl Archive {
    /// Opens the volume as attach would.
    pub fn open(drive: Box<dyn Drive>, options: &Options) -> Result<Self> {
        let mut read_ahead = ReadAhead::new(drive)?;
        let (volume, truncated) = match load(read_ahead.clone(), options) {
            Err(truncated @ Error::Truncated { wanted, .. }) if options.salvage => {
                read_ahead.extend(DiscSector::at(wanted));
                match load(read_ahead.clone(), options) {
                    Err(Error::Unfinished) => return Err(truncated),
                    volume => (volume?, Some(truncated)),
                }
            }
            volume => (volume?, None),
        };
        Ok(Self {
            volume,
            medium: read_ahead.medium()?,
            read_ahead,
            healer: None,
            truncated,
        })
    }

    /// Opens all that is left of the volume, `at` a point or at present.
    pub fn salvage(drive: Box<dyn Drive>, at: Option<PointNumber>) -> Result<Self> {
        let options = Options {
            salvage: true,
            at,
            ..Options::default()
        };
        Self::open(drive, &options)
    }

    /// Its figures.
    pub fn status(&self) -> Status {
        self.volume.status()
    }

    /// Its size in sectors.
    pub fn sectors(&self) -> Sectors {
        let status = self.status();
        status
            .outline()
            .map_or(self.medium.recorded.offset(), |volume| {
                volume.superblock.sectors
            })
    }

    /// Whether sectors may be missing or out of date, and nothing says which.
    pub fn is_in_doubt(&self) -> bool {
        self.truncated.is_some()
            || self
                .status()
                .outline()
                .is_some_and(|volume| volume.in_doubt)
    }

    /// What opening has found amiss, in words.
    pub fn notices(&self) -> Vec<String> {
        let status = self.status();
        let notice = status
            .outline()
            .and_then(|volume| volume.notice.map(ToString::to_string));
        let truncated = self
            .truncated
            .map(|error| format!("{error}, so the newest writes may be missing"));
        truncated.into_iter().chain(notice).collect()
    }

    /// How many of its seven superblocks are whole, unless it is foreign.
    pub fn superblocks(&mut self) -> Result<Option<u32>> {
        let superblock = self.status().outline().map(|volume| *volume.superblock);
        superblock
            .map(|superblock| superblock.whole_copies::<Process>(&mut self.read_ahead))
            .transpose()
    }

    /// Its points, from the oldest on.
    pub fn points(&self) -> Result<Vec<NamedPoint>> {
        let (mut points, mut number) = (Vec::new(), PointNumber::FIRST);
        while let Some(point) = self.volume.point_from(number)? {
            number = point.0.number.next();
            points.push(point);
        }
        Ok(points)
    }

    /// Does the next step of a search for the versions of `sector`.
    pub fn versions(&mut self, sector: LogicalSector, search: &mut Versions) -> Result {
        self.volume.versions(sector, search)
    }

    /// Where the records say that the sectors of the volume lie. A repair may have moved some.
    pub(crate) fn recorded_placement(&mut self) -> Result<Placement> {
        let mut placement = Placement::default();

        self.volume
            .extents(&mut |span, at| placement.push(span, at))?;
        Ok(placement)
    }

    /// Where the sectors of the volume lie on the disc.
    pub fn placement(&mut self) -> Result<Placement> {
        Ok(self
            .recorded_placement()?
            .moved(self.volume.skips_and_moves().1))
    }

    /// The same log as it was at a point. The records that this takes stay in memory for the next call.
    pub fn at(&self, point: PointNumber) -> Result<Self> {
        let options = Options {
            salvage: true,
            at: Some(point),
            ..Options::with_smallest_buffer()
        };

        Ok(Self {
            volume: self
                .read_ahead
                .keeping_reads(|| load(self.read_ahead.clone(), &options))?,
            read_ahead: self.read_ahead.clone(),
            healer: self.healer.clone(),
            ..*self
        })
    }

    /// Reads the `extent` of a log, which holds a version of the sectors from `address` on. Returns the sectors that
    /// are lost, which become zeros.
    pub(crate) fn read_version(
        &mut self,
        address: LogicalSector,
        extent: Span<DiscSector>,
        out: &mut [u8],
    ) -> Result<Vec<Span<LogicalSector>>> {
        let mut is_read = |address, extent, mut out: &mut [u8]| match self
            .volume
            .read_version(address, extent, &mut out)
        {
            Err(Error::Damaged(_)) => Ok(false),
            Err(Error::Drive(error)) if error.is_local() => Ok(false),
            result => result.map(|()| true),
        };
        let mut lost = Vec::new();

        if !is_read(address, extent, out)? {
            for (offset, sector) in extent.len().offsets().zip(out.chunks_mut(SECTOR_BYTES)) {
                if !is_read(
                    address + offset,
                    Span::single(extent.start + offset),
                    sector,
                )? {
                    sector.fill(0);
                    crate::spans::add(&mut lost, Span::single(address + offset));
                }
            }
        }
        Ok(lost)
    }

    /// The disc or image itself, for reading.
    pub fn drive(&mut self) -> &mut dyn Drive {
        &mut self.read_ahead
    }

    /// What each sector of the disc is for.
    pub fn plan(&mut self) -> Result<AreaMap> {
        let mut plan = AreaMap::default();
        self.volume
            .areas(&mut |span, purpose| plan.paint(span, purpose))?;
        if self
            .status()
            .outline()
            .is_some_and(|volume| volume.superblock.kept() > Sectors::ZERO)
        {
            // Only the first point tells the overwritten tracks of a kept recording from its gaps.
            let options = Options {
                salvage: true,
                at: Some(PointNumber::FIRST),
                ..Options::default()
            };
            let mut first = Vec::new();
            match load(self.read_ahead.clone(), &options) {
                Err(Error::NoPoint(..)) => {}
                volume => volume?
                    .extents(&mut |span, at| first.extend(plan.within(Span::at(at, span.len()))))?,
            }
            first.retain(|&(_, purpose)| purpose == Use::Skipped);
            first
                .into_iter()
                .for_each(|(area, _)| plan.paint(area, Use::Superseded));
        }
        let areas = self.healer.iter().flat_map(|healer| healer.get().areas());

        for area in areas
            .map(|area| Span::new(area.start, area.end.min(plan.end())))
            .collect::<Vec<_>>()
        {
            plan.paint(area, Use::Parity);
        }
        Ok(plan)
    }
}
