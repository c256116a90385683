// SPDX-License-Identifier: GPL-2.0

//! Reading a publication back, as another computer would.

use super::plan::Plan;
use crate::udf::{
    entry::{Data, Entry, Kind},
    reader::{Read, Reader},
    volume::Volume,
};
use anyhow::{anyhow, ensure, Context, Result};
use optiblk_core::{
    base::{
        host::Host,
        units::{DiscSector, SECTOR_BYTES},
    },
    device::Drive,
    ondisc::superblock::{Publication, Superblock, HEAD_SECTORS},
};
use std::collections::VecDeque;

const UNCHANGED: &str = "other computers still see what they saw before";

/// Walks the folders from the file set `at`, and returns the position and the node of each file in them.
/// Fails with the node of a folder that differs.
fn compare_folders(
    reader: &mut Reader<'_, '_>,
    plan: &Plan<'_>,
    at: DiscSector,
) -> Result<Vec<(DiscSector, usize)>, usize> {
    let (mut folders, mut files) = (
        VecDeque::from([(reader.root(at).ok_or(0usize)?, 0, 0)]),
        Vec::new(),
    );

    while let Some((at, node, parent_id)) = folders.pop_front() {
        let (entry, unique_id) = reader.entry(at).ok_or(node)?;
        let (identifiers, children) = (
            reader.identifiers(at, &entry).ok_or(node)?,
            plan.children(node),
        );
        let (parent, identifiers) = identifiers.split_first().ok_or(node)?;
        let wanted = Entry {
            data: entry.data.clone(),
            ..plan.entry_with(node, Kind::Folder, entry.size, Data::Embedded(Vec::new()))
        };

        if entry != wanted
            || identifiers.len() != children.len()
            || reader.entry(parent.entry).map(|found| found.1) != Some(parent_id)
        {
            return Err(node);
        }
        for (identifier, child) in identifiers.iter().zip(children) {
            match identifier.is_folder {
                is_folder
                    if identifier.name != child.name || is_folder != plan.is_folder(child.node) =>
                {
                    return Err(node)
                }
                true => folders.push_back((identifier.entry, child.node, unique_id)),
                false => files.push((identifier.entry, child.node)),
            }
        }
    }
    Ok(files)
}

/// Fails unless the file set `at` has every name of the `plan`, and every file has its attributes and
/// the extents at which the volume has its data.
pub(super) fn compare(read: &mut Read<'_>, plan: &Plan<'_>, at: DiscSector) -> Result<()> {
    let mut reader = Reader::new(read);
    let differing = compare_folders(&mut reader, plan, at).and_then(|mut files| {
        files.sort();
        files.dedup();
        let differs = |&(at, node): &(DiscSector, usize)| {
            reader.entry(at).map(|found| found.0) != Some(plan.file_entry(node))
        };

        files
            .into_iter()
            .find(differs)
            .map_or(Ok(()), |(_, node)| Err(node))
    });

    reader.check()?;
    differing.map_err(|wrong| {
        let mut name = String::new();

        plan.tree.for_each_path(|path, node| {
            if node == wrong {
                name = path.display().to_string();
            }
        });
        anyhow!("the entry of {name:?} does not read back as it was written; {UNCHANGED}")
    })
}

/// Fails unless the session that computers mount describes this `publication`.
pub(super) fn check_session<H: Host>(
    mut drive: &mut dyn Drive,
    publication: &Publication,
) -> Result<()> {
    let medium = drive.medium()?;
    let (superblock, _) = Superblock::find::<H>(&mut drive, &medium)?;
    let (head, mut image) = (medium.last_session, vec![0; HEAD_SECTORS.bytes()]);
    let needed = Volume {
        superblock: &superblock,
        publication,
        partition_end: head,
    }
    .describe(head, &mut image);
    let mut sector = [0; SECTOR_BYTES];

    for &offset in needed {
        drive
            .read(head + offset, &mut sector, true)
            .context(match medium.next {
                Some(_) => "the new session cannot be read; publish again",
                None => "the disc is sealed, but its last session cannot be read, so other computers may not see the files; 'optiblk copy' saves it to a new disc",
            })?;
        ensure!(
            image[offset.bytes()..].starts_with(&sector),
            "the drive does not name the new session as the disc's last"
        );
    }
    Ok(())
}
