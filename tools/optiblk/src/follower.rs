// SPDX-License-Identifier: GPL-2.0

//! The follower: a process that stays with a mount, and keeps the file system's free space within what
//! its write-once disc can still take. `Documentation/design.md` has the method.

mod budget;
mod file_system;
mod held_back;
mod mounts;
mod record;
mod wakeup;

pub(crate) use budget::{Room, MAX_DIRTY};
pub(crate) use mounts::mount_points;
pub(crate) use record::{Record, FOLDER};

use crate::{
    device::Device,
    output,
    status::Report,
    system::{kernel_log, limit_dirty_data, set_read_only, LEAVE_CONTROL_GROUP},
};
use anyhow::{ensure, Context, Result};
use budget::{Budget, Usage};
use clap::Args;
use file_system::{FileSystem, Stop};
use held_back::{files_on, HeldBack};
use mounts::Mounts;
use rustix::process::{getppid, setsid};
use std::{
    env,
    fs::File,
    io::{BufRead, BufReader},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{self, Stdio},
};
use wakeup::Wakeup;

/// Runs the follower, and stops the file system if the follower dies. It is a shell that outlives
/// SIGTERM and does not have the tool's name, so that one `killall` or one shutdown cannot end both.
/// It leaves the caller's control group, since a mount outlasts the service or the login that made it.
const SUPERVISOR: &str = r#""$TOOL" follow "$NODE" || exec "$TOOL" follow --stop "$NODE""#;

/// The line that a follower prints once the free space is true.
const READY: &str = "ready";

const DISC_FULL: &str = "the disc takes no more writes";
const FOLLOWER_ENDED: &str = "the process that keeps its free space true has ended";

/// The budget of the volume that `report` describes.
fn budget_for(report: &Report) -> Budget {
    /// A sector of a `slip` volume's map has room for the overwrites of at least this many sectors.
    const MAP_REACH: u64 = 16;
    let spares = report
        .number("spare_bytes")
        .min(MAP_REACH * report.number("map_bytes"));

    Budget::new(
        report.number("disc_bytes"),
        (report.text("layout") == Some("slip")).then_some(spares),
    )
}

/// Whether the volume on `device`, which is not mounted, has so little room that a writable mount is of no use.
pub(crate) fn is_full(device: &Device, report: &Report) -> bool {
    let held_back = files_on(&device.node).map_or(0, |files| HeldBack::of(report).bytes(files));

    device
        .room()
        .is_some_and(|room| budget_for(report).is_full(room.left.saturating_sub(held_back)))
}

/// For a writer that keeps its own count, and has written everything back: what its data may take of the `room`
/// while the file system has so many `files`, and what metadata may take beyond that.
pub(crate) fn spendable(report: &Report, room: Room, files: u64) -> (u64, u64) {
    budget_for(report).spendable(room.left.saturating_sub(HeldBack::of(report).bytes(files)))
}

/// What data may take of a new log on a `disc` of this size, if so much is `left` and a further `session` costs so much.
pub(crate) fn spendable_when_new(disc: u64, left: u64, session: u64) -> u64 {
    Budget::new(disc, None)
        .spendable(left.saturating_sub(HeldBack::new(disc, session, false).bytes(0)))
        .0
}

/// Whether a follower can keep the free space of the file system at `folder` true.
pub(crate) fn can_follow(folder: &File) -> Result<bool> {
    FileSystem::has_reserve(folder)
}

/// Starts a follower for the file system that is mounted on `device`, and waits for its first look.
pub(crate) fn start(device: &Device) -> Result<()> {
    Record::of(&device.node).clear()?;
    optiblk_fsctl::keep_descriptors_private()?;

    let mut supervisor = process::Command::new("/bin/sh");
    supervisor
        .args([
            "-c",
            &format!("trap : HUP INT TERM\n{LEAVE_CONTROL_GROUP}\n{SUPERVISOR}"),
        ])
        .env("TOOL", env::current_exe()?)
        .env("NODE", &device.node)
        .current_dir("/")
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());

    let mut line = String::new();
    if let Some(pipe) = supervisor.spawn()?.stdout {
        BufReader::new(pipe).read_line(&mut line)?;
    }
    ensure!(
        line.trim() == READY,
        "its follower has failed: {}",
        line.trim()
    );
    Ok(())
}

