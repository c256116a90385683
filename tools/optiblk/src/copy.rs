// SPDX-License-Identifier: GPL-2.0

//! Copying a volume with its history.
//!
//! A *clone* is an image in which every sector has its old position, and is the same volume. Any other copy is a
//! *replay*: a new volume into which the points of the source are written one after the other.

mod clone;
mod flat_disc;
mod image;
mod relative;
mod replay;
mod resume;
mod sources;
mod steps;

pub use sources::Sources;

use crate::{
    archive::{Findings, Progress},
    block, parity,
    rescue::{Checkpoint, Mapfile},
};
use anyhow::{ensure, Result};
use flat_disc::FlatDisc;
use optiblk_core::{
    base::units::{DiscSector, Id, PointNumber, Sectors},
    cache::Platform,
    device::Drive,
};
use replay::Replayer;
use std::fs::File;

/// Which points a copy keeps. It always keeps the present, and the point that is published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum History {
    /// Every point.
    All,
    /// The points that have a name.
    Marks,
    /// No other.
    None,
}

/// Starts a stage of the work with this name, and returns what hears of its progress.
pub type Stages<'a> = dyn Fn(&'static str) -> Box<Progress<'static>> + 'a;

/// Fails if the medium in a drive holds data.
pub type CheckEmpty<'a> = dyn FnMut(&mut dyn Drive) -> Result<()> + 'a;

/// How a copy has gone.
#[derive(Debug, Default)]
pub struct Report {
    /// The id of the copy, unless it is of a foreign disc.
    pub id: Option<Id>,
    /// Whether the copy is a clone.
    pub is_clone: bool,
    /// The number of points that the copy has.
    pub points: usize,
    /// The point that other computers see of the copy.
    pub published: Option<PointNumber>,
    /// The parity that a new volume has got.
    pub parity: Vec<parity::Report>,
    /// What the copy lacks. The positions are those of the source.
    pub lost: Findings,
    /// Whether sectors may be missing or out of date, and nothing says which.
    pub in_doubt: bool,
    /// What else the user should know, in words.
    pub notices: Vec<String>,
}

impl Report {
    /// Whether nothing is lost.
    pub fn is_whole(&self) -> bool {
        self.lost.damaged.is_empty() && self.lost.history.is_empty() && !self.in_doubt
    }
}

/// Copies a log to a blank disc or an empty block device. A copy that was interrupted there is finished.
pub fn to_medium<H: Platform>(
    sources: &Sources,
    history: History,
    drive: &mut dyn Drive,
    check_empty: &mut CheckEmpty<'_>,
    stages: &Stages<'_>,
) -> Result<Report> {
    replay::check_destination(drive)?;
    Replayer::new(sources, history, stages)?.run::<H>(drive, check_empty)
}

/// Copies any disc to the empty `image`. With a map and its checkpoint, the image may have a part of the disc already.
pub fn to_image<H: Platform>(
    sources: &Sources,
    history: History,
    image: &File,
    rescue: Option<(Mapfile, &mut Checkpoint<'_>)>,
    stages: &Stages<'_>,
) -> Result<Report> {
    /// Beyond its data, an image gets room for the records, the sessions and the parity. What is not used stays sparse.
    const SPARE: Sectors = Sectors(32 * 1024);

    if history == History::All
        && sources.are_clones()
        && (rescue.is_some() || !sources.needs_first_head())
    {
        return clone::clone::<H>(sources, image, rescue, stages);
    }
    ensure!(rescue.is_none(), "a mapfile is for a copy of one disc with all of its history; make that first, and then copy the image");
    let replayer = Replayer::new(sources, history, stages)?;
    let needed = replayer.cost(&block::open(image.try_clone()?, 0)?.medium()?);
    let size = replayer.source_end().max(DiscSector::at(
        needed
            .saturating_mul(if replayer.has_parity() { 5 } else { 2 })
            .saturating_add(SPARE),
    ));

    image.set_len(size.offset().size())?;
    let mut drive = block::open(image.try_clone()?, 0)?;

    if !replayer.is_published() {
        return replayer.run::<H>(&mut drive, &mut |_| Ok(()));
    }
    // UDF needs the sectors in which a log on a block device has its anchors.
    let mut disc = FlatDisc::new(drive)?;
    let report = replayer.run::<H>(&mut disc, &mut |_| Ok(()))?;

    image::finish::<H>(
        image,
        &mut crate::archive::Archive::salvage(Box::new(disc), None)?,
        false,
    )?;
    Ok(report)
}
