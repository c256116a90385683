// SPDX-License-Identifier: GPL-2.0

//! `optiblk check`, and the words for what it and `export` find.

mod files;

use crate::{output, size, target::Target};
use anyhow::{Context, Result};
use clap::Args;
use optiblk::archive::{AcceptedLoss, Archive, Findings};
use optiblk_core::{
    base::units::{Address, PointNumber, Sectors, Span},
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
    /// Name the damaged files, each with the newest mark at which it is whole; this needs root and the module
    #[arg(long)]
    files: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

/// Opens what is left of the volume at `path`.
pub(crate) fn open(path: &Path, at: Option<PointNumber>) -> Result<Archive> {
    let drive = Target::new(path)?.open_to_read()?;
    Ok(output::spin(format!("reading {}", path.display()), || {
        Archive::salvage(drive, at)
    })?)
}

/// Reads all of it.
pub(crate) fn sweep(path: &Path, archive: &mut Archive) -> Result<Findings> {
    archive.check(&mut output::sectors(format!("reading {}", path.display())))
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

fn list<A: Address>(spans: &[Span<A>], number: impl Fn(A) -> u32) -> Value {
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

    /// Returns whether the volume is sound.
    fn check(&self) -> Result<bool> {
        let mut archive = open(&self.target, None)?;
        let found = sweep(&self.target, &mut archive)?;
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
        let losses = archive.accepted_losses()?;
        notices.extend(losses.iter().map(describe_loss));

        let sound = found.damaged.is_empty()
            && losses.is_empty()
            && found.history.is_empty()
            && !archive.is_in_doubt()
            && !records;
        let whole_mark = output::spin(format!("reading {}", self.target.display()), || {
            archive.newest_whole_mark(&found)
        })?;

        let files = self
            .files
            .then(|| files::Report::new(&self.target, &mut archive, &found))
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
                "in_doubt": archive.is_in_doubt(),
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
            (true, Some(_)) => "no damage to the volume",
            (true, None) => "all of it can be read; a foreign disc has no checksums to verify",
            (false, _) if !found.damaged.is_empty() || archive.is_in_doubt() => {
                "damaged; clean the disc and check it again, and then 'optiblk export' saves what is left"
            }
            (false, _) if !losses.is_empty() => {
                "changes were lost earlier, and the present contents lack them"
            }
            (false, _) => "damaged, but the present contents are whole",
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
                .filter(|_| !sound)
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
            .chain(files.iter().flat_map(files::Report::lines))
        {
            output::print(line)?;
        }
        output::print(format_args!("{}: {verdict}", self.target.display())).map(|()| sound)
    }
}
