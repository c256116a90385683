// SPDX-License-Identifier: GPL-2.0

//! Making an earlier point the present.

use crate::{
    base::{host::Lock, units::PointNumber},
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::{Layout, Options},
    volume::Volume,
};

/// Appends a point at which the volume is as it was at `origin`, and returns its number. A torn
/// origin takes `force`, and so does an end that is in doubt, since the record gives that up.
pub fn revert<H: Platform>(
    drive: &mut dyn Drive,
    origin: PointNumber,
    force: bool,
) -> Result<PointNumber> {
    let options = Options {
        accept_loss: force,
        ..Options::with_smallest_buffer()
    };
    let past = Options {
        at: Some(origin),
        ..options
    };

    // A volume whose present cannot be rebuilt would no longer attach.
    let (_, state) = Volume::<H, _>::open(&mut *drive, &past, None)?.into_log()?;
    if state.with(|state| state.condition.recovery.torn) && !force {
        return Err(Error::BadPlan(
            "a part of that point was torn by a power cut; take another, or use --force",
        ));
    }
    drop(state);

    let (mut log, state) = Volume::<H, _>::open(&mut *drive, &options, None)?.into_log()?;
    state.with(|state| state.condition.recovery.check_end(force))?;
    let number = log.revert(&state, origin)?;
    drop((log, state));

    // This finds the revert, and so ends the log with a checkpoint that spares the next attach it.
    let (mut log, state) = Volume::<H, _>::open(drive, &options, None)?.into_log()?;
    match log.close(&state) {
        Ok(()) | Err(Error::Full) => Ok(number),
        Err(error) => Err(error),
    }
}
