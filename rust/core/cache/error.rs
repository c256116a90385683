// SPDX-License-Identifier: GPL-2.0

//! Why a partition cannot serve as a cache.

use crate::{
    base::{host::NoMemory, invariant::Bug},
    device::DriveError,
    error::FORMAT_VERSION,
};
use core::fmt;

/// The result of opening or making a cache.
pub type Result<T = ()> = core::result::Result<T, CacheError>;

/// What is wrong with a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheError {
    /// An allocation failed.
    NoMemory,
    /// The calling task was killed while the cache was being opened.
    Interrupted,
    /// The device failed.
    Device(DriveError),
    /// The header is missing or damaged.
    Foreign,
    /// The header has a later version.
    NewerVersion(u16),
    /// The header has flags or a geometry that this version does not know.
    NewerFeature,
    /// The device is shorter than the cache that was made on it.
    Shrunk {
        /// Bytes that the cache needs.
        wanted: u64,
        /// Bytes that the device has now.
        found: u64,
    },
    /// The device has too little room for a cache.
    TooSmall {
        /// The least number of bytes.
        wanted: u64,
    },
    /// The index would take too much of the machine's memory.
    TooLarge {
        /// Bytes in the index.
        wanted: u64,
        /// The most bytes that the index may take.
        limit: u64,
    },
}

impl From<NoMemory> for CacheError {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl From<Bug> for CacheError {
    fn from(bug: Bug) -> Self {
        Self::Device(bug.into())
    }
}

impl From<DriveError> for CacheError {
    fn from(error: DriveError) -> Self {
        match error {
            DriveError::Busy => Self::NoMemory,
            DriveError::Interrupted => Self::Interrupted,
            _ => Self::Device(error),
        }
    }
}

impl fmt::Display for CacheError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Interrupted => f.write_str("opening the cache was interrupted"),
            Self::NoMemory => f.write_str("there is not enough memory for the cache"),
            Self::Device(error) => write!(f, "the cache has failed: {error}"),
            Self::Foreign => f.write_str(
                "the partition holds no cache, or its header is damaged; run 'optiblk cache init' on it",
            ),
            Self::NewerVersion(found) => write!(
                f,
                "the cache has the newer format version {found}, and this optiblk reads version \
                 {FORMAT_VERSION}; upgrade optiblk"
            ),
            Self::NewerFeature => f.write_str("the cache has a newer format; upgrade optiblk"),
            Self::Shrunk { wanted, found } => write!(
                f,
                "the cache's partition has shrunk from {wanted} to {found} bytes; run 'optiblk \
                 cache init --force' on it"
            ),
            Self::TooSmall { wanted } => write!(f, "too small: a cache needs {} KiB", wanted >> 10),
            Self::TooLarge { wanted, limit } => write!(
                f,
                "the cache is too large: its index needs {} MiB of memory, and may take {}; make \
                 it smaller with 'optiblk cache init --force --size'",
                wanted >> 20,
                limit >> 20
            ),
        }
    }
}

impl core::error::Error for CacheError {}
