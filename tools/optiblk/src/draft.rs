// SPDX-License-Identifier: GPL-2.0

//! A file that gets its name only once it is complete.

use anyhow::{Context, Result};
use rustix::{
    fs::{linkat, open, renameat_with, AtFlags, Mode, OFlags, RenameFlags, CWD},
    io::Errno,
};
use std::{
    fs::{self, File},
    os::{
        fd::AsRawFd,
        unix::fs::{fchown, MetadataExt},
    },
    path::{Path, PathBuf},
};

pub(crate) struct Draft {
    pub(crate) file: File,
    destination: PathBuf,
    /// The name that the file has just before it is complete, or all along if the file system has no
    /// nameless files.
    interim: PathBuf,
    has_name: bool,
}

fn folder_of(path: &Path) -> &Path {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());

    parent.unwrap_or(Path::new("."))
}

impl Draft {
    /// Begins the file that is to be at `path`. It takes the owner and the mode of a file that is there.
    pub(crate) fn new(path: &Path) -> Result<Self> {
        let destination = path.canonicalize().unwrap_or(path.into());
        let folder = folder_of(&destination);
        let interim = folder.join(format!("optiblk-{}.part", std::process::id()));
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let (file, has_name) = match open(folder, flags, Mode::from(0o666)) {
            Ok(nameless) => (nameless.into(), false),
            Err(Errno::OPNOTSUPP) => (File::create_new(&interim)?, true),
            Err(error) => {
                return Err(error).context(format!("cannot make a file in {}", folder.display()))
            }
        };

        if let Ok(old) = fs::metadata(&destination) {
            // Only root can give a file away, and FAT has neither owners nor modes.
            let _ = fchown(&file, Some(old.uid()), Some(old.gid()));
            let _ = file.set_permissions(old.permissions());
        }
        Ok(Self {
            file,
            destination,
            interim,
            has_name,
        })
    }

    /// Makes the file durable under its name. Only with `replace` may another file lose that name.
    pub(crate) fn finish(mut self, replace: bool) -> Result<()> {
        self.file.sync_all()?;
        if !self.has_name {
            let link = format!("/proc/self/fd/{}", self.file.as_raw_fd());

            linkat(CWD, link, CWD, &self.interim, AtFlags::SYMLINK_FOLLOW)?;
        }
        // From here on, a failure leaves the finished file under its interim name.
        self.has_name = false;

        let flags = if replace {
            RenameFlags::empty()
        } else {
            RenameFlags::NOREPLACE
        };
        let renamed = match renameat_with(CWD, &self.interim, CWD, &self.destination, flags) {
            // NFS has no flags.
            Err(Errno::INVAL) if !self.destination.exists() => {
                fs::rename(&self.interim, &self.destination)
            }
            result => result.map_err(Into::into),
        };

        renamed.with_context(|| {
            format!(
                "the new file is in {}, and cannot be renamed",
                self.interim.display()
            )
        })?;
        // A folder may be writable and not readable.
        let _ = File::open(folder_of(&self.destination)).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.has_name {
            let _ = fs::remove_file(&self.interim);
        }
    }
}
