// SPDX-License-Identifier: GPL-2.0

//! A file as the simulator's store.

use crate::error::ControlError;
use kernel::prelude::*;
use optiblk_sim::{self as sim, Store, StoreError};
use optinull_sys::file::BackingFile;

pub(crate) struct Image {
    pub(crate) file: BackingFile,
    /// The cause of the latest [`StoreError`].
    failure: Option<Error>,
}

impl Image {
    /// Opens a file that the drive will take. Only a pressed disc may be read-only.
    pub(crate) fn open(path: &CStr) -> Result<Self, ControlError> {
        let (file, unwritable) = match BackingFile::open(path, true) {
            Ok(file) => (Ok(file), None),
            Err(error) => (BackingFile::open(path, false), Some(error)),
        };
        let mut image = Self {
            file: file.map_err(|error| match error {
                EINVAL => ControlError::NotRegular,
                _ => ControlError::Open(error),
            })?,
            failure: None,
        };
        let summary = sim::image::inspect(&mut image).map_err(|error| image.explain(error))?;

        match unwritable {
            Some(error) if summary.media.is_some() => Err(ControlError::ReadOnly(error)),
            _ => Ok(image),
        }
    }

    /// Adds the cause to an error that the simulator got from this store.
    pub(crate) fn explain(&self, error: sim::Error) -> ControlError {
        match (error, self.failure) {
            (sim::Error::Store, Some(cause)) => ControlError::File(cause),
            _ => error.into(),
        }
    }

    /// Sense data cannot carry an errno, so the first failure of each image is logged.
    fn fail(&mut self, error: Error) -> StoreError {
        if self.failure.replace(error).is_none() {
            pr_err!("an image cannot be read or written: {:?}\n", error);
        }
        StoreError
    }
}

impl Store for Image {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn read_at(&mut self, offset: u64, buf: &mut [u8]) -> Result<(), StoreError> {
        self.file.read_at(offset, buf).map_err(|e| self.fail(e))
    }

    fn write_at(&mut self, offset: u64, data: &[u8]) -> Result<(), StoreError> {
        self.file.write_at(offset, data).map_err(|e| self.fail(e))
    }
}
