// SPDX-License-Identifier: GPL-2.0

//! Making a clone: rescuing the sectors of a disc into an image, and mending the image from parity and from
//! other clones.

use super::{
    image::{self, recording_end},
    resume,
    sources::Clones,
    Report, Sources, Stages,
};
use crate::{
    archive::Archive,
    block,
    careful_reader::{recorded, CHUNK},
    parity::Healer,
    rescue::{Checkpoint, Mapfile, Member, Pool, Rescue, State},
    shared::Shared,
    spans::{tidy, within, without},
};
use anyhow::{Context, Result};
use optiblk_core::{
    base::units::{DiscSector, Span},
    cache::Platform,
    device::{Access, Drive},
    layout::common::survey::Use,
    ondisc::superblock::HEAD_SECTORS,
};
use std::{fs::File, os::unix::fs::FileExt, rc::Rc};

/// A pool may have moved on from a good version of a sector by the time it is mended, because a record next to it was
/// wrong. The next round then finds the record right, and only that sector wrong.
const MEND_ROUNDS: u32 = 3;

/// What an image is to get of its source.
struct Extent {
    /// The size of the image.
    end: DiscSector,
    /// The sectors that are to be read, as a tidy list.
    wanted: Vec<Span<DiscSector>>,
    /// Whether all other sectors count as blank. The gaps of a log stay untried instead.
    is_rest_blank: bool,
}

/// The sectors that hold something, if the records of the volume in `archive` are sound enough to say. Reading the
/// rest would cost a failed read for each defect and each link.
fn used_sectors(archive: &mut Archive, source: &Member) -> Result<Option<Vec<Span<DiscSector>>>> {
    let (all, is_damaged) = (
        Span::new(DiscSector(0), archive.medium.recorded),
        archive
            .status()
            .outline()
            .is_some_and(|volume| volume.records_damaged),
    );

    if archive.is_in_doubt() || is_damaged {
        return Ok(None);
    }
    let Some(log) = archive.log_outline() else {
        let is_used = |purpose| !matches!(purpose, Use::Free | Use::Spare | Use::Skipped);

        return Ok(Some(
            archive
                .plan()?
                .within(all)
                .filter_map(|(area, purpose)| is_used(purpose).then_some(area))
                .collect(),
        ));
    };
    let (superblock, protection) = (&log.status.condition.superblock, &log.status.protection);

    if archive.medium.access == Access::Random {
        return Ok(superblock.has_anchors().then(|| {
            vec![Span::new(
                all.start,
                log.status.log_end.max(protection.area.end),
            )]
        }));
    }
    let mut healer = Healer::new(
        Box::new(Pool::new(std::slice::from_ref(source))?),
        Box::new(|_, _| {}),
    )?;
    let mut contents = log.contents(&mut healer, all.start, None)?;

    if !protection.area.is_empty() {
        healer.find_parity(Some((superblock, protection)))?;
        healer.follow_log(*protection, &[]);
        // The session of a seal may be lost, and the index then says where the descriptors are.
        if let Some(publication) = healer
            .publication()
            .filter(|&indexed| Some(indexed) != superblock.publication())
        {
            contents = log.contents(healer.disc(), all.start, Some(publication))?;
        }
    }
    let others = [
        Span::at(all.start, HEAD_SECTORS),
        Span::new(log.status.log_end, all.end),
    ];
    let moved = log.moves.iter().map(|entry| entry.destination());

    Ok(contents.is_complete.then(|| {
        contents
            .runs
            .into_iter()
            .chain(healer.areas())
            .chain(others)
            .chain(moved)
            .collect()
    }))
}

fn extent_of(clones: &Clones) -> Result<Extent> {
    let (source, superblock) = (&clones.members[0], clones.superblock.as_ref());
    let mut drive = source.drive.clone();
    let medium = drive.medium()?;
    let mut archive =
        Archive::salvage(Box::new(Pool::new(std::slice::from_ref(source))?), None).ok();
    let end = if medium.access.is_anywhere()
        && !superblock.is_some_and(|superblock| superblock.ends_copy())
    {
        medium.capacity.max(medium.recorded)
    } else {
        recording_end(&medium, superblock)
    };
    let tracks = if medium.access.is_anywhere() {
        vec![Span::new(DiscSector(0), end)]
    } else {
        recorded(&mut drive, &medium)?
    };
    let mut used = archive
        .as_mut()
        .map(|archive| used_sectors(archive, source))
        .transpose()?
        .flatten()
        .unwrap_or(tracks.clone());

    tidy(&mut used);
    Ok(Extent {
        end,
        wanted: tracks
            .iter()
            .flat_map(|&track| within(&used, track.intersect(Span::new(DiscSector(0), end))))
            .collect(),
        is_rest_blank: archive.is_some_and(|archive| {
            archive
                .log_status()
                .is_none_or(|status| status.condition.superblock.has_anchors())
        }),
    })
}

/// The image as a drive that has the tracks of the source, with the other clones behind it.
fn pool(image: &File, map: &Mapfile, clones: &Clones, with_others: bool) -> Result<Shared<Pool>> {
    let image = Member::new(block::open(image.try_clone()?, 0)?, Some(map.clone()));
    // What the map lacks has been tried on every clone.
    let masked = |member: &Member| Member {
        map: member.map.clone().or(image.map.as_ref().map(Rc::clone)),
        ..member.clone()
    };
    let members: Vec<_> = [image.clone()]
        .into_iter()
        .chain(
            clones
                .members
                .iter()
                .skip(1)
                .filter(|_| with_others)
                .map(masked),
        )
        .collect();

    Ok(Shared::new(Pool::with_geometry(
        clones.members[0].drive.clone(),
        &members,
    )?))
}

