// SPDX-License-Identifier: GPL-2.0

//! What the core needs to run in a process. The tool, the tests and the benchmarks share it.

pub mod archive;
mod process;

pub use process::Process;

use optiblk_core::device::{self, mmc::Data, sense::Sense, DriveError};
use optiblk_sim::{Status, Store, Transfer};

/// Runs one of the core's commands on a simulated drive.
pub fn simulate<S: Store>(
    drive: &mut optiblk_sim::Drive<S, Vec<u8>>,
    cdb: &[u8],
    data: &mut Data<'_>,
) -> device::Result<usize> {
    let transfer = match data {
        Data::None => Transfer::None,
        Data::In(buffer) => Transfer::In(buffer),
        Data::Out(data) => Transfer::Out(data),
    };
    let reply = drive.execute(cdb, transfer);
    match reply.status {
        Status::Good => Ok(reply.transferred),
        Status::Sense(sense) => {
            Err(Sense::parse(&sense.to_bytes()).map_or(DriveError::NoAnswer, DriveError::Sense))
        }
        Status::Hung => Err(DriveError::NoAnswer),
    }
}
