// SPDX-License-Identifier: GPL-2.0

//! A folder that no path can lead out of, whether by `..`, from the root or through a symbolic link.

use rustix::{
    fd::{AsFd, AsRawFd, BorrowedFd},
    fs::{openat, Mode, OFlags},
};
use std::{
    ffi::OsStr,
    fs::File,
    io::{self, ErrorKind},
    path::{Component, Path, PathBuf},
};

pub(crate) struct Confined(File);

/// Opens the entry with this `name` in a `folder`. A symbolic link is not followed, and a named pipe is not waited for.
pub(crate) fn open_in(folder: &File, name: &OsStr, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;

    Ok(openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

/// A path for the open `folder`, for functions that take no descriptor.
pub(crate) fn path_of(folder: &File) -> PathBuf {
    format!("/proc/self/fd/{}/.", folder.as_raw_fd()).into()
}

/// Fails unless `file` is a regular file.
pub(crate) fn regular(file: File) -> io::Result<File> {
    match file.metadata()?.is_file() {
        true => Ok(file),
        false => Err(io::Error::new(
            ErrorKind::InvalidInput,
            "it is no regular file",
        )),
    }
}

fn names(path: &Path) -> io::Result<Vec<&OsStr>> {
    let name = |component| match component {
        Component::Normal(name) => Ok(name),
        _ => Err(io::Error::new(
            ErrorKind::InvalidInput,
            "the path leads out of its folder",
        )),
    };

    path.components().map(name).collect()
}

impl Confined {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Self::below(File::open(path)?.as_fd())
    }

    pub(crate) fn below(root: BorrowedFd<'_>) -> io::Result<Self> {
        Ok(Self(
            openat(
                root,
                ".",
                OFlags::DIRECTORY | OFlags::CLOEXEC,
                Mode::empty(),
            )?
            .into(),
        ))
    }

    pub(crate) fn root(&self) -> &File {
        &self.0
    }

    /// See [`path_of`].
    pub(crate) fn path(&self) -> PathBuf {
        path_of(&self.0)
    }

    /// Opens the folder that has `path`, and returns it with the last name. For each folder on the way that
    /// cannot be opened, `make` gets the parent, the path so far and the error.
    pub(crate) fn make_parent<'p>(
        &self,
        path: &'p Path,
        mut make: impl FnMut(&File, &Path, io::Error) -> io::Result<()>,
    ) -> io::Result<(File, &'p OsStr)> {
        let mut names = names(path)?;
        let last = names
            .pop()
            .ok_or_else(|| io::Error::new(ErrorKind::InvalidInput, "the path is empty"))?;
        let (mut folder, mut so_far) = (self.0.try_clone()?, PathBuf::new());

        for name in names {
            let open = || open_in(&folder, name, OFlags::DIRECTORY);

            so_far.push(name);
            folder = open().or_else(|error| make(&folder, &so_far, error).and_then(|()| open()))?;
        }
        Ok((folder, last))
    }

    /// Does [`Self::make_parent`], and makes nothing.
    pub(crate) fn parent<'p>(&self, path: &'p Path) -> io::Result<(File, &'p OsStr)> {
        self.make_parent(path, |_, _, error| Err(error))
    }

    pub(crate) fn open_with(&self, path: &Path, flags: OFlags) -> io::Result<File> {
        self.parent(path)
            .and_then(|(folder, name)| open_in(&folder, name, flags))
    }

    /// Opens a regular file for reading.
    pub(crate) fn open_file(&self, path: &Path) -> io::Result<File> {
        self.open_with(path, OFlags::RDONLY).and_then(regular)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{fs, os::unix::fs::symlink};

    #[test]
    fn no_path_leads_out_of_the_folder() {
        let top = tempfile::tempdir().unwrap();
        let (inside, secret) = (top.path().join("inside"), top.path().join("secret"));

        fs::create_dir_all(inside.join("sub")).unwrap();
        fs::write(inside.join("sub/file"), "").unwrap();
        fs::write(&secret, "").unwrap();
        symlink("..", inside.join("up")).unwrap();
        symlink("../secret", inside.join("link")).unwrap();
        let folder = Confined::open(&inside).unwrap();

        assert!(folder.open_file(Path::new("sub/file")).is_ok());
        for path in [
            "../secret",
            "sub/../../secret",
            "up/secret",
            "link",
            "",
            "sub",
            secret.to_str().unwrap(),
        ] {
            assert!(folder.open_file(Path::new(path)).is_err(), "{path}");
        }
    }
}
