// SPDX-License-Identifier: GPL-2.0

//! `optiblk seal`.

use crate::{output, target::Target};
use anyhow::{Context, Result};
use optiblk::Process;
use optiblk_core::log::seal;
use std::path::Path;

pub(crate) fn run(target: &Path) -> Result<()> {
    let name = target.display();
    let work = || -> Result<()> { Ok(seal::<Process>(&mut Target::new(target)?.open(true)?)?) };
    output::spin(format!("sealing {name}"), work).with_context(|| name.to_string())?;
    output::print(format_args!("{name}: sealed"))
}
