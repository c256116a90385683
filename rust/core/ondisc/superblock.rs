// SPDX-License-Identifier: GPL-2.0

//! The superblock: a volume's identity and geometry, stored seven times in the disc's head.

mod continuation;
mod find;
mod log_fields;
mod stand_in;

pub use continuation::{Continuation, Publication, Role};
pub(crate) use find::session;
pub use log_fields::Origin;

use super::{
    notice,
    record::{Kind, Owner},
};
use crate::{
    base::{
        codec::{encode, Decoder},
        host::Host,
        invariant::Bug,
        time::UnixNanos,
        units::{DiscSector, Id, NonZeroSectors, Sectors, Span, MAX_DISC_SECTORS, MAX_SECTORS},
    },
    device::{MAX_UNIT, MIN_UNIT},
    error::{check, oversized, Error, Result},
};

/// Sectors in the head: the notice volume, the superblocks and the anchors.
pub const HEAD_SECTORS: Sectors = Sectors(320);

/// Where the copies lie in the head, each in a Blu-ray cluster of its own.
pub(crate) const COPIES: [Sectors; 7] = [
    Sectors(32),
    Sectors(64),
    Sectors(96),
    Sectors(128),
    Sectors(160),
    Sectors(192),
    Sectors(224),
];

/// Sectors in a frame of the log. One sector holds the checksums of a frame.
pub(crate) const FRAME: NonZeroSectors = NonZeroSectors::of::<512>();

/// The longest label, in bytes of UTF-8.
pub const LABEL_BYTES: usize = 64;

pub(crate) const LAYOUT_FIELDS_BYTES: usize = 36;

const ANCHORED: u32 = 1;
const CONTINUED: u32 = 2;
const COPIED: u32 = 4;
/// The flags that a reader must know. A reader may ignore the upper 16 bits.
pub(crate) const REQUIRED_FLAGS: u32 = 0xffff;

/// Those of them that a superblock or a summary may have unknown to a reader, who must then not write.
pub(crate) const WRITER_FLAGS: u32 = 0xf000;

/// Fails if `flags` has a required flag that is not among the `known` flags.
pub(crate) fn check_flags(flags: u32, known: u32, what: &'static str) -> Result {
    if flags & REQUIRED_FLAGS & !known != 0 {
        return Err(Error::NewerFeature(what, flags));
    }
    Ok(())
}

/// The layouts that `format` makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LayoutKind {
    /// See [`crate::layout::log`].
    Log = 1,
    /// See [`crate::layout::mdt`].
    Mdt = 2,
    /// See [`crate::layout::slip`].
    Slip = 3,
}

impl LayoutKind {
    /// The layout's name in commands and messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::Log => "log",
            Self::Mdt => "mdt",
            Self::Slip => "slip",
        }
    }
}

/// A volume's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label(pub(crate) [u8; LABEL_BYTES]);

impl Default for Label {
    fn default() -> Self {
        Self([0; LABEL_BYTES])
    }
}

impl Label {
    /// Returns `None` if `text` is too long or has a control character.
    pub fn new(text: &str) -> Option<Self> {
        let mut label = Self::default();
        label
            .0
            .get_mut(..text.len())?
            .copy_from_slice(text.as_bytes());
        (!text.contains(char::is_control)).then_some(label)
    }

    /// The label, up to the first control character or invalid UTF-8.
    pub fn as_str(&self) -> &str {
        let text = self
            .0
            .utf8_chunks()
            .next()
            .map_or("", |chunk| chunk.valid());
        text.split(char::is_control).next().unwrap_or("")
    }
}

/// What `format` fixed for the life of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub(crate) owner: Owner,
    /// The volume's layout.
    pub layout: LayoutKind,
    /// Whether anchors stand in for the drive's next writable address.
    pub(crate) anchored: bool,
    /// Whether the superblock has any of the [`WRITER_FLAGS`], none of which this version knows.
    pub(crate) needs_newer_writer: bool,
    /// Sectors that the medium writes, and loses, at once.
    pub unit: NonZeroSectors,
    /// The start of the volume's head.
    pub head: DiscSector,
    /// If every copy in that head is lost, the earlier head that this superblock was read from.
    pub(crate) stand_in: Option<DiscSector>,
    /// Sectors after the head for the notice volume's files.
    pub notice: Sectors,
    /// The start of the layout's area. This is zero in a first session, which only says that a log
    /// follows.
    pub start: DiscSector,
    /// The end of the layout's area.
    pub end: DiscSector,
    /// Sectors in the volume.
    pub sectors: Sectors,
    /// When the volume was formatted.
    pub created: UnixNanos,
    /// The volume's name.
    pub label: Label,
    /// The layout's own fields.
    pub(crate) layout_fields: [u8; LAYOUT_FIELDS_BYTES],
    /// What this superblock adds if it is from a later session of a log. The other fields are those of
    /// the log's first head.
    pub continuation: Option<Continuation>,
}

impl Superblock {
    /// The volume's random identity.
    pub fn id(&self) -> Id {
        Id(self.owner.id)
    }

    /// Why this version must not write the volume, if the superblock says so.
    pub(crate) fn write_refusal(&self) -> Option<Error> {
        self.needs_newer_writer.then_some(Error::NeedsNewerWriter)
    }

    /// Whether the log was formatted on a block device or a file, and not on a disc.
    pub fn has_anchors(&self) -> bool {
        self.anchored
    }

