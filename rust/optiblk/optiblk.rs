// SPDX-License-Identifier: GPL-2.0

//! A block driver that turns an optical disc into an ordinary disk.
//!
//! Each folder in `/sys/kernel/config/optiblk` can attach one target as `/dev/optiblkN`.
//! `Documentation/configfs.md` describes the attributes.
//!
//! Lock order: a folder's `inner`, the disk's `open_mutex`, a volume's `log`, its `shared`.

mod attachment;
mod control;
mod drive;
mod host;
mod refusal;
mod volume;

use kernel::{configfs::Subsystem, prelude::*};

module! {
    type: Optiblk,
    name: "optiblk",
    description: "Optical discs as ordinary disks",
    license: "GPL v2",
}

#[pin_data]
struct Optiblk {
    #[pin]
    subsystem: Subsystem<control::Root>,
}

impl kernel::InPlaceModule for Optiblk {
    fn init(_module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            subsystem <- control::subsystem(),
        })
    }
}
