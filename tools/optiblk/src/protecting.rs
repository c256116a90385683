// SPDX-License-Identifier: GPL-2.0

//! `optiblk protect`, and the parity that other commands add by themselves.

use crate::{check, output, size, status::Report as Status, system, target::Target};
use anyhow::{ensure, Context, Result};
use clap::Args;
use optiblk::{
    archive::Archive,
    parity::{protect, Amount, Report, Request},
    Process,
};
use optiblk_core::{
    device::Drive,
    layout::common::Options,
    ondisc::superblock::Superblock,
    ops::append::{Appender, TornEnd},
};
use serde_json::{json, Value};
use std::{
    fmt,
    path::{Path, PathBuf},
};

/// The exit status of a command that has lost nothing, and could not add the parity that should follow it.
pub(crate) const UNPROTECTED: u8 = 5;

/// Marks an error that leads to [`UNPROTECTED`].
#[derive(Debug)]
pub(crate) struct Unprotected(pub(crate) PathBuf);

impl fmt::Display for Unprotected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "no data is lost, but what was just written has no parity until 'optiblk protect {}' succeeds",
            self.0.display()
        )
    }
}

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive, another block device or an image file with a log volume that is not attached
    target: PathBuf,
    /// The parity for what is not yet covered; 'all' covers the whole recording with the room that is left [default: 10%, or as formatted]
    #[arg(long, value_name = "PERCENT|all", value_parser = size::parity_amount)]
    parity: Option<Amount>,
    /// Give up a part at the log's end that a power cut has torn
    #[arg(long)]
    force: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

/// The parity that a volume gets by itself, if it gets any.
pub(crate) fn automatic(superblock: &Superblock) -> Option<Request> {
    superblock.parity_permille().map(|permille| Request {
        may_shrink: true,
        ..Request::new(Amount::Permille(permille))
    })
}

/// What each stretch has got, in words.
pub(crate) fn describe(reports: &[Report]) -> String {
    let describe = |report: &Report| {
        format!(
            "protected {} with {} of parity",
            size::human(report.covered.size()),
            size::human(report.parity.size())
        )
    };

    reports
        .iter()
        .map(describe)
        .collect::<Vec<_>>()
        .join(", and then ")
}

pub(crate) fn json(reports: &[Report]) -> Value {
    let object = |report: &Report| json!({"covered_bytes": report.covered.size(), "parity_bytes": report.parity.size(), "reduced": report.is_reduced});

    reports.iter().map(object).collect()
}

/// Tells the user what falls short. Fails if the parity has met damage.
pub(crate) fn check_reports(path: &Path, reports: &[Report]) -> Result<()> {
    for report in reports {
        let reduced = report
            .is_reduced
            .then(|| "the disc had room for less parity than it should have got".into());
        let unreadable = check::ranges(
            "could not be read and are not covered, in these disc sectors",
            &report.unreadable,
        );

        output::tell_all(path, reduced.into_iter().chain(unreadable));
    }
    ensure!(
        reports.iter().all(|report| report.unreadable.is_empty()),
        "the disc is damaged; run 'optiblk check'"
    );
    Ok(())
}

/// Adds parity to the log that is open in `appender`.
pub(crate) fn run(
    path: &Path,
    appender: &mut Appender<'_, Process>,
    request: &Request,
) -> Result<Vec<Report>> {
    protect(
        appender,
        request,
        &mut output::sectors(format!("protecting {}", path.display())),
    )
}

fn open<'d>(
    path: &Path,
    drive: &'d mut dyn Drive,
    torn_end: TornEnd,
) -> Result<Appender<'d, Process>> {
    Ok(output::spin(format!("reading {}", path.display()), || {
        Appender::open_unless_hiding(drive, torn_end)
    })?)
}

fn protect_new_writes(path: &Path) -> Result<Vec<Report>> {
    let target = Target::new(path)?;
    // The detach has unlocked the door, and the user may be waiting at the button.
    let _door = target.lock_door();
    let status =
        Archive::open(target.open_to_read()?, &Options::with_smallest_buffer())?.log_status();
    let Some((status, request)) =
        status.and_then(|status| Some((status, automatic(&status.condition.superblock)?)))
    else {
        return Ok(Vec::new());
    };

    // The first summary would give up an end that is in doubt, which only a write by the user may do.
    if status.protection.uncovered(status.log_end).is_zero()
        || status.condition.recovery.is_in_doubt()
    {
        return Ok(Vec::new());
    } else if system::is_shutting_down() {
        output::tell_all(path, ["the system is shutting down, so the parity is left for the next unmount or 'optiblk protect'".into()]);
        return Ok(Vec::new());
    }
    run(
        path,
        &mut open(path, &mut *target.open(true)?, TornEnd::Refuse)?,
        &request,
    )
}

/// Protects what has been written to the closed volume at `path`, if it was formatted with `--parity`.
pub(crate) fn after_writing(path: &Path) -> Result<()> {
    // Damage that the parity meets may be a loss, and so gets the exit status of one.
    check_reports(
        path,
        &protect_new_writes(path).context(Unprotected(path.into()))?,
    )
}

/// Whether [`after_writing`] is due once the device with this `status` has been detached.
pub(crate) fn is_due(status: &Status) -> bool {
    status.number("parity_permille") > 0
        && matches!(status.text("state"), Some("writable" | "low" | "full"))
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let reports = self.protect().with_context(|| name.to_string())?;

        output::print(match self.json {
            true => format!(
                "{:#}",
                json!({"target": self.target.to_string_lossy(), "stretches": json(&reports)})
            ),
            false if reports.is_empty() => {
                format!("{name}: nothing has been recorded since the last parity")
            }
            false => format!("{name}: {}", describe(&reports)),
        })?;
        check_reports(&self.target, &reports).with_context(|| name.to_string())
    }

    fn protect(&self) -> Result<Vec<Report>> {
        let mut drive = Target::new(&self.target)?.open(true)?;
        let torn_end = if self.force {
            TornEnd::AcceptTear
        } else {
            TornEnd::Refuse
        };
        let mut appender = open(&self.target, &mut drive, torn_end)?;
        let formatted = automatic(&appender.status().condition.superblock);

        run(
            &self.target,
            &mut appender,
            &self
                .parity
                .map(Request::new)
                .or(formatted)
                .unwrap_or(Request::new(Amount::DEFAULT)),
        )
    }
}
