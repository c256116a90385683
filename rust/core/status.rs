// SPDX-License-Identifier: GPL-2.0

//! A volume's figures, whatever its layout, and their text form.

use crate::{
    error::Error, history::NANOSECONDS, layout::Options, log, mdt, plain, slip,
    superblock::Superblock, units::size,
};
use core::fmt;

/// A volume's figures.
#[derive(Clone, Copy)]
#[allow(clippy::large_enum_variant)] // There is no box here, and it lives only for a call.
pub enum Status {
    /// Those of a `log` volume.
    Log(log::Status),
    /// Those of an `mdt` one.
    Mdt(mdt::Status),
    /// Those of a `slip` one.
    Slip(slip::Status),
    /// Those of a `plain` one.
    Plain(plain::Status),
}

impl Status {
    /// What every volume of ours has.
    pub fn outline(&self) -> Option<Outline<'_>> {
        match self {
            Self::Log(status) => Some(status.outline()),
            Self::Mdt(status) => Some(status.outline()),
            Self::Slip(status) => Some(status.outline()),
            Self::Plain(_) => None,
        }
    }
}

/// What does not change with each request, on an `mdt` or a `slip` volume.
#[derive(Clone, Copy, Debug)]
pub struct Condition<R> {
    /// Identity.
    pub superblock: Superblock,
    /// The kind of medium.
    pub medium: &'static str,
    /// Why writes are refused, if they are.
    pub read_only: Option<Error>,
    /// Writes stay in memory.
    pub volatile: bool,
    /// Writes are read back.
    pub verify: bool,
    /// What attaching found amiss.
    pub recovery: R,
}

impl<R: Default> Condition<R> {
    pub(crate) fn new(
        superblock: &Superblock,
        medium: &'static str,
        options: &Options,
        read_only: Option<Error>,
    ) -> Self {
        Self {
            superblock: *superblock,
            medium,
            read_only,
            volatile: options.volatile,
            verify: options.verify,
            recovery: R::default(),
        }
    }
}

/// The figures that every volume of ours has. Sizes are in sectors.
#[derive(Clone, Copy)]
pub struct Outline<'a> {
    /// Identity and geometry.
    pub superblock: &'a Superblock,
    /// The kind of medium.
    pub medium: &'static str,
    /// Why writes are refused, if they are.
    pub read_only: Option<Error>,
    /// Writes stay in memory.
    pub volatile: bool,
    /// What the volume uses up is running out: the disc, or its spares.
    pub low: bool,
    /// How much of that is left.
    pub room: u32,
    /// What attaching found amiss, if anything.
    pub notice: Option<&'a dyn fmt::Display>,
    /// Some sectors may read as they were earlier, and nothing says which.
    pub in_doubt: bool,
    /// Records are damaged, and others have stood in for them.
    pub records_damaged: bool,
    pub(crate) verify: bool,
    pub(crate) live: u32,
    pub(crate) buffered: u32,
    pub(crate) written: u64,
}

impl Outline<'_> {
    /// One word for the volume's condition.
    pub fn state(&self) -> &'static str {
        match self.read_only {
            Some(Error::Full) => "full",
            Some(_) => "read-only",
            None if self.volatile => "volatile",
            None if self.low => "low",
            None => "writable",
        }
    }
}

/// One `name=value` line for each field, as the `status` attribute shows them.
impl fmt::Display for Outline<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let superblock = self.superblock;
        writeln!(
            f,
            "layout={}\nid={}",
            superblock.method.name(),
            superblock.id()
        )?;
        writeln!(
            f,
            "label={}\nmedium={}",
            superblock.label.as_str(),
            self.medium
        )?;
        write!(f, "state={}\nreason=", self.state())?;
        self.read_only.iter().try_for_each(|reason| reason.fmt(f))?;
        let notice = self.notice.unwrap_or(&"");
        writeln!(f, "\nnotice={notice}\nverify={}", u8::from(self.verify))?;
        write_sizes(
            f,
            &[
                ("size", superblock.sectors),
                ("live", self.live),
                ("buffered", self.buffered),
                ("disc", superblock.end.0),
                ("unit", superblock.unit),
            ],
        )?;
        writeln!(f, "written_bytes={}", self.written.saturating_mul(size(1)))?;
        writeln!(f, "created_time={}", superblock.created / NANOSECONDS)
    }
}

/// How much more a volume can take, where each write uses the disc up. Sizes are in sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    /// What can be written after the write buffer. On `slip`, only overwrites count against it.
    pub left: u32,
    /// The sectors of the volume that hold data. On `slip`, those that ever did count too.
    pub occupied: u32,
    /// The sectors that have been written to the volume in its life.
    pub written: u64,
}

/// One `name=value` line for each field, as the `room` attribute shows them.
impl fmt::Display for Room {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_sizes(f, &[("left", self.left), ("occupied", self.occupied)])?;
        writeln!(f, "written_bytes={}", self.written.saturating_mul(size(1)))
    }
}

/// Writes a `name_bytes=value` line for each count of sectors.
pub(crate) fn write_sizes(f: &mut fmt::Formatter<'_>, sizes: &[(&str, u32)]) -> fmt::Result {
    sizes
        .iter()
        .try_for_each(|&(name, sectors)| writeln!(f, "{name}_bytes={}", size(sectors)))
}

/// Writes a `name=value` line for each count.
pub(crate) fn write_counts(
    f: &mut fmt::Formatter<'_>,
    counts: &[(&str, impl fmt::Display)],
) -> fmt::Result {
    counts
        .iter()
        .try_for_each(|(name, value)| writeln!(f, "{name}={value}"))
}

/// Writes the parts of a notice that apply, with semicolons between them.
pub(crate) fn write_notice(
    f: &mut fmt::Formatter<'_>,
    parts: &[(bool, fmt::Arguments<'_>)],
) -> fmt::Result {
    let mut separator = "";
    let mut parts = parts.iter().filter(|(applies, _)| *applies);
    parts
        .try_for_each(|(_, words)| write!(f, "{}{words}", core::mem::replace(&mut separator, "; ")))
}

/// One `name=value` line for each field.
impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log(status) => status.fmt(f),
            Self::Mdt(status) => status.fmt(f),
            Self::Slip(status) => status.fmt(f),
            Self::Plain(status) => status.fmt(f),
        }
    }
}
