// SPDX-License-Identifier: GPL-2.0

//! The file in `/run` that a follower shares with `mount` and `umount`. It says why the follower has
//! stopped the file system, and its lock keeps the follower off the mount during an unmount.

use super::file_system::Stop;
use crate::system::patiently;
use anyhow::{Context, Result};
use rustix::fs::{flock, FlockOperation};
use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

/// Holds what is known of the attached devices until the next boot.
pub(crate) const FOLDER: &str = "/run/optiblk";
const SHUT_DOWN: &str = "the file system was written out and shut down";
const READ_ONLY: &str = "the file system was made read-only";

pub(crate) struct Record(PathBuf);

impl Record {
    pub(crate) fn of(node: &Path) -> Self {
        Self(Path::new(FOLDER).join(node.file_name().unwrap_or_default()))
    }

    /// Makes the file, or empties it.
    pub(super) fn clear(&self) -> Result<()> {
        fs::create_dir_all(FOLDER)
            .and_then(|()| fs::write(&self.0, ""))
            .with_context(|| self.0.display().to_string())
    }

    /// Waits for the lock, unless the file is gone with its device.
    pub(super) fn lock(&self) -> Option<File> {
        let file = File::open(&self.0).ok()?;

        flock(&file, FlockOperation::LockExclusive)
            .ok()
            .map(|()| file)
    }

    /// Keeps any follower away for as long as the result is kept. A follower that is stuck on a
    /// frozen file system is not waited for.
    pub(crate) fn exclude_follower(&self) -> Option<File> {
        let file = File::open(&self.0).ok()?;
        let locked = patiently(|| Ok(flock(&file, FlockOperation::NonBlockingLockExclusive)?));

        locked.ok().map(|()| file)
    }

    /// Records a stop, and returns the sentence for it.
    pub(super) fn note_stop(&self, stop: Stop, reason: &str) -> Result<String> {
        let sentence = match stop {
            Stop::ReadOnly => format!("{READ_ONLY}, because {reason}"),
            Stop::ShutDown => format!("{SHUT_DOWN}, because {reason}"),
        };

        fs::write(&self.0, &sentence)?;
        Ok(sentence)
    }

    /// The sentence that says why the file system was stopped, if it was.
    pub(crate) fn stop(&self) -> Option<String> {
        fs::read_to_string(&self.0)
            .ok()
            .filter(|text| !text.is_empty())
    }

    /// Whether the follower has shut the file system down, so that its errors mean no loss.
    pub(crate) fn is_shut_down(&self) -> bool {
        self.stop().is_some_and(|text| text.starts_with(SHUT_DOWN))
    }

    /// Removes the file, if there is one.
    pub(crate) fn remove(&self) {
        let _ = fs::remove_file(&self.0);
    }
}
