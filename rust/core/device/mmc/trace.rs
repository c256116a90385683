// SPDX-License-Identifier: GPL-2.0

//! A record of the commands that a drive gets and of its replies, without the contents of any sector.
//!
//! `Documentation/drives.md` describes the lines.

use super::Data;
use crate::{
    base::time::Duration,
    device::{DriveError, Result},
};
use core::fmt;

/// The opcodes whose data is the contents of sectors.
const TRANSFERS: [u8; 5] = [0x28, 0x2a, 0x2e, 0xa8, 0xaa];

/// One command and its end.
pub struct TraceLine<'a> {
    /// The command descriptor block.
    pub cdb: &'a [u8],
    /// The data phase, after the command.
    pub data: &'a Data<'a>,
    /// What the transport has returned.
    pub result: Result<usize>,
    /// How long that took.
    pub time: Duration,
}

fn write_hex(f: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
}

impl fmt::Display for TraceLine<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_hex(f, self.cdb)?;
        write!(f, " {} ", self.time.as_micros())?;
        match self.result {
            Ok(moved) => write!(f, "ok:{moved}")?,
            Err(DriveError::Sense(sense)) => {
                f.write_str("sense:")?;
                write_hex(f, &sense.to_bytes())?;
            }
            Err(DriveError::Reset) => f.write_str("reset")?,
            Err(DriveError::Busy) => f.write_str("busy")?,
            Err(DriveError::Changed) => f.write_str("changed")?,
            Err(_) => f.write_str("no-answer")?,
        }
        let is_transfer = self
            .cdb
            .first()
            .is_some_and(|opcode| TRANSFERS.contains(opcode));
        let bytes: &[u8] = match (self.data, self.result) {
            (Data::In(buffer), Ok(moved)) => buffer.get(..moved).unwrap_or(buffer),
            (Data::Out(data), _) if !is_transfer => data,
            _ => &[],
        };

        match bytes {
            [] => Ok(()),
            _ if !is_transfer => f.write_str(" ").and_then(|()| write_hex(f, bytes)),
            _ if bytes.iter().all(|&byte| byte == 0) => f.write_str(" zeros"),
            _ => Ok(()),
        }
    }
}
