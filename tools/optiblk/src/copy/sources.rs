// SPDX-License-Identifier: GPL-2.0

//! Sorting the sources of a copy: clones of one disc, and other volumes that have been copied from it.

use super::Stages;
use crate::{
    archive::Archive,
    rescue::{Member, Pool},
    Process,
};
use anyhow::{ensure, Result};
use optiblk_core::{
    base::units::{DiscSector, Id, NonZeroSectors, Span},
    device::Drive,
    error::Error,
    ondisc::superblock::Superblock,
};
use std::cmp::Reverse;

/// Two discs or images are compared at this many places, in samples of this size.
pub(super) const SAMPLES: u32 = 32;
pub(super) const SAMPLE: NonZeroSectors = NonZeroSectors::of::<16>();

/// Discs and images of one volume. Those whose log reaches furthest come first.
pub(super) struct Clones {
    pub(super) members: Vec<Member>,
    /// The volume's superblock, unless it is foreign or no member has one that can be read.
    pub(super) superblock: Option<Superblock>,
}

impl Clones {
    pub(super) fn open(&self, stages: &Stages<'_>) -> Result<Archive> {
        Archive::recover(
            Box::new(Pool::new(&self.members)?),
            None,
            stages("reconstructing"),
        )
    }

    /// Does [`Archive::open_end`] for the first member, which decides where the log ends.
    pub(super) fn open_end(&self, archive: &Archive) -> Option<(String, bool)> {
        archive.open_end(self.members[0].map.is_some(), self.members[0].is_device)
    }
}

/// The sources of a copy.
pub struct Sources(pub(super) Vec<Clones>);

fn alone(member: &Member) -> Result<Pool> {
    Ok(Pool::new(std::slice::from_ref(member))?)
}

/// The superblock of a member, or `None` if it is foreign or its head is lost.
pub(super) fn identify(member: &Member) -> Result<Option<Superblock>> {
    let mut drive = alone(member)?;
    let medium = drive.medium()?;

    match Superblock::find::<Process>(&mut drive, &medium) {
        Err(Error::Drive(error)) if !error.is_local() => Err(error.into()),
        Err(error @ Error::Blank) if medium.is_blank() => Err(error.into()),
        found => Ok(found.ok().map(|(superblock, _)| superblock)),
    }
}

/// Whether two discs have the same bytes in most of the samples that both have data in. A rescue leaves zeros.
fn look_alike(one: &mut dyn Drive, other: &mut dyn Drive, end: DiscSector) -> bool {
    let (mut ours, mut theirs, mut balance) = (vec![0; SAMPLE.bytes()], vec![0; SAMPLE.bytes()], 0);

    for index in 0..SAMPLES {
        let sample = Span::at(
            (DiscSector::at(end.offset() / SAMPLES * index) + SAMPLE).floor(SAMPLE),
            SAMPLE,
        );
        let has_data = |drive: &mut dyn Drive, data: &mut [u8]| {
            sample.end <= end
                && drive.read(sample.start, data, false).is_ok()
                && data.iter().any(|&byte| byte != 0)
        };

        if has_data(one, &mut ours) && has_data(other, &mut theirs) {
            balance += if ours == theirs { 1 } else { -2 };
        }
    }
    balance >= 0
}

/// The ids by which a volume is related to others: its own, and that of its origin.
fn family(superblock: &Superblock) -> Vec<Id> {
    [superblock.id()]
        .into_iter()
        .chain(superblock.origin().map(|origin| origin.id))
        .collect()
}

impl Sources {
    /// Fails unless all `members` are copies of one disc. There must be one at least.
    pub fn new(members: Vec<Member>) -> Result<Self> {
        let (mut groups, mut unknown) = (Vec::<Clones>::new(), Vec::new());

        for member in members {
            let superblock = identify(&member)?;

            match groups.iter_mut().find(|group| {
                group.superblock.map(|known| known.id()) == superblock.map(|found| found.id())
            }) {
                _ if superblock.is_none() => unknown.push(member),
                Some(group) => group.members.push(member),
                None => groups.push(Clones {
                    members: vec![member],
                    superblock,
                }),
            }
        }
        for group in groups.iter_mut().filter(|group| group.members.len() > 1) {
            let log_end = |member: &Member| {
                Some(
                    Archive::salvage(Box::new(alone(member).ok()?), None)
                        .ok()?
                        .log_status()?
                        .log_end,
                )
            };

            group
                .members
                .sort_by_cached_key(|member| Reverse(log_end(member)));
        }
        for member in unknown {
            let mut drive = alone(&member)?;
            let end = drive.medium()?.recorded;
            let is_clone = |group: &&mut Clones| {
                Pool::new(&group.members).is_ok_and(|mut known| {
                    let end = known
                        .medium()
                        .map_or(end, |medium| end.min(medium.recorded));

                    look_alike(&mut known, &mut drive, end)
                })
            };

            match groups.iter_mut().find(is_clone) {
                Some(group) => group.members.push(member),
                None => groups.push(Clones {
                    members: vec![member],
                    superblock: None,
                }),
            }
        }
        let families: Vec<_> = groups
            .iter()
            .map(|group| group.superblock.as_ref().map(family).unwrap_or_default())
            .collect();
        let has_relative = |index: usize| {
            (0..families.len()).any(|other| {
                other != index
                    && families[other]
                        .iter()
                        .any(|id| families[index].contains(id))
            })
        };

        ensure!(
            groups.len() == 1 || (0..groups.len()).all(has_relative),
            "the sources are not copies of the same disc"
        );
        Ok(Self(groups))
    }

    /// Whether every sector has the same position in all sources.
    pub(super) fn are_clones(&self) -> bool {
        self.0.len() == 1
    }

    /// Whether the disc is published, and has a kept recording where an image needs the descriptors of UDF.
    pub(super) fn needs_first_head(&self) -> bool {
        self.0
            .iter()
            .filter_map(|group| group.superblock)
            .any(|superblock| !superblock.kept().is_zero() && superblock.publication().is_some())
    }
}
