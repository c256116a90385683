// SPDX-License-Identifier: GPL-2.0

//! The files on the disc that a backup is writing.

use crate::{
    catalog::{change_time, journal, Entry},
    confined::{open_in, path_of, Confined},
};
use rustix::fs::{linkat, mkdirat, renameat, unlinkat, AtFlags, Mode, OFlags};
use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};
use walkdir::WalkDir;

/// A backup makes this empty file before it writes any other, so its ctime says when that backup began.
const STARTED: &str = "started";

/// A file has this name on its way to another.
const MOVING: &str = "moving";

/// The folder for what a source has under the name of [`journal::FOLDER`].
const DISPLACED: &str = "displaced";

fn own(name: &str) -> PathBuf {
    Path::new(journal::FOLDER).join(name)
}

/// Where a path of the source lies on the disc.
pub(super) fn place_of(path: &Path) -> PathBuf {
    if path.starts_with(journal::FOLDER) {
        own(DISPLACED).join(path)
    } else {
        path.into()
    }
}

/// Removes whatever has this `name` in a `folder`. The disc's earlier marks keep it.
fn clear(folder: &File, name: &OsStr) -> io::Result<()> {
    match unlinkat(folder, name, AtFlags::empty()).map_err(io::Error::from) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) if error.kind() == ErrorKind::IsADirectory => {
            fs::remove_dir_all(path_of(folder).join(name))
        }
        result => result,
    }
}

pub(super) struct DiscTree<'a> {
    pub(super) files: Confined,
    source: &'a Path,
}

impl<'a> DiscTree<'a> {
    pub(super) fn new(files: Confined, source: &'a Path) -> Self {
        Self { files, source }
    }

    /// Makes the folders on the way to `path`, with the owners and modes that they have in the source.
    fn make_parent<'p>(&self, path: &'p Path) -> io::Result<(File, &'p OsStr)> {
        self.files.make_parent(path, |parent, folder, error| {
            let name = folder
                .file_name()
                .filter(|_| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory))
                .ok_or(error)?;
            let model = fs::metadata(self.source.join(folder))
                .ok()
                .filter(fs::Metadata::is_dir);

            clear(parent, name)?;
            mkdirat(parent, name, Mode::RWXU)?;
            model
                .and_then(|model| Entry::of(&model))
                .map_or(Ok(()), |entry| {
                    entry.apply(&open_in(parent, name, OFlags::DIRECTORY)?)
                })
        })
    }

    /// Makes an empty file in the place of whatever is there.
    pub(super) fn create(&self, path: &Path) -> io::Result<File> {
        let (folder, name) = self.make_parent(path)?;

        clear(&folder, name)?;
        open_in(&folder, name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
    }

    /// The file at `path` and its length, if it has no other name and so may be overwritten.
    pub(super) fn open_for_update(&self, path: &Path) -> Option<(File, u64)> {
        let file = self.files.open_with(path, OFlags::RDWR).ok()?;
        let metadata = file
            .metadata()
            .ok()
            .filter(|metadata| metadata.is_file() && metadata.nlink() == 1)?;

        Some((file, metadata.len()))
    }

    /// Removes a file, and the folders that are empty afterwards.
    pub(super) fn remove(&self, path: &Path) -> io::Result<()> {
        self.files
            .parent(path)
            .and_then(|(folder, name)| clear(&folder, name))?;
        for folder in path.ancestors().skip(1) {
            if self
                .files
                .parent(folder)
                .and_then(|(parent, name)| Ok(unlinkat(parent, name, AtFlags::REMOVEDIR)?))
                .is_err()
            {
                break;
            }
        }
        Ok(())
    }

    /// Gives a file a `new` path, and removes the `old` one if it `is_moved`. Returns `false` if the file
    /// has as many names as it can have.
    pub(super) fn link(&self, old: &Path, new: &Path, is_moved: bool) -> io::Result<bool> {
        // Either path can be in the way of the other.
        let moving = own(MOVING);
        let ((from, old_name), (via, moving)) =
            (self.files.parent(old)?, self.make_parent(&moving)?);

        clear(&via, moving)?;
        match linkat(&from, old_name, &via, moving, AtFlags::empty()) {
            Err(rustix::io::Errno::MLINK) => return Ok(false),
            linked => linked?,
        }
        if is_moved {
            self.remove(old)?;
        }
        let (to, new_name) = self.make_parent(new)?;

        clear(&to, new_name)?;
        Ok(renameat(&via, moving, to, new_name).map(|()| true)?)
    }

    fn change_time(&self, path: &Path) -> Option<i64> {
        self.files
            .open_file(path)
            .and_then(|file| file.metadata())
            .ok()
            .map(|metadata| change_time(&metadata))
    }

    /// Whether the file at `path` has not been touched since the catalogue of this `mark` was written.
    pub(super) fn is_untouched_since(&self, path: &Path, mark: u32) -> bool {
        self.change_time(path)
            .zip(self.change_time(&journal::path(mark)))
            .is_some_and(|(file, catalog)| file <= catalog)
    }

    /// Notes that writing begins. If a backup has been interrupted since the disc's `previous_mark`, returns when
    /// the first such backup began.
    pub(super) fn begin(&self, previous_mark: u32) -> io::Result<Option<i64>> {
        let interrupted = self
            .change_time(&own(STARTED))
            .filter(|_| !self.is_untouched_since(&own(STARTED), previous_mark));

        if interrupted.is_none() {
            self.create(&own(STARTED))?;
        }
        Ok(interrupted)
    }

    /// The paths of the source's files that have been touched since this `time`.
    pub(super) fn touched_since(&self, time: i64) -> io::Result<Vec<PathBuf>> {
        let (root, mut paths) = (self.files.path(), Vec::new());

        for found in WalkDir::new(&root) {
            let found = found?;
            let path = found.path().strip_prefix(&root).map_err(io::Error::other)?;

            if found.file_type().is_file()
                && path.parent() != Some(Path::new(journal::FOLDER))
                && change_time(&found.metadata()?) >= time
            {
                paths.push(path.into());
            }
        }
        Ok(paths)
    }

    /// Writes everything back.
    pub(super) fn end(&self) -> io::Result<()> {
        self.remove(&own(MOVING))?;
        Ok(rustix::fs::syncfs(self.files.root())?)
    }
}
