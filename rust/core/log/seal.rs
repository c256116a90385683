// SPDX-License-Identifier: GPL-2.0

//! Sealing: ending a log for good, and closing its disc.

use super::Log;
use crate::{
    drive::{Access, Drive},
    error::{Error, Result},
    host::Host,
    layout::{Layout, Options, BUFFER_SECTORS},
    superblock::{Method, Superblock},
};
use core::cell::RefCell;

/// Writes a checkpoint and a last record, and closes the disc. Returns whether there was room for
/// that record. An end that is in doubt takes `force`, since the record gives up what lies there.
pub fn seal<H: Host>(drive: &mut impl Drive, force: bool) -> Result<bool> {
    let medium = drive.medium()?;
    let (superblock, recorded) = Superblock::find::<H>(drive, &medium)?;
    if superblock.method != Method::Log {
        return Err(Error::BadPlan(
            "only a log volume is sealed; any drive that reads this disc can attach it",
        ));
    }
    let options = Options {
        buffer_sectors: *BUFFER_SECTORS.start(),
        ..Options::default()
    };
    let (mut log, state) = Log::<H, _>::open(&mut *drive, &options)?;
    let sealed = match (state.status.read_only, &mut log.writer) {
        (Some(Error::Sealed), _) => true,
        _ if state.status.recovery.is_in_doubt() && !force => {
            return Err(Error::BadPlan(
                "the log's end is torn or unreadable; clean the disc, or use --force if a power cut is the cause",
            ))
        }
        (_, Some(writer)) => {
            writer.seal();
            log.close(&RefCell::new(state))?;
            log.writer.is_some_and(|writer| writer.is_closed())
        }
        // The disc has no track left.
        (Some(Error::NotWritable), _) if medium.access == Access::Closed && recorded == medium.recorded => false,
        (reason, _) => return Err(reason.unwrap_or(Error::NotWritable)),
    };
    drive.close_session(true)?;
    Ok(sealed)
}
