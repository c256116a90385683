// SPDX-License-Identifier: GPL-2.0

//! `optiblk check`, and the words for what it and `export` find.

mod files;
mod parity;

use crate::{
    catalog::Catalog,
    foreign, loaded, mapfile, output, size,
    target::{Kind, Target},
};
use anyhow::{ensure, Context, Result};
use clap::Args;
use optiblk::{
    archive::{AcceptedLoss, Archive, Findings},
    parity::Health,
    rescue::{Member, Pool},
};
use optiblk_core::{
    base::units::{Address, PointNumber, Sectors, Span},
    device::Drive,
    layout::common::history::NamedPoint,
};
use serde_json::{json, Value};
use std::{
    fmt::Display,
    path::{Path, PathBuf},
    process::ExitCode,
};

/// The statuses of fsck: errors left uncorrected, an operational error, and a mistake in the arguments.
const DAMAGED: u8 = 4;
const FAILED: u8 = 8;
pub(crate) const USAGE: u8 = 16;

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// Name the damaged files, each with the newest mark at which it is whole; this needs root
    #[arg(long)]
    files: bool,
    /// The mapfile that ddrescue or 'optiblk copy' has made with this image
    #[arg(long, value_name = "FILE")]
    mapfile: Option<PathBuf>,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

/// Opens what is left of the volume in the `drive` at `path`, and what its parity can give back.
pub(crate) fn recover(
    path: &Path,
    drive: Box<dyn Drive>,
    at: Option<PointNumber>,
) -> Result<Archive> {
    let progress = Box::new(output::sectors(format!(
        "reconstructing {}",
        path.display()
    )));

    output::spin(format!("reading {}", path.display()), || {
        Archive::recover(drive, at, progress)
    })
}

/// Does [`recover`] for reading. An image may come with its `mapfile`.
pub(crate) fn open(
    path: &Path,
    at: Option<PointNumber>,
    mapfile: Option<&Path>,
) -> Result<Archive> {
    let target = Target::new(path)?;

    ensure!(
        mapfile.is_none() || matches!(target.kind, Kind::Image | Kind::Block),
        "a mapfile goes with an image, and this is a disc"
    );
    let (map, mut drive) = (
        mapfile.map(mapfile::load).transpose()?,
        target.open_to_read()?,
    );

    if map.is_some() {
        drive = Box::new(Pool::new(&[Member::new(drive, map)])?);
    }
    recover(path, drive, at)
}

/// Reads all of it.
pub(crate) fn sweep(path: &Path, archive: &mut Archive) -> Result<(Findings, Option<Health>)> {
    archive.examine(&mut output::sectors(format!("reading {}", path.display())))
}

fn ends<A: Address>(span: &Span<A>) -> (A, A) {
    (span.start, span.start + (span.len() - Sectors::ONE))
}

fn total<A: Address>(spans: &[Span<A>]) -> u64 {
    spans.iter().map(|span| span.len().size()).sum()
}

/// A line that says `what` these sectors are, and then their ranges, unless there are none.
pub(crate) fn ranges<A: Address + Display>(what: &str, spans: &[Span<A>]) -> Option<String> {
    let range = |span: &Span<A>| match ends(span) {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    };
    let line = |spans: &[Span<A>]| spans.iter().map(range).collect::<Vec<_>>().join(" ");
    let lines = spans.chunks(5).map(line).collect::<Vec<_>>().join("\n  ");
    (!spans.is_empty()).then(|| format!("{} {what}:\n  {lines}", size::human(total(spans))))
}

pub(crate) fn list<A: Address>(spans: &[Span<A>], number: impl Fn(A) -> u32) -> Value {
    let object = |(first, last)| json!({"first": number(first), "last": number(last)});
    spans.iter().map(ends).map(object).collect()
}

fn mark_json(NamedPoint(point, name): NamedPoint) -> Value {
    json!({"point": point.number.0, "name": name.as_str()})
}

fn describe_loss(loss: &AcceptedLoss) -> String {
    let all = loss.sectors.iter().map(ends);
    let place = all
        .reduce(|(first, _), (_, last)| (first, last))
        .map(|(first, last)| {
            format!(
                " ({} in disc sectors {first} to {last})",
                size::human(total(&loss.sectors))
            )
        });

    format!(
        "on {}, an unreadable end{} was given up with the changes recorded there{}",
        output::time(loss.time.0),
        place.unwrap_or_default(),
        loss.point
            .map(|number| format!(", before point {number}"))
            .unwrap_or_default()
    )
}

impl Command {
    pub(crate) fn run(self) -> ExitCode {
        match self
            .check()
            .with_context(|| self.target.display().to_string())
        {
            Ok(true) => ExitCode::SUCCESS,
            Ok(false) => DAMAGED.into(),
            Err(error) => {
                output::tell(format_args!("{error:#}"));
                FAILED.into()
            }
        }
    }

    /// An image has the id of its disc, and says nothing of that disc's health. A user who may not read the
    /// catalogue can check discs all the same.
    fn note_in_catalog(&self, id: &str, result: &str) {
        let is_disc = Target::new(&self.target)
            .is_ok_and(|target| matches!(target.kind, Kind::Optical | Kind::NullImage));
        let catalog = is_disc
            .then(Catalog::existing)
            .and_then(Result::ok)
            .flatten();

        if let Some(Err(error)) = catalog.map(|catalog| catalog.note_check(id, result)) {
            output::tell(format_args!(
                "the catalogue does not get the result: {error:#}"
            ));
        }
    }