#[derive(Args)]
pub(crate) struct Command {
    device: PathBuf,
    /// Stop the file system, because its follower has ended
    #[arg(long)]
    stop: bool,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        // It outlives the terminal from which the disc was mounted.
        let _ = setsid();

        let result = Device::at(&self.device)
            .and_then(Follower::new)
            .and_then(|mut follower| {
                if self.stop {
                    follower.stop_for_good()
                } else {
                    follower.follow()
                }
            });

        result.inspect_err(|error| {
            let _ = output::print(format_args!("{error:#}"));
            log(&self.device, &format!("the follower has failed: {error:#}"));
        })
    }
}

/// Adds a warning to the kernel's log, beside the driver's own.
fn log(node: &std::path::Path, text: &str) {
    kernel_log(
        &node.file_name().unwrap_or_default().to_string_lossy(),
        text,
    );
}

struct Follower {
    device: Device,
    record: Record,
    mounts: Mounts,
    budget: Budget,
    held_back: HeldBack,
    /// The room at the last look, and the limit on the page cache that is in force.
    room: Room,
    dirty_limit: u64,
}

impl Follower {
    fn new(device: Device) -> Result<Self> {
        let report = Report::of_device(&device)?;

        Ok(Self {
            held_back: HeldBack::of(&report),
            record: Record::of(&device.node),
            mounts: Mounts::of(&device.node)?,
            budget: budget_for(&report),
            room: Room::default(),
            dirty_limit: 0,
            device,
        })
    }

    /// Returns once the file system is unmounted or shut down.
    fn follow(&mut self) -> Result<()> {
        let supervisor = getppid();
        let folder = self.mounts.open()?.context("the device is not mounted")?;
        let file_system = FileSystem::of(&folder, &self.device.node)?;
        let mut wakeup = Wakeup::new(&folder);

        drop(folder);
        let mut goes_on = self.look(&file_system, 0)?;
        output::print(READY)?;

        while goes_on {
            wakeup.wait(&mut self.mounts)?;
            if getppid() != supervisor || (wakeup.is_quiet() && mounts::is_namespace_deserted()) {
                return self.stop_for_good();
            }
            if self.device.room() != Some(self.room) {
                wakeup.note_activity();
            }
            goes_on = wakeup.is_idle() || self.look(&file_system, wakeup.take_changed_inodes())?;
        }
        // Whoever uses the device next has no follower to wait for.
        self.device.pause_below(0);
        Ok(())
    }

    /// Brings the file system into line with the disc. Returns whether there is more to follow.
    fn look(&mut self, file_system: &FileSystem, changed_inodes: u64) -> Result<bool> {
        let (Some(_lock), Some(room)) = (self.record.lock(), self.device.room()) else {
            return Ok(false);
        };
        self.room = room;
        let Some(folder) = self.mounts.open()? else {
            return self.mounts.is_mounted();
        };
        let sample = file_system.sample(&folder)?;
        let usage = Usage {
            bytes: sample.allocated_bytes(),
            changed_inodes,
            held_back: self.held_back.bytes(sample.files()),
        };
        let limits = self.budget.update(room, usage);

        if sample.is_read_only() {
            self.device.pause_below(0);
            return Ok(true);
        }
        file_system.limit(&folder, &sample, limits.free)?;
        if limits.dirty != self.dirty_limit {
            limit_dirty_data(&self.device.node, limits.dirty);
            self.dirty_limit = limits.dirty;
        }
        if limits.stop {
            return Ok(self.stop(&folder, DISC_FULL)? == Stop::ReadOnly);
        }
        self.device.pause_below(limits.pause_below);
        Ok(true)
    }

    fn stop(&mut self, folder: &File, reason: &str) -> Result<Stop> {
        self.device
            .pause_below(self.budget.pause_for_stop(self.room.left));
        let stop = file_system::stop(folder);

        self.device.pause_below(0);
        let stop = stop?;
        log(&self.device.node, &self.record.note_stop(stop, reason)?);
        Ok(stop)
    }

    /// Stops a file system that nothing will follow any longer.
    fn stop_for_good(&mut self) -> Result<()> {
        let (Some(_lock), Some(room)) = (self.record.lock(), self.device.room()) else {
            return Ok(());
        };
        self.room = room;
        let Some(folder) = self.mounts.open()? else {
            return Ok(());
        };

        self.stop(&folder, FOLLOWER_ENDED)?;
        // mount(8) would remount the file system for writing without starting a new follower.
        set_read_only(&self.device.node)
    }
}
