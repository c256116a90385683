// SPDX-License-Identifier: GPL-2.0

//! `optiblk udev`: what the udev rules need to know of a device.

use crate::{device::Device, output, status::Report};
use anyhow::Result;
use optiblk_core::units::size;
use std::path::Path;

pub(crate) fn run(path: &Path) -> Result<()> {
    let device = Device::at(path)?;
    let report = Report::of_device(&device)?;
    output::print(format_args!(
        "OPTIBLK_LAYOUT={}\nOPTIBLK_PAST={}\nOPTIBLK_SESSION_OFFSET={}",
        report.text("layout").unwrap_or_default(),
        u8::from(device.past),
        report.number("last_session") * size(1)
    ))
}
