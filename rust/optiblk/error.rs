// SPDX-License-Identifier: GPL-2.0

//! Why a control operation or a request failed: in words, and as an errno.

use core::fmt;
use kernel::{alloc::AllocError, prelude::*};
use optiblk_core::{
    cache::CacheError,
    device::DriveError,
    error::Error as CoreError,
    volume::{attribute::Expected, Loss},
};
use optiblk_sys::series::Errno;

/// The errno for an error of the core.
pub(crate) fn errno(error: CoreError) -> Error {
    match error {
        CoreError::NoMemory | CoreError::TooLarge(_) => ENOMEM,
        CoreError::OverLimit(..) => EFBIG,
        CoreError::Interrupted => EINTR,
        CoreError::Full | CoreError::VolatileFull => ENOSPC,
        CoreError::Drive(DriveError::NoDisc) | CoreError::OtherVolume => Errno::NoMedium.into(),
        CoreError::Blank | CoreError::Foreign | CoreError::Unfinished | CoreError::NotSealed => {
            Errno::MediumType.into()
        }
        CoreError::NewerVersion(_) | CoreError::NewerFeature(..) => Errno::NotSupported.into(),
        CoreError::Truncated { .. }
        | CoreError::Invalid { .. }
        | CoreError::TooLaborious
        | CoreError::SuperblockLost
        | CoreError::RecordsLost(_)
        | CoreError::TableLost(_) => Errno::Unclean.into(),
        CoreError::Recorded(_) => Errno::RemoteIo.into(),
        CoreError::BadBuffer | CoreError::BadPlan(_) => EINVAL,
        CoreError::NoPoint(..) => ENOENT,
        CoreError::NameTaken(_) => EEXIST,
        CoreError::NoPoints | CoreError::NoVersions => Errno::NotSupported.into(),
        _ => EIO,
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ControlError {
    NotAdmin,
    /// An attribute was given something else than this.
    Expected(&'static str),
    Attached,
    Detached,
    NoTarget,
    NoCache,
    NoTray,
    UnknownDisc,
    InUse,
    /// The drive has a new disc, which waits for the users of the old one to leave.
    Swapped,
    /// Another device uses the drive.
    Shared,
    /// The drive has a new disc, whose records are being read.
    Opening,
    Freeze(Error),
    /// A mark has been made, but whatever uses the device could not be frozen for it.
    NotFrozen,
    Open(Error),
    OpenCache(Error),
    Cache(CacheError),
    BlockSize(u32),
    Volume(CoreError),
    Loss(Loss),
    Kernel(Error),
}

impl From<Error> for ControlError {
    fn from(error: Error) -> Self {
        Self::Kernel(error)
    }
}

impl From<AllocError> for ControlError {
    fn from(error: AllocError) -> Self {
        Self::Kernel(error.into())
    }
}

impl From<Expected> for ControlError {
    fn from(Expected(form): Expected) -> Self {
        Self::Expected(form)
    }
}

impl From<CoreError> for ControlError {
    fn from(error: CoreError) -> Self {
        Self::Volume(error)
    }
}

impl ControlError {
    /// Whether opening the same disc again may work.
    pub(crate) fn may_pass(self) -> bool {
        match self {
            Self::Volume(CoreError::Drive(error)) => error != DriveError::NoDisc,
            Self::Volume(error) => error == CoreError::NoMemory,
            _ => matches!(self, Self::Kernel(_) | Self::Open(_)),
        }
    }

    /// The `reason_code` of a device that has no volume for this reason.
    pub(crate) fn code(self) -> &'static str {
        match self {
            Self::Volume(error) => error.code(),
            Self::Swapped => "swapped",
            Self::Opening => "opening",
            Self::Kernel(error) if error == ENOMEM => CoreError::NoMemory.code(),
            _ => "other",
        }
    }

    pub(crate) fn errno(self) -> Error {
        match self {
            Self::NotAdmin => EPERM,
            Self::Expected(_) | Self::NoTarget | Self::BlockSize(_) => EINVAL,
            Self::Attached | Self::InUse | Self::Shared | Self::NotFrozen => EBUSY,
            Self::Detached | Self::NoCache => EINVAL,
            Self::NoTray => ENOTTY,
            Self::UnknownDisc => ENOENT,
            Self::Swapped | Self::Opening => Errno::NoMedium.into(),
            Self::Cache(CacheError::NoMemory | CacheError::TooLarge { .. }) => ENOMEM,
            Self::Cache(CacheError::Foreign) => Errno::MediumType.into(),
            Self::Cache(CacheError::NewerVersion(_) | CacheError::NewerFeature) => {
                Errno::NotSupported.into()
            }
            Self::Cache(CacheError::Interrupted) => EINTR,
            Self::Cache(_) => EIO,
            Self::Open(error)
            | Self::OpenCache(error)
            | Self::Freeze(error)
            | Self::Kernel(error) => error,
            Self::Volume(error) | Self::Loss(Loss::Unsaved(error) | Loss::WriteBack(error)) => {
                errno(error)
            }
        }
    }
}

fn cannot_open(f: &mut fmt::Formatter<'_>, what: &str, error: Error) -> fmt::Result {
    let known = [
        (
            EBUSY,
            "is in use: it is mounted, attached or held by another program",
        ),
        (ENOTBLK, "is no block device"),
        (ENOENT, "does not exist"),
        (EROFS, "is read-only"),
    ];
    match known.iter().find(|(known, _)| *known == error) {
        Some((_, words)) => write!(f, "the {what} {words}"),
        None => write!(f, "the {what} cannot be opened ({error:?})"),
    }
}

impl fmt::Display for ControlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NotAdmin => f.write_str("this needs CAP_SYS_ADMIN"),
            Self::Expected(what) => write!(f, "expected {what}"),
            Self::Attached => f.write_str("the device is attached; detach it first"),
            Self::NoTarget => f.write_str("no target is set"),
            Self::InUse => {
                f.write_str("the device is busy: unmount it, and close what has it open")
            }
            Self::Detached => f.write_str("the device is not attached"),
            Self::NoCache => f.write_str("the device has no cache; attach it with --cache"),
            Self::NoTray => f.write_str("the target is no optical drive, and has nothing to eject"),
            Self::UnknownDisc => f.write_str("the cache knows no such disc"),
            Self::Swapped => f.write_str(
                "the disc was swapped while in use; unmount the device, and close what has it open",
            ),
            Self::Shared => f.write_str("another device uses the same drive; detach that first"),
            Self::Opening => f.write_str("the disc is being read"),
            Self::Freeze(error) => write!(f, "the file system cannot be frozen ({error:?}), so nothing is marked"),
            Self::NotFrozen => f.write_str(
                "the mark is only crash-consistent: the device is in use, and no file system is mounted directly on it",
            ),
            Self::Open(error) => cannot_open(f, "target", error),
            Self::OpenCache(error) => cannot_open(f, "cache", error),
            Self::Cache(error) => error.fmt(f),
            Self::BlockSize(bytes) => write!(
                f,
                "the target has blocks of {bytes} bytes, and the most is 4096"
            ),
            Self::Volume(error) => error.fmt(f),
            Self::Loss(loss) => loss.fmt(f),
            Self::Kernel(error) if error == ENOMEM => CoreError::NoMemory.fmt(f),
            Self::Kernel(error) if error == EINTR => CoreError::Interrupted.fmt(f),
            Self::Kernel(error) => write!(f, "the kernel refused ({error:?})"),
        }
    }
}
