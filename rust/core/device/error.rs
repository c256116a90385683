// SPDX-License-Identifier: GPL-2.0

//! How a drive or a block device fails.

use super::sense::Sense;
use crate::base::{invariant::Bug, units::DiscSector};
use core::fmt;

/// Why a command failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DriveError {
    /// The drive has failed the command with this sense code.
    Sense(Sense),
    /// A block device failed with this errno.
    Io(i32),
    /// The drive was reset, and has lost its buffer.
    Reset,
    /// The command did not reach the drive, or found it busy.
    Busy,
    /// The calling task was killed while it waited to send the command.
    Interrupted,
    /// The drive is empty.
    NoDisc,
    /// The disc may have been swapped since it was opened.
    Changed,
    /// So little of the disc can be read that it cannot be told from another disc.
    Unidentified,
    /// The session that was being written is closed.
    SessionClosed,
    /// The track that was being written can be neither repaired nor closed.
    TrackDamaged,
    /// The drive has accepted the command to close the session, and the session is still open.
    NotClosed,
    /// The drive took only a part of a write, and gave no reason.
    ShortWrite,
    /// The drive is gone, or the command timed out.
    NoAnswer,
    /// The command needs an optical drive, and this is a block device.
    NotOptical,
    /// The drive offers no way to format the disc.
    NoFormat,
    /// The drive cannot tell what is blank.
    NoBlankCheck,
    /// Only the cache was asked, and it lacks some of the sectors.
    NotCached,
    /// The drive sent too little, or something impossible, for this command.
    BadReply(&'static str),
    /// The command was not sent, because an invariant is broken.
    Bug(Bug),
}

impl From<Bug> for DriveError {
    fn from(bug: Bug) -> Self {
        Self::Bug(bug)
    }
}

impl DriveError {
    /// Whether the fault may lie in the sectors that were addressed, so that others could work.
    pub fn is_local(self) -> bool {
        match self {
            Self::Sense(sense) => sense.is_local(),
            Self::Io(_) => true,
            _ => false,
        }
    }

    /// Whether the command met a blank sector where it needs a recorded one, or the reverse.
    pub fn is_blank_check(self) -> bool {
        matches!(self, Self::Sense(sense) if sense.is_blank_check())
    }

    /// Whether an optical drive has put the blame on the sectors. A block device has one error for
    /// bad sectors and for its own outages.
    pub fn blames_medium(self) -> bool {
        matches!(self, Self::Sense(sense) if sense.is_local())
    }

    /// Whether a read has failed because nothing is recorded there.
    pub(crate) fn is_unrecorded(self) -> bool {
        matches!(self, Self::Sense(sense) if sense.is_unrecorded())
    }

    /// Whether the drive has rejected the command as illegal, without trying it.
    pub(crate) fn is_refusal(self) -> bool {
        matches!(self, Self::Sense(sense) if sense.is_refusal())
    }

    /// The sector that failed, if the drive names it.
    pub(crate) fn sector(self) -> Option<DiscSector> {
        match self {
            Self::Sense(sense) => sense.sector(),
            _ => None,
        }
    }

    /// Whether writing may work again after a wait.
    pub fn may_clear(self) -> bool {
        match self {
            Self::Sense(sense) => sense.may_clear(),
            Self::Io(_) | Self::Reset | Self::ShortWrite => true,
            _ => false,
        }
    }
}

/// The error of a sparse image or a thin volume whose backing store is full.
const ENOSPC: i32 = 28;

impl fmt::Display for DriveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sense(sense) => write!(f, "the drive reports {sense}"),
            Self::Io(ENOSPC) => f.write_str("the file system or pool that holds the device's data has no space left"),
            Self::Io(errno) => write!(f, "the device reports an I/O error (errno {errno})"),
            Self::Reset => f.write_str("the drive was reset"),
            Self::Busy => f.write_str("the drive stays busy"),
            Self::Interrupted => f.write_str("the command was interrupted"),
            Self::NoDisc => f.write_str("there is no disc in the drive"),
            Self::Changed => f.write_str("the disc was removed or swapped"),
            Self::Unidentified => f.write_str(
                "too little can be read to tell whether the drive still has the same disc; clean the disc",
            ),
            Self::SessionClosed => f.write_str("the session that holds the log was closed"),
            Self::TrackDamaged => {
                f.write_str("the track is damaged, and the drive can neither repair nor close it")
            }
            Self::NotClosed => f.write_str("the drive has not closed the session"),
            Self::ShortWrite => f.write_str("the drive took only a part of a write"),
            Self::NoAnswer => f.write_str("the drive does not answer"),
            Self::NotOptical => f.write_str("this needs an optical drive"),
            Self::Bug(bug) => bug.fmt(f),
            Self::NoFormat => f.write_str("the drive cannot format this disc"),
            Self::NoBlankCheck => f.write_str("this drive cannot look for flaws in blank sectors; do without the scan, since flaws are also found while writing"),
            Self::NotCached => f.write_str("the sectors are not in the cache"),
            Self::BadReply(command) => write!(f, "the drive's reply to {command} makes no sense"),
        }
    }
}

impl core::error::Error for DriveError {}
