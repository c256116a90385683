// SPDX-License-Identifier: GPL-2.0

//! Formatting: what the user can choose, and the head that every layout begins with.

use super::{Layout, Overwrite, Share};
use crate::{
    base::{
        host::{Host, Lock},
        units::{DiscSector, NonZeroSectors, Sectors, Span, SECTOR_BYTES},
    },
    cache::Platform,
    device::{Access, Drive, Medium, PAIR},
    error::{local, Error, Result},
    ondisc::{
        notice::{self, Extras},
        record::Owner,
        superblock::{
            Label, LayoutKind, Origin, Superblock, COPIES, HEAD_SECTORS, LAYOUT_FIELDS_BYTES,
        },
    },
};

/// What the user should hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The drive is at this work, and has done this many 65,536ths of it.
    Progress(&'static str, u16),
    /// Part of the notice volume, which cannot be spared, does not read back.
    NoticeDamaged,
    /// A scan has ended, and found this many flawed sectors that were not known.
    Scanned(Sectors),
}

/// What the user chooses of the rules of a `slip` volume, and the size of its map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlipChoices {
    /// By default, a second write is refused.
    pub overwrite: Option<Overwrite>,
    /// Blocks in a band.
    pub band: Option<u32>,
    /// Those of them in its realignment zone.
    pub realignment: Option<u32>,
    /// The most slips in a band.
    pub slips: Option<u32>,
    /// The most slips in a row.
    pub row: Option<u32>,
    /// Whether more than that fail the write.
    pub strict: Option<bool>,
    /// The size of the map area.
    pub map: Option<Share>,
}

/// What the user chooses.
#[derive(Clone, Copy, Default)]
pub struct Plan<'a> {
    /// The layout; by default [`LayoutKind::of`] the medium.
    pub layout: Option<LayoutKind>,
    /// The volume's size; by default 95% of the free disc for `log`, and all that the others leave.
    pub sectors: Option<Sectors>,
    /// The volume's name.
    pub label: Label,
    /// Known flaws, which will never receive data.
    pub flaws: &'a [Span<DiscSector>],
    /// What the notice volume has besides its text.
    pub extras: Extras<'a>,
    /// For `mdt`: the sectors for those, if more are to fit later.
    pub notice: Option<Sectors>,
    /// For `mdt` and `slip`: the size of the spare area.
    pub spares: Option<Share>,
    /// For `slip`: its rules.
    pub slip: SlipChoices,
    /// For `log`: whether the recording that is on the disc becomes the volume's first contents.
    pub keep: bool,
    /// For `log`: whether a blank disc does without the closed session that other computers can read.
    pub single_session: bool,
    /// For `log`: the share of parity that the tool is to add by itself, in thousandths.
    pub parity_permille: Option<u32>,
    /// For `log`: the volume that is to be copied into this one.
    pub origin: Option<Origin>,
    /// For `log` and `slip`: whether to look for flaws in the blank area.
    pub scan: bool,
    /// For `mdt`: whether idle time goes to certification; by default only on a disc.
    pub certify: Option<bool>,
    /// Hears of each event.
    pub watch: Option<&'a dyn Fn(Event)>,
}

impl LayoutKind {
    /// The layout that suits a medium best.
    pub fn of(medium: &Medium) -> Self {
        match medium.access {
            Access::Overwrite | Access::Unformatted => Self::Mdt,
            Access::Once => Self::Slip,
            _ => Self::Log,
        }
    }
}

impl Plan<'_> {
    pub(crate) fn tell(&self, event: Event) {
        self.watch.inspect(|watch| watch(event));
    }

    /// A new superblock, whose places and size the layout has yet to fill in.
    pub(crate) fn superblock<H: Host>(&self, layout: LayoutKind, medium: &Medium) -> Superblock {
        Superblock {
            owner: Owner::random::<H>(),
            layout,
            anchored: false,
            needs_newer_writer: false,
            unit: medium.unit,
            head: DiscSector(0),
            stand_in: None,
            notice: Sectors::ZERO,
            start: DiscSector(0),
            end: medium.capacity.floor(medium.unit),
            sectors: Sectors::ZERO,
            created: H::now(),
            label: self.label,
            layout_fields: [0; LAYOUT_FIELDS_BYTES],
            continuation: None,
        }
    }
}

/// An old partition table or RAID signature at a block device's end would still be recognised.
pub(crate) fn clear_tail<H: Host>(drive: &mut impl Drive, medium: &Medium) -> Result {
    let zeros = H::zeros((2 * HEAD_SECTORS).bytes())?;
    Ok(drive.write(medium.capacity.back(2 * HEAD_SECTORS), &zeros)?)
}

/// A head and the notice volume's files, as they are to lie at `superblock.head`.
pub(crate) fn head<H: Host>(superblock: &Superblock, extras: Extras<'_>) -> Result<H::Array<u8>> {
    // A session of a CD begins anywhere, and the room after its head at the next unit.
    let sectors = HEAD_SECTORS + superblock.notice;
    let padded = (superblock.head + sectors).ceil(superblock.unit) - superblock.head;
    let mut image = H::zeros(padded.bytes())?;
    extras.encode(&notice::OUTER, &mut image, superblock.head, HEAD_SECTORS)?;
    for offset in COPIES {
        let sector = &mut image[offset.bytes()..][..SECTOR_BYTES];
        superblock.encode::<H>(sector, superblock.head + offset)?;
    }
    Ok(image)
}

/// Whether these sectors of the `image` that was written at `head` read back.
pub(crate) fn reads_back<H: Host>(
    drive: &mut impl Drive,
    (head, image): (DiscSector, &[u8]),
    (first, sectors): (Sectors, Sectors),
) -> Result<bool> {
    const STEP: NonZeroSectors = NonZeroSectors::of::<256>();
    let mut buffer = H::zeros(STEP.bytes())?;
    for span in Span::at(head + first, sectors).split(STEP) {
        let buffer = &mut buffer[..span.len().bytes()];
        let read = local(drive.read(span.start, buffer, true))?.is_none();
        if !(read && image[(span.start - head).bytes()..].starts_with(buffer)) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether the files of the notice volume in that image read back, of which the user's take `files` sectors.
pub(crate) fn has_notice_files<H: Host>(
    drive: &mut impl Drive,
    written: (DiscSector, &[u8]),
    extras: Extras<'_>,
    files: Sectors,
) -> Result<bool> {
    for part in extras
        .guide_sectors()
        .into_iter()
        .chain([(HEAD_SECTORS, files)])
    {
        if !reads_back::<H>(drive, written, part)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether enough of the superblocks in that image read back.
pub(crate) fn has_superblocks<H: Host>(
    drive: &mut impl Drive,
    written: (DiscSector, &[u8]),
) -> Result<bool> {
    let count = COPIES.into_iter().try_fold(0, |count, offset| {
        reads_back::<H>(drive, written, (offset, PAIR.get())).map(|good| count + u32::from(good))
    })?;
    Ok(count >= 2)
}

/// Makes a request of a volume that is being formatted, and drains the buffer when that is in the way.
pub(crate) fn admit<H: Platform, D: Drive, L: Layout<H, D>>(
    layout: &mut L,
    state: &impl Lock<L::State>,
    mut request: impl FnMut(&mut L::State) -> Result,
) -> Result {
    match state.with(&mut request) {
        Err(Error::Busy) => layout.drain(state).and_then(|()| state.with(request)),
        done => done,
    }
}
