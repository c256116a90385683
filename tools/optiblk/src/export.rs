// SPDX-License-Identifier: GPL-2.0

//! `optiblk export`.

use crate::{check, output, point, system::same, target::Target};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use optiblk::archive::{Archive, Findings};
use optiblk_core::units::size;
use std::{
    fs::{self, File},
    io::{self, IsTerminal, Seek, SeekFrom},
    os::{
        fd::AsFd,
        unix::fs::{FileExt, FileTypeExt},
    },
    path::{Path, PathBuf},
};

/// Runs of zeros of this size stay holes.
const HOLE: usize = 4096;

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// The image to make, or - for standard output
    file: PathBuf,
    /// The state to export: a number, a name or a time from 'optiblk history' [default: the present]
    #[arg(long, value_name = "POINT")]
    at: Option<String>,
    /// Overwrite FILE
    #[arg(long)]
    force: bool,
}

/// How FILE is written.
#[derive(Clone, Copy, PartialEq)]
enum Way {
    Sparse,
    Device,
    Pipe,
    Output,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = || self.target.display().to_string();
        let way = self
            .way()
            .with_context(|| self.file.display().to_string())?;
        let at = self
            .at
            .as_ref()
            .map(|at| point::number(at, &self.target))
            .transpose()
            .with_context(name)?;
        let mut archive = check::open(&self.target, at).with_context(name)?;
        output::tell_all(&self.target, archive.notices());
        let foreign = archive.status().outline().is_none();
        output::tell_all(
            &self.target,
            foreign.then(|| "it holds no optiblk volume, and is copied as it is".into()),
        );
        let bytes = size(archive.sectors());
        let file = self
            .create(way, bytes)
            .with_context(|| self.file.display().to_string())?;
        let found = self
            .copy(&mut archive, file, way)
            .with_context(|| format!("{}: the export is incomplete", name()))?;
        let lists = [
            check::ranges(
                "are lost and exported as zeros, in these sectors of the volume",
                &found.damaged,
            ),
            check::ranges(
                "cannot be verified, and may be wrong or out of place, in these sectors of the volume",
                &found.guessed,
            ),
        ];
        output::tell_all(&self.target, lists.into_iter().flatten());
        ensure!(
            found.damaged.is_empty() && found.guessed.is_empty() && !archive.is_in_doubt(),
            "{}: it is damaged, and the export has all that could be saved",
            name()
        );
        Ok(())
    }

    /// Refuses what would cost data, before the slow work.
    fn way(&self) -> Result<Way> {
        let output = self.file == Path::new("-");
        let path = if output {
            Path::new("/dev/stdout")
        } else {
            &self.file
        };
        ensure!(!same(path, &self.target), "this is the target itself");
        if output {
            ensure!(
                !io::stdout().is_terminal(),
                "standard output is a terminal; redirect it, or name a file"
            );
            return Ok(Way::Output);
        }
        let way = match fs::metadata(path).map(|found| found.file_type()) {
            Err(_) => return Ok(Way::Sparse),
            Ok(kind) if kind.is_dir() => bail!("this is a folder; name a file in it"),
            Ok(kind) if kind.is_block_device() => Way::Device,
            Ok(kind) if kind.is_file() => Way::Sparse,
            Ok(kind) if kind.is_char_device() && !same(path, Path::new("/dev/null")) => Way::Pipe,
            Ok(_) => return Ok(Way::Pipe),
        };
        ensure!(self.force, "it exists; use --force to overwrite it");
        Ok(way)
    }

    fn create(&self, way: Way, bytes: u64) -> Result<File> {
        Ok(match way {
            Way::Output => io::stdout().as_fd().try_clone_to_owned()?.into(),
            Way::Pipe => File::options().write(true).open(&self.file)?,
            Way::Device => {
                let mut file = Target::new(&self.file)?.claim_for_stream()?;
                let room = file.seek(SeekFrom::End(0))?;
                ensure!(room >= bytes, "it has {room} bytes, and the volume {bytes}");
                file.rewind().map(|()| file)?
            }
            Way::Sparse => {
                let file = if self.force && self.file.exists() {
                    Target::new(&self.file)?.claim(true)?
                } else {
                    File::create_new(&self.file)?
                };
                file.set_len(0)
                    .and_then(|()| file.set_len(bytes))
                    .map(|()| file)?
            }
        })
    }

    fn copy(&self, archive: &mut Archive, mut file: File, way: Way) -> Result<Findings> {
        let progress = &mut output::sectors(format!("exporting {}", self.target.display()));
        let found = if way == Way::Sparse {
            let failed = || format!("cannot write {}", self.file.display());
            archive.export(
                |sector, data| write_sparse(&file, size(sector.0), data).with_context(failed),
                progress,
            )?
        } else {
            archive.stream(&mut file, progress)?
        };
        if matches!(way, Way::Sparse | Way::Device) {
            file.sync_all()?;
        }
        Ok(found)
    }
}

/// Writes what is not zeros.
fn write_sparse(file: &File, mut offset: u64, mut data: &[u8]) -> io::Result<()> {
    let is_hole = |block: &[u8]| block.iter().all(|&byte| byte == 0);
    while let Some(hole) = data.chunks(HOLE).next().map(is_hole) {
        let len = data
            .chunks(HOLE)
            .take_while(|block| is_hole(block) == hole)
            .map(<[u8]>::len)
            .sum();
        if !hole {
            file.write_all_at(&data[..len], offset)?;
        }
        (offset, data) = (offset + len as u64, &data[len..]);
    }
    Ok(())
}
