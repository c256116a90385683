// SPDX-License-Identifier: GPL-2.0

//! Taking up a batch that the journal has announced and not recorded.

use super::{
    batch::Job,
    collection::Group,
    entry::Entry,
    load::Loader,
    read::Packets,
    verdict::{give_up, sum_without},
    State,
};
use crate::{
    base::{
        host::{Host, Lock},
        mask::{sector, Mask},
        units::{count, Sectors},
    },
    cache::Platform,
    device::{Drive, READ_TRIES},
    error::{check, check_interrupt, Result},
    ondisc::superblock::Superblock,
};

/// Leaves the packets that have an image in the batch, to be written again, and finds out what has
/// become of the others. Returns how many of those are torn.
#[inline(never)]
pub(super) fn take_up<H: Platform, D: Drive, L: Lock<State<H>>>(
    loader: &mut Loader<'_, H, D, L>,
    intent: Group<'_>,
) -> Result<u32> {
    read_intent(loader, intent)?;
    let Loader {
        disc,
        state,
        batch,
        packet,
        ..
    } = loader;
    let (unit, mut kept, mut torn) = (disc.superblock.unit, 0, 0);
    for index in 0..batch.jobs.len() {
        check_interrupt::<H>()?;
        let mut job = batch.jobs[index];
        let (home, before) = (
            job.home,
            state.with(|state| state.tables.placement(job.home)),
        );
        let range = job.stage.map(|stage| batch.range(stage));
        let mut image = range.map(|range| &mut batch.stage[range]);
        // The checksum does not cover the bytes of a lost sector, so zeros there would go unnoticed.
        if let Some(image) = &mut image {
            give_up(job.lost & job.unread, image);
            job.unread = job.unread - job.lost;
        }
        let mut redo = image.as_ref().is_some_and(|image| {
            sum_without::<H>(&disc.superblock, (home, image), job.lost) == job.sum
        });
        if !redo {
            let mut packets = Packets {
                disc: &mut **disc,
                state: *state,
            };
            let (reading, found) = packets.gather(home, packet)?;
            let weak = job
                .sum
                .suspect(found, unit)
                .filter(|&index| reading.missing.has(index));
            let superblock = &packets.disc.superblock;
            if found == before.sum {
                continue;
            } else if found == job.sum || weak.is_some() {
                job.lost |= weak.map_or(Mask::NONE, Mask::one);
            } else if image.is_some_and(|image| patch::<H>(superblock, &mut job, image, packet)) {
                redo = true;
            } else {
                let verdict = packets.examine(home, packet)?;

                (job.sum, job.lost) = (before.sum, verdict.lost - verdict.unverified);
                torn += u32::from(job.lost != before.marked);
            }
        }
        if redo {
            batch.jobs[kept] = Job {
                at: before.at,
                spared: before.spared,
                ..job
            };
            kept += 1;
        }
        state.with(|state| {
            state.tables.apply(Entry::Sum(home, job.sum))?;
            state.tables.apply(Entry::Marked(home, job.lost))
        })?;
    }
    batch.jobs.truncate(kept);
    batch.declared = true;
    Ok(torn)
}

/// Fills the gaps of a damaged `image` from the torn `packet`, or else marks them. Returns whether
/// it is known where they are.
fn patch<H: Host>(superblock: &Superblock, job: &mut Job, image: &mut [u8], packet: &[u8]) -> bool {
    let (home, lost) = (job.home, job.lost);
    let sum = |image: &[u8]| sum_without::<H>(superblock, (home, image), lost);
    let gaps = job
        .sum
        .suspect(sum(image), superblock.unit)
        .map_or(job.unread, Mask::one);
    gaps.iter()
        .for_each(|index| image[sector(index)].copy_from_slice(&packet[sector(index)]));
    if !gaps.is_empty() && sum(image) != job.sum {
        give_up(gaps, image);
        // With two gaps or more, nothing vouches for the rest of the image.
        job.lost |= if gaps.len() > Sectors::ONE {
            Mask::all(superblock.unit)
        } else {
            gaps
        };
        job.sum = sum_without::<H>(superblock, (home, image), job.lost);
    }
    !gaps.is_empty()
}

/// Makes the batch's jobs from the intent, and fills the stage from the journal.
fn read_intent<H: Platform, D: Drive, L: Lock<State<H>>>(
    loader: &mut Loader<'_, H, D, L>,
    intent: Group<'_>,
) -> Result {
    let Loader {
        disc, state, batch, ..
    } = loader;
    let unit = disc.superblock.unit;
    intent.entries(|entry, at| {
        state.with(|state| state.tables.check(entry, at))?;
        let (can_stage, next) = (batch.can_stage(), batch.staged);
        let in_order = |home| batch.jobs.last().is_none_or(|last: &Job| last.home < home);
        if let Entry::Sum(home, sum) = entry {
            check(
                in_order(home) && batch.jobs.spare() > 0,
                at,
                "packet of an intent",
                home.0,
            )?;
            return Ok(batch.jobs.push(Job {
                home,
                sum,
                overwrites: true,
                verify: true,
                ..Job::default()
            })?);
        }
        match (entry, batch.jobs.last_mut()) {
            (Entry::Marked(home, lost), Some(job)) if job.home == home => job.lost = lost,
            (Entry::Image(span, place), Some(job))
                if job.home == span.start.floor(unit) && (job.stage.is_some() || can_stage) =>
            {
                let (stage, offset) = (*job.stage.get_or_insert(next), span.start - job.home);
                batch.staged = stage + 1;
                let from = state.with(|state| state.tables.slot_at(place / unit)) + place % unit;
                let out = &mut batch.stage[(stage * unit + offset).bytes()..];
                let reading = disc.read_sectors(from, Mask::all(span.len()), out, READ_TRIES)?;
                job.unread |= Mask(reading.missing.0 << offset.0);
            }
            _ => check(
                false,
                at,
                "entry of an intent, after the packets",
                count(batch.jobs.len()),
            )?,
        }
        Ok(())
    })
}
