// SPDX-License-Identifier: GPL-2.0

//! Where a log may end, as far as the drive knows.

use super::{
    disc::LogIo,
    load::{load, Loaded, MAX_TORN_UNITS},
};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Span},
    },
    cache::Platform,
    device::{Drive, Medium},
    error::Result,
    layout::common::{
        skip::{SkipList, PENDING},
        Options,
    },
};

/// The number of tracks at the end whose gaps are told from damage. Each crash can add a track.
const LAST_TRACKS: usize = 16;

/// What the drive says of the log's end.
pub(super) struct ReportedEnd<H: Host> {
    /// The log ends here at the latest.
    pub(super) at: DiscSector,
    /// The links and the gaps between tracks that lie near the end.
    pub(super) gaps: SkipList<H>,
    /// If the track is damaged, the position from which on it may end anywhere.
    pub(super) damaged_from: Option<DiscSector>,
    /// Each commit is followed by a link that is shorter than a unit, as on a CD.
    pub(super) short_links: bool,
    /// Each commit is followed by a link of any length.
    pub(super) links: bool,
}

impl<H: Platform> ReportedEnd<H> {
    /// Asks the drive about a log that ends by `at`.
    #[inline(never)]
    pub(super) fn new<D: Drive>(
        disc: &mut LogIo<H, D>,
        medium: &Medium,
        at: DiscSector,
    ) -> Result<Self> {
        let (mut gaps, mut later) = (SkipList::default(), medium.last_track);
        gaps.insert(
            Span::new(medium.recorded.back(medium.link), medium.recorded),
            PENDING,
        )?;
        for number in (1..medium.tracks).rev().take(LAST_TRACKS) {
            let track = disc.io.drive().track(number)?.recorded;
            gaps.insert(Span::new(track.end, later), PENDING)?;
            later = track.start;
        }
        let is_unknown = medium.open
            && medium.next.is_none()
            && medium.recorded == medium.capacity
            && at >= medium.last_track;
        let damaged_from = is_unknown.then_some(medium.last_track.max(disc.superblock.start));
        Ok(Self {
            at,
            gaps,
            damaged_from,
            short_links: medium.run_out,
            links: medium.links,
        })
    }

    /// Loads the log. In a damaged track, a long flaw looks like the end of the log, so if the log that
    /// was found ends at a known flaw, the search is repeated after that flaw.
    pub(super) fn load<D: Drive>(
        mut self,
        disc: &mut LogIo<H, D>,
        options: &Options,
    ) -> Result<H::Boxed<Loaded<H>>> {
        loop {
            let loaded = load::<H, D>(disc, &self, options)?;
            let (tip, unit) = (loaded.tip.footer.end, disc.superblock.unit);
            let after_flaw = disc.skips.next_usable(tip).min(self.at.floor(unit));
            match &mut self.damaged_from {
                Some(floor) if after_flaw > *floor && after_flaw - tip > MAX_TORN_UNITS * unit => {
                    *floor = after_flaw
                }
                _ => return Ok(loaded),
            }
            disc.skips = SkipList::default();
        }
    }
}
