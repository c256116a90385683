// SPDX-License-Identifier: GPL-2.0

//! The locks that keep the jobs of a drive apart from each other and from the user's commands.

use super::run_file;
use crate::follower::FOLDER;
use anyhow::Result;
use optiblk::locked;
use rustix::{
    fs::{flock, FlockOperation},
    io::Errno,
};
use std::{
    collections::{btree_map::Entry, BTreeMap},
    env,
    fs::{self, File},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::Mutex,
};

/// Is set for a job and for the programs that the job starts, which must not wait for the job.
pub(super) const JOB_VARIABLE: &str = "OPTIBLK_DESKTOP_JOB";

/// Only root can open the file, so no other user can hold a job up.
fn open(drive: &Path, purpose: &str) -> Result<File> {
    fs::create_dir_all(FOLDER)?;
    Ok(File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(run_file(&drive.canonicalize()?, purpose))?)
}

/// Returns `None` while a press of the drive's button is being handled.
pub(super) fn for_ejecting(drive: &Path) -> Result<Option<File>> {
    let file = open(drive, "eject")?;

    match flock(&file, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::WOULDBLOCK) => Ok(None),
        result => Ok(result.map(|()| Some(file))?),
    }
}

/// Waits until no command uses the drive, and keeps commands waiting.
pub(super) fn for_inserting(drive: &Path) -> Result<File> {
    let file = open(drive, "use")?;

    flock(&file, FlockOperation::LockExclusive)?;
    Ok(file)
}

/// Waits for a disc that is being attached for the desktop, and keeps any further one waiting until this process ends.
pub(super) fn for_command(drive: &Path) -> Result<()> {
    static HELD: Mutex<BTreeMap<PathBuf, File>> = Mutex::new(BTreeMap::new());

    if env::var_os(JOB_VARIABLE).is_some() {
        return Ok(());
    }
    if let Entry::Vacant(entry) = locked(&HELD).entry(drive.into()) {
        flock(
            entry.insert(open(drive, "use")?),
            FlockOperation::LockShared,
        )?;
    }
    Ok(())
}