    /// Whether every copy in the log's last head is lost, and this superblock is from an earlier one.
    pub fn is_stand_in(&self) -> bool {
        self.stand_in.is_some()
    }

    /// The start of the head that this superblock was read from.
    pub(crate) fn readable_head(&self) -> DiscSector {
        let later = self.continuation.map(|later| later.head);

        self.stand_in.or(later).unwrap_or(self.head)
    }

    /// Where the copies lie in the head that this superblock was read from.
    pub(crate) fn readable_copies(&self) -> [DiscSector; COPIES.len()] {
        COPIES.map(|offset| self.readable_head() + offset)
    }

    /// Writes the copy for `at` into the zeroed `sector`.
    pub(crate) fn encode<H: Host>(
        &self,
        sector: &mut [u8],
        at: DiscSector,
    ) -> core::result::Result<(), Bug> {
        let anchored = if self.anchored { ANCHORED } else { 0 };

        encode(sector, |out| {
            out.u32(self.layout as u32)
                .u32(
                    anchored
                        | self.continuation.map_or(0, |_| CONTINUED)
                        | self.origin().map_or(0, |_| COPIED),
                )
                .u32(self.unit.count())
                .u32(FRAME.count())
                .u32(self.head.0)
                .u32(self.start.0)
                .u32(self.end.0)
                .u32(self.sectors.0)
                .u64(self.owner.key)
                .u64(self.created.0)
                .bytes(&self.label.0)
                .u32(self.notice.0)
                .bytes(&self.layout_fields);
            self.continuation.iter().for_each(|later| later.encode(out));
        })?;
        self.owner
            .keyless()
            .write_tag::<H>(sector, Kind::Superblock, at)
    }

    fn decode(body: &[u8], id: [u8; 16], at: DiscSector) -> Result<Self> {
        let mut body = Decoder(body);
        let (number, flags, unit, frame) = (body.u32(), body.u32(), body.u32(), body.u32());
        let (head, start, end, sectors) = (body.disc(), body.disc(), body.disc(), body.sectors());
        let (key, created, label) = (body.u64(), UnixNanos(body.u64()), Label(body.bytes()));
        let (notice, layout_fields) = (body.sectors(), body.bytes());
        let layout = [LayoutKind::Log, LayoutKind::Mdt, LayoutKind::Slip]
            .into_iter()
            .find(|&layout| layout as u32 == number);
        let layout = layout.ok_or(Error::NewerFeature("layout", number))?;
        let may_continue = layout == LayoutKind::Log && flags & ANCHORED == 0 && start.0 > 0;
        check_flags(
            flags,
            WRITER_FLAGS
                | if layout == LayoutKind::Log { COPIED } else { 0 }
                | if may_continue { CONTINUED } else { ANCHORED },
            "superblock flags",
        )?;
        let continuation = (flags & CONTINUED != 0)
            .then(|| Continuation::decode(&mut body, Span::new(start, end), at))
            .transpose()?;
        let own_head = continuation.map_or(head, |later| later.head);

        check(
            unit == MIN_UNIT.count() || unit == MAX_UNIT.count(),
            at,
            "write unit",
            unit,
        )?;
        let unit = if unit == MAX_UNIT.count() {
            MAX_UNIT
        } else {
            MIN_UNIT
        };
        check(frame == FRAME.count(), at, "frame size", frame)?;
        check(
            COPIES.contains(&(at - own_head)) && head <= own_head,
            at,
            "head position",
            own_head.0,
        )?;
        check(notice <= notice::MAX_SECTORS, at, "notice size", notice.0)?;
        let start_fits = start >= head + HEAD_SECTORS + notice && start.is_multiple(unit);
        check(
            start_fits || (start.0 == 0 && layout == LayoutKind::Log),
            at,
            "log start",
            start.0,
        )?;
        // The end cannot be checked against the medium, because a disc that is being appended to does
        // not tell its size. So it is checked against a fixed limit.
        let limit = if layout == LayoutKind::Log && flags & ANCHORED != 0 {
            MAX_SECTORS
        } else {
            MAX_DISC_SECTORS
        };
        if end.offset() > limit {
            return Err(oversized(limit));
        }
        check(start < end && end.is_multiple(unit), at, "log end", end.0)?;
        // A copy keeps the size of its source, even on a smaller disc.
        let largest = if flags & COPIED != 0 {
            MAX_SECTORS
        } else {
            end.offset()
        };
        check(
            (Sectors::ONE..=largest).contains(&sectors),
            at,
            "volume size",
            sectors.0,
        )?;
        let (owner, anchored) = (Owner { id, key }, flags & ANCHORED != 0);
        let found = Self {
            owner,
            layout,
            anchored,
            needs_newer_writer: flags & WRITER_FLAGS != 0,
            unit,
            head,
            stand_in: None,
            notice,
            start,
            end,
            sectors,
            created,
            label,
            layout_fields,
            continuation,
        };
        if let Some(later) = continuation {
            check(
                later.log_end.is_multiple(unit)
                    && later.log_end <= end
                    && (later.head < end || later.role == Role::EndOfCopy),
                at,
                "end of the earlier log",
                later.log_end.0,
            )?;
        }
        let kept = found.kept();
        check(
            kept <= sectors.min(head.offset()),
            at,
            "size of the kept recording",
            kept.0,
        )?;
        Ok(found)
    }
}
