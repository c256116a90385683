// SPDX-License-Identifier: GPL-2.0

//! The file that holds a disc.

/// The file behind a [`Store`] could not be read or written.
///
/// It carries no cause, which is the host's business: a store that has one keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoreError;

/// A sparse file.
pub trait Store {
    /// The file's length in bytes.
    fn size(&self) -> u64;

    /// Fills `buf` from `offset`. Holes read as zeros.
    fn read_at(&mut self, offset: u64, buf: &mut [u8]) -> Result<(), StoreError>;

    /// Writes all of `data` at `offset`, growing the file if that lies past its end.
    fn write_at(&mut self, offset: u64, data: &[u8]) -> Result<(), StoreError>;
}

impl<S: Store + ?Sized> Store for &mut S {
    fn size(&self) -> u64 {
        (**self).size()
    }

    fn read_at(&mut self, offset: u64, buf: &mut [u8]) -> Result<(), StoreError> {
        (**self).read_at(offset, buf)
    }

    fn write_at(&mut self, offset: u64, data: &[u8]) -> Result<(), StoreError> {
        (**self).write_at(offset, data)
    }
}
