// SPDX-License-Identifier: GPL-2.0

//! Temporary space for sectors: parity before it is burned, and what has been reconstructed.

use anyhow::{Context, Result};
use optiblk_core::base::units::Sectors;
use rustix::{
    fs::{fallocate, fstatvfs, memfd_create, FallocateFlags, MemfdFlags},
    io::Errno,
};
use std::{env, fs::File, os::unix::fs::FileExt, path::PathBuf};

/// Up to this many sectors stay in memory: 64 MiB.
const IN_MEMORY: Sectors = Sectors(32 * 1024);

/// A file without a name, which ends with this process at the latest.
pub(crate) struct Scratch(File);

fn reserve(file: &File, bytes: u64) -> std::io::Result<()> {
    match fallocate(file, FallocateFlags::empty(), 0, bytes) {
        Err(Errno::OPNOTSUPP) => {
            let space = fstatvfs(file)?;

            (space.f_bavail.saturating_mul(space.f_frsize) >= bytes)
                .then_some(())
                .ok_or(Errno::NOSPC.into())
        }
        result => Ok(result?),
    }
}

impl Scratch {
    /// Reserves the room for this many `sectors`. `/tmp` is often in memory, so the default is `/var/tmp`.
    pub(crate) fn new(sectors: Sectors) -> Result<Self> {
        if sectors <= IN_MEMORY {
            return Ok(Self(memfd_create("optiblk", MemfdFlags::CLOEXEC)?.into()));
        }
        let folder = PathBuf::from(
            env::var_os("TMPDIR")
                .filter(|folder| !folder.is_empty())
                .unwrap_or("/var/tmp".into()),
        );
        let file = tempfile::tempfile_in(&folder)
            .and_then(|file| reserve(&file, sectors.size()).map(|()| file));

        file.map(Self).with_context(|| {
            format!(
                "this needs {} MiB of temporary space in {}; make room there, or set TMPDIR to another folder",
                sectors.size().div_ceil(1 << 20),
                folder.display()
            )
        })
    }

    pub(crate) fn write(&self, slot: u32, data: &[u8]) -> Result<()> {
        self.0
            .write_all_at(data, Sectors(slot).size())
            .context("cannot write a temporary file")
    }

    pub(crate) fn read(&self, slot: u32, data: &mut [u8]) -> Result<()> {
        self.0
            .read_exact_at(data, Sectors(slot).size())
            .context("cannot read a temporary file")
    }
}
