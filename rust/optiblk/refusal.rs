// SPDX-License-Identifier: GPL-2.0

//! Why a control operation or a request failed: in words, and as an errno.

use core::fmt;
use kernel::prelude::*;
use optiblk_core::{drive::DriveError, error::Error as Fault};

/// The errno for an error of the core.
pub(crate) fn errno(fault: Fault) -> Error {
    match fault {
        Fault::NoMemory => ENOMEM,
        Fault::Interrupted => EINTR,
        Fault::Full | Fault::VolatileFull => ENOSPC,
        Fault::Drive(DriveError::NoDisc) => ENOMEDIUM,
        Fault::Blank | Fault::Foreign | Fault::Unfinished => EMEDIUMTYPE,
        Fault::NewerVersion(_) | Fault::NewerFeature(..) => EOPNOTSUPP,
        Fault::Truncated { .. }
        | Fault::Invalid { .. }
        | Fault::SuperblockLost
        | Fault::RecordsLost(_) => EUCLEAN,
        Fault::BadBuffer => EINVAL,
        _ => EIO,
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    NotAdmin,
    /// An attribute was given something else than this.
    Expected(&'static str),
    Attached,
    NoTarget,
    InUse,
    Open(Error),
    BlockSize(u32),
    Volume(Fault),
    /// The device is detached, but its last writes did not reach the disc.
    Unsaved(Fault),
    Kernel(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Kernel(error)
    }
}

impl Refusal {
    pub(crate) fn errno(self) -> Error {
        match self {
            Self::NotAdmin => EPERM,
            Self::Expected(_) | Self::NoTarget | Self::BlockSize(_) => EINVAL,
            Self::Attached | Self::InUse => EBUSY,
            Self::Open(error) | Self::Kernel(error) => error,
            Self::Volume(fault) | Self::Unsaved(fault) => errno(fault),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NotAdmin => f.write_str("this needs CAP_SYS_ADMIN"),
            Self::Expected(what) => write!(f, "expected {what}"),
            Self::Attached => f.write_str("the device is attached; detach it first"),
            Self::NoTarget => f.write_str("no target is set"),
            Self::InUse => {
                f.write_str("the device is busy: unmount it, and close what has it open")
            }
            Self::Open(error) if error == EBUSY => f.write_str(
                "the target is in use: it is mounted, attached or held by another program",
            ),
            Self::Open(error) if error == ENOTBLK => f.write_str("the target is no block device"),
            Self::Open(error) if error == ENOENT => f.write_str("the target does not exist"),
            Self::Open(error) => write!(f, "the target cannot be opened ({error:?})"),
            Self::BlockSize(bytes) => write!(
                f,
                "the target has blocks of {bytes} bytes, and the most is 4096"
            ),
            Self::Volume(fault) => fault.fmt(f),
            Self::Unsaved(fault) => write!(f, "writes since the last flush may be lost: {fault}"),
            Self::Kernel(error) if error == ENOMEM => Fault::NoMemory.fmt(f),
            Self::Kernel(error) => write!(f, "the kernel refused ({error:?})"),
        }
    }
}
