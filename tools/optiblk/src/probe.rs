// SPDX-License-Identifier: GPL-2.0

//! `optiblk probe`.

use crate::{
    output, size,
    target::{contents, Target},
};
use anyhow::{Context, Result};
use clap::Args;
use optiblk::Process;
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span},
    device::{Access, Drive, DriveError, Medium},
    layout::common::format::Plan,
    ondisc::superblock::{LayoutKind, HEAD_SECTORS},
};
use serde_json::{json, Value};
use std::path::PathBuf;

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file
    target: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn recording(medium: &Medium) -> &'static str {
    match medium.access {
        Access::Sequential if medium.pseudo_overwrite => "write-once, with pseudo-overwrite",
        Access::Sequential => "write-once, in order",
        Access::Once => "write-once, anywhere",
        Access::Random | Access::Overwrite => "rewritable",
        Access::Unformatted => "rewritable, not formatted",
        Access::Closed => "closed",
        Access::Pressed => "read-only",
    }
}

/// The layouts that `format` would take, with the default first, and the sectors that it would have.
fn prospects(medium: &Medium, used: bool) -> (Vec<LayoutKind>, Sectors) {
    match medium.access {
        Access::Closed | Access::Pressed => return (vec![], Sectors::ZERO),
        _ if medium.pseudo_overwrite && !medium.is_blank() => return (vec![], Sectors::ZERO),
        Access::Once if used => return (vec![], Sectors::ZERO),
        _ => {}
    }
    let fits = |&method: &LayoutKind| {
        let plan = Plan {
            layout: Some(method),
            single_session: medium.pseudo_overwrite,
            ..Plan::default()
        };
        plan.measure::<Process>(medium).is_ok()
    };
    let layouts = [LayoutKind::Log, LayoutKind::Slip, LayoutKind::Mdt].into_iter();
    (
        layouts.filter(fits).collect(),
        medium.once_formatted().capacity - medium.first_free(),
    )
}

/// The runs of sectors that are recorded. If the drive does not describe its tracks, that is one run.
fn tracks(drive: &mut impl Drive, medium: &Medium) -> Vec<Value> {
    let described: Result<Vec<_>, _> = (1..=medium.tracks)
        .map(|number| drive.track(number).map(|track| track.recorded))
        .collect();
    let all = vec![Span::new(DiscSector(0), medium.recorded)];
    let runs = described.ok().filter(|_| medium.tracks > 1).unwrap_or(all);
    let recorded = runs.into_iter().filter(|run| !run.is_empty());

    recorded
        .map(|run| json!({"first": run.start.0, "last": run.end.0 - 1}))
        .collect()
}

fn text(report: &Value) -> String {
    let word = |name: &str| report[name].as_str();
    let size = |name: &str| size::human(report[name].as_u64().unwrap_or(0));
    let layouts: Vec<_> = report["layouts"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .collect();
    let disc = |text: String| word("medium").map(|_| text);
    let medium = word("medium").zip(word("recording"));
    let lines = [
        ("drive", word("drive").map(String::from)),
        (
            "medium",
            Some(medium.map_or("none".into(), |(name, how)| format!("{name}, {how}"))),
        ),
        ("holds", disc(word("contents").unwrap_or("nothing").into())),
        (
            "room",
            disc(format!(
                "{} of {} for a new volume",
                size("free_bytes"),
                size("disc_bytes")
            )),
        ),
        (
            "publish",
            report["publish_cost_bytes"]
                .as_u64()
                .map(size::publish_cost),
        ),
        (
            "layouts",
            disc(match layouts[..] {
                [] if report["free_bytes"] == 0 => "none: it can only be read".into(),
                [] => "none: there is too little room".into(),
                _ => layouts.join(", "),
            }),
        ),
    ];
    let lines = lines
        .into_iter()
        .filter_map(|(name, text)| Some(format!("\n  {name:9}{}", text?)));
    lines.fold(word("target").unwrap_or_default().into(), |all, line| {
        all + &line
    })
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let report = output::spin(format!("probing {name}"), || self.probe())
            .with_context(|| name.to_string())?;
        output::print(if self.json {
            format!("{report:#}")
        } else {
            text(&report)
        })
    }

    fn probe(&self) -> Result<Value> {
        let target = Target::new(&self.target)?;
        // Its commands could come between a write of the driver's and that write's error.
        target.check_unused()?;
        let mut drive = target.open(false)?;
        let medium = match drive.medium() {
            Err(DriveError::NoDisc) => None,
            medium => Some(medium?),
        };
        let contents = medium
            .map(|medium| contents::describe(&target, &mut drive, &medium))
            .transpose()?
            .flatten();
        let writable = medium.filter(|_| !target.is_read_only());
        let (layouts, free) = writable
            .map(|medium| prospects(&medium, contents.is_some()))
            .unwrap_or_default();
        Ok(json!({
            "target": self.target.to_string_lossy(),
            "drive": target.model(),
            "medium": medium.map(|medium| medium.name),
            "recording": medium.as_ref().map(recording),
            "contents": contents,
            "disc_bytes": medium.map_or(0, |medium| medium.capacity.offset().size()),
            "recorded_bytes": medium.map_or(0, |medium| medium.recorded.offset().size()),
            "publish_cost_bytes": medium.filter(|medium| medium.access == Access::Sequential).map(|medium| medium.cost_of_sessions(2, HEAD_SECTORS).size()),
            "tracks": medium.map_or(vec![], |medium| tracks(&mut drive, &medium)),
            "free_bytes": free.size(),
            "layouts": layouts.into_iter().map(LayoutKind::name).collect::<Vec<_>>(),
        }))
    }
}
