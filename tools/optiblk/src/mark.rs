// SPDX-License-Identifier: GPL-2.0

//! `optiblk mark`.

use crate::{attach, device::Device, freeze::Freeze, in_hand, output, status::Report};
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
    let path = in_hand::resolve(path)?;

    if let Some(device) = Device::find(&path)? {
        return mark(&device, name);
    }
    let (device, _) = attach::Command::uncached(&path, None).attach()?;
    let marked = mark(&device, name);

    marked.and(device.detach_and_protect())
}

fn mark(device: &Device, name: &str) -> Result<()> {
    let node = device.node.display();
    ensure!(
        !device.past,
        "{node} shows an earlier point, and only the present can be marked"
    );
    let work = || -> Result<_> {
        let before = u32::try_from(Report::of_device(device)?.number("flushes"))?;
        // The module cannot reach a file system that lies on another device.
        let freeze = (device.has_layers() && !device.driver.is_server())
            .then(|| Freeze::of(&device.node))
            .transpose()?;
        let mut warning = device.ask("mark", name, "error")?;

        if freeze.is_some_and(|freeze| freeze.is_complete()) {
            warning.clear();
        }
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
