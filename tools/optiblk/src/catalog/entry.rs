// SPDX-License-Identifier: GPL-2.0

//! What the catalogue records of one path of a source.

use rusqlite::Row;
use rustix::fs::{Gid, Mode, Timespec, Timestamps, Uid};
use std::{
    fs::{File, Metadata},
    io,
    os::unix::fs::MetadataExt,
};

const NANOSECONDS: i64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Kind {
    File,
    Folder,
    Link,
    #[default]
    Deleted,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Folder => "folder",
            Self::Link => "link",
            Self::Deleted => "deleted",
        }
    }
}

/// The default is the entry of a path that has been deleted.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Entry {
    pub(crate) kind: Kind,
    pub(crate) size: u64,
    /// In nanoseconds since 1970.
    pub(crate) modified: i64,
    pub(crate) mode: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    /// Of a file, once it has been read.
    pub(crate) sha256: Option<String>,
    /// Of a symbolic link, in the escaped form.
    pub(crate) target: Option<String>,
}

fn nanoseconds(seconds: i64, nanoseconds: i64) -> i64 {
    seconds
        .saturating_mul(NANOSECONDS)
        .saturating_add(nanoseconds)
}

/// The ctime, which no program can set back, in nanoseconds since 1970.
pub(crate) fn change_time(metadata: &Metadata) -> i64 {
    nanoseconds(metadata.ctime(), metadata.ctime_nsec())
}

impl Entry {
    /// The columns that [`Self::from_row`] needs.
    pub(super) const COLUMNS: &'static str = "kind, size, modified, mode, uid, gid, sha256, target";

    /// The entry without its hash and its target, or `None` for a device, a socket or a named pipe.
    pub(crate) fn of(metadata: &Metadata) -> Option<Self> {
        let kinds = [
            (metadata.is_file(), Kind::File),
            (metadata.is_dir(), Kind::Folder),
            (metadata.is_symlink(), Kind::Link),
        ];

        Some(Self {
            kind: kinds.into_iter().find(|&(is, _)| is)?.1,
            size: if metadata.is_file() {
                metadata.len()
            } else {
                0
            },
            modified: nanoseconds(metadata.mtime(), metadata.mtime_nsec()),
            mode: metadata.mode() & 0o7777,
            uid: metadata.uid(),
            gid: metadata.gid(),
            sha256: None,
            target: None,
        })
    }

    pub(super) fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let name: String = row.get("kind")?;

        Ok(Self {
            kind: [Kind::File, Kind::Folder, Kind::Link]
                .into_iter()
                .find(|kind| kind.name() == name)
                .unwrap_or_default(),
            size: row.get("size")?,
            modified: row.get("modified")?,
            mode: row.get("mode")?,
            uid: row.get("uid")?,
            gid: row.get("gid")?,
            sha256: row.get("sha256")?,
            target: row.get("target")?,
        })
    }

    pub(crate) fn with_hash(&self, sha256: Option<String>) -> Self {
        Self {
            sha256,
            ..self.clone()
        }
    }

    pub(crate) fn times(&self) -> Timestamps {
        let time = Timespec {
            tv_sec: self.modified.div_euclid(NANOSECONDS),
            tv_nsec: self.modified.rem_euclid(NANOSECONDS),
        };

        Timestamps {
            last_access: time,
            last_modification: time,
        }
    }

    pub(crate) fn owner(&self) -> (Option<Uid>, Option<Gid>) {
        (Some(Uid::from_raw(self.uid)), Some(Gid::from_raw(self.gid)))
    }

    /// Gives an open file or folder the owner, the mode and the time.
    pub(crate) fn apply(&self, file: &File) -> io::Result<()> {
        let (uid, gid) = self.owner();
        // FAT and many network file systems have no owners and modes. A file that has not got its owner
        // must not get the owner's set-user-id bit.
        let is_owned = rustix::fs::fchown(file, uid, gid).is_ok();
        let _ = rustix::fs::fchmod(
            file,
            Mode::from_raw_mode(self.mode & if is_owned { 0o7777 } else { 0o1777 }),
        );

        Ok(rustix::fs::futimens(file, &self.times())?)
    }
}
