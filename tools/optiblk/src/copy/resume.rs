// SPDX-License-Identifier: GPL-2.0

//! Deciding whether an image and its mapfile are an earlier rescue of the disc that is being cloned.

use super::sources::{identify, Clones, SAMPLE, SAMPLES};
use crate::{
    block,
    rescue::{Mapfile, Member, Pool, State},
    spans::within,
};
use anyhow::{ensure, Result};
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    device::Drive,
    ondisc::superblock::HEAD_SECTORS,
};
use rustix::fs::{seek, SeekFrom};
use std::{collections::BTreeSet, fs::File, os::unix::fs::FileExt};

/// The first sector from `start` on in which the `image` has no hole.
fn next_data(image: &File, start: DiscSector) -> Option<DiscSector> {
    let offset = seek(image, SeekFrom::Data(start.offset().size())).ok()?;

    (offset / Sectors::ONE.size())
        .try_into()
        .ok()
        .map(DiscSector)
}

/// Compares samples of the `image` with the `source`, and returns the numbers of equal and of different sectors.
/// Zeros in the image never count as equal, and count as different only where the mapfile has `claimed` them as rescued.
fn compare(
    image: &File,
    source: &mut dyn Drive,
    claimed: &[Span<DiscSector>],
    end: DiscSector,
) -> (u32, u32) {
    let starts = (0..SAMPLES).map(|index| DiscSector::at(end.offset() / SAMPLES * index));
    let samples: BTreeSet<_> = starts
        .flat_map(|start| {
            [
                next_data(image, start),
                within(claimed, Span::new(start, end))
                    .next()
                    .map(|span| span.start),
            ]
        })
        .flatten()
        .map(|at| at.floor(SAMPLE))
        .collect();
    let (mut equal, mut different) = (0, 0);

    for sample in samples
        .into_iter()
        .filter(|&at| at < end)
        .map(|at| Span::new(at, end.min(at + SAMPLE)))
    {
        let (mut ours, mut theirs) = (vec![0; sample.len().bytes()], vec![0; sample.len().bytes()]);

        // What lies beyond the end of the file stays zeros.
        if image
            .read_at(&mut ours, sample.start.offset().size())
            .is_err()
            || source.read(sample.start, &mut theirs, false).is_err()
        {
            continue;
        }
        for (at, (ours, theirs)) in sample
            .iter()
            .zip(ours.chunks(SECTOR_BYTES).zip(theirs.chunks(SECTOR_BYTES)))
        {
            let has_data = ours.iter().any(|&byte| byte != 0);
            let is_claimed = within(claimed, Span::single(at)).next().is_some();

            equal += u32::from(has_data && ours == theirs);
            // The image of a published disc has another first head.
            different += u32::from(
                ours != theirs && (has_data || is_claimed) && at.offset() >= HEAD_SECTORS,
            );
        }
    }
    (equal, different)
}

/// Fails unless the `image` is empty, or has what its `map` says of the `wanted` sectors of a disc with this `end`.
pub(super) fn check(
    image: &File,
    map: &Mapfile,
    clones: &Clones,
    wanted: &[Span<DiscSector>],
    end: DiscSector,
) -> Result<()> {
    const ANOTHER_DISC: &str = "the image and its mapfile are of another disc, or one of them has been changed; name new files";

    let finished = |span| {
        map.within(span)
            .filter_map(|(area, state)| (state == State::Finished).then_some(area))
    };
    let claimed: Vec<_> = wanted.iter().copied().flat_map(finished).collect();
    let mut source = Pool::new(&clones.members[..1])?;
    let (shown, is_empty) = (
        end.max(source.medium()?.recorded),
        next_data(image, DiscSector(0)).is_none(),
    );
    let (equal, different) = compare(image, &mut source, &claimed, end);

    ensure!(
        equal > 2 * different || (is_empty && different == 0),
        ANOTHER_DISC
    );
    ensure!(
        claimed.last().is_none_or(|last| image
            .metadata()
            .is_ok_and(|file| file.len() >= last.end.offset().size())),
        ANOTHER_DISC
    );
    if !is_empty {
        let ours = identify(&Member::new(block::open(image.try_clone()?, 0)?, None))?;

        ensure!(
            ours.zip(clones.superblock)
                .is_none_or(|(ours, theirs)| ours.id() == theirs.id()),
            ANOTHER_DISC
        );
    }
    ensure!(
        finished(Span::new(shown, map.end().max(shown)))
            .next()
            .is_none(),
        "the image has more of the disc than this drive shows; go on in the drive that began it"
    );
    Ok(())
}
