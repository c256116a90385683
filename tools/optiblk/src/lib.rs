// SPDX-License-Identifier: GPL-2.0

//! What the core needs to run in a process. The tool, the tests and the benchmarks share it.

pub mod archive;
pub mod block;
mod careful_reader;
pub mod copy;
pub mod file_cache;
pub mod guide;
pub mod measure;
pub mod nbd;
pub mod parity;
pub mod placement;
mod process;
pub mod publish;
pub mod repair;
pub mod rescue;
pub mod shared;
pub mod spans;
pub mod tree;
pub mod udf;

pub use process::{locked, Process};

use optiblk_core::device::{
    self,
    mmc::{self, Data},
    DriveError,
};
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
            const CHECK_CONDITION: u8 = 2;

            mmc::outcome(0, CHECK_CONDITION, &sense.to_bytes()).map(|()| reply.transferred)
        }
        Status::Hung => Err(DriveError::NoAnswer),
    }
}
