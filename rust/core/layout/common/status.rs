// SPDX-License-Identifier: GPL-2.0

//! A volume's figures, whatever its layout, and their text form.

use super::Options;
use crate::{
    base::{fields::write_sizes, units::Sectors},
    error::Error,
    ondisc::superblock::Superblock,
};
use core::fmt;

/// What opening a volume has found amiss. Its text is the `notice` in a status.
pub trait Findings: Copy + Default + PartialEq + fmt::Display {
    /// Whether some sectors may read as they were earlier, with nothing to say which.
    fn may_be_out_of_date(&self) -> bool;

    /// Whether records are damaged, and others have stood in for them.
    fn has_damaged_records(&self) -> bool;
}

/// A volume's condition in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// The volume takes writes.
    Writable,
    /// The volume takes writes, and is running out of disc or of spares.
    Low,
    /// The volume takes writes, and keeps them in memory.
    Volatile,
    /// The disc has no room for another write.
    Full,
    /// The volume takes no writes, for another reason.
    ReadOnly,
}

impl Health {
    /// The `state` in a status.
    pub fn name(self) -> &'static str {
        match self {
            Self::Writable => "writable",
            Self::Low => "low",
            Self::Volatile => "volatile",
            Self::Full => "full",
            Self::ReadOnly => "read-only",
        }
    }
}

/// What people are told when [`Outline::management_low`] is set.
pub const MANAGEMENT_LOW: &str =
    "the disc's management area is almost full, and a full one can be neither \
    written nor closed; go on with another disc, and if this one has a log volume, \
                 detach and seal it now, with --publish if other computers are to read it";

/// The figures that each layout works out in its own way. See [`Outline`] for their meaning.
pub(crate) struct Usage {
    pub(crate) low: bool,
    pub(crate) room: Sectors,
    pub(crate) live: Sectors,
    pub(crate) buffered: Sectors,
    pub(crate) written: u64,
}

/// The figures of a volume that do not change with each request.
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
    /// The drive has warned that the disc's management area is almost full.
    pub management_low: bool,
    /// What attaching found amiss.
    pub recovery: R,
}

impl<R: Findings> Condition<R> {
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
            management_low: false,
            recovery: R::default(),
        }
    }

    pub(crate) fn outline(&self, usage: Usage) -> Outline<'_> {
        let Usage {
            low,
            room,
            live,
            buffered,
            written,
        } = usage;

        Outline {
            superblock: &self.superblock,
            medium: self.medium,
            read_only: self.read_only,
            volatile: self.volatile,
            low: low || self.management_low,
            management_low: self.management_low,
            room,
            notice: (self.recovery != R::default()).then_some(&self.recovery),
            in_doubt: self.recovery.may_be_out_of_date(),
            records_damaged: self.recovery.has_damaged_records(),
            verify: self.verify,
            live,
            buffered,
            written,
        }
    }
}

/// The figures that every volume of ours has.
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
    /// The drive has warned that the disc's management area is almost full. This implies `low`.
    pub management_low: bool,
    /// How much of that is left.
    pub room: Sectors,
    /// What attaching found amiss, if anything.
    pub notice: Option<&'a dyn fmt::Display>,
    /// Some sectors may read as they were earlier, and nothing says which.
    pub in_doubt: bool,
    /// Records are damaged, and others have stood in for them.
    pub records_damaged: bool,
    pub(crate) verify: bool,
    pub(crate) live: Sectors,
    pub(crate) buffered: Sectors,
    pub(crate) written: u64,
}

impl Outline<'_> {
    /// The volume's condition in one word.
    pub fn health(&self) -> Health {
        match self.read_only {
            Some(Error::Full) => Health::Full,
            Some(_) => Health::ReadOnly,
            None if self.volatile => Health::Volatile,
            None if self.low => Health::Low,
            None => Health::Writable,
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
            superblock.layout.name(),
            superblock.id()
        )?;
        writeln!(
            f,
            "label={}\nmedium={}",
            superblock.label.as_str(),
            self.medium
        )?;
        write!(f, "state={}\nreason=", self.health().name())?;
        self.read_only.iter().try_for_each(|reason| reason.fmt(f))?;
        write!(
            f,
            "\nreason_code={}",
            self.read_only.map_or("", Error::code)
        )?;
        let notice = self.notice.unwrap_or(&"");
        writeln!(f, "\nnotice={notice}\nverify={}", u8::from(self.verify))?;
        write_sizes(
            f,
            &[
                ("size", superblock.sectors),
                ("live", self.live),
                ("buffered", self.buffered),
                ("disc", superblock.end.offset()),
                ("unit", superblock.unit.get()),
            ],
        )?;
        writeln!(
            f,
            "written_bytes={}",
            self.written.saturating_mul(Sectors::ONE.size())
        )?;
        writeln!(f, "management_low={}", u8::from(self.management_low))?;
        writeln!(f, "created_time={}", superblock.created.seconds())
    }
}

/// How much more a volume can take, where each write uses the disc up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    /// What can be written after the write buffer. On `slip`, only overwrites count against it.
    pub left: Sectors,
    /// The sectors of the volume that hold data. On `slip`, those that ever did count too.
    pub occupied: Sectors,
    /// The sectors that have been written to the volume in its life.
    pub written: u64,
}

/// One `name=value` line for each field, as the `room` attribute shows them.
impl fmt::Display for Room {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_sizes(f, &[("left", self.left), ("occupied", self.occupied)])?;
        writeln!(
            f,
            "written_bytes={}",
            self.written.saturating_mul(Sectors::ONE.size())
        )
    }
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
