// SPDX-License-Identifier: GPL-2.0

//! Everything that can go wrong, in the words that the user sees.

use crate::{
    base::{
        host::{Host, NoMemory},
        invariant::Bug,
        units::{DiscSector, LogicalSector, PointNumber, Sectors, Span},
    },
    device::{self, DriveError},
};
use core::fmt;

/// The format version that is written, and the newest that is read.
pub(crate) const FORMAT_VERSION: u16 = 1;

/// The result of most operations.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// Why an operation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// An allocation failed. Nothing is lost, and the call can be repeated.
    NoMemory,
    /// The task was killed.
    Interrupted,
    /// An invariant is broken. The volume takes no more writes.
    Bug(Bug),
    /// The drive failed.
    Drive(DriveError),
    /// Nothing is recorded on the disc.
    Blank,
    /// The disc holds something else than a volume of ours.
    Foreign,
    /// The disc holds another volume than the one that was asked for.
    OtherVolume,
    /// Formatting stopped half way.
    Unfinished,
    /// Copying stopped before the last point.
    UnfinishedCopy,
    /// The drive sees only the first session of a disc whose log is open.
    NotSealed,
    /// The volume takes no more writes, for good.
    Sealed,
    /// The drive cannot read a track that is open.
    NoReadBack,
    /// Every copy of the superblock is damaged.
    SuperblockLost,
    /// These sectors, which say whether the disc holds a volume and which, are all unreadable.
    HeadUnreadable(Span<DiscSector>),
    /// The medium is shorter than the disc that was formatted.
    Truncated {
        /// Sectors at formatting.
        wanted: Sectors,
        /// Sectors now.
        found: Sectors,
    },
    /// A record has a later format version.
    NewerVersion(u16),
    /// A record uses a feature that came later.
    NewerFeature(&'static str, u32),
    /// The volume uses a later feature, with which it may be read but must not be written.
    NeedsNewerWriter,
    /// A record has a good checksum and an impossible field.
    Invalid {
        /// Where the record lies.
        at: DiscSector,
        /// What the field is.
        field: &'static str,
        /// What it holds.
        found: u32,
    },
    /// The medium has, or its records claim, more than so many of these.
    OverLimit(u32, &'static str),
    /// The volume's tables need more than this many MiB.
    TooLarge(u32),
    /// The records take more work than those of any real disc.
    TooLaborious,
    /// Nothing readable says what was written to these sectors.
    RecordsLost(Span<DiscSector>),
    /// The sector's data, or both copies of its checksum, cannot be read correctly.
    Damaged(LogicalSector),
    /// A request lies outside the volume or is too long.
    OutOfRange,
    /// The write buffer's size is out of range.
    BadBuffer,
    /// The write buffer is full until the next commit.
    Busy,
    /// A commit has paused, so that the drive can serve reads. The same call goes on with the commit.
    Paused,
    /// The disc has no room left.
    Full,
    /// A volatile volume has used all of its buffer.
    VolatileFull,
    /// The volume was attached read-only.
    ReadOnly,
    /// The medium or the drive takes no more writes.
    NotWritable,
    /// More of the log's end is unreadable than one power cut explains.
    DamagedEnd,
    /// The retries ran out.
    WriteFailed {
        /// Where the last try ended.
        at: DiscSector,
        /// What the drive last said, if it said anything.
        cause: Option<DriveError>,
    },
    /// The sector has been written, on a volume that refuses to change it.
    Recorded(LogicalSector),
    /// So much of the map's end is unreadable that a flush may be lost there.
    DamagedMap,
    /// No whole copy of this can be read, on an `mdt` or a `slip` volume.
    TableLost(&'static str),
    /// This info packet has no readable copy.
    InfoLost(&'static str),
    /// So much of the journal's end is unreadable that a flush may be lost there.
    DamagedJournal,
    /// The spares are used up.
    NoSpares,
    /// The defect table has grown as far as it can.
    TableFull,
    /// The layout does not suit the medium.
    WrongLayout,
    /// The volume has no point with the first number; the second is its newest.
    NoPoint(PointNumber, PointNumber),
    /// This point has the name already.
    NameTaken(PointNumber),
    /// The layout has no points.
    NoPoints,
    /// The layout keeps no earlier version of a sector.
    NoVersions,
    /// What was asked for cannot be had, for this reason.
    BadPlan(&'static str),
    /// The files are larger than the notice volume's room.
    NoticeFull {
        /// Sectors that they take.
        wanted: Sectors,
        /// Those that there are.
        found: Sectors,
    },
    /// The medium has too little room for a volume.
    TooSmall {
        /// The least number of free sectors.
        wanted: Sectors,
        /// Those that there are.
        found: Sectors,
    },
    /// The size asked for is zero or more than the disc holds.
    BadSize {
        /// The most sectors.
        limit: Sectors,
    },
}

impl From<NoMemory> for Error {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl From<DriveError> for Error {
    fn from(error: DriveError) -> Self {
        match error {
            DriveError::Bug(bug) => Self::Bug(bug),
            DriveError::Interrupted => Self::Interrupted,
            _ => Self::Drive(error),
        }
    }
}

impl From<Bug> for Error {
    fn from(bug: Bug) -> Self {
        Self::Bug(bug)
    }
}

impl Error {
    /// A name for the error that programs can compare. A released name never changes.
    pub fn code(self) -> &'static str {
        match self {
            Self::ReadOnly => "requested",
            Self::NotWritable => "not-writable",
            Self::Foreign => "foreign",
            Self::Sealed => "sealed",
            Self::Full | Self::VolatileFull => "full",
            Self::NoSpares => "no-spares",
            Self::TableFull => "table-full",
            Self::DamagedEnd | Self::DamagedMap | Self::DamagedJournal => "damaged-end",
            Self::WriteFailed { .. } => "write-failed",
            Self::Bug(_) => "bug",
            Self::Blank => "blank",
            Self::Unfinished => "unfinished-format",
            Self::UnfinishedCopy => "unfinished-copy",
            Self::NotSealed => "not-sealed",
            Self::OtherVolume => "other-volume",
            Self::NewerVersion(_) | Self::NewerFeature(..) | Self::NeedsNewerWriter => {
                "newer-format"
            }
            Self::SuperblockLost
            | Self::HeadUnreadable(_)
            | Self::Truncated { .. }
            | Self::Invalid { .. }
            | Self::RecordsLost(_)
            | Self::Damaged(_)
            | Self::TableLost(_)
            | Self::InfoLost(_) => "damaged",
            Self::OverLimit(..) | Self::TooLarge(_) | Self::TooLaborious => "over-limit",
            Self::NoMemory => "no-memory",
            Self::Drive(DriveError::NoDisc) => "no-disc",
            Self::Drive(DriveError::Changed) => "swapped",
            Self::Drive(DriveError::Unidentified) => "unidentified",
            Self::Drive(_) | Self::NoReadBack => "drive-error",
            _ => "other",
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoMemory => f.write_str("out of memory"),
            Self::Interrupted => f.write_str("interrupted"),
            Self::Drive(error) => error.fmt(f),
            Self::Blank => f.write_str("the disc is blank; run 'optiblk format' on it first"),
            Self::Foreign => f.write_str("the disc is foreign: optiblk did not format it"),
            Self::OtherVolume => f.write_str("the device shows a point of a disc that is no longer in the drive"),
            Self::Bug(bug) => bug.fmt(f),
            Self::Unfinished => {
                f.write_str("formatting was interrupted; run the same 'optiblk format' again, and add --force unless it had --keep")
            }
            Self::UnfinishedCopy => f.write_str("copying was interrupted; run the same 'optiblk copy' again"),
            Self::NotSealed => f.write_str(
                "this drive shows only the disc's first session; use a drive that can write the disc. To read it here \
                 too, run 'optiblk publish' there, or run 'optiblk seal', which ends all writing",
            ),
            Self::Sealed => f.write_str("the disc is sealed"),
            Self::NoReadBack => f.write_str("this drive cannot read back an open track, which the log layout needs; format the disc in another drive, with --force"),
            Self::SuperblockLost => f.write_str("every copy of the superblock is damaged; run 'optiblk repair' if the disc has parity"),
            Self::HeadUnreadable(Span { start, end }) => write!(
                f,
                "disc sectors {start} to {} are unreadable, and they say what the disc holds; clean \
                 the disc, try another drive, or run 'optiblk repair' if it has parity",
                end.back(Sectors::ONE)
            ),
            Self::Truncated { wanted, found } => write!(
                f,
                "this copy is truncated: the disc was formatted with {} bytes, and the copy has {}; copy the disc again \
                 with 'optiblk copy', or save what is here with 'optiblk export'",
                wanted.size(),
                found.size()
            ),
            Self::NewerVersion(found) => write!(
                f,
                "the disc has the newer format version {found}, and this optiblk reads version \
                 {FORMAT_VERSION}; upgrade optiblk"
            ),
            Self::NewerFeature(what, found) => write!(
                f,
                "the disc has a newer format, with the unknown {what} {found:#x}; upgrade optiblk"
            ),
            Self::NeedsNewerWriter => f.write_str(
                "the disc has a newer format, which this optiblk can only read; upgrade optiblk to write it",
            ),
            Self::Invalid { at, field, found } => {
                write!(
                    f,
                    "the record at disc sector {at} has an impossible {field}: {found}"
                )
            }
            Self::OverLimit(most, what) => {
                write!(f, "the volume is over its limit of {most} {what}")
            }
            Self::TooLarge(limit) => write!(
                f,
                "the volume's tables need more than the {limit} MiB that this machine can spare; use one \
                 with more memory"
            ),
            Self::TooLaborious => f.write_str(
                "the disc's records take far more work than is plausible; attach it with --salvage to go \
                 through them anyway",
            ),
            Self::RecordsLost(Span { start, end }) => write!(
                f,
                "no readable record says what disc sectors {start} to {} hold; clean the disc, run \
                 'optiblk repair' if it has parity, or attach it with --salvage and accept that some sectors may be out of date",
                end.back(Sectors::ONE)
            ),
            Self::Damaged(sector) => write!(f, "sector {sector} is damaged on the disc"),
            Self::OutOfRange => f.write_str("the request lies outside the volume"),
            Self::BadBuffer => f.write_str("the write buffer must be between 1 MiB and 256 MiB"),
            Self::Busy => f.write_str("the write buffer is full"),
            Self::Paused => f.write_str("the commit has paused for a read"),
            Self::Full => f.write_str("the disc is full"),
            Self::VolatileFull => f.write_str("the volatile writes have filled their buffer"),
            Self::ReadOnly => f.write_str("it was attached read-only"),
            Self::NotWritable => f.write_str("this medium cannot be written, or not by this drive; if 'optiblk publish' was interrupted on it, run that again"),
            Self::DamagedEnd => f.write_str(
                "the log's end is unreadable, and a write would make that loss final; clean the disc and try again, or \
                 save it with 'optiblk copy', which uses any parity; 'optiblk attach --accept-loss' gives up the changes recorded there",
            ),
            Self::WriteFailed { at, cause } => {
                write!(f, "writing kept failing up to disc sector {at}: ")?;
                match cause {
                    Some(cause) => cause.fmt(f),
                    None => f.write_str("the data did not read back"),
                }
            }
            Self::Recorded(sector) => write!(
                f,
                "sector {sector} is already recorded, and this volume refuses to change it"
            ),
            Self::DamagedMap => f.write_str(
                "the map's end is unreadable, and a write would make that loss final; clean the disc \
                 and try again; 'optiblk attach --accept-loss' gives up the changes recorded there",
            ),
            Self::TableLost(what) => write!(
                f,
                "no copy of {what} can be read; clean the disc, or attach it with --salvage and \
                 accept that some sectors may be out of date or wrong"
            ),
            Self::InfoLost(which) => write!(
                f,
                "{which} cannot be read; clean the disc, or copy its files to another"
            ),
            Self::DamagedJournal => f.write_str(
                "the journal's end is unreadable, and a write would make that loss final; clean the \
                 disc and try again; 'optiblk attach --accept-loss' gives up the changes recorded there",
            ),
            Self::NoSpares => {
                f.write_str("the spares have run out; copy the files to another disc")
            }
            Self::TableFull => {
                f.write_str("the defect table is full; copy the files to another disc")
            }
            Self::WrongLayout => f.write_str(
                "that layout does not suit this medium: log is for sequential write-once discs, \
                 slip for those that take writes anywhere, and mdt for rewritable ones",
            ),
            Self::NoPoint(_, PointNumber::NONE) => f.write_str("the volume has no point yet: nothing has been flushed to it"),
            Self::NoPoint(number, newest) if (PointNumber::FIRST..=newest).contains(&number) => {
                write!(f, "the records of point {number} are lost")
            }
            Self::NoPoint(number, newest) => {
                write!(f, "there is no point {number}: they run from 1 to {newest}")
            }
            Self::NameTaken(number) => write!(f, "point {number} has that name already"),
            Self::NoPoints => f.write_str("only a volume with the log layout has points"),
            Self::NoVersions => f.write_str("only the log and slip layouts keep the versions of a sector"),
            Self::BadPlan(why) => f.write_str(why),
            Self::NoticeFull { wanted, found } => write!(
                f,
                "the notice volume's files take {} KiB, and it has room for {} KiB; \
                 only a new format, which erases the volume, sets that size, with --notice-size",
                wanted.size() >> 10,
                found.size() >> 10
            ),
            Self::TooSmall { wanted, found } => write!(
                f,
                "too small: a volume needs {} KiB, and {} KiB are free",
                wanted.size() >> 10,
                found.size() >> 10
            ),
            Self::BadSize { limit } => write!(
                f,
                "the size must be between 4 KiB and the disc's free {} KiB",
                limit.size() >> 10
            ),
        }
    }
}

impl core::error::Error for Error {}

/// Fails with [`Error::Invalid`] unless `valid`.
pub(crate) fn check(valid: bool, at: DiscSector, field: &'static str, found: u32) -> Result {
    if !valid {
        return Err(Error::Invalid { at, field, found });
    }
    Ok(())
}

/// The error for a volume of more than `limit` sectors.
pub(crate) fn oversized(limit: Sectors) -> Error {
    Error::OverLimit((limit.size() >> 30).try_into().unwrap_or(u32::MAX), "GiB")
}

/// Lets a search whose length the disc decides end early.
pub(crate) fn check_interrupt<H: Host>() -> Result {
    if H::is_interrupted() {
        return Err(Error::Interrupted);
    }
    Ok(())
}

/// Keeps a failure that lies in the sectors apart from one of the drive.
pub(crate) fn local(result: device::Result) -> Result<Option<DriveError>> {
    match result {
        Err(error) if !error.is_local() => Err(error.into()),
        result => Ok(result.err()),
    }
}

/// Passes on a fault that waiting cannot cure.
pub(crate) fn survivable(result: device::Result) -> Result<Option<DriveError>> {
    match result {
        Err(error) if !error.may_clear() => Err(error.into()),
        _ => Ok(result.err()),
    }
}
