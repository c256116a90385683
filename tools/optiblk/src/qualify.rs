// SPDX-License-Identifier: GPL-2.0

//! `optiblk measure`, which `samples/qualify-drive` runs.

use crate::{
    output,
    target::{contents, Target},
};
use anyhow::{ensure, Context, Result};
use optiblk::measure::measure;
use optiblk_core::device::{Access, Drive};
use std::path::Path;

pub(crate) fn run(path: &Path) -> Result<()> {
    let work = || -> Result<()> {
        let target = Target::new(path)?;
        let mut drive = target.open_optical()?;
        let medium = drive.medium()?;
        let mut printed = Ok(());

        ensure!(
            matches!(
                medium.access,
                Access::Sequential | Access::Overwrite | Access::Unformatted
            ) && contents::describe(&target, &mut drive, &medium)?.is_none(),
            "this needs a blank disc that is rewritable, or is written in order"
        );
        measure(&mut drive, &mut |(name, value)| {
            if printed.is_ok() {
                printed = output::print(format_args!("{name}: {value}"));
            }
        })?;
        printed
    };

    work().with_context(|| path.display().to_string())
}
