// SPDX-License-Identifier: GPL-2.0

//! `optiblk history`.

mod file;
mod sector;

use crate::{device::Device, in_hand, output, size, target::Target};
use anyhow::{bail, Context, Result};
use clap::Args;
use optiblk::archive::Archive;
use optiblk_core::{
    base::units::{LogicalSector, PointNumber, Sectors},
    layout::common::history::{NamedPoint, Version, Versions},
    volume::Status,
};
use serde_json::{json, Value};
use std::path::{Path, PathBuf};

#[derive(Args)]
pub(crate) struct Command {
    /// A mount point, /dev/optiblkN, or a drive, block device or image file, attached or not
    #[arg(value_name = "DEVICE|TARGET")]
    path: PathBuf,
    /// List the versions of this sector of the volume, counted in 2,048 bytes from 0
    #[arg(long, value_name = "N")]
    sector: Option<u32>,
    /// List the marks at which this file appeared, changed or went; this needs root
    #[arg(long, value_name = "PATH", conflicts_with = "sector")]
    file: Option<PathBuf>,
    /// List only the marks, each with what was written since the mark before
    #[arg(long, conflicts_with_all = ["sector", "file"])]
    marks: bool,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

/// The driver knows an attached volume best, and alone may use its drive.
enum HistoryReader {
    Attached(Device),
    Detached(Box<Archive>),
}

impl HistoryReader {
    fn open(path: &Path) -> Result<Self> {
        if let Some(device) = Device::present_on(path)? {
            return Ok(Self::Attached(device));
        }
        let drive = Target::new(&Device::target_of(path)?)?.open_to_read()?;
        let archive = output::spin(format!("reading {}", path.display()), || {
            Archive::recover(
                drive,
                None,
                Box::new(output::sectors("reconstructing".into())),
            )
        })?;
        output::tell_all(path, archive.notices());
        Ok(Self::Detached(archive.into()))
    }

    fn is_slip(&self) -> Result<bool> {
        Ok(match self {
            Self::Attached(device) => device.driver.get("status")?.starts_with("layout=slip"),
            Self::Detached(archive) => matches!(archive.status(), Status::Slip(_)),
        })
    }

    fn points(&self) -> Result<Vec<NamedPoint>> {
        match self {
            Self::Attached(device) => device.points(PointNumber::FIRST),
            Self::Detached(archive) => Ok(archive.points()?),
        }
    }

    /// Newest first, but for the order within a step on `log`.
    fn versions(&mut self, sector: u32, path: &Path) -> Result<Vec<Version>> {
        let (mut all, mut search, mut first) = (Vec::new(), Versions::default(), None);
        let mut told = false;
        let bar = output::share(format!("searching {}", path.display()));
        loop {
            match self {
                Self::Attached(device) => search = device.versions(sector, search.cursor)?,
                Self::Detached(archive) if Sectors(sector) >= archive.sectors() => {
                    bail!(
                        "expected a sector of the volume, from 0 to {}",
                        archive.sectors().0 - 1
                    )
                }
                Self::Detached(archive) => archive.versions(LogicalSector(sector), &mut search)?,
            }
            all.extend(search.found());
            if search.gap && !std::mem::replace(&mut told, true) {
                bar.suspend(|| {
                    output::tell_all(
                        path,
                        ["records are lost, so versions may be missing".into()],
                    )
                });
            }
            let whole = *first.get_or_insert(search.cursor);
            bar.set_length(whole);
            bar.set_position(whole.saturating_sub(search.cursor));
            if search.cursor == 0 {
                return Ok(all);
            }
        }
    }
}

/// The name and the origin of a point, in words.
fn note(NamedPoint(point, name): &NamedPoint) -> String {
    let note = match point.origin {
        PointNumber::NONE => output::plain(name.as_str()),
        origin => format!("(reverted to {origin})"),
    };
    format!("{note}{}", if point.torn { " (torn)" } else { "" })
        .trim_start()
        .into()
}

fn name(NamedPoint(_, name): &NamedPoint) -> Value {
    Some(name.as_str()).filter(|name| !name.is_empty()).into()
}

fn origin(NamedPoint(point, _): &NamedPoint) -> Value {
    Some(point.origin.0).filter(|&origin| origin > 0).into()
}

impl Command {
    pub(crate) fn run(mut self) -> Result<()> {
        self.path = in_hand::resolve(&self.path)?;
        output::print(
            self.text()
                .with_context(|| self.path.display().to_string())?,
        )
    }

    fn text(&self) -> Result<String> {
        let mut source = HistoryReader::open(&self.path)?;
        if let Some(path) = &self.file {
            let points = source.points()?;

            drop(source);
            let changes = file::changes(&self.path, &points, path)?;

            return Ok(if self.json {
                format!("{:#}", file::json(&changes))
            } else {
                file::table(&changes)
            });
        }
        let lines = match (self.sector, source.is_slip()?) {
            (None, true) => {
                bail!("a slip volume has no points; --sector lists the versions of a sector")
            }
            (None, false) => return Ok(self.points(&source.points()?)),
            (Some(sector), true) => sector::of_slip(source.versions(sector, &self.path)?),
            // The points come second, so that they cover what was flushed during the search.
            (Some(sector), false) => {
                sector::of_log(source.versions(sector, &self.path)?, &source.points()?)
            }
        };
        Ok(if self.json {
            format!("{:#}", sector::json(&lines))
        } else {
            sector::table(&lines)
        })
    }

    fn points(&self, points: &[NamedPoint]) -> String {
        let points: Vec<_> = points
            .iter()
            .filter(|NamedPoint(_, name)| !self.marks || !name.as_str().is_empty())
            .copied()
            .collect();
        let before = [0]
            .into_iter()
            .chain(points.iter().map(|NamedPoint(point, _)| point.written));
        let rows = points
            .iter()
            .zip(before)
            .map(|(named, before)| (named, Sectors(named.0.written.wrapping_sub(before)).size()));
        if self.json {
            let object = |(named, written): (&NamedPoint, u64)| {
                json!({
                    "point": named.0.number.0,
                    "time": named.0.time.0,
                    "written_bytes": written,
                    "name": name(named),
                    "reverted_to": origin(named),
                    "torn": named.0.torn,
                })
            };
            return format!("{:#}", rows.map(object).collect::<Value>());
        } else if points.is_empty() && self.marks {
            return "this volume has no marks yet; 'optiblk mark' makes one".into();
        } else if points.is_empty() {
            return "nothing has been flushed to this volume yet".into();
        }
        let row = |(named, written): (&NamedPoint, u64)| {
            [
                named.0.number.to_string(),
                output::time(named.0.time.0),
                size::human(written),
                note(named),
            ]
        };
        output::table(["POINT", "TIME", "WRITTEN", "NAME"], rows.map(row))
    }
}
