// SPDX-License-Identifier: GPL-2.0

//! `optiblk export`.

use crate::{
    check,
    draft::Draft,
    output, point, size,
    system::same,
    target::{Kind, Target},
};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use optiblk::{
    archive::{Archive, Findings},
    publish::write_image,
    spans::without,
};
use optiblk_core::base::units::{LogicalSector, Span};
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
    /// Make a UDF image of the files that were published last, which programs such as 7-Zip can open
    #[arg(long, conflicts_with = "at")]
    udf: bool,
    /// The mapfile that ddrescue or 'optiblk copy' has made with the image that is the target
    #[arg(long, value_name = "FILE")]
    mapfile: Option<PathBuf>,
    /// Fill each lost sector with its newest older version instead of zeros, and list those sectors
    #[arg(long, conflicts_with = "udf")]
    fill_older: bool,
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
        if self.udf {
            ensure!(
                way == Way::Sparse,
                "{}: a UDF image can be written only to a file",
                self.file.display()
            );
            return self.write_udf();
        }
        ensure!(
            !self.fill_older || way == Way::Sparse,
            "{}: --fill-older can write only to a file",
            self.file.display()
        );
        let at = self
            .at
            .as_ref()
            .map(|at| point::number(at, &self.target))
            .transpose()
            .with_context(name)?;
        let mut archive =
            check::open(&self.target, at, self.mapfile.as_deref()).with_context(name)?;
        let (open_end, is_end_suspect) = archive
            .open_end(self.mapfile.is_some(), !self.target.is_file())
            .filter(|_| at.is_none())
            .unzip();
        ensure!(
            !self.fill_older || archive.log_status().is_some(),
            "{}: only a volume with the log layout has older versions to fill in",
            name()
        );
        output::tell_all(&self.target, archive.notices().into_iter().chain(open_end));
        let foreign = archive.status().outline().is_none();
        output::tell_all(
            &self.target,
            foreign.then(|| "it holds no optiblk volume, and is copied as it is".into()),
        );
        let (found, filled) = match way {
            Way::Sparse => self.write_file(&mut archive),
            _ => self
                .stream(&mut archive, way)
                .map(|found| (found, Vec::new())),
        }?;
        let reconstructed = archive
            .healer()
            .map(|healer| healer.get().reconstructed())
            .filter(|sectors| !sectors.is_zero());
        let lists = [
            reconstructed.map(|sectors| format!("{} of the disc have rotted, and were reconstructed from parity; run 'optiblk check'", size::human(sectors.size()))),
            check::ranges("are lost and exported as they were at an earlier point, in these sectors of the volume", &filled),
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
            found.damaged.is_empty()
                && found.guessed.is_empty()
                && filled.is_empty()
                && !archive.is_in_doubt()
                && is_end_suspect != Some(true),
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
            Ok(kind) if kind.is_block_device() => {
                ensure!(Target::new(path)?.kind != Kind::Optical, "it is an optical drive; the disc to read comes first, and 'optiblk copy' writes a disc");
                Way::Device
            }
            Ok(kind) if kind.is_file() => Way::Sparse,
            Ok(kind) if kind.is_char_device() && !same(path, Path::new("/dev/null")) => Way::Pipe,
            Ok(_) => return Ok(Way::Pipe),
        };
        ensure!(self.force, "it exists; use --force to overwrite it");
        Ok(way)
    }

    fn incomplete(&self) -> String {
        format!("{}: the export is incomplete", self.target.display())
    }

    fn progress(&self) -> impl FnMut(u64, u64) {
        output::sectors(format!("exporting {}", self.target.display()))
    }

    /// Begins a file. Any file of that name is claimed, and stays as it is until the new one is complete.
    fn begin_file(&self) -> Result<(Draft, Option<File>)> {
        let begin = || {
            let replaced = (self.force && self.file.exists())
                .then(|| Target::new(&self.file)?.claim(true))
                .transpose()?;

            anyhow::Ok((Draft::new(&self.file)?, replaced))
        };

        begin().with_context(|| self.file.display().to_string())
    }

    fn write_udf(&self) -> Result<()> {
        let (draft, _claim) = self.begin_file()?;
        let copy = || {
            let mut archive = check::open(&self.target, None, self.mapfile.as_deref())?;
            let result = write_image(&mut archive, &draft.file, &mut self.progress());

            archive.check_healer().and(result)
        };

        copy().with_context(|| self.target.display().to_string())?;
        draft
            .finish(self.force)
            .with_context(|| self.file.display().to_string())
    }

    /// Makes a sparse file. Also returns the lost sectors that have been filled with older versions.
    fn write_file(&self, archive: &mut Archive) -> Result<(Findings, Vec<Span<LogicalSector>>)> {
        let name = || self.file.display().to_string();
        let (draft, _claim) = self.begin_file()?;

        draft
            .file
            .set_len(archive.sectors().size())
            .with_context(name)?;
        let write = |sector: LogicalSector, data: &[u8]| {
            write_sparse(&draft.file, sector.offset().size(), data)
                .with_context(|| format!("cannot write {}", name()))
        };
        let mut copy = || {
            let (mut found, mut filled) =
                (archive.export(write, &mut self.progress())?, Vec::new());

            archive.check_healer()?;
            if self.fill_older {
                filled = output::spin("looking for older versions".into(), || {
                    archive.fill_from_older_points(&found.damaged, write)
                })?;
                found.damaged = without(&found.damaged, &filled);
            }
            anyhow::Ok((found, filled))
        };
        let outcome = copy().with_context(|| self.incomplete())?;

        draft.finish(self.force).with_context(name)?;
        Ok(outcome)
    }

    fn open_stream(&self, way: Way, bytes: u64) -> Result<File> {
        Ok(match way {
            Way::Output => io::stdout().as_fd().try_clone_to_owned()?.into(),
            Way::Device => {
                let mut file = Target::new(&self.file)?.claim_for_stream()?;
                let room = file.seek(SeekFrom::End(0))?;
                ensure!(room >= bytes, "it has {room} bytes, and the volume {bytes}");
                file.rewind().map(|()| file)?
            }
            Way::Pipe | Way::Sparse => File::options().write(true).open(&self.file)?,
        })
    }

    /// Writes every sector, in the order of the volume.
    fn stream(&self, archive: &mut Archive, way: Way) -> Result<Findings> {
        let mut file = self
            .open_stream(way, archive.sectors().size())
            .with_context(|| self.file.display().to_string())?;
        let mut copy = || {
            let found = archive.stream(&mut file, &mut self.progress())?;

            archive.check_healer()?;
            if way == Way::Device {
                file.sync_all()?;
            }
            anyhow::Ok(found)
        };

        copy().with_context(|| self.incomplete())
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
