// SPDX-License-Identifier: GPL-2.0

//! A block driver that turns an optical disc into an ordinary disk.

use kernel::prelude::*;

module! {
    type: Optiblk,
    name: "optiblk",
    description: "Optical discs as ordinary disks",
    license: "GPL v2",
}

struct Optiblk;

impl kernel::Module for Optiblk {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        optiblk_sys::process::require_admin()?;
        Ok(Self)
    }
}
