// SPDX-License-Identifier: GPL-2.0

//! `optiblk status`. The driver and the core give the same `name=value` lines.

use crate::{device::Device, output, size, target::Target};
use anyhow::{Context, Result};
use clap::Args;
use jiff::{tz::TimeZone, Timestamp};
use optiblk::Process;
use optiblk_core::log::{Log, Options, Status};
use serde_json::{json, Map, Value};
use std::{
    fmt,
    path::{Path, PathBuf},
};

#[derive(Args)]
pub(crate) struct Command {
    /// /dev/optiblkN, or a drive, block device or image file, attached or not
    #[arg(value_name = "DEVICE|TARGET")]
    path: Option<PathBuf>,
    /// Print JSON: an object, or without an argument an array of them
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        if let Some(path) = &self.path {
            let report = Report::of_path(path).with_context(|| path.display().to_string())?;
            return output::print(if self.json {
                format!("{:#}", json!(report.0))
            } else {
                report.to_string()
            });
        }
        let reports: Vec<_> = Device::all()?
            .iter()
            .map(Report::of_device)
            .collect::<Result<_>>()?;
        output::print(if self.json {
            format!(
                "{:#}",
                reports
                    .into_iter()
                    .map(|report| report.0)
                    .collect::<Value>()
            )
        } else if reports.is_empty() {
            "nothing is attached".into()
        } else {
            reports
                .iter()
                .map(Report::to_string)
                .collect::<Vec<_>>()
                .join("\n\n")
        })
    }
}

/// The fields of one volume.
pub(crate) struct Report(Map<String, Value>);

fn value(name: &str, text: &str) -> Value {
    let run = |run: &str| {
        size::sectors(run)
            .ok()
            .map(|run| json!({"first": run.start(), "last": run.end()}))
    };
    match name {
        "verify" => (text == "1").into(),
        "last_skips" => text.split(',').filter_map(run).collect(),
        "id" | "label" => text.into(),
        _ if text.is_empty() => Value::Null,
        _ => text
            .parse::<u64>()
            .map_or_else(|_| text.into(), Value::from),
    }
}

impl Report {
    fn new(device: Option<&Path>, target: &Path, lines: &str) -> Self {
        let mut fields = Map::new();
        fields.insert("device".into(), device.map(Path::to_string_lossy).into());
        fields.insert("target".into(), target.to_string_lossy().into());
        let pairs = lines.lines().filter_map(|line| line.split_once('='));
        fields.extend(pairs.map(|(name, text)| (name.into(), value(name, text))));
        Self(fields)
    }

    pub(crate) fn of_device(device: &Device) -> Result<Self> {
        Ok(Self::new(
            Some(&device.node),
            &device.target(),
            &device.item.get("status")?,
        ))
    }

    fn of_path(path: &Path) -> Result<Self> {
        if let Some(device) = Device::find(path)? {
            return Self::of_device(&device);
        }
        let read = || -> Result<Status> {
            // Opening writes nothing, and the state is the one that an attach would find.
            let (_, state) =
                Log::<Process, _>::open(Target::new(path)?.open(false)?, &Options::default())?;
            Ok(state.status())
        };
        let status = output::spin(format!("reading {}", path.display()), read)?;
        Ok(Self::new(None, path, &status.to_string()))
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    fn number(&self, name: &str) -> u64 {
        self.0.get(name).and_then(Value::as_u64).unwrap_or(0)
    }

    fn size(&self, name: &str) -> String {
        size::human(self.number(name))
    }

    fn time(&self, name: &str) -> String {
        let time = i64::try_from(self.number(name))
            .ok()
            .and_then(|seconds| Timestamp::from_second(seconds).ok());
        time.map_or("an unknown time".into(), |time| {
            time.to_zoned(TimeZone::system())
                .strftime("%F %T %Z")
                .to_string()
        })
    }

    /// What someone who has just attached the volume should know.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        const ADVICE: &str = "attach it with --volatile if its file system has a journal to replay";
        let state = match (self.text("state"), self.text("reason")) {
            (Some("low"), _) => Some(format!(
                "the disc is nearly full: {} left",
                self.size("free_bytes")
            )),
            (_, Some(reason)) if reason != optiblk_core::error::Error::ReadOnly.to_string() => {
                Some(format!("the volume is read-only: {reason}; {ADVICE}"))
            }
            _ => None,
        };
        self.text("notice")
            .map(String::from)
            .into_iter()
            .chain(state)
    }

    fn skips(&self) -> String {
        let runs = self
            .0
            .get("last_skips")
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        let runs: Vec<_> = runs
            .map(|run| format!("{}-{}", run["first"], run["last"]))
            .collect();
        let count = self.number("skip_runs");
        let mut text = format!("{} in {count} run(s)", self.size("skipped_bytes"));
        if count > runs.len() as u64 {
            text += &format!("; the last {}", runs.len());
        }
        for (index, line) in runs.chunks(4).enumerate() {
            text += &format!(
                "{}\n{:11}{}",
                if index == 0 { ", at disc sectors" } else { "" },
                "",
                line.join(" ")
            );
        }
        text
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |name| self.text(name).unwrap_or_default();
        let state = self.text("reason").map_or(text("state").into(), |reason| {
            format!("{}: {reason}", text("state"))
        });
        let flushes = match self.number("flushes") {
            0 => "none".into(),
            count => format!("{count}, the last at {}", self.time("flush_time")),
        };
        let verify = if self.0.get("verify") == Some(&Value::Bool(true)) {
            "on"
        } else {
            "off"
        };
        let attached = |text: String| self.text("device").map(|_| text).unwrap_or_default();
        let lines = [
            ("label", text("label").into()),
            ("id", text("id").into()),
            (
                "layout",
                format!(
                    "{}, formatted at {}",
                    text("layout"),
                    self.time("created_time")
                ),
            ),
            ("state", state),
            ("notice", text("notice").into()),
            (
                "volume",
                format!(
                    "{}, of which {} hold data",
                    self.size("size_bytes"),
                    self.size("live_bytes")
                ),
            ),
            (
                "disc",
                format!(
                    "{}, of which {} are used and {} free",
                    self.size("disc_bytes"),
                    self.size("used_bytes"),
                    self.size("free_bytes")
                ),
            ),
            ("written", self.size("written_bytes")),
            ("buffered", attached(self.size("buffered_bytes"))),
            ("verify", attached(verify.into())),
            ("flushes", flushes),
            ("skipped", self.skips()),
        ];
        match self.text("device") {
            Some(device) => write!(f, "{device} on {} ({})", text("target"), text("medium"))?,
            None => write!(f, "{} ({}), not attached", text("target"), text("medium"))?,
        }
        let mut lines = lines.iter().filter(|(_, text)| !text.is_empty());
        lines.try_for_each(|(name, text)| write!(f, "\n  {name:9}{text}"))
    }
}
