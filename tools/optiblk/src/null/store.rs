// SPDX-License-Identifier: GPL-2.0

//! A file as the simulator's store.

use anyhow::{anyhow, ensure, Context, Result};
use optiblk_sim::{Error, Store, StoreError};
use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::Path,
};

pub(crate) struct FileStore {
    file: File,
    size: u64,
    /// The cause of the latest [`StoreError`].
    failure: Option<io::Error>,
}

impl FileStore {
    pub(crate) fn new(file: File) -> io::Result<Self> {
        Ok(Self {
            size: file.metadata()?.len(),
            file,
            failure: None,
        })
    }

    /// Opens a regular file that exists.
    pub(crate) fn open(path: &Path, writable: bool) -> Result<Self> {
        let cannot = || format!("cannot open {}", path.display());

        // Opening a FIFO would block, and opening a device can have effects.
        let regular = fs::metadata(path).with_context(cannot)?.is_file();
        ensure!(regular, "{} is not a regular file", path.display());
        let file = File::options().read(true).write(writable).open(path);
        file.and_then(Self::new).with_context(cannot)
    }

    /// Adds the cause to an error that the simulator got from this store.
    pub(crate) fn explain(&mut self, error: Error) -> anyhow::Error {
        match (error, self.failure.take()) {
            (Error::Store, Some(cause)) => anyhow!(cause).context(error),
            _ => anyhow!(error),
        }
    }

    fn fail(&mut self, cause: io::Error) -> StoreError {
        self.failure = Some(cause);
        StoreError
    }
}

impl Store for FileStore {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&mut self, offset: u64, buf: &mut [u8]) -> Result<(), StoreError> {
        let outcome = self.file.read_exact_at(buf, offset);
        outcome.map_err(|cause| self.fail(cause))
    }

    fn write_at(&mut self, offset: u64, data: &[u8]) -> Result<(), StoreError> {
        let outcome = self.file.write_all_at(data, offset);
        outcome.map_err(|cause| self.fail(cause))?;
        self.size = self.size.max(offset + data.len() as u64);
        Ok(())
    }
}
