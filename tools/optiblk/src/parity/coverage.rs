// SPDX-License-Identifier: GPL-2.0

//! Which sectors of a log's disc hold something: its segments, its heads, a kept recording, published
//! descriptors and repairs. Defects, links, gaps between sessions and parity are left out.

use crate::{
    careful_reader::tracks,
    spans::{add, tidy, within, without},
    udf::{entry::Data, reader::Reader},
    Process,
};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    device::{Drive, DriveError},
    error::{Error, Result},
    layout::{
        common::skip::Run,
        log::{Move, Status},
    },
    ondisc::superblock::{Publication, Superblock, HEAD_SECTORS},
};

/// The sectors of the disc's first head that may change. A log on a block device has its anchors there, and an
/// image of a published disc gets the descriptors of UDF there.
const CHANGEABLE: [(u32, u32); 3] = [(16, 20), (62, 64), (256, HEAD_SECTORS.0)];

/// Where the superblocks of a head lie.
const SUPERBLOCKS: std::ops::RangeInclusive<u32> = 1..=7;
const SUPERBLOCK_STRIDE: Sectors = Sectors(32);

/// The two sectors of a CD's run-out may be unreadable.
const RUN_OUT: Sectors = Sectors(2);

/// What a log's own records say of its disc.
pub(crate) struct LogOutline {
    pub(crate) status: Status,
    pub(crate) skipped: Vec<Span<DiscSector>>,
    pub(crate) moves: Vec<Move>,
}

/// The result of [`LogOutline::contents`].
pub(crate) struct Contents {
    pub(crate) runs: Vec<Span<DiscSector>>,
    /// Whether every head and descriptor could be read, so that no sector can have been missed.
    pub(crate) is_complete: bool,
}

/// Any superblock of the head at this position.
pub(crate) fn superblock_in_head(
    drive: &mut dyn Drive,
    head: DiscSector,
) -> Result<Option<Superblock>> {
    let mut pair = [0; 2 * SECTOR_BYTES];

    for at in SUPERBLOCKS.map(|copy| head + copy * SUPERBLOCK_STRIDE) {
        match drive.read(at, &mut pair, false) {
            Ok(()) => match Superblock::parse::<Process>(&pair[..SECTOR_BYTES], at) {
                None => {}
                found => return Ok(found),
            },
            Err(error) if error.is_local() => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(None)
}

impl LogOutline {
    pub(crate) fn new(status: Status, (skips, moves): (&[Run], &[Move])) -> Self {
        Self {
            status,
            skipped: skips.iter().map(|run| run.span).collect(),
            moves: moves.into(),
        }
    }

    /// The sectors of the log's segments from a position on.
    pub(crate) fn segments(&self, from: DiscSector) -> Vec<Span<DiscSector>> {
        without(
            &[Span::new(
                from.max(self.status.condition.superblock.start),
                self.status.log_end,
            )],
            &self.skipped,
        )
    }

    /// All that is recorded between `from` and the newest summary. The `pending` publication has no head yet.
    pub(crate) fn contents(
        &self,
        drive: &mut dyn Drive,
        from: DiscSector,
        pending: Option<Publication>,
    ) -> Result<Contents> {
        let (superblock, medium) = (&self.status.condition.superblock, drive.medium()?);
        let (mut runs, mut publications, mut is_complete) =
            (self.segments(from), Vec::from_iter(pending), true);
        let (tracks, kept) = (
            tracks(drive, &medium)?,
            Span::at(DiscSector(0), superblock.kept()),
        );

        runs.push(Span::new(
            superblock.head,
            superblock.head + HEAD_SECTORS + superblock.notice,
        ));
        for track in &tracks {
            let run_out = if medium.run_out {
                RUN_OUT
            } else {
                Sectors::ZERO
            };

            runs.push(
                Span::new(track.recorded.start, track.recorded.end.back(run_out)).intersect(kept),
            );
        }
        for session in tracks.chunk_by(|track, next| track.session == next.session) {
            let track = session[0].recorded;

            if track.start < from.max(kept.end) || track.len() < HEAD_SECTORS {
                continue;
            }
            match superblock_in_head(drive, track.start)? {
                Some(found) if found.id() == superblock.id() => {
                    let files = found.continuation.map_or(found.notice, |_| Sectors::ZERO);

                    runs.push(Span::at(track.start, HEAD_SECTORS + files).intersect(track));
                    publications.extend(found.publication());
                }
                found => is_complete &= found.is_some(),
            }
        }
        publications.sort_by_key(|publication| publication.file_set);
        publications.dedup();
        // A tree has the unchanged files of the tree before, which need not be read again.
        let mut walked = from;

        for publication in publications
            .iter()
            .filter(|publication| publication.file_set >= from)
        {
            is_complete &= self.add_descriptors(drive, publication, walked, &mut runs)?;
            walked = publication.file_set;
        }
        runs.extend(
            self.moves
                .iter()
                .filter(|entry| entry.from.start < Move::NOWHERE)
                .map(Move::destination),
        );
        runs.push(self.status.protection.moves);
        tidy(&mut runs);

        let mut holes: Vec<_> = self.moves.iter().map(|entry| entry.from).collect();

        if kept.is_empty() {
            holes.extend(
                CHANGEABLE.map(|(start, end)| Span::new(DiscSector(start), DiscSector(end))),
            );
        }
        tidy(&mut holes);
        let runs = within(
            &without(&runs, &holes),
            Span::new(from, self.status.log_end),
        )
        .collect();

        Ok(Contents { runs, is_complete })
    }

    /// Adds the sectors of a published tree from `from` on, and returns whether all of them could be read.
    fn add_descriptors(
        &self,
        drive: &mut dyn Drive,
        publication: &Publication,
        from: DiscSector,
        runs: &mut Vec<Span<DiscSector>>,
    ) -> Result<bool> {
        const NOT_READ: Error = Error::Drive(DriveError::Io(0));

        let (mut extents, mut is_complete) = (Vec::new(), true);
        // A longer read could meet a defect or a link between the descriptors, and would not show which are used.
        let mut read =
            |at: DiscSector, data: &mut [u8]| match data.len() == SECTOR_BYTES && at >= from {
                true => {
                    add(runs, Span::single(at));
                    Ok(drive
                        .read(at, data, false)
                        .inspect_err(|_| is_complete = false)?)
                }
                false => Err(NOT_READ),
            };
        let is_whole =
            Reader::new(&mut read).for_each_entry(publication.file_set, &mut |_, entry, _| {
                if let Data::Extents(list) = &entry.data {
                    let recorded = list.iter().filter_map(|extent| {
                        Some(Span::new(
                            extent.start?,
                            extent.start?.saturating_add(Sectors(extent.sectors)),
                        ))
                    });

                    // All other extents lie in the log's segments.
                    extents.extend(recorded.flat_map(|extent| within(&self.skipped, extent)));
                }
            })?;

        runs.extend(
            extents
                .into_iter()
                .chain([Span::at(publication.file_set, Sectors(2))]),
        );
        Ok(is_complete && (is_whole || from > DiscSector(0)))
    }
}
