// SPDX-License-Identifier: GPL-2.0

//! Making an earlier point the present.

use super::Log;
use crate::{
    drive::Drive,
    error::{Error, Result},
    host::Host,
    layout::{Layout, Options},
    superblock::Label,
};
use core::cell::RefCell;

/// Appends a point at which the volume is as it was at `origin`, and returns its number. A torn
/// origin takes `force`, and so does an end that is in doubt, since the record gives that up.
pub fn revert<H: Host>(drive: &mut impl Drive, origin: u32, force: bool) -> Result<u32> {
    let options = Options {
        accept_loss: force,
        ..Options::with_smallest_buffer()
    };
    // A volume whose present cannot be rebuilt would no longer attach.
    let at = Some(origin);
    if Log::<H, _>::open(&mut *drive, &Options { at, ..options })?
        .1
        .status
        .recovery
        .torn
        && !force
    {
        return Err(Error::BadPlan(
            "a part of that point was torn by a power cut; take another, or use --force",
        ));
    }

    let (mut log, state) = Log::<H, _>::open(&mut *drive, &options)?;
    state.status.recovery.check_end(force)?;
    let (refusal, state) = (state.status.read_only, RefCell::new(state));
    let writer = log
        .writer
        .as_mut()
        .ok_or(refusal.unwrap_or(Error::NotWritable))?;
    writer.note(
        &mut log.disc,
        &mut log.tables,
        &state,
        (Label::default(), origin),
    )?;
    writer.lower_anchor(&mut log.disc)?;
    let number = state.borrow().status.point.number;
    drop((log, state));

    // This finds the revert, and so ends the log with a checkpoint that spares the next attach it.
    let (mut log, state) = Log::<H, _>::open(drive, &options)?;
    match log.close(&RefCell::new(state)) {
        Ok(()) | Err(Error::Full) => Ok(number),
        Err(error) => Err(error),
    }
}
