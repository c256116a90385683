// SPDX-License-Identifier: GPL-2.0

//! Filling lost sectors of a log with their newest older versions.

use super::Archive;
use crate::spans::{add, tidy, within, without};
use anyhow::Result;
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, NonZeroSectors, Span},
    error::Error,
    layout::common::history::NamedPoint,
};
use std::collections::HashSet;

/// The most sectors in one read.
const STEP: NonZeroSectors = NonZeroSectors::of::<256>();

impl Archive {
    /// Calls `out` on the newest version of each `lost` sector that an earlier point has and that can be read.
    /// Returns those sectors.
    pub fn fill_from_older_points(
        &mut self,
        lost: &[Span<LogicalSector>],
        mut out: impl FnMut(LogicalSector, &[u8]) -> Result<()>,
    ) -> Result<Vec<Span<LogicalSector>>> {
        let shown = self.log_status().ok_or(Error::NoPoints)?.point.number;
        let (mut lost, mut filled, mut tried) =
            (lost.to_vec(), Vec::new(), HashSet::<DiscSector>::new());
        let mut buffer = vec![0; STEP.bytes()];

        for NamedPoint(point, _) in self
            .points()?
            .into_iter()
            .rev()
            .filter(|named| named.0.number <= shown)
        {
            if lost.is_empty() {
                break;
            }
            let (placement, mut found) = (self.at(point.number)?.recorded_placement()?, Vec::new());

            for (span, at) in placement.extents().flat_map(|(span, at)| {
                within(&lost, span).map(move |part| (part, at + (part.start - span.start)))
            }) {
                for piece in Span::at(at, span.len()).split(STEP) {
                    if piece.iter().filter(|&at| tried.insert(at)).count() == 0 {
                        continue;
                    }
                    let (wanted, data) = (
                        Span::at(span.start + (piece.start - at), piece.len()),
                        &mut buffer[..piece.len().bytes()],
                    );

                    for whole in without(&[wanted], &self.read_version(wanted.start, piece, data)?)
                    {
                        out(
                            whole.start,
                            &data[(whole.start - wanted.start).byte_range(whole.len())],
                        )?;
                        add(&mut found, whole);
                    }
                }
            }
            tidy(&mut found);
            lost = without(&lost, &found);
            filled.extend(found);
        }
        tidy(&mut filled);
        Ok(filled)
    }
}
