// SPDX-License-Identifier: GPL-2.0

//! `optiblk scan`.

use crate::{output, target::Target};
use anyhow::{Context, Result};
use optiblk::Process;
use optiblk_core::{base::units::Sectors, layout::common::format::Event, ops::scan::scan};
use std::{cell::Cell, path::Path};

pub(crate) fn run(target: &Path) -> Result<()> {
    let (name, found) = (target.display(), Cell::new(Sectors::ZERO));
    output::watch(format!("scanning {name}"), |spinner| -> Result<()> {
        let watch = |event| match event {
            Event::Scanned(sectors) => found.set(sectors),
            event => spinner.report(event),
        };
        Ok(scan::<Process>(
            &mut Target::new(target)?.open(true)?,
            &watch,
        )?)
    })
    .with_context(|| name.to_string())?;
    output::print(format_args!("{name}: {}", output::scanned(found.get())))
}
