// SPDX-License-Identifier: GPL-2.0

//! Why a write to an attribute failed: an errno for the writer, and words for `error`.

use core::fmt;
use kernel::prelude::*;
use optiblk_sim as sim;

#[derive(Clone, Copy)]
pub(crate) enum ControlError {
    NotAdmin,
    NotRegular,
    Open(Error),
    ReadOnly(Error),
    File(Error),
    Simulator(sim::Error),
}

impl ControlError {
    pub(crate) fn errno(self) -> Error {
        match self {
            Self::NotAdmin => EPERM,
            Self::Open(error) | Self::ReadOnly(error) | Self::File(error) => error,
            Self::Simulator(sim::Error::Store) => EIO,
            Self::Simulator(sim::Error::NoDisc) => ENXIO,
            Self::NotRegular | Self::Simulator(_) => EINVAL,
        }
    }
}

impl From<sim::Error> for ControlError {
    fn from(error: sim::Error) -> Self {
        Self::Simulator(error)
    }
}

impl fmt::Display for ControlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAdmin => f.write_str("controlling a drive needs CAP_SYS_ADMIN"),
            Self::NotRegular => f.write_str("the image is not a regular file"),
            Self::Open(error) => write!(f, "the image cannot be opened ({error:?})"),
            Self::ReadOnly(error) => write!(
                f,
                "the image of a recordable disc must be writable ({error:?}); load a copy"
            ),
            Self::File(error) => write!(f, "the image cannot be read or written ({error:?})"),
            Self::Simulator(error) => error.fmt(f),
        }
    }
}
