// SPDX-License-Identifier: GPL-2.0

//! A block driver that turns an optical disc into an ordinary disk.
//!
//! Each folder in `/sys/kernel/config/optiblk` can attach one target as `/dev/optiblkN`.
//! `Documentation/configfs.md` describes the attributes.
//!
//! Lock order: a folder's `attachment`; the list of caches; the list of targets; the freeze of a file
//! system; the disk's `open_mutex`; a device's `media`; a target's `door`; a volume's `drive`; the
//! target's `turn`; a folder's `view`; the device's `current`; the worker for hits; the core's locks,
//! in the order of its `LockClass`; a cache's `filler`, `turn` and `state`.
//!
//! A task that submits a request takes `current`, the core's locks and a cache's `state`. An attribute
//! that is read takes `view` as well. None of those locks is held across I/O. The locks before `view` may
//! be held for minutes, so a task waits for them in a way that can be killed.

mod attachment;
mod cache;
mod control;
mod device;
mod drive;
mod error;
mod host;
mod marker;
mod report;
mod request;
mod target;
mod volume;
mod watcher;

use kernel::prelude::*;
use optiblk_sys::{block::PowerClass, configfs::TopFolder, series::Filled};

module! {
    type: Optiblk,
    name: "optiblk",
    description: "Optical discs as ordinary disks",
    license: "GPL v2",
    params: {
        max_steps: u64 {
            default: optiblk_core::layout::common::DEFAULT_MAX_STEPS,
            description: "The most steps of work that one pass over a disc's records may take",
        },
        inject_bug: u8 {
            default: 0,
            description: "For tests: 1 fails an internal check before each write to a drive",
        },
    },
}

/// The value of the module parameter `max_steps`.
#[allow(clippy::clone_on_copy)] // The clone accepts both a reference and a copy from `value`.
fn max_steps() -> u64 {
    module_parameters::max_steps.value().clone()
}

/// Whether the module parameter `inject_bug` is set.
#[allow(clippy::clone_on_copy)] // The clone accepts both a reference and a copy from `value`.
fn inject_bug() -> bool {
    module_parameters::inject_bug.value().clone() != 0
}

#[pin_data]
struct Optiblk {
    #[pin]
    folder: TopFolder,
    _lists: Filled<control::Lists>,
    _power: PowerClass,
}

impl kernel::InPlaceModule for Optiblk {
    fn init(_module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            _power: PowerClass::new()?,
            _lists: control::lists()?,
            folder <- control::top_folder(),
        })
    }
}
