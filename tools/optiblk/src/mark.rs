// SPDX-License-Identifier: GPL-2.0

//! `optiblk mark`.

use crate::{device::Device, output, status::Report};
use anyhow::{ensure, Context, Result};
use optiblk_core::{
    base::units::PointNumber, layout::common::history::NamedPoint, ondisc::superblock::Label,
};
use std::path::Path;

pub(crate) fn run(path: &Path, name: &str) -> Result<()> {
    let name = name.trim();
    ensure!(
        !name.is_empty() && Label::new(name).is_some(),
        "a name has 1 to 64 bytes, and no control characters"
    );
    let device = Device::find(path)?.map_or_else(|| Device::at(path), Ok)?;
    let node = device.node.display();
    ensure!(
        !device.past,
        "{node} shows an earlier point, and only the present can be marked"
    );
    let work = || -> Result<_> {
        let before = u32::try_from(Report::of_device(&device)?.number("flushes"))?;
        // The driver cannot reach a file system that lies on another device.
        if device.has_layers() {
            rustix::fs::sync();
        }
        let warning = device.ask("mark", name, "error")?;
        let point = device
            .points(PointNumber(before))?
            .into_iter()
            .find(|NamedPoint(_, found)| found.as_str() == name);
        Ok((
            point.context("the disc has been taken out since")?.0.number,
            warning,
        ))
    };
    let (number, warning) =
        output::spin(format!("marking {node}"), work).with_context(|| node.to_string())?;
    output::tell_all(
        &device.node,
        Some(warning).filter(|warning| !warning.is_empty()),
    );
    output::print(format_args!(
        "{node}: point {number} is named {}",
        output::plain(name)
    ))
}
