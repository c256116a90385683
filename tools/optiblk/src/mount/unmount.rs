// SPDX-License-Identifier: GPL-2.0

//! `umount.optiblk`. It succeeds only if all that was written has reached the disc.

use super::{device_of, internal, source, succeeds};
use crate::{
    device::Device,
    follower::{Record, MAX_DIRTY},
    output, protecting, size,
    status::Report,
};
use anyhow::{bail, ensure, Result};
use clap::Parser;
use std::{
    fs::{self, File},
    path::PathBuf,
};

/// Unmount what mount.optiblk has mounted, and detach it; run as 'umount'
#[derive(Parser)]
#[command(name = "umount.optiblk", version)]
pub(crate) struct Unmount {
    /// Where it is mounted
    folder: PathBuf,
    /// Unmount by force
    #[arg(short)]
    force: bool,
    /// Unmount while it is in use; it then stays attached
    #[arg(short)]
    lazy: bool,
    /// If it is in use, make it read-only
    #[arg(short)]
    read_only: bool,
    /// Say what is unmounted
    #[arg(short)]
    verbose: bool,
    /// Has no effect
    #[arg(short)]
    no_table: bool,
    /// Has no effect
    #[arg(short, value_name = "TYPE")]
    type_: Option<String>,
}

/// About how much has yet to reach the disc: the driver's buffer, and the device's part of the page cache.
fn unwritten_bytes(device: &Device) -> u64 {
    let memory = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let kibibytes = |line: &str| {
        let figure = line
            .strip_prefix("Dirty:")
            .or(line.strip_prefix("Writeback:"))?;
        figure.trim().trim_end_matches(" kB").parse::<u64>().ok()
    };
    let page_cache = memory.lines().filter_map(kibibytes).sum::<u64>() << 10;
    let buffered = Report::of_device(device).map_or(0, |report| report.number("buffered_bytes"));

    buffered + page_cache.min(MAX_DIRTY)
}

/// Flushes a device that stays attached, and returns any loss of data.
fn flush(device: &Device) -> Result<Option<String>> {
    let flushed = File::open(&device.node).and_then(|file| file.sync_all());
    let report = Report::of_device(device)?;
    let unflushed = flushed
        .err()
        .filter(|_| report.number("buffered_bytes") > 0)
        .map(|error| {
            let cause = report
                .text("reason")
                .map_or(error.to_string(), String::from);

            format!("writes since the last flush cannot be written: {cause}")
        });

    Ok(report.text("loss").map(String::from).or(unflushed))
}

impl Unmount {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.folder.display();
        let Some(device) = device_of(&self.folder)? else {
            return self.unmount();
        };
        let (record, node) = (Record::of(&device.node), device.node.display());
        let progress = || format!("{} left to write", size::human(unwritten_bytes(&device)));
        let failure = output::narrate(format!("unmounting {name}"), progress, || {
            self.write_back_and_unmount(&device, &record)
        })?;

        output::tell_all(&self.folder, record.stop());
        let (target, mut is_due) = (
            device.target(),
            protecting::is_due(&Report::of_device(&device)?),
        );
        // The unmount has succeeded, whoever else has the device.
        let (loss, state) = match source::close(&device).and_then(|()| device.try_detach()) {
            Ok(loss) => (loss, "is detached"),
            Err(error) => {
                output::tell(format_args!("{error:#}; run 'optiblk detach {node}' later"));
                is_due = false;
                (flush(&device)?, "stays attached")
            }
        };
        match loss.or(failure) {
            Some(loss) => bail!("{name} is unmounted and {node} {state}, but {loss}"),
            None if is_due => protecting::after_writing(&target),
            None => Ok(()),
        }
    }

    /// Returns the file system's own complaint about its write-back, which umount(2) would not pass on.
    fn write_back_and_unmount(&self, device: &Device, record: &Record) -> Result<Option<String>> {
        let synced = File::open(&self.folder).and_then(|folder| Ok(rustix::fs::syncfs(folder)?));
        let report = Report::of_device(device)?;
        let _lock = record.exclude_follower();
        let is_expected = report.text("state") == Some("volatile")
            || report.text("overwrite") == Some("refuse")
            || record.is_shut_down();
        let failure = synced
            .err()
            .filter(|_| !is_expected)
            .map(|error| format!("the file system could not write all of its data: {error}"));

        device.pause_below(0);
        // The kernel reports such a failure only once.
        self.unmount()
            .inspect_err(|_| output::tell_all(&self.folder, failure.clone()))?;
        Ok(failure)
    }

    fn unmount(&self) -> Result<()> {
        let flags = [
            (self.force, "-f"),
            (self.lazy, "-l"),
            (self.read_only, "-r"),
            (self.verbose, "-v"),
        ];
        let is_unmounted = succeeds(&mut internal("umount", &flags, &[&self.folder]))?;

        ensure!(is_unmounted, "{} stays mounted", self.folder.display());
        Ok(())
    }
}
