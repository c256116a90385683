// SPDX-License-Identifier: GPL-2.0

//! What a volume tells of its past: its points, and the versions of a sector.

use crate::{
    base::{
        invariant::OrBug,
        time::UnixSeconds,
        units::{DiscSector, PointNumber},
    },
    error::Result,
    ondisc::superblock::{check_flags, Label},
};
use core::fmt;

/// The most versions that one step finds.
const MAX_VERSIONS: usize = 48;

/// A completed flush.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Point {
    /// The number is [`PointNumber::NONE`] before the first flush.
    pub number: PointNumber,
    /// The end of its summary.
    pub end: DiscSector,
    /// When the flush was made.
    pub time: UnixSeconds,
    /// Sectors written to the volume up to it, modulo 2^32.
    pub written: u32,
    /// The point that it has reverted the volume to, or [`PointNumber::NONE`].
    pub origin: PointNumber,
    /// A part of its data was torn or unreadable after a power cut, and has been given up.
    pub torn: bool,
    /// The user has given up an unreadable end of the log, and this point records that.
    pub accepts_loss: bool,
}

/// The flags of a point. A reader may ignore both.
const TORN: u32 = 1 << 16;
const ACCEPTS_LOSS: u32 = 1 << 17;

impl Point {
    pub(crate) fn flags(&self) -> u32 {
        let flag = |is_set, flag| if is_set { flag } else { 0 };

        flag(self.torn, TORN) | flag(self.accepts_loss, ACCEPTS_LOSS)
    }

    pub(crate) fn set_flags(&mut self, flags: u32) -> Result {
        self.torn = flags & TORN != 0;
        self.accepts_loss = flags & ACCEPTS_LOSS != 0;
        check_flags(flags, 0, "point flags")
    }
}

/// A point with its name, which is empty unless it is a mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NamedPoint(pub Point, pub Label);

impl NamedPoint {
    /// Reads what `Display` shows.
    pub fn parse(line: &str) -> Option<Self> {
        let mut fields = line.splitn(7, ' ');
        let point = Point {
            number: PointNumber(fields.next()?.parse().ok()?),
            end: DiscSector(fields.next()?.parse().ok()?),
            time: UnixSeconds(fields.next()?.parse().ok()?),
            written: fields.next()?.parse().ok()?,
            origin: PointNumber(fields.next()?.parse().ok()?),
            torn: fields.next()? == "1",
            accepts_loss: false,
        };
        Some(Self(point, Label::new(fields.next().unwrap_or(""))?))
    }
}

/// A line of the `history` attribute.
impl fmt::Display for NamedPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(point, name) = self;
        write!(f, "{} {} {} ", point.number, point.end, point.time)?;
        write!(f, "{} {} ", point.written, point.origin)?;
        write!(f, "{} {}", u8::from(point.torn), name.as_str())
    }
}

/// Something that a sector has held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    /// Where its data lies, or where writing had got to when it was zeroed.
    pub at: DiscSector,
    /// Whether it is data. On `log`, versions sort from the oldest on.
    pub data: bool,
}

/// A search for the versions of a sector, from the newest back. It goes in short steps.
#[derive(Clone, Copy)]
pub struct Versions {
    found: [Version; MAX_VERSIONS],
    len: usize,
    /// Where the next step begins. Zero before the first and after the last.
    pub cursor: u64,
    /// The last step has passed over records that are lost.
    pub gap: bool,
}

impl Default for Versions {
    fn default() -> Self {
        Self {
            found: [Version::default(); MAX_VERSIONS],
            len: 0,
            cursor: 0,
            gap: false,
        }
    }
}

impl Versions {
    /// What the last step has found.
    pub fn found(&self) -> &[Version] {
        self.found.get(..self.len).unwrap_or_default()
    }

    /// Begins a step, and returns where.
    pub(crate) fn begin(&mut self) -> u64 {
        (self.len, self.gap) = (0, false);
        core::mem::take(&mut self.cursor)
    }

    /// Whether a step should end. There is room for what one more record says.
    pub(crate) fn is_full(&self) -> bool {
        self.len + 8 > MAX_VERSIONS
    }

    pub(crate) fn push(&mut self, at: DiscSector, data: bool) -> Result {
        *self.found.get_mut(self.len).or_bug()? = Version { at, data };
        self.len += 1;
        Ok(())
    }

    /// Reads what `Display` shows.
    pub fn parse(text: &str) -> Option<Self> {
        let mut this = Self::default();
        for line in text.lines() {
            match line.split_once(' ')? {
                ("next", cursor) => this.cursor = cursor.parse().ok()?,
                ("records", _) => this.gap = true,
                _ if this.len == MAX_VERSIONS => return None,
                (kind, at) => this
                    .push(DiscSector(at.parse().ok()?), kind == "data")
                    .ok()?,
            }
        }
        Some(this)
    }
}

/// The `versions` attribute.
impl fmt::Display for Versions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Version { at, data } in self.found() {
            writeln!(f, "{} {at}", if *data { "data" } else { "zeros" })?;
        }
        if self.gap {
            writeln!(f, "records lost")?;
        }
        writeln!(f, "next {}", self.cursor)
    }
}
