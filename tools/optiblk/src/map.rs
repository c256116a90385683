// SPDX-License-Identifier: GPL-2.0

//! `optiblk map`.

mod picture;
mod surface;
mod svg;
mod terminal;

use crate::{check, output, system::same};
use anyhow::{ensure, Context, Result};
use clap::Args;
use optiblk::spans::tidy;
use picture::Picture;
use std::{
    fs::{self, File},
    io::{self, IsTerminal, Read},
    path::{Path, PathBuf},
};

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// Also draw it into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Draw only what the records say, without reading the disc for unreadable sectors
    #[arg(long)]
    quick: bool,
    /// Overwrite FILE even if it is no earlier map
    #[arg(long, requires = "svg")]
    force: bool,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        if let Some(path) = &self.svg {
            self.check_file(path)
                .with_context(|| path.display().to_string())?;
        }
        let picture = self
            .picture()
            .with_context(|| self.target.display().to_string())?;
        let colour = io::stdout().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        output::print(terminal::draw(&picture, colour))?;
        self.svg.iter().try_for_each(|path| {
            fs::write(path, svg::draw(&picture)).with_context(|| path.display().to_string())
        })
    }

    fn check_file(&self, path: &Path) -> Result<()> {
        ensure!(!same(path, &self.target), "this is the target itself");
        let holds_data = fs::metadata(path).is_ok_and(|found| {
            found.len() > 0 || std::os::unix::fs::FileTypeExt::is_block_device(&found.file_type())
        });
        if holds_data && !self.force {
            let mut start = Vec::new();
            File::open(path)?
                .take(svg::START.len() as u64)
                .read_to_end(&mut start)?;
            ensure!(
                start == svg::START.as_bytes(),
                "it exists, and is no earlier map; use --force to overwrite it"
            );
        }
        Ok(())
    }

    fn picture(&self) -> Result<Picture> {
        let mut archive = check::open(&self.target, None, None)?;
        output::tell_all(&self.target, archive.notices());
        let found = (!self.quick)
            .then(|| check::sweep(&self.target, &mut archive))
            .transpose()?;
        let (found, health) = found.unzip();
        let health = health.flatten().unwrap_or_default();
        let mut unreadable = found.map(|found| [found.unreadable, health.lost].concat());
        let mut repairable = [health.reconstructed, health.unreadable_parity].concat();

        unreadable
            .iter_mut()
            .chain([&mut repairable])
            .for_each(tidy);
        Picture::new(&mut archive, unreadable, repairable)
    }
}
