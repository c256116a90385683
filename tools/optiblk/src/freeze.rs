// SPDX-License-Identifier: GPL-2.0

//! Freezing the file systems on a device and on all that is stacked on it, in a way that always ends.

use crate::system::{block_folder, run, LEAVE_CONTROL_GROUP};
use anyhow::Result;
use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

/// A freeze outlasts the process that has made it. So a shell freezes, and thaws when its input ends,
/// however the tool has ended.
const GUARDIAN: &str = r#"fsfreeze --freeze "$FOLDER" || exit 0
echo frozen
read -r _
fsfreeze --unfreeze "$FOLDER""#;

/// The file systems stay frozen until this is dropped.
pub(crate) struct Freeze {
    guardians: Vec<(Child, PathBuf)>,
    /// Some mounted file system could only be synced.
    has_failed: bool,
}

/// A device's node, and those of its partitions and of the devices that hold any of them, uppermost first.
pub(crate) fn stack_on(node: &Path) -> Vec<PathBuf> {
    let Ok(folder) = fs::metadata(node).map(|device| block_folder(device.rdev())) else {
        return Vec::new();
    };
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let partitions =
        entries(folder.clone()).filter(|entry| entry.path().join("partition").exists());
    let above = partitions.chain(entries(folder.join("holders")));

    above
        .flat_map(|entry| stack_on(&Path::new("/dev").join(entry.file_name())))
        .chain([node.into()])
        .collect()
}

/// A folder on which the device at `node` is mounted.
pub(crate) fn mount_point(node: &Path) -> Option<PathBuf> {
    let device = fs::metadata(node).ok()?.rdev();
    let folders = crate::follower::mount_points(device).ok()?;

    folders
        .into_iter()
        .find(|folder| fs::metadata(folder).is_ok_and(|found| found.dev() == device))
}

impl Freeze {
    /// Freezes what is mounted on `node` or above it.
    pub(crate) fn of(node: &Path) -> Result<Self> {
        let mut this = Self {
            guardians: Vec::new(),
            has_failed: false,
        };

        for folder in stack_on(node).iter().filter_map(|node| mount_point(node)) {
            let mut shell = Command::new("/bin/sh");

            shell.args([
                "-c",
                &format!("trap '' HUP INT PIPE TERM\n{LEAVE_CONTROL_GROUP}\n{GUARDIAN}"),
            ]);
            shell
                .env("FOLDER", &folder)
                .current_dir("/")
                .process_group(0);
            let mut guardian = shell
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()?;
            let is_frozen = guardian
                .stdout
                .take()
                .is_some_and(|pipe| BufReader::new(pipe).lines().next().is_some());

            this.guardians.push((guardian, folder.clone()));
            if !is_frozen {
                this.has_failed = true;
                rustix::fs::syncfs(File::open(folder)?)?;
            }
        }
        Ok(this)
    }

    /// Whether there is a mounted file system, and every one is frozen.
    pub(crate) fn is_complete(&self) -> bool {
        !self.guardians.is_empty() && !self.has_failed
    }
}

impl Drop for Freeze {
    fn drop(&mut self) {
        for (guardian, folder) in self.guardians.iter_mut().rev() {
            // Waiting closes the guardian's input. A guardian that was killed has not thawed.
            if !guardian.wait().is_ok_and(|status| status.success()) {
                let _ = run(Command::new("fsfreeze").arg("--unfreeze").arg(folder));
            }
        }
    }
}
