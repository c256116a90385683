// SPDX-License-Identifier: GPL-2.0

//! What an image of a sequential disc gets in the place of the disc's table of sessions.

use crate::{archive::Archive, rescue::write_sparse, udf::volume::Volume};
use anyhow::Result;
use optiblk_core::{
    base::{
        host::Host,
        units::{DiscSector, PointNumber},
    },
    device::Medium,
    ondisc::superblock::{Superblock, HEAD_SECTORS},
    ops::publish::end_of_copy,
};
use std::fs::File;

/// The end of the sectors that an image takes from a medium. An image that `copy` has made gets a new last head.
pub(super) fn recording_end(medium: &Medium, superblock: Option<&Superblock>) -> DiscSector {
    let last_head = superblock
        .filter(|superblock| superblock.ends_copy())
        .and_then(|superblock| superblock.continuation);

    last_head.map_or(medium.recorded.back(medium.link), |later| later.head)
}

/// Ends the `image` of the log in `archive` with a head that names the log's end, and so shows that the image is
/// complete. A publication also goes to the image's start, where other programs look for it, unless a kept
/// recording lies there. Returns the point that those programs then see.
pub(super) fn finish<H: Host>(
    image: &File,
    archive: &mut Archive,
    is_end_suspect: bool,
) -> Result<Option<PointNumber>> {
    let Some(status) = archive
        .log_status()
        .filter(|status| !status.condition.superblock.has_anchors())
    else {
        return Ok(None);
    };
    let (superblock, publication) = (status.condition.superblock, archive.publication());
    let end = recording_end(&archive.medium, Some(&superblock));
    // The doubt about an unreadable end has to outlive the mapfile, since the image has zeros there.
    let is_in_doubt =
        status.condition.recovery.is_in_doubt() || archive.truncated.is_some() || is_end_suspect;
    let log_end = match is_in_doubt {
        true => end
            .floor(superblock.unit)
            .max(status.log_end + superblock.unit)
            .min(superblock.end),
        false => status.log_end,
    };
    let head = end.ceil(superblock.unit).max(log_end);
    let mut last_head = end_of_copy::<H>(&superblock, head, log_end, publication)?;
    let shown = publication.filter(|_| superblock.kept().is_zero());

    image.set_len(end.offset().size())?;
    if let Some(publication) = &publication {
        let volume = Volume {
            superblock: &superblock,
            publication,
            partition_end: head,
        };

        if shown.is_some() {
            let mut first_head = vec![0; HEAD_SECTORS.bytes()];

            volume.describe_image(&mut first_head, head, &mut last_head);
            write_sparse(image, DiscSector(0), &first_head)?;
        } else {
            volume.describe(head, &mut last_head);
        }
    }
    write_sparse(image, head, &last_head)?;
    image.set_len((head + HEAD_SECTORS).offset().size())?;
    Ok(shown.map(|publication| publication.point))
}
