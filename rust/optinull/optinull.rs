// SPDX-License-Identifier: GPL-2.0

//! The null drive: simulated optical drives that appear as `/dev/srN`.
//!
//! Each folder in `/sys/kernel/config/optinull` is a SCSI host with one drive on it.
//! `Documentation/null-drive.md` describes the attributes.

mod control;
mod drive;
mod error;
mod image;

use kernel::prelude::*;
use optinull_sys::configfs::TopFolder;

module! {
    type: Optinull,
    name: "optinull",
    description: "Simulated optical drives",
    license: "GPL v2",
}

#[pin_data]
struct Optinull {
    #[pin]
    folder: TopFolder,
}

impl kernel::InPlaceModule for Optinull {
    fn init(_module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            folder <- control::top_folder(),
        })
    }
}
