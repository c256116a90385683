// SPDX-License-Identifier: GPL-2.0

//! Every parser that runs in the kernel, and those of parity, mapfiles and NBD, behind a function that takes any bytes.
//!
//! Each builds something valid, changes it as the bytes say, repairs its checksums, and then uses it as
//! the driver would. It panics where the code does, or takes more commands or memory than it may.

mod attributes;
mod cache;
mod discs;
mod forge;
mod input;
mod nbd;
mod parity;
mod replies;
mod session;
mod simulator;

pub use discs::{sample, Sample};
pub use forge::Records;

use input::Input;
use optiblk_core::ondisc::superblock::LayoutKind;
use optiblk_testing::TestHost;

/// Runs a target, and returns how much of what the bytes have made was accepted.
pub fn run(target: &str, data: &[u8]) -> Tally {
    let input = &mut Input(data);
    let mut tally = Tally::default();
    TestHost::reset();
    match target {
        "log" => discs::run(LayoutKind::Log, input, &mut tally),
        "mdt" => discs::run(LayoutKind::Mdt, input, &mut tally),
        "slip" => discs::run(LayoutKind::Slip, input, &mut tally),
        "parity" => parity::run(input, &mut tally),
        "mapfile" => parity::mapfile(input, &mut tally),
        "nbd" => nbd::run(input, &mut tally),
        "cache" => cache::run(input, &mut tally),
        "replies" => replies::run(input, &mut tally),
        "commands" => simulator::commands(input, &mut tally),
        "image" => simulator::image(input, &mut tally),
        "attributes" => attributes::run(input, &mut tally),
        _ => panic!("there is no target '{target}'"),
    }
    tally
}

/// What a parser has made of its input.
#[derive(Debug, Default)]
pub struct Tally {
    /// How often it has taken something.
    pub accepted: usize,
    /// Why it has not.
    pub refusals: Vec<String>,
}

impl Tally {
    fn note<T>(&mut self, result: Result<T, impl ToString>) -> Option<T> {
        self.accepted += usize::from(result.is_ok());
        result
            .map_err(|error| self.refusals.push(error.to_string()))
            .ok()
    }
}
