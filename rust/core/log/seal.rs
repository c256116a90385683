// SPDX-License-Identifier: GPL-2.0

//! Sealing: ending a log for good, and closing its disc.

use super::Log;
use crate::{
    drive::Drive,
    error::{Error, Result},
    host::Host,
    layout::{Layout, Options, BUFFER_SECTORS},
    superblock::{Method, Superblock},
};
use core::cell::RefCell;

/// Writes a checkpoint and a last record, and closes the disc. If that is interrupted, it can be
/// repeated.
pub fn seal<H: Host>(drive: &mut impl Drive) -> Result {
    let medium = drive.medium()?;
    if Superblock::find::<H>(drive, &medium)?.0.method != Method::Log {
        return Err(Error::BadPlan(
            "only a log volume is sealed; any drive that reads this disc can attach it",
        ));
    }
    let options = Options {
        buffer_sectors: *BUFFER_SECTORS.start(),
        ..Options::default()
    };
    let (mut log, state) = Log::<H, _>::open(&mut *drive, &options)?;
    match (state.status.read_only, &mut log.writer) {
        (_, Some(writer)) => {
            writer.seal();
            log.close(&RefCell::new(state))?;
        }
        (Some(Error::Sealed), _) => {}
        (reason, _) => return Err(reason.unwrap_or(Error::NotWritable)),
    }
    Ok(drive.close_session(true)?)
}
