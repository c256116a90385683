// SPDX-License-Identifier: GPL-2.0

//! The levers that ext4 and XFS offer: a reserve that hides free space, and ways to stop all writes.

use anyhow::{ensure, Context, Result};
use optiblk_fsctl::{set_xfs_reserve, shut_down, xfs_reserve};
use rustix::{
    fs::{fstatfs, fstatvfs, syncfs, StatVfs, StatVfsMountFlags},
    io::Errno,
    mount::{fsconfig_reconfigure, fsconfig_set_flag, fspick, FsPickFlags},
};
use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

/// A remount fails while a system call is changing the file system, so it gets several tries.
const REMOUNT_TRIES: u32 = 20;

pub(super) enum FileSystem {
    Ext4 {
        /// The reserve's attribute in sysfs, and the size of the clusters that it counts.
        attribute: PathBuf,
        cluster_bytes: u64,
    },
    Xfs,
}

/// How a file system was stopped.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stop {
    ReadOnly,
    /// A file was open for writing. Reads fail too.
    ShutDown,
}

/// A file system's figures at one moment.
pub(super) struct Sample {
    figures: StatVfs,
    /// In its own unit, the size that the reserve is meant to have.
    reserve: u64,
    /// The blocks that XFS has in its reserve, and reports as used. ext4 reports its reserve as free.
    hidden: u64,
}

impl Sample {
    pub(super) fn allocated_bytes(&self) -> u64 {
        let figures = &self.figures;
        let used = figures
            .f_blocks
            .saturating_sub(figures.f_bfree + self.hidden);

        used * figures.f_frsize
    }

    /// The files and folders.
    pub(super) fn files(&self) -> u64 {
        self.figures.f_files.saturating_sub(self.figures.f_ffree)
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.figures.f_flag.contains(StatVfsMountFlags::RDONLY)
    }
}

impl FileSystem {
    /// Whether the file system that holds `folder` has a reserve.
    pub(super) fn has_reserve(folder: &File) -> Result<bool> {
        Ok(matches!(fstatfs(folder)?.f_type, EXT4_MAGIC | XFS_MAGIC))
    }

    /// The file system that holds `folder`, which is on the device `node` and has a reserve.
    pub(super) fn of(folder: &File, node: &Path) -> Result<Self> {
        /// Where the superblock has the base-2 logarithm of a cluster's size in KiB.
        const CLUSTER_SIZE_OFFSET: u64 = 1024 + 28;

        if fstatfs(folder)?.f_type == XFS_MAGIC {
            return Ok(Self::Xfs);
        }
        let mut shift = [0; 4];
        File::open(node)?.read_exact_at(&mut shift, CLUSTER_SIZE_OFFSET)?;
        let name = node.file_name().unwrap_or_default();

        Ok(Self::Ext4 {
            attribute: Path::new("/sys/fs/ext4")
                .join(name)
                .join("reserved_clusters"),
            cluster_bytes: 1024 << u32::from_le_bytes(shift).min(20),
        })
    }

    pub(super) fn sample(&self, folder: &File) -> Result<Sample> {
        let (reserve, hidden) = match self {
            Self::Ext4 { attribute, .. } => (fs::read_to_string(attribute)?.trim().parse()?, 0),
            Self::Xfs => xfs_reserve(folder).map(|pool| (pool.wanted, pool.held))?,
        };

        Ok(Sample {
            figures: fstatvfs(folder)?,
            reserve,
            hidden,
        })
    }

    /// Moves the reserve so that at most `free` bytes can be allocated, by root too. The reserve stays
    /// at least as large as the kernel makes it. With nothing free it takes in later deletes as well.
    pub(super) fn limit(&self, folder: &File, sample: &Sample, free: u64) -> Result<()> {
        let StatVfs {
            f_frsize: block,
            f_blocks: all,
            f_bfree: unused,
            ..
        } = sample.figures;
        let allowed = free / block.max(1);
        let wanted = match self {
            Self::Ext4 { cluster_bytes, .. } => {
                let blocks = if allowed == 0 {
                    all
                } else {
                    unused.saturating_sub(allowed)
                };

                (blocks * block / cluster_bytes).max((all * block / cluster_bytes / 50).min(4096))
            }
            Self::Xfs if allowed == 0 => all,
            // Growing adds to what the pool is meant to have, and shrinking takes from what it holds.
            Self::Xfs if unused >= allowed => sample.reserve + (unused - allowed),
            Self::Xfs => {
                let rest = sample.hidden.saturating_sub(allowed - unused);

                rest.max((all / 20).min(8192))
            }
        };
        let result = match self {
            _ if wanted == sample.reserve => Ok(()),
            Self::Ext4 { attribute, .. } => fs::write(attribute, wanted.to_string()),
            Self::Xfs => set_xfs_reserve(folder, wanted),
        };

        match result {
            // The user has remounted it since the sample.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::ROFS) => Ok(()),
            // A writer has taken the blocks first. The pool has to match what it holds for the next try.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NOSPC) => {
                Ok(set_xfs_reserve(folder, xfs_reserve(folder)?.held)?)
            }
            result => result.context("cannot move the file system's reserve"),
        }
    }
}

const EXT4_MAGIC: rustix::fs::FsWord = 0xef53;
const XFS_MAGIC: rustix::fs::FsWord = 0x5846_5342;

/// Writes out the file system that is mounted on `folder`, and has it take no more writes.
pub(super) fn stop(folder: &File) -> Result<Stop> {
    let remount = || {
        let flags = FsPickFlags::FSPICK_CLOEXEC | FsPickFlags::FSPICK_EMPTY_PATH;
        let context = fspick(folder, "", flags)?;

        fsconfig_set_flag(&context, "ro")?;
        fsconfig_reconfigure(&context)
    };

    for _ in 0..REMOUNT_TRIES {
        match remount() {
            Ok(()) => return Ok(Stop::ReadOnly),
            Err(Errno::BUSY) => thread::sleep(Duration::from_millis(1)),
            Err(_) => break,
        }
    }
    shut_down(folder).context("cannot stop the file system")?;
    // XFS reports success even if it could not be frozen, and was therefore not shut down.
    ensure!(syncfs(folder).is_err(), "cannot stop the file system");
    Ok(Stop::ShutDown)
}