    /// Returns whether the volume is sound.
    fn check(&self) -> Result<bool> {
        let mut archive = open(&self.target, None, self.mapfile.as_deref())?;
        let id = loaded::id_of(&mut archive);
        let (remaining, health) = sweep(&self.target, &mut archive)?;
        let found = parity::with_repairable(&mut archive, &remaining, health.as_ref())?;
        let status = archive.status();
        let volume = status.outline();
        // Formatting accepts a head on defects, as long as two superblocks read back.
        let superblocks = archive.superblocks()?.filter(|&whole| whole < 7);
        let records = volume.is_some_and(|volume| volume.records_damaged)
            || superblocks.is_some_and(|whole| whole < 2);
        let mut notices = archive.notices();
        notices.extend(
            superblocks
                .map(|whole| format!("only {whole} of the 7 copies of the superblock are whole")),
        );
        let medium = archive.drive().medium()?;
        let cut_short = volume
            .is_none()
            .then(|| foreign::cut_short(archive.drive(), &medium))
            .flatten();

        notices.extend(cut_short.clone());
        let losses = archive.accepted_losses()?;
        notices.extend(losses.iter().map(describe_loss));

        let (open_end, is_end_suspect) = archive
            .open_end(self.mapfile.is_some(), !self.target.is_file())
            .unzip();
        let in_doubt = archive.is_in_doubt() || is_end_suspect == Some(true);
        let is_whole =
            |found: &Findings| found.damaged.is_empty() && found.history.is_empty() && !in_doubt;
        let sound = is_whole(&found)
            && losses.is_empty()
            && cut_short.is_none()
            && !records
            && !health.as_ref().is_some_and(Health::is_damaged);
        let has_rotted =
            !is_whole(&found) || records || health.as_ref().is_some_and(Health::is_damaged);
        let repairable = has_rotted.then(|| {
            is_whole(&remaining) && health.as_ref().is_some_and(|health| health.lost.is_empty())
        });

        self.note_in_catalog(
            &id,
            if sound {
                "sound"
            } else if repairable == Some(true) {
                "repairable"
            } else {
                "damaged"
            },
        );
        notices.extend(open_end.clone());
        let whole_mark = output::spin(format!("reading {}", self.target.display()), || {
            archive.newest_whole_mark(&remaining)
        })?;

        let files = self
            .files
            .then(|| files::Report::new(&self.target, &mut archive, &found, &remaining))
            .transpose()?;

        if self.json {
            let loss = |loss: &AcceptedLoss| {
                json!({
                    "point": loss.point.map(|number| number.0),
                    "time": loss.time.0,
                    "sectors": list(&loss.sectors, |at| at.0),
                })
            };
            let mut report = json!({
                "target": self.target.to_string_lossy(),
                "layout": volume.map_or("plain", |volume| volume.superblock.layout.name()),
                "label": volume.map(|volume| volume.superblock.label.as_str()),
                "sound": sound,
                "in_doubt": in_doubt,
            "repairable": repairable,
            "beyond_repair": list(&remaining.damaged, |sector| sector.0),
            "parity": health.as_ref().map(parity::json),
                "notices": notices,
                "damaged_bytes": total(&found.damaged),
                "damaged": list(&found.damaged, |sector| sector.0),
                "damaged_history": list(&found.history, |at| at.0),
                "unreadable": list(&found.unreadable, |at| at.0),
                "accepted_losses": losses.iter().map(loss).collect::<Value>(),
                "newest_whole_mark": whole_mark.map(mark_json),
            });
            if let Some(files) = files {
                report["files"] = files.json();
            }
            return output::print(format_args!("{report:#}")).map(|()| sound);
        }
        let verdict = match (sound, volume) {
            (true, Some(_)) if open_end.is_some() => "no damage to the volume, as far as the image has it",
            (true, Some(_)) => "no damage to the volume",
            (false, _) if repairable == Some(true) => parity::advice(&archive),
            (true, None) => "all of it can be read; a foreign disc has no checksums to verify",
            (false, _) if found.damaged.is_empty() && archive.log_status().is_some_and(|status| status.condition.recovery.unfinished_copy) => {
                "incomplete; run the same 'optiblk copy' again"
            }
            (false, _) if !remaining.damaged.is_empty() || in_doubt => {
                "damaged; clean the disc and check it again, and then 'optiblk export' saves what is left"
            }
            (false, _) if cut_short.is_some() => "incomplete; the files in the missing part are lost",
            (false, _) if !losses.is_empty() => {
                "changes were lost earlier, and the present contents lack them"
            }
            (false, _) if !found.damaged.is_empty() => "damaged; parity can give the present contents back, but not all of the history; 'optiblk copy' saves it to a new disc or an image",
            (false, _) => "damaged, but the present contents are whole; clean the disc and check it again, and if the damage stays, copy the files to another disc",
        };
        let lists = [
            ranges(
                "of the volume are damaged, in these of its sectors",
                &found.damaged,
            ),
            ranges(
                "of earlier versions and records are damaged, in these disc sectors",
                &found.history,
            ),
            ranges("cannot be read, in these disc sectors", &found.unreadable),
            whole_mark
                .filter(|_| !sound && repairable != Some(true))
                .map(|NamedPoint(point, name)| {
                    let name = output::plain(name.as_str());
                    format!(
                        "the newest mark that is whole is '{name}' (point {})",
                        point.number
                    )
                }),
        ];
        for line in notices
            .into_iter()
            .chain(lists.into_iter().flatten())
            .chain(
                health
                    .iter()
                    .flat_map(|health| parity::lines(health, &remaining)),
            )
            .chain(files.iter().flat_map(files::Report::lines))
        {
            output::print(line)?;
        }
        output::print(format_args!("{}: {verdict}", self.target.display())).map(|()| sound)
    }
}
