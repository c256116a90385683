// SPDX-License-Identifier: GPL-2.0

//! Sealing: ending a log for good, and closing its disc.

use super::Log;
use crate::{
    drive::{Access, Drive},
    error::{survivable, Error, Result},
    host::Host,
    layout::{Layout, Options},
    superblock::{Method, Superblock},
    units::{bytes, DiscSector},
};
use core::cell::RefCell;

/// Zeros behind the log. Once Linux's `sr` has failed on a link, a defect or a run-out among the last
/// 75 sectors, it takes the disc for that much shorter, and a copy would lack the last record.
const PADDING: u32 = 160;

/// Pads the track in which the log has reached `end`, if that is still open and has the room.
fn pad<H: Host>(drive: &mut impl Drive, end: DiscSector, superblock: &Superblock) -> Result {
    let room = |&next: &DiscSector| {
        next <= end + superblock.unit && next + PADDING + superblock.unit <= superblock.end
    };
    let Some(next) = drive.next_writable()?.filter(room) else {
        return Ok(());
    };
    let written = drive.write(next, &H::zeros(bytes(PADDING))?);
    survivable(written.and(drive.flush())).map(drop)
}

/// Writes a checkpoint and a last record, and closes the disc. Returns whether there was room for
/// that record. An end that is in doubt takes `force`, since the record gives up what lies there.
pub fn seal<H: Host>(drive: &mut impl Drive, force: bool) -> Result<bool> {
    let medium = drive.medium()?;
    let (superblock, recorded) = Superblock::find::<H>(drive, &medium)?;
    if superblock.method != Method::Log {
        return Err(Error::BadPlan(
            "only a log volume can be sealed; any drive that reads this disc can attach it",
        ));
    }
    let options = Options {
        accept_loss: force,
        ..Options::with_smallest_buffer()
    };
    let (mut log, state) = Log::<H, _>::open(&mut *drive, &options)?;
    state.status.recovery.check_end(force)?;
    let sealed = match (state.status.read_only, &mut log.writer) {
        (Some(Error::Sealed), _) => true,
        (_, Some(writer)) => {
            writer.seal();
            let state = RefCell::new(state);
            log.close(&state)?;
            if medium.access == Access::Sequential {
                pad::<H>(&mut log.disc.drive, state.borrow().described, &superblock)?;
            }
            log.writer.is_some_and(|writer| writer.is_closed())
        }
        // The disc has no track left.
        (Some(Error::NotWritable), _)
            if medium.access == Access::Closed && recorded == medium.recorded =>
        {
            false
        }
        (reason, _) => return Err(reason.unwrap_or(Error::NotWritable)),
    };
    drive.close_session(true)?;
    Ok(sealed)
}
