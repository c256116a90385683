// SPDX-License-Identifier: GPL-2.0

//! `optiblk seal`.

use crate::{
    output,
    target::{Kind, Target},
};
use anyhow::{Context, Result};
use optiblk::Process;
use optiblk_core::ops::seal::seal;
use std::path::Path;

pub(crate) fn run(target: &Path, force: bool) -> Result<()> {
    let name = target.display();
    let work = || -> Result<bool> {
        Ok(seal::<Process>(
            &mut Target::new(target)?.open(true)?,
            force,
        )?)
    };
    if !output::spin(format!("sealing {name}"), work).with_context(|| name.to_string())? {
        output::tell(format_args!(
            "{name}: the last record could not be added, so an image of this disc has to be extended to the disc's size"
        ));
    }
    // Linux asks a drive for the size of a disc only when the disc is put in.
    if Target::new(target).is_ok_and(|target| target.kind == Kind::Optical) {
        output::tell(format_args!(
            "{name}: eject and reload the disc before you mount or copy the drive itself"
        ));
    }
    output::print(format_args!("{name}: sealed"))
}
