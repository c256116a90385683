// SPDX-License-Identifier: GPL-2.0

//! A flat image of a published tree, for programs that know nothing of sessions.

use crate::{
    archive::Archive,
    spans::tidy,
    udf::{entry::Data, reader::Reader, volume::Volume, PARTITION_START},
};
use anyhow::{ensure, Context, Result};
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span},
    ondisc::superblock::HEAD_SECTORS,
};
use std::{fs::File, os::unix::fs::FileExt};

/// The most sectors in one read.
const STEP: NonZeroSectors = NonZeroSectors::of::<512>();

/// Copies all that the newest publication of the disc in `archive` points at into the empty `file`, each
/// sector to its own position. The image gets the volume's descriptors at its start, and the rest stays
/// sparse. `progress` takes the sectors that are done, and all that there are.
pub fn write_image(
    archive: &mut Archive,
    file: &File,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<()> {
    let published = archive.publication().zip(archive.log_status());
    let (publication, status) =
        published.context("the disc has not been published; export it without --udf, or run 'optiblk publish' first if it is a write-once disc that is not sealed")?;
    let (superblock, drive) = (status.condition.superblock, archive.drive());
    let end = publication.file_set + Sectors(2);
    let (mut spans, mut written) = (Vec::new(), Ok(()));
    let mut read = |at: DiscSector, data: &mut [u8]| {
        drive.read(at, data, false)?;
        // The descriptors are copied as they are read, with their neighbours.
        if written.is_ok() {
            written = file.write_all_at(data, at.offset().size());
        }
        Ok(())
    };
    let is_whole =
        Reader::new(&mut read).for_each_entry(publication.file_set, &mut |_, entry, _| {
            if let Data::Extents(extents) = &entry.data {
                let recorded = extents
                    .iter()
                    .filter_map(|extent| Some((extent.start?, Sectors(extent.sectors))));

                spans.extend(
                    recorded
                        .map(|(start, len)| Span::new(start, start.saturating_add(len).min(end))),
                );
            }
        })?;

    written?;
    ensure!(is_whole, "a part of the published tree cannot be read; clean the disc, or use 'optiblk export' without --udf");
    spans.push(Span::new(publication.file_set, end));
    tidy(&mut spans);
    let (mut done, all) = (0, spans.iter().map(|span| u64::from(span.len())).sum());
    let mut buffer = vec![0; STEP.bytes()];

    for piece in spans.into_iter().flat_map(|span| span.split(STEP)) {
        let data = &mut buffer[..piece.len().bytes()];

        drive
            .read(piece.start, data, false)
            .with_context(|| format!("cannot read the disc from sector {}; clean it, or use 'optiblk export' without --udf, which saves what is left", piece.start))?;
        file.write_all_at(data, piece.start.offset().size())?;
        done += u64::from(piece.len());
        progress(done, all);
    }
    let (start, mut head) = (DiscSector(0), vec![0; HEAD_SECTORS.bytes()]);

    Volume {
        superblock: &superblock,
        publication: &publication,
        partition_end: end,
    }
    .describe(start, &mut head);
    file.write_all_at(&head[..PARTITION_START.offset().bytes()], 0)?;
    file.set_len(end.offset().size())?;
    Ok(file.write_all_at(&Volume::anchor(start, end), end.offset().size())?)
}
