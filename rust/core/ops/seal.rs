// SPDX-License-Identifier: GPL-2.0

//! Sealing: ending a log for good, and closing its disc.

use crate::{
    base::{
        host::{Host, Lock},
        units::{DiscSector, Sectors},
    },
    cache::Platform,
    device::{Access, Drive},
    error::{survivable, Error, Result},
    layout::common::{Layout, Options},
    ondisc::superblock::{LayoutKind, Superblock},
    volume::Volume,
};

/// Zeros after the log. Once Linux's `sr` has failed on a link, a defect or a run-out among the last
/// 75 sectors, it takes the disc for that much shorter, and a copy would lack the last record.
const PADDING: Sectors = Sectors(160);

/// Pads the track in which the log has reached `end`, if that is still open and has the room.
fn pad<H: Host>(drive: &mut impl Drive, end: DiscSector, superblock: &Superblock) -> Result {
    let room = |&next: &DiscSector| {
        next <= end + superblock.unit && next + PADDING + superblock.unit <= superblock.end
    };
    let Some(next) = drive.next_writable()?.filter(room) else {
        return Ok(());
    };
    let written = drive.write(next, &H::zeros(PADDING.bytes())?);
    survivable(written.and(drive.flush())).map(drop)
}

/// Writes a checkpoint and a last record, and closes the disc. Returns whether there was room for
/// that record. An end that is in doubt takes `force`, since the record gives up what lies there.
/// A disc that has been published is sealed with [`super::publish`] instead.
pub fn seal<H: Platform>(mut drive: &mut dyn Drive, force: bool) -> Result<bool> {
    let medium = drive.medium()?;
    let (superblock, recorded) = Superblock::find::<H>(&mut drive, &medium)?;
    if superblock.layout != LayoutKind::Log {
        return Err(Error::BadPlan(
            "only a log volume can be sealed; any drive that reads this disc can attach it",
        ));
    }
    if superblock.continuation.is_some() && medium.access == Access::Sequential {
        return Err(Error::BadPlan(
            "the last session of a published disc has to hold UDF",
        ));
    }
    let options = Options {
        accept_loss: force,
        continues_work: true,
        ..Options::with_smallest_buffer()
    };
    let (mut log, state) = Volume::<H, _>::open(&mut *drive, &options, None)?.into_log()?;
    let read_only = state.with(|state| {
        state
            .condition
            .recovery
            .check_end(force)
            .map(|()| state.condition.read_only)
    })?;
    let sealed = match read_only {
        Some(Error::Sealed) => true,
        _ if log.has_writer() => {
            let (end, sealed) = log.seal(&state)?;

            if medium.access == Access::Sequential {
                pad::<H>(log.io().drive_for_writing()?, end, &superblock)?;
            }
            sealed
        }
        // The disc has no track left.
        Some(Error::NotWritable)
            if medium.access == Access::Closed && recorded == medium.recorded =>
        {
            false
        }
        reason => return Err(reason.unwrap_or(Error::NotWritable)),
    };
    drop(log);
    // On a block device, the last record alone seals the log.
    if let Some(recorder) = drive.recorder() {
        recorder.close_session(true)?;
    }
    Ok(sealed)
}
