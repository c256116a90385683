// SPDX-License-Identifier: GPL-2.0

//! `optiblk status`. The driver and the core give the same `name=value` lines.

mod text;

use crate::{device::Device, in_hand, output, size, target::Target};
use anyhow::{Context, Result};
use clap::Args;
use optiblk::archive::Archive;
use optiblk_core::layout::common::status::MANAGEMENT_LOW;
use optiblk_core::{error::Error, layout::common::Options};
use serde_json::{json, Map, Value};
use std::{
    path::{Path, PathBuf},
    thread::sleep,
    time::Duration,
};

const OPENING_POLL: Duration = Duration::from_millis(100);

/// What a module without `reason_code` gives as the `reason` of a volume that the user wants read-only.
const RELEASED_READ_ONLY_REASON: &str = "it was attached read-only";

#[derive(Args)]
pub(crate) struct Command {
    /// A mount point, /dev/optiblkN, or a drive, block device or image file, attached or not
    #[arg(value_name = "DEVICE|TARGET")]
    path: Option<PathBuf>,
    /// Print JSON: an object, or without an argument an array of them
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        if let Some(path) = &self.path {
            let report = Report::of_path(&in_hand::resolve(path)?)
                .with_context(|| path.display().to_string())?;
            return output::print(if self.json {
                format!("{:#}", json!(report.0))
            } else {
                report.to_string()
            });
        }
        let reports: Vec<_> = Device::all()?
            .iter()
            .map(Report::snapshot)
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
        "verify" | "management_low" => (text == "1").into(),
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

    /// The status of a volume that is open in this process.
    pub(crate) fn of_status(target: &Path, status: &impl std::fmt::Display) -> Self {
        Self::new(None, target, &format!("{status}loss=\ncache="))
    }

    /// The status of a device, once the driver has read any disc that has just been put in.
    pub(crate) fn of_device(device: &Device) -> Result<Self> {
        loop {
            match Self::snapshot(device)? {
                report if report.text("reason_code") == Some("opening") => sleep(OPENING_POLL),
                report => return Ok(report),
            }
        }
    }

    /// The status of a device at this moment.
    fn snapshot(device: &Device) -> Result<Self> {
        let mut report = Self::new(
            Some(&device.node),
            &device.target(),
            &device.driver.get("status")?,
        );
        report.0.insert(
            "cache".into(),
            device.cache().as_deref().map(Path::to_string_lossy).into(),
        );
        Ok(report)
    }

    fn of_path(path: &Path) -> Result<Self> {
        if let Some(device) = Device::find(path)? {
            return Self::snapshot(&device);
        }
        // The state is the one that an attach would find.
        let read = || {
            anyhow::Ok(
                Archive::open(Target::new(path)?.open_to_read()?, &Options::default())?.status(),
            )
        };
        let status = output::spin(format!("reading {}", path.display()), read)?;
        Ok(Self::of_status(path, &status))
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    pub(crate) fn number(&self, name: &str) -> u64 {
        self.0.get(name).and_then(Value::as_u64).unwrap_or(0)
    }

    fn size(&self, name: &str) -> String {
        size::human(self.number(name))
    }

    fn time(&self, name: &str) -> String {
        output::time(self.number(name))
    }

    /// Whether there is a disc, and optiblk has formatted it.
    pub(crate) fn is_ours(&self) -> bool {
        !matches!(self.text("layout"), None | Some("plain"))
    }

    /// Why a volume of ours takes no writes, unless the user has asked for that.
    pub(crate) fn unasked_read_only(&self) -> Option<&str> {
        let is_asked = match self.text("reason_code") {
            Some(code) => code == Error::ReadOnly.code(),
            // A module from before `reason_code` may still be loaded.
            None => self.text("reason") == Some(RELEASED_READ_ONLY_REASON),
        };

        self.text("reason").filter(|_| self.is_ours() && !is_asked)
    }

    /// A sentence about the dead zones that writing has crossed since the attach, if there are any.
    pub(crate) fn dead_zones(&self) -> Option<String> {
        (self.number("dead_zone_bytes") > 0).then(|| {
            format!(
                "{} of the disc could not be written and were skipped; the data went elsewhere",
                self.size("dead_zone_bytes")
            )
        })
    }

    /// A sentence about the drive's warning that the disc's management area is running out, if it has given one.
    pub(crate) fn management_low(&self) -> Option<String> {
        (self.0.get("management_low") == Some(&Value::Bool(true))).then(|| MANAGEMENT_LOW.into())
    }

    /// What someone who has just attached the volume should know.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        let state = match self.text("state") {
            Some("low") if self.management_low().is_some() => self.management_low(),
            Some("low") if self.text("layout") == Some("mdt") => Some(format!(
                "the spares are running out: {} left; copy the files to another disc",
                self.size("spare_free_bytes")
            )),
            Some("low") if self.text("layout") == Some("slip") => Some(format!(
                "the spares or the map are running out: {} and {} left",
                self.size("spare_free_bytes"),
                self.size("map_free_bytes")
            )),
            Some("low") => Some(format!(
                "the disc is nearly full: {} left",
                self.size("free_bytes")
            )),
            _ => None,
        };
        let [notice, cache] =
            ["notice", "cache_reason"].map(|name| self.text(name).map(String::from));
        [notice, state, cache].into_iter().flatten()
    }
}
