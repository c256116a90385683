// SPDX-License-Identifier: GPL-2.0

//! `optiblk notice`, and the options for the notice volume that `format` has as well.

use crate::{
    output::{self, Spinner},
    target::Target,
};
use anyhow::{ensure, Context, Result};
use clap::Args;
use optiblk::Process;
use optiblk_core::{
    error::Error,
    layout::common::format::Plan,
    ondisc::notice::{Extras, File, MAX_SECTORS},
    ops::format::change_notice,
};
use std::{
    fs,
    io::Read,
    path::{Path, PathBuf},
};

#[derive(Args, Default)]
#[group(skip)]
pub(crate) struct Files {
    /// An El Torito boot image: a floppy image, a FAT image for EFI, or code that a BIOS loads
    #[arg(long, value_name = "IMAGE")]
    boot: Option<PathBuf>,
    /// A file that computers without optiblk can read; may be repeated
    #[arg(long, value_name = "FILE")]
    include: Vec<PathBuf>,
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let (mut data, limit) = (Vec::new(), MAX_SECTORS.size());
    let read = fs::File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut data));
    let len = read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        len as u64 <= limit,
        "{} is larger than the {} MiB that a notice volume takes",
        path.display(),
        limit >> 20
    );
    Ok(data)
}

fn name(path: &Path) -> Result<&str> {
    let name = path.file_name().and_then(|name| name.to_str());
    name.with_context(|| format!("{} has no file name in UTF-8", path.display()))
}

impl Files {
    /// Reads the files, and calls `f` on a plan that has them and reports to `spinner`.
    pub(crate) fn plan<T>(
        &self,
        spinner: &Spinner,
        f: impl FnOnce(Plan<'_>) -> Result<T>,
    ) -> Result<T> {
        let boot = self.boot.as_deref().map(read).transpose()?;
        let contents = self
            .include
            .iter()
            .map(|path| Ok((name(path)?, read(path)?)));
        let contents = contents.collect::<Result<Vec<_>>>()?;
        let files: Vec<_> = contents
            .iter()
            .map(|(name, data)| File { name, data })
            .collect();
        let watch = |event| spinner.report(event);
        f(Plan {
            extras: Extras {
                boot: boot.as_deref(),
                files: &files,
                ..Extras::default()
            },
            watch: Some(&watch),
            ..Plan::default()
        })
    }
}

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file, with an mdt volume
    target: PathBuf,
    #[command(flatten)]
    files: Files,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let change = |plan: Plan<'_>| {
            let mut drive = Target::new(&self.target)?.open(true)?;
            let changed = change_notice::<Process>(&mut drive, &plan);
            ensure!(
                changed != Err(Error::WrongLayout),
                "only the notice volume of an mdt disc can be changed"
            );
            Ok(changed?)
        };
        output::watch(format!("writing {name}"), |spinner| {
            self.files.plan(spinner, change)
        })
        .with_context(|| name.to_string())?;
        let boot = if self.files.boot.is_some() { "a" } else { "no" };
        output::print(format_args!(
            "{name}: the notice volume has {boot} boot image and {} further file(s)",
            self.files.include.len()
        ))
    }
}
