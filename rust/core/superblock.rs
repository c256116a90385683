// SPDX-License-Identifier: GPL-2.0

//! The superblock: a volume's identity and geometry, stored seven times in the disc's head.

use crate::{
    codec::{Decoder, Encoder},
    drive::{Access, Drive, Medium, PAIR},
    error::{check, Error, Result},
    host::Host,
    record::{Kind, Owner, Tag, VERSION},
    units::{bytes, DiscSector, MAX_SECTORS, SECTOR_BYTES},
};

/// Sectors in the head: the notice volume, the superblocks and the anchors.
pub(crate) const HEAD_SECTORS: u32 = 320;

/// Where the copies lie in the head, each in a Blu-ray cluster of its own.
pub(crate) const COPIES: [u32; 7] = [32, 64, 96, 128, 160, 192, 224];

/// Sectors in a frame of the log. One sector holds the checksums of a frame.
pub(crate) const FRAME: u32 = 512;

/// The largest write unit.
pub(crate) const MAX_UNIT: u32 = 32;

/// The longest label, in bytes of UTF-8.
pub const LABEL_BYTES: usize = 64;

const LAYOUT_LOG: u32 = 1;
const ANCHORED: u32 = 1;
/// Flags that a reader must know. The other half it may ignore.
pub(crate) const REQUIRED_FLAGS: u32 = 0xffff;

/// A volume's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label([u8; LABEL_BYTES]);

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

    /// The label, up to the first thing that is no printable text.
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
    /// Whether anchors stand in for the drive's next writable address.
    pub(crate) anchored: bool,
    /// Sectors that the medium writes, and loses, at once.
    pub unit: u32,
    /// The start of the head that this superblock was read from.
    pub head: DiscSector,
    /// The start of the log. Zero in a first session, which only says that a log follows.
    pub log_start: DiscSector,
    /// The end of the room for the log.
    pub log_end: DiscSector,
    /// Sectors in the volume.
    pub sectors: u32,
    /// When it was formatted, in nanoseconds since 1970.
    pub created: u64,
    /// Its name.
    pub label: Label,
}

impl Superblock {
    /// The volume's random identity.
    pub fn id(&self) -> [u8; 16] {
        self.owner.id
    }

    /// Writes the copy for `at` into the zeroed `sector`.
    pub(crate) fn encode<H: Host>(&self, sector: &mut [u8], at: DiscSector) {
        Encoder(sector)
            .u32(LAYOUT_LOG)
            .u32(if self.anchored { ANCHORED } else { 0 })
            .u32(self.unit)
            .u32(FRAME)
            .u32(self.head.0)
            .u32(self.log_start.0)
            .u32(self.log_end.0)
            .u32(self.sectors)
            .u64(self.owner.key)
            .u64(self.created)
            .bytes(&self.label.0);
        Owner {
            key: 0,
            ..self.owner
        }
        .seal::<H>(sector, Kind::Superblock, at);
    }

    fn decode(body: &[u8], id: [u8; 16], at: DiscSector) -> Result<Self> {
        let mut body = Decoder(body);
        let (layout, flags, unit, frame) = (body.u32(), body.u32(), body.u32(), body.u32());
        let (head, log_start, log_end, sectors) =
            (body.disc(), body.disc(), body.disc(), body.u32());
        let (key, created, label) = (body.u64(), body.u64(), Label(body.bytes()));
        if layout != LAYOUT_LOG {
            return Err(Error::NewerFeature("layout", layout));
        }
        if flags & REQUIRED_FLAGS & !ANCHORED != 0 {
            return Err(Error::NewerFeature("superblock flags", flags));
        }
        check(unit == 16 || unit == MAX_UNIT, at, "write unit", unit)?;
        check(frame == FRAME, at, "frame size", frame)?;
        check(COPIES.contains(&(at - head)), at, "head position", head.0)?;
        if log_start == DiscSector(0) {
            return Err(Error::Unfinished);
        }
        let start_fits = log_start >= head + HEAD_SECTORS && log_start.0 % unit == 0;
        check(start_fits, at, "log start", log_start.0)?;
        let end_fits = log_start < log_end && log_end.0 <= MAX_SECTORS && log_end.0 % unit == 0;
        check(end_fits, at, "log end", log_end.0)?;
        check(
            (1..=log_end.0).contains(&sectors),
            at,
            "volume size",
            sectors,
        )?;
        let (owner, anchored) = (Owner { id, key }, flags & ANCHORED != 0);
        Ok(Self {
            owner,
            anchored,
            unit,
            head,
            log_start,
            log_end,
            sectors,
            created,
            label,
        })
    }

    /// Finds the volume on a medium, or says what is there instead. Writes nothing.
    pub fn find<H: Host>(drive: &mut impl Drive, medium: &Medium) -> Result<Self> {
        if medium.is_blank() {
            return Err(Error::Blank);
        }
        let found = match Self::read_head::<H>(drive, medium, medium.last_track) {
            Err(Error::Blank) if medium.access != Access::Random => Err(Error::Foreign),
            found => found,
        }?;
        // A closed disc reports only what was recorded, but a copy must be whole.
        let sized = matches!(medium.access, Access::Random | Access::Pressed);
        if sized && medium.capacity < found.log_end {
            return Err(Error::Truncated {
                wanted: found.log_end.0,
                found: medium.capacity.0,
            });
        }
        Ok(found)
    }

    fn read_head<H: Host>(
        drive: &mut impl Drive,
        medium: &Medium,
        head: DiscSector,
    ) -> Result<Self> {
        let mut pair = H::zeros(bytes(PAIR))?;
        let (mut newer, mut damaged, mut unreadable, mut used) = (None, false, None, false);
        // The sectors after the copies, where other formats begin, tell blank from foreign.
        let places = COPIES
            .into_iter()
            .chain([0, 2, 16])
            .map(|offset| head + offset);
        for at in places.filter(|&at| at + PAIR <= medium.recorded) {
            match drive.read(at, &mut pair, true) {
                Ok(()) => used |= pair.iter().any(|&byte| byte != 0),
                Err(error) if error.is_local() => {
                    unreadable = Some(Error::Drive(error));
                    continue;
                }
                Err(error) => return Err(error.into()),
            }
            let sector = &pair[..SECTOR_BYTES];
            let Some(tag) = Tag::find(sector, Kind::Superblock, at + 1) else {
                continue;
            };
            if tag.version > VERSION {
                newer = Some(Error::NewerVersion(tag.version));
            } else if let Some(body) = tag.verify::<H>(sector, 0) {
                return Self::decode(body, tag.id, at);
            }
            damaged = true;
        }
        let damaged = damaged.then_some(Error::SuperblockLost);
        let other = if used { Error::Foreign } else { Error::Blank };
        Err(newer.or(damaged).or(unreadable).unwrap_or(other))
    }
}