/// Writes these `spans` into the image as they read in `archive`.
fn mend(
    image: &File,
    map: &mut Mapfile,
    archive: &mut Archive,
    spans: &[Span<DiscSector>],
) -> Result<()> {
    let mut buffer = vec![0; CHUNK.bytes()];

    for chunk in spans.iter().flat_map(|span| span.split(CHUNK)) {
        let data = &mut buffer[..chunk.len().bytes()];

        match archive.drive().read(chunk.start, data, false) {
            Err(error) if error.is_local() => continue,
            result => result?,
        }
        image
            .write_all_at(data, chunk.start.offset().size())
            .context("cannot write the image")?;
        map.set(chunk, State::Finished);
    }
    Ok(())
}

pub(super) fn clone<H: Platform>(
    sources: &Sources,
    image: &File,
    rescue: Option<(Mapfile, &mut Checkpoint<'_>)>,
    stages: &Stages<'_>,
) -> Result<Report> {
    let (clones, mut no_checkpoint) = (&sources.0[0], |_: &Mapfile, _| Ok(()));
    let (mut map, checkpoint): (_, &mut Checkpoint<'_>) = match rescue {
        Some((map, checkpoint)) => (map, checkpoint),
        None => (Mapfile::default(), &mut no_checkpoint),
    };
    let Extent {
        end,
        wanted,
        is_rest_blank,
    } = extent_of(clones)?;
    let rescued_end = map.end().min(end);
    let may_have_changed = rescued_end > DiscSector(0)
        && clones.members[0]
            .drive
            .clone()
            .medium()?
            .access
            .is_anywhere();

    resume::check(image, &map, clones, &wanted, end)?;
    // An earlier run may have put its last head where the disc has gone on since.
    image.set_len(rescued_end.offset().size())?;
    image.set_len(end.offset().size())?;
    map.extend_to(end);
    without(&[Span::new(DiscSector(0), end)], &wanted)
        .into_iter()
        .filter(|_| is_rest_blank)
        .for_each(|span| map.set(span, State::Finished));

    checkpoint(&map, true)?;
    for member in &clones.members {
        let mut rescue = Rescue {
            image,
            map: &mut map,
            wanted: &wanted,
            checkpoint: &mut |map, is_last| checkpoint(map, is_last),
            progress: &mut stages("copying"),
        };

        rescue.read_from(&mut Pool::new(std::slice::from_ref(member))?)?;
    }
    let examine = |map: &Mapfile, with_others| {
        let pool = pool(image, map, clones, with_others)?;
        let mut archive = Archive::recover(Box::new(pool.clone()), None, stages("reconstructing"))?;
        let (found, health) = archive.examine(&mut stages("checking"))?;
        let mut mended = pool.get().substituted.spans();

        mended.extend(health.iter().flat_map(|health| &health.reconstructed));
        tidy(&mut mended);
        anyhow::Ok((archive, found, health, mended))
    };
    let mut rounds = 1..=MEND_ROUNDS;
    let (mut archive, mut lost, health) = loop {
        let (mut pooled, pooled_loss, health, mended) = examine(&map, true)?;

        if mended.is_empty() {
            break (pooled, pooled_loss, health);
        }
        mend(image, &mut map, &mut pooled, &mended)?;
        drop(pooled);
        // The report is about the image as it is, and not about what the other clones have.
        let (archive, lost, health, _) = examine(&map, false)?;
        let is_as_good =
            (&lost.damaged, &lost.history) == (&pooled_loss.damaged, &pooled_loss.history);

        if is_as_good || rounds.next() == Some(MEND_ROUNDS) {
            break (archive, lost, health);
        }
    };
    let (open_end, is_end_suspect) = clones.open_end(&archive).unzip();
    let is_end_suspect = is_end_suspect == Some(true);
    let published = image::finish::<H>(image, &mut archive, is_end_suspect)?;
    let mut notices = archive.notices();

    notices.extend(open_end);
    if may_have_changed {
        notices.push("sectors that an earlier run has rescued were not read again; if the source has been written since, the image is out of date".into());
    }
    checkpoint(&map, true)?;
    lost.history
        .extend(health.iter().flat_map(|health| &health.lost));
    tidy(&mut lost.history);
    lost.history = without(
        &lost.history,
        &archive.placement()?.locate_all(&lost.damaged),
    );
    if health.is_some_and(|health| !health.lost_parity.is_zero() || health.lost_index) {
        notices.push("the image lacks the parity that has rotted; a copy of the image to a disc gets new parity".into());
    }
    if published.is_none() && archive.publication().is_some() {
        notices.push("other programs cannot open this image, since it begins with a kept recording; see 'optiblk export --udf'".into());
    }
    Ok(Report {
        id: archive
            .status()
            .outline()
            .map(|volume| volume.superblock.id()),
        is_clone: true,
        points: archive.points().map_or(0, |points| points.len()),
        published,
        parity: Vec::new(),
        lost,
        in_doubt: archive.is_in_doubt() || is_end_suspect,
        notices,
    })
}
