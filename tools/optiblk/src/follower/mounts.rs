// SPDX-License-Identifier: GPL-2.0

//! Where a device is mounted. An open folder would keep a mount busy, so one is opened for each use.

use anyhow::Result;
use rustix::{
    event::{poll, PollFd, PollFlags, Timespec},
    fs::{major, minor},
    process::{getpid, getppid, Pid},
};
use std::{
    ffi::OsString,
    fs::{self, File},
    os::unix::{ffi::OsStringExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

const TABLE: &str = "/proc/self/mountinfo";

pub(super) struct Mounts {
    /// The mount table. Polling it reports each change once.
    table: File,
    device: u64,
    /// The device's mount points, the writable ones first, unless the table has changed since.
    folders: Option<Vec<PathBuf>>,
}

/// Undoes the octal escapes of a path in the mount table.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();

    loop {
        let (byte, rest) = match *field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ref rest @ ..] => {
                (((a - b'0') << 6) | ((b - b'0') << 3) | (c - b'0'), rest)
            }
            [byte, ref rest @ ..] => (byte, rest),
            [] => return OsString::from_vec(path).into(),
        };
        path.push(byte);
        field = rest;
    }
}

/// The mount points that a mount `table` has for the device with this `number`, the writable ones first.
fn folders_in(table: &[u8], number: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();

    for line in table.split(|&byte| byte == b'\n') {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();

        match *fields {
            [_, _, device, _, folder, options, ..] if device == number.as_bytes() => {
                found.push((options.starts_with(b"ro"), unescape(folder)))
            }
            _ => {}
        }
    }
    found.sort_by_key(|&(is_read_only, _)| is_read_only);
    found.into_iter().map(|(_, folder)| folder).collect()
}

/// The mount points of the device with this `number`, the writable ones first.
pub(crate) fn mount_points(number: u64) -> Result<Vec<PathBuf>> {
    Ok(folders_in(
        &fs::read(TABLE)?,
        &format!("{}:{}", major(number), minor(number)),
    ))
}

/// Whether only this process and its parent are left in a mount namespace, which they would keep alive
/// with all its mounts. The first process is looked at first, and as a rule it answers the question.
pub(super) fn is_namespace_deserted() -> bool {
    let namespace = |process: &Path| fs::read_link(process.join("ns/mnt")).ok();
    let own = namespace(Path::new("/proc/self"));
    let pair = [Some(getpid()), getppid()].map(Pid::as_raw);
    let is_other = |entry: &fs::DirEntry| {
        let id = entry
            .file_name()
            .to_str()
            .and_then(|name| name.parse().ok());
        id.is_some_and(|id| !pair.contains(&id))
    };
    let mut others = fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter(is_other);

    own.is_some() && !others.any(|entry| namespace(&entry.path()) == own)
}

impl Mounts {
    pub(super) fn of(node: &Path) -> Result<Self> {
        Ok(Self {
            table: File::open(TABLE)?,
            device: fs::metadata(node)?.rdev(),
            folders: None,
        })
    }

    /// Polls for a change of the table. Whoever sees one calls [`Self::forget`].
    pub(super) fn changes(&self) -> PollFd<'_> {
        PollFd::new(&self.table, PollFlags::PRI)
    }

    pub(super) fn forget(&mut self) {
        self.folders = None;
    }

    fn folders(&mut self) -> Result<&[PathBuf]> {
        if poll(&mut [self.changes()], Some(&Timespec::default()))? > 0 || self.folders.is_none() {
            self.folders = Some(mount_points(self.device)?);
        }
        Ok(self.folders.as_deref().unwrap_or_default())
    }

    pub(super) fn is_mounted(&mut self) -> Result<bool> {
        Ok(!self.folders()?.is_empty())
    }

    /// Opens a mount point of the device, unless other mounts hide them all.
    pub(super) fn open(&mut self) -> Result<Option<File>> {
        let device = self.device;
        let mut opened = self.folders()?.iter().flat_map(File::open);

        Ok(opened.find(|folder| folder.metadata().is_ok_and(|found| found.dev() == device)))
    }
}

#[test]
fn the_mount_points_of_a_device_are_unescaped_and_the_writable_ones_come_first() {
    let table = b"30 1 252:0 / /copy ro,noatime - ext4 /dev/optiblk0 rw\n\
                  31 1 252:01 / /other rw - ext4 /dev/optiblk1 rw\n\
                  32 1 252:0 / /my\\040disc\\134 rw,noatime - ext4 /dev/optiblk0 rw\n";

    assert_eq!(
        folders_in(table, "252:0"),
        ["/my disc\\", "/copy"].map(PathBuf::from)
    );
}
