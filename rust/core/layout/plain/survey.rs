// SPDX-License-Identifier: GPL-2.0

//! Which areas of a foreign disc hold data.

use super::{Plain, Status};
use crate::{
    base::units::{DiscSector, LogicalSector, Sectors, Span, SECTOR_BYTES},
    cache::Platform,
    device::{Drive, RUN_OUT},
    error::Result,
    layout::common::{
        blank::readable_end,
        survey::{Areas, Extents, Survey, Use},
    },
};

impl<H: Platform, D: Drive> Survey<H, D> for Plain<H, D> {
    /// Lists the disc's tracks, without the gaps between them or a CD's run-outs.
    fn extents(&mut self, _: &Status, f: &mut Extents<'_>) -> Result {
        let medium = self.0.medium;
        for number in 1..=medium.tracks {
            let mut track = Span::new(DiscSector(0), medium.recorded);
            if medium.tracks > 1 {
                track = track.intersect(self.0.source.drive().track(number)?.recorded);
            }
            let run_out = if medium.run_out {
                RUN_OUT
            } else {
                Sectors::ZERO
            };
            track.end = readable_end(
                self.0.source.drive(),
                track,
                run_out,
                &mut self.0.buffer[..SECTOR_BYTES],
            )?;
            f(
                Span::at(LogicalSector::at(track.start.offset()), track.len()),
                track.start,
            );
        }
        Ok(())
    }

    fn areas(&mut self, status: &Status, f: &mut Areas<'_>) -> Result {
        f(
            Span::new(DiscSector(0), self.0.medium.recorded),
            Use::Skipped,
        );
        self.extents(status, &mut |span, at| {
            f(Span::at(at, span.len()), Use::Live)
        })
    }
}
