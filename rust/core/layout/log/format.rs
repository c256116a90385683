// SPDX-License-Identifier: GPL-2.0

//! Formatting: the head, and an empty log after it.

use super::{anchor, keep::Recording, state::reserved_room, Opening, Protection};
use crate::{
    base::{
        host::Host,
        units::{DiscSector, Sectors, MAX_DISC_SECTORS, SECTOR_BYTES},
    },
    cache::Platform,
    device::{Access, Drive, DriveError, Medium, PAIR},
    error::{Error, Result},
    layout::common::{
        format::{self, has_notice_files, has_superblocks, reads_back, Event, Plan},
        Layout, Options, MAX_REQUEST,
    },
    ondisc::{
        log_footer::{default_share, largest_default},
        notice,
        superblock::{LayoutKind, Superblock, COPIES, HEAD_SECTORS},
    },
};
use core::cell::RefCell;

/// The least room for a log, in sectors: 2 MiB.
const MIN_LOG: Sectors = Sectors(1024);

/// Sessions that are tried for a head whose notice volume and two superblocks read back.
const HEAD_TRIES: u32 = 3;

/// The end of what a log can use.
fn end_of(medium: &Medium) -> DiscSector {
    let end = medium.capacity.floor(medium.unit);
    match medium.access {
        Access::Sequential => end.min(DiscSector::at(MAX_DISC_SECTORS)),
        _ => end,
    }
}

/// Fails unless there is room for the log and so many `heads` from `next` on.
fn check_room(medium: &Medium, next: DiscSector, heads: u32, files: Sectors) -> Result {
    let end = end_of(medium);
    let log = MIN_LOG.max(reserved_room(end, medium.unit) + 2 * MAX_REQUEST);
    let (wanted, found) = (heads * (HEAD_SECTORS + files) + log, end - next);
    if found < wanted {
        return Err(Error::TooSmall { wanted, found });
    }
    Ok(())
}

/// The volume's size, if the disc is free from `next` on and `kept` sectors before that join it.
pub(crate) fn measure(
    medium: &Medium,
    plan: &Plan<'_>,
    next: DiscSector,
    kept: Sectors,
) -> Result<Sectors> {
    let files = plan.extras.sectors()?.ceil(medium.unit);
    let heads = if medium.access == Access::Sequential {
        2
    } else {
        1
    };
    check_room(medium, next, heads, files)?;
    let first_session = if plan.single_session {
        Sectors::ZERO
    } else {
        medium.first_session
    };
    let room = (end_of(medium) - next).saturating_sub(heads * files + first_session);
    // An even size lets a file system with 4 KiB blocks use all of it.
    let sectors = plan
        .sectors
        .unwrap_or(kept + default_share(room))
        .floor(PAIR);
    if !(Sectors::ONE..=kept + room).contains(&sectors) && plan.origin.is_none() {
        return Err(Error::BadSize { limit: kept + room });
    } else if sectors < kept {
        return Err(Error::BadPlan(
            "the size is less than the recording that is to be kept",
        ));
    }
    Ok(sectors)
}

/// About how much can be written to a new log on this `medium`.
pub(crate) fn room_after_format<H: Host>(medium: &Medium, plan: &Plan<'_>) -> Result<Sectors> {
    let mut superblock = plan.superblock::<H>(LayoutKind::Log, medium);
    let sessions = u32::from(medium.access == Access::Sequential);
    let start = medium.first_free()
        + HEAD_SECTORS
        + medium
            .first_session
            .max(medium.cost_of_sessions(sessions, HEAD_SECTORS));
    let free = (end_of(medium) - start)
        .saturating_sub(reserved_room(end_of(medium), medium.unit) + 2 * MAX_REQUEST);

    superblock.set_log_fields(Sectors::ZERO, plan.parity_permille, None)?;
    Ok(Protection::default().room_for_writes(free, start, &superblock))
}

