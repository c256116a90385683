// SPDX-License-Identifier: GPL-2.0

//! Taking a sector that the source of a replay has lost from another copy of the same volume.

use crate::{archive::Archive, placement::Placement};
use anyhow::Result;
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, PointNumber, Span},
    layout::common::history::NamedPoint,
};

/// Another volume that has some of the source's points.
pub(super) struct Relative {
    archive: Archive,
    /// The numbers of those points, in order.
    shared: Vec<PointNumber>,
    /// The last of them that was needed, with the placements of the source and of the relative there.
    opened: Option<(PointNumber, Placement, Placement)>,
}

impl Relative {
    /// Finds which of the source's `points` the volume in `archive` has too.
    pub(super) fn new(archive: Archive, points: &[NamedPoint]) -> Result<Self> {
        let identity = |NamedPoint(point, name): &NamedPoint| (point.number, point.time, *name);
        let is_shared = |theirs: &NamedPoint| {
            points
                .binary_search_by_key(&theirs.0.number, |ours| ours.0.number)
                .is_ok_and(|index| identity(&points[index]) == identity(theirs))
        };
        let shared = archive
            .points()?
            .into_iter()
            .filter(is_shared)
            .map(|named| named.0.number)
            .collect();

        Ok(Self {
            archive,
            shared,
            opened: None,
        })
    }

    /// Reads the version of a sector that the `source` has `at` a position, and has had since a `point`.
    pub(super) fn read(
        &mut self,
        source: &Archive,
        point: PointNumber,
        (address, at): (LogicalSector, DiscSector),
        out: &mut [u8],
    ) -> Result<bool> {
        let Some(&point) = self
            .shared
            .get(self.shared.partition_point(|&shared| shared < point))
        else {
            return Ok(false);
        };
        let (_, theirs, ours) = match &mut self.opened {
            Some(opened) if opened.0 == point => opened,
            opened => opened.insert((
                point,
                source.at(point)?.recorded_placement()?,
                self.archive.at(point)?.recorded_placement()?,
            )),
        };

        match (
            &theirs.locate(Span::single(address))[..],
            &ours.locate(Span::single(address))[..],
        ) {
            ([theirs], &[ours]) if theirs.start == at => {
                Ok(self.archive.read_version(address, ours, out)?.is_empty())
            }
            _ => Ok(false),
        }
    }
}
