// SPDX-License-Identifier: GPL-2.0

//! `optiblk revert`.

use crate::{device::Device, output, point, target::Target};
use anyhow::{Context, Result};
use optiblk::Process;
use optiblk_core::ops::revert::revert;
use std::path::Path;

pub(crate) fn run(path: &Path, point: &str, force: bool) -> Result<()> {
    let name = path.display();
    let work = || -> Result<_> {
        Device::refuse_attached(path, "revert")?;
        let (target, origin) = (Target::new(path)?, point::number(point, path)?);
        let mut drive = target.open(true)?;
        let number = output::spin(format!("reverting {name}"), || {
            revert::<Process>(&mut drive, origin, force)
        })?;
        Ok((origin, number))
    };
    let (origin, number) = work().with_context(|| name.to_string())?;
    output::print(format_args!(
        "{name}: point {number} has the contents of point {origin}"
    ))
}
