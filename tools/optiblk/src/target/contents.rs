// SPDX-License-Identifier: GPL-2.0

//! Whether a target holds data that formatting would cost.

use super::{Kind, Target};
use crate::{cache::Direct, system::signature};
use anyhow::{bail, Context, Result};
use optiblk::Process;
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span},
    cache::{CacheError, Header},
    device::{Access, Drive, Medium},
    error::Error,
    ondisc::superblock::Superblock,
};

/// Sectors in one sample: 64 KiB.
const SAMPLE: NonZeroSectors = NonZeroSectors::of::<32>();

/// Sectors that are read whole at each end, where signatures lie, and the samples in between.
const DISK: (Sectors, u32) = (Sectors(4096), 256);

/// The same for a disc, on which each sample costs a seek.
const DISC: (Sectors, u32) = (Sectors(1024), 32);

const RECORDING: &str = "an earlier recording";

/// Whether all that was looked at is zeros.
fn looks_empty(drive: &mut impl Drive, medium: &Medium) -> Result<bool> {
    let disc = medium.access != Access::Random;
    let (edge, samples) = if disc { DISC } else { DISK };
    let all = Span::new(DiscSector(0), medium.capacity);
    let edges = [
        Span::at(all.start, edge),
        Span::new(all.end.back(edge), all.end),
    ];
    let between = (0..samples).map(|index| {
        Span::at(
            DiscSector::at(all.len() / samples * index).floor(SAMPLE),
            SAMPLE,
        )
    });
    let mut buffer = vec![0; SAMPLE.bytes()];
    let mut empty = None;
    // Every sample is read, since a target that cannot be probed is refused even with --force.
    for span in edges
        .into_iter()
        .chain(between)
        .flat_map(|span| span.intersect(all).split(SAMPLE))
    {
        let buffer = &mut buffer[..span.len().bytes()];
        match drive.read(span.start, buffer, true) {
            // It stops at the first blank sector, and what lies before that is as good as data.
            Err(error) if error.is_blank_check() => {
                let blank = drive
                    .read(span.start, &mut buffer[..Sectors::ONE.bytes()], true)
                    .is_err();
                buffer.fill(u8::from(!blank));
            }
            // A disc has defects, and places that were never written.
            Err(error) if disc && error.is_local() => continue,
            read => read.with_context(|| {
                format!("it cannot be probed for data at sector {}", span.start)
            })?,
        }
        empty = Some(empty.unwrap_or(true) && buffer.iter().all(|&byte| byte == 0));
    }
    empty.context("it cannot be probed for data: no part of it can be read")
}

fn is_cache(drive: &mut impl Drive, medium: &Medium) -> bool {
    let header = Header::read::<Process>(&Direct::new(drive, medium));
    !matches!(header, Err(CacheError::Foreign | CacheError::Device(_)))
}

/// Fails if the target holds data, unless the user has said to `force` it.
pub(crate) fn check_empty(
    target: &Target,
    drive: &mut impl Drive,
    medium: &Medium,
    force: bool,
) -> Result<()> {
    match describe(target, drive, medium)? {
        Some(found) if !force && medium.next.is_some() && found == RECORDING => {
            bail!(
                "it holds data ({found}); use --keep to go on from that, or --force to give it up"
            )
        }
        Some(found) if !force && medium.access == Access::Once => {
            bail!("it holds data ({found}), which cannot be erased; use a blank disc")
        }
        Some(found) if !force => bail!("it holds data ({found}); use --force to give that up"),
        _ => Ok(()),
    }
}

/// Says what the target holds, if anything.
pub(crate) fn describe(
    target: &Target,
    drive: &mut impl Drive,
    medium: &Medium,
) -> Result<Option<String>> {
    if medium.is_blank() || (medium.access.is_anywhere() && looks_empty(drive, medium)?) {
        return Ok(None);
    }
    let volume = Superblock::find::<Process>(drive, medium);

    Ok(Some(if volume.is_ok() {
        "an optiblk volume".into()
    } else if volume == Err(Error::SuperblockLost) {
        "an optiblk volume with a damaged head".into()
    } else if matches!(volume, Err(Error::HeadUnreadable(_))) {
        "a recording with an unreadable start, which may be an optiblk volume".into()
    } else if matches!(
        volume,
        Err(Error::NewerVersion(_) | Error::NewerFeature(..))
    ) {
        "a volume of a newer optiblk".into()
    } else if volume == Err(Error::Unfinished) {
        "an optiblk volume whose format was interrupted".into()
    } else if medium.access == Access::Random && is_cache(drive, medium) {
        "an optiblk cache".into()
    } else if matches!(target.kind, Kind::Block | Kind::Image) {
        signature(&target.path).unwrap_or("something unknown".into())
    } else {
        RECORDING.into()
    }))
}