pub(crate) fn format<H: Platform>(
    drive: &mut impl Drive,
    medium: &Medium,
    plan: &Plan<'_>,
) -> Result<Superblock> {
    let sequential = medium.access == Access::Sequential;
    let files = plan.extras.sectors()?.ceil(medium.unit);
    let recording = plan
        .keep
        .then(|| Recording::<H>::find(drive, medium))
        .transpose()?;
    let kept = recording
        .as_ref()
        .map_or(Sectors::ZERO, |recording| recording.end.offset());
    // A damaged track has to be mended before anything says how much room there is.
    let next = if sequential {
        drive.next_writable()?
    } else {
        None
    };
    let sectors = measure(medium, plan, next.unwrap_or_default(), kept)?;

    let mut superblock = Superblock {
        anchored: !sequential,
        notice: files,
        end: end_of(medium),
        sectors,
        ..plan.superblock::<H>(LayoutKind::Log, medium)
    };
    superblock.set_log_fields(kept, plan.parity_permille, plan.origin)?;
    if sequential && medium.is_blank() && !plan.single_session {
        // A defect here cannot be worked around, and costs only the first session's notice.
        write_head::<H>(drive, &superblock, plan)?;
    }
    for tries_left in (0..HEAD_TRIES).rev() {
        if let Some(recorder) = drive.recorder() {
            recorder.close_session(false)?;
        }
        if sequential && drive.medium()?.next.is_none() {
            return Err(Error::BadPlan("the drive takes no further session on this disc; format a blank one with --single-session"));
        }
        superblock.head = drive.next_writable()?.unwrap_or_default();
        superblock.start = (superblock.head + HEAD_SECTORS + files).ceil(medium.unit);
        check_room(medium, superblock.head, 1, files)?;
        if plan.sectors.is_none() {
            superblock.sectors = sectors.min(largest_default(&superblock, superblock.start));
        }
        if write_head::<H>(drive, &superblock, plan)? {
            break;
        } else if tries_left == 0 {
            return Err(Error::WriteFailed {
                at: superblock.start,
                cause: None,
            });
        }
    }
    if !sequential {
        format::clear_tail::<H>(drive, medium)?;
    }

    let options = Options {
        continues_work: true,
        ..Options::with_smallest_buffer()
    };
    let (mut log, state) = reopen::<H, _>(drive, &options, true)?.finish(&options)?;
    plan.flaws
        .iter()
        .try_for_each(|&flaw| log.avoid(flaw).map(drop))?;
    let state = RefCell::new(state);
    if let Some(recording) = &recording {
        log.adopt(&state, recording)?;
    }
    log.close(&state)?;
    Ok(superblock)
}

/// Writes a head, straight through any defect, and returns whether enough of it reads back.
fn write_head<H: Host>(
    drive: &mut impl Drive,
    superblock: &Superblock,
    plan: &Plan<'_>,
) -> Result<bool> {
    let head = superblock.head;
    let mut image = format::head::<H>(superblock, plan.extras)?;
    for offset in anchor::COPIES.into_iter().filter(|_| superblock.anchored) {
        let sector = &mut image[offset.bytes()..][..SECTOR_BYTES];
        anchor::encode::<H>(sector, superblock, head + offset, superblock.start)?;
    }

    let (mut at, mut cause) = (head, None);
    for _ in 0..=Sectors::in_buffer(&image) / superblock.unit {
        let rest = image.get((at - head).bytes()..).unwrap_or_default();
        cause = drive.write(at, rest).and_then(|()| drive.flush()).err();
        match cause {
            Some(error) if error.may_clear() && !superblock.anchored => {
                // The flush may report the same fault again; the next round finds out.
                let _ = drive.flush();
                at = drive.next_writable()?.unwrap_or(at);
            }
            _ => break,
        }
    }
    if cause.is_some() {
        return Err(Error::WriteFailed { at, cause });
    }

    // A drive that cannot read an open track refuses the read as one of blank sectors. A defect would
    // give a medium error instead.
    let mut pair = H::zeros(PAIR.bytes())?;
    let mut reads = COPIES
        .into_iter()
        .map(|offset| drive.read(head + offset, &mut pair, true));
    if reads.all(|read| read.is_err_and(DriveError::is_refusal)) {
        return Err(Error::NoReadBack);
    }

    let written = (head, &*image);
    let text = (notice::DESCRIPTOR, notice::END - notice::DESCRIPTOR);
    if !(reads_back::<H>(drive, written, text)? && has_superblocks::<H>(drive, written)?) {
        return Ok(false);
    }
    // Damaged files are only reported. Another session would burn them all again, and be as likely to
    // meet a defect.
    if !has_notice_files::<H>(drive, written, plan.extras, superblock.notice)? {
        plan.tell(Event::NoticeDamaged);
    }
    Ok(true)
}

/// Reads the log that formatting has begun. See [`Opening::new`] for `formatting`.
pub(crate) fn reopen<H: Platform, D: Drive>(
    mut drive: D,
    options: &Options,
    formatting: bool,
) -> Result<Opening<H, D>> {
    let medium = drive.medium()?;
    let (superblock, recorded) = Superblock::find::<H>(&mut drive, &medium)?;
    let disc = Opening::<H, D>::prepare(drive, &medium, &superblock, None, options)?;

    Opening::new(disc, &medium, (&superblock, recorded), options, formatting)
}
