// SPDX-License-Identifier: GPL-2.0

//! `optiblk copy`.

use crate::{
    check,
    draft::Draft,
    mapfile, output, protecting,
    system::same,
    target::{contents, Kind, Target},
};
use anyhow::{bail, ensure, Context, Result};
use clap::{Args, ValueEnum};
use optiblk::{
    archive::Progress,
    copy::{to_image, to_medium, History, Report, Sources},
    rescue::{Mapfile, Member},
    Process,
};
use optiblk_core::device::Drive;
use rustix::{
    fs::{seek, SeekFrom},
    io::Errno,
};
use serde_json::json;
use std::{
    fs::File,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// The mapfile of a rescue is brought up to date this often.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, ValueEnum)]
enum Points {
    /// Every point
    All,
    /// The marks, the published point and the present
    Marks,
    /// The published point and the present
    None,
}

#[derive(Args)]
pub(crate) struct Command {
    /// A drive, block device or image file; several damaged copies of one disc are pooled
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// A drive with a blank write-once disc, an empty block device, or a new image file
    destination: PathBuf,
    /// The points to keep; fewer leave out superseded data
    #[arg(long, default_value = "all", ignore_case = true)]
    history: Points,
    /// A mapfile in ddrescue's format: that of the first source if it is an image, and otherwise one by which a copy to an image is resumed
    #[arg(long, value_name = "FILE")]
    mapfile: Option<PathBuf>,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

/// Whether a file has no data at all, as one that `truncate` has made.
fn is_all_holes(file: &File) -> bool {
    seek(file, SeekFrom::Data(0)) == Err(Errno::NXIO)
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let (report, name) = (self.copy()?, self.destination.display());
        let losses = [
            check::ranges(
                "are lost, in these sectors of the volume",
                &report.lost.damaged,
            ),
            check::ranges(
                "of earlier versions and records are lost, in these disc sectors of the source",
                &report.lost.history,
            ),
        ];

        output::tell_all(
            &self.destination,
            report
                .notices
                .iter()
                .cloned()
                .chain(losses.into_iter().flatten()),
        );
        output::print(if self.json {
            format!("{:#}", self.json(&report))
        } else {
            format!("{name}: {}", describe(&report))
        })?;
        ensure!(
            report.is_whole(),
            "{name}: the source is damaged, and the copy has all that could be saved"
        );
        protecting::check_reports(&self.destination, &report.parity)
            .with_context(|| name.to_string())
    }

    fn json(&self, report: &Report) -> serde_json::Value {
        json!({
            "destination": self.destination.to_string_lossy(),
            "id": report.id.map(|id| id.to_string()),
            "clone": report.is_clone,
            "points": report.points,
            "published": report.published.map(|point| point.0),
            "stretches": protecting::json(&report.parity),
            "whole": report.is_whole(),
            "in_doubt": report.in_doubt,
            "notices": report.notices,
            "damaged": check::list(&report.lost.damaged, |sector| sector.0),
            "damaged_history": check::list(&report.lost.history, |at| at.0),
        })
    }

    fn history(&self) -> History {
        match self.history {
            Points::All => History::All,
            Points::Marks => History::Marks,
            Points::None => History::None,
        }
    }

    fn stage(&self, doing: &'static str) -> Box<Progress<'static>> {
        Box::new(output::sectors(format!(
            "{}: {doing}",
            self.destination.display()
        )))
    }

    /// Opens the sources. Also returns the mapfile, if it is not that of the first source.
    fn open_sources(&self) -> Result<(Sources, Option<&Path>)> {
        let (mut members, mut mapfile) = (Vec::new(), self.mapfile.as_deref());

        for path in &self.sources {
            let mut open = || {
                let target = Target::new(path)?;
                let map = mapfile
                    .take_if(|_| members.is_empty() && target.kind == Kind::Image)
                    .map(mapfile::load)
                    .transpose()?;

                ensure!(
                    !same(path, &self.destination),
                    "this is the destination itself; with one drive, copy to an image file first"
                );
                anyhow::Ok(Member {
                    is_device: target.kind != Kind::Image,
                    ..Member::new(target.open_to_read()?, map)
                })
            };
            let member = open().with_context(|| path.display().to_string())?;

            members.push(member);
        }
        let name = self.sources[0].display();

        Ok((
            output::spin(format!("reading {name}"), || Sources::new(members))
                .with_context(|| name.to_string())?,
            mapfile,
        ))
    }

    fn copy(&self) -> Result<Report> {
        let name = || self.destination.display().to_string();
        let is_new =
            !self.destination.starts_with("/dev") && !self.destination.try_exists().unwrap_or(true);
        let target = (!is_new)
            .then(|| Target::new(&self.destination))
            .transpose()
            .with_context(name)?;
        let (sources, mapfile) = self.open_sources()?;
        let copy = || match (target, mapfile) {
            (Some(target), None) if target.kind != Kind::Image => {
                self.write_medium(&sources, &target)
            }
            (Some(target), Some(_)) if target.kind != Kind::Image => {
                bail!("a mapfile goes with an image; copy the disc to an image file first")
            }
            (target, None) => self.write_image(&sources, target),
            (target, Some(mapfile)) => self.rescue(&sources, target, mapfile),
        };

        copy().with_context(|| format!("copying {} to {}", self.sources[0].display(), name()))
    }

    fn write_medium(&self, sources: &Sources, target: &Target) -> Result<Report> {
        let mut check_empty = |mut drive: &mut dyn Drive| {
            let medium = drive.medium()?;

            contents::describe(target, &mut drive, &medium)?.map_or(Ok(()), |found| {
                bail!("the destination holds data ({found})")
            })
        };

        to_medium::<Process>(
            sources,
            self.history(),
            &mut *target.open(true)?,
            &mut check_empty,
            &|doing| self.stage(doing),
        )
    }

    /// Makes an image that gets its name only once it is complete. An `existing` file must be empty.
    fn write_image(&self, sources: &Sources, existing: Option<Target>) -> Result<Report> {
        let claim = existing.map(|target| target.claim(true)).transpose()?;

        ensure!(
            claim.as_ref().is_none_or(is_all_holes),
            "the destination holds data; name a new file"
        );
        let draft = Draft::new(&self.destination)?;
        let report = to_image::<Process>(sources, self.history(), &draft.file, None, &|doing| {
            self.stage(doing)
        })?;

        draft.finish(claim.is_some()).map(|()| report)
    }

    /// Makes or completes an image under its own name, and keeps the mapfile at `path` up to date.
    fn rescue(&self, sources: &Sources, existing: Option<Target>, path: &Path) -> Result<Report> {
        ensure!(self.history() == History::All, "a mapfile is for a copy with all of the history; make that first, and then copy the image");
        ensure!(
            !same(path, &self.destination)
                && std::path::absolute(path)? != std::path::absolute(&self.destination)?,
            "the mapfile and the image need different names"
        );
        let earlier = path
            .try_exists()?
            .then(|| mapfile::load(path))
            .transpose()?;
        let image = match (existing, &earlier) {
            (Some(target), _) => target.claim(true)?,
            (None, None) => File::create_new(&self.destination).context("cannot make the image")?,
            (None, Some(_)) => bail!(
                "{} is the mapfile of an image that is not there; remove it to start anew",
                path.display()
            ),
        };

        ensure!(
            earlier.is_some() || is_all_holes(&image),
            "the destination holds data, and {} does not exist",
            path.display()
        );
        let mut stored: Option<Instant> = None;
        // The map must never claim a sector that a power cut could take from the image.
        let store = |map: &Mapfile| {
            image
                .sync_data()
                .context("cannot write the image")
                .and_then(|()| mapfile::store(path, map))
        };
        let mut checkpoint = |map: &Mapfile, is_last: bool| {
            if is_last || stored.is_none_or(|time| time.elapsed() >= CHECKPOINT_INTERVAL) {
                store(map)?;
                stored = Some(Instant::now());
            }
            Ok(())
        };

        to_image::<Process>(
            sources,
            History::All,
            &image,
            Some((earlier.unwrap_or_default(), &mut checkpoint)),
            &|doing| self.stage(doing),
        )
    }
}

fn describe(report: &Report) -> String {
    let kind = match report.id {
        None => "made an image of a foreign disc".into(),
        Some(_) if report.is_clone => "made an image of the same volume".into(),
        Some(id) => format!("made the new volume {id}"),
    };
    let parts = [
        (report.points > 0).then(|| format!("with {} point(s)", report.points)),
        report
            .published
            .map(|point| format!("published point {point}")),
        (!report.parity.is_empty()).then(|| protecting::describe(&report.parity)),
    ];

    [kind]
        .into_iter()
        .chain(parts.into_iter().flatten())
        .collect::<Vec<_>>()
        .join(", ")
}
