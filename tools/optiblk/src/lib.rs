// SPDX-License-Identifier: GPL-2.0

//! What the core needs to run in a process. The tool, the tests and the benchmarks share it.

pub mod archive;

use optiblk_core::{
    drive::{self, mmc::Data, sense::Sense, DriveError},
    host::{Host, NoMemory},
};
use optiblk_sim::{Status, Store, Transfer};
use rustix::time::{clock_gettime, ClockId};
use std::time::{Duration, SystemTime};

/// The standard library as the core's host.
pub struct Process;

impl Host for Process {
    type Array<T: Send + 'static> = Vec<T>;
    type Boxed<T: Send + 'static> = Box<T>;

    fn boxed<T: Send + 'static>(value: T) -> Result<Box<T>, NoMemory> {
        Ok(Box::new(value))
    }

    fn array<T: Send + 'static>(len: usize, fill: impl FnMut() -> T) -> Result<Vec<T>, NoMemory> {
        let mut array = Vec::new();
        array.try_reserve_exact(len).map_err(|_| NoMemory)?;
        array.resize_with(len, fill);
        Ok(array)
    }

    fn zeros(len: usize) -> Result<Vec<u8>, NoMemory> {
        Self::array(len, || 0)
    }

    fn xxh64(data: &[u8], seed: u64) -> u64 {
        xxhash_rust::xxh64::xxh64(data, seed)
    }

    fn now() -> u64 {
        let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        u64::try_from(elapsed.as_nanos()).unwrap_or(u64::MAX)
    }

    fn uptime() -> u64 {
        let time = clock_gettime(ClockId::Boottime);
        (time.tv_sec * 1_000_000 + time.tv_nsec / 1000).unsigned_abs()
    }

    fn random() -> u64 {
        getrandom::u64().expect("Linux always has getrandom(2)")
    }

    fn sleep(milliseconds: u32) {
        std::thread::sleep(Duration::from_millis(milliseconds.into()));
    }
}

/// Runs one of the core's commands on a simulated drive.
pub fn simulate<S: Store>(
    drive: &mut optiblk_sim::Drive<S, Vec<u8>>,
    cdb: &[u8],
    data: &mut Data<'_>,
) -> drive::Result<usize> {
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
