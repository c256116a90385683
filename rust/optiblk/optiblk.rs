// SPDX-License-Identifier: GPL-2.0

//! A block driver that turns an optical disc into an ordinary disk.
//!
//! Each folder in `/sys/kernel/config/optiblk` can attach one target as `/dev/optiblkN`.
//! `Documentation/configfs.md` describes the attributes.
//!
//! Lock order: a folder's `inner`; the lists of targets and caches; the freeze of a file system;
//! the disk's `open_mutex`; a device's `bay`; a target's `door`; a volume's `owned`; the
//! target's `turn`; a folder's `device`; the device's `current`; a reader of hits; the volume's
//! `shared`; a cache's `filler`, `turn` and `state`; the record of losses. Only the last two of these,
//! `shared`, `current` and the quick reader are taken by a task that submits a request, and none of
//! them is held across I/O.

mod attachment;
mod cache;
mod control;
mod device;
mod disc;
mod drive;
mod hits;
mod host;
mod loss;
mod pause;
mod queue;
mod refusal;
mod report;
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
            default: optiblk_core::layout::DEFAULT_MAX_STEPS,
            description: "The most steps of work that one pass over a disc's records may take",
        },
    },
}

/// The value of the module parameter `max_steps`.
#[allow(clippy::clone_on_copy)] // The clone accepts both a reference and a copy from `value`.
fn max_steps() -> u64 {
    module_parameters::max_steps.value().clone()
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
