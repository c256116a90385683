// SPDX-License-Identifier: GPL-2.0

//! `optiblk repair`.

use crate::{check, output, protecting, size, target::Target};
use anyhow::{ensure, Context, Result};
use clap::Args;
use optiblk::{
    repair::{repair, Report},
    Process,
};
use serde_json::json;
use std::path::PathBuf;

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file with a log volume that is not attached
    target: PathBuf,
    /// Give up a part at the log's end that a power cut has torn
    #[arg(long)]
    force: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let report = self.repair().with_context(|| name.to_string())?;
        let (remaining, health) = (&report.remaining, &report.health);
        let is_whole = remaining.damaged.is_empty()
            && remaining.history.is_empty()
            && health.lost.is_empty()
            && !report.lost_publication;
        let losses = [
            check::ranges(
                "of the volume are beyond repair, in these of its sectors",
                &remaining.damaged,
            ),
            check::ranges(
                "of earlier versions and records are beyond repair, in these disc sectors",
                &remaining.history,
            ),
            check::ranges(
                "have rotted beyond what parity can give back, in these disc sectors",
                &health.lost,
            ),
            report
                .lost_publication
                .then(|| "the published tree is beyond repair; run 'optiblk publish'".into()),
        ];

        output::tell_all(&self.target, losses.into_iter().flatten());
        output::print(match self.json {
            true => format!(
                "{:#}",
                json!({
                    "target": self.target.to_string_lossy(),
                    "whole": is_whole,
                    "repaired_bytes": report.repaired.size(),
                    "replaced_parity_bytes": report.parity.size(),
                    "published": report.published.map(|publication| publication.point.0),
                    "damaged": check::list(&remaining.damaged, |sector| sector.0),
                    "damaged_history": check::list(&remaining.history, |at| at.0),
                })
            ),
            false => format!("{name}: {}", describe(&report, is_whole)),
        })?;
        ensure!(is_whole, "{name}: parity cannot give everything back; clean the disc and repair it again, or save what is left with 'optiblk copy'");
        protecting::after_writing(&self.target)
    }

    fn repair(&self) -> Result<Report> {
        let archive = check::recover(&self.target, Target::new(&self.target)?.open(true)?, None)?;
        let bar = |doing| output::sectors(format!("{doing} {}", self.target.display()));

        output::tell_all(
            &self.target,
            archive
                .notices()
                .into_iter()
                .filter(|_| archive.is_in_doubt()),
        );
        repair::<Process>(
            archive,
            self.force,
            &mut bar("reading"),
            &mut bar("repairing"),
        )
    }
}

fn describe(report: &Report, is_whole: bool) -> String {
    let deeds = [
        (!report.repaired.is_zero())
            .then(|| format!("repaired {}", size::human(report.repaired.size()))),
        (!report.parity.is_zero())
            .then(|| format!("replaced {} of parity", size::human(report.parity.size()))),
        (report.health.is_unfinished || report.health.lost_index)
            .then(|| "completed the parity".into()),
        report
            .published
            .map(|publication| format!("published point {} anew", publication.point)),
    ];

    match deeds.into_iter().flatten().collect::<Vec<_>>() {
        deeds if !deeds.is_empty() => deeds.join("; "),
        _ if is_whole => "there is nothing to repair".into(),
        _ => "nothing could be repaired".into(),
    }
}
