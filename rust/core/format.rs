// SPDX-License-Identifier: GPL-2.0

//! Formatting: what the user can choose, and the head that every layout begins with.

use crate::{
    drive::{Access, Drive, Medium, PAIR},
    error::{local, Error, Result},
    host::Host,
    log, mdt,
    notice::{self, Extras},
    record::Owner,
    scan, slip,
    superblock::{Label, Method, Superblock, COPIES, HEAD_SECTORS, PLACES_BYTES},
    units::{bytes, DiscSector, Span, SECTOR_BYTES},
};

/// What the user should hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The drive is at this work, and has done this many 65,536ths of it.
    Progress(&'static str, u16),
    /// Part of the notice volume, which cannot be spared, does not read back.
    NoticeDamaged,
    /// A scan has ended, and found this many flawed sectors that were not known.
    Scanned(u32),
}

/// A part of the disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    /// This many sectors.
    Sectors(u32),
    /// This many thousandths.
    Permille(u32),
}

impl Share {
    /// Its size on a disc of `whole` sectors.
    pub(crate) fn of(self, whole: u32) -> u32 {
        match self {
            Self::Sectors(sectors) => sectors,
            Self::Permille(permille) => (u64::from(whole) * u64::from(permille) / 1000)
                .try_into()
                .unwrap_or(u32::MAX),
        }
    }
}

/// What the user chooses.
#[derive(Clone, Copy, Default)]
pub struct Plan<'a> {
    /// The layout; by default [`Method::of`] the medium.
    pub method: Option<Method>,
    /// The volume's size; by default 95% of the free disc for `log`, and all that the others leave.
    pub sectors: Option<u32>,
    /// The volume's name.
    pub label: Label,
    /// Known flaws, which will never receive data.
    pub flaws: &'a [Span<DiscSector>],
    /// What the notice volume has besides its text.
    pub extras: Extras<'a>,
    /// For `mdt`: the sectors for those, if more are to fit later.
    pub notice: Option<u32>,
    /// For `mdt` and `slip`: the size of the spare area.
    pub spares: Option<Share>,
    /// For `slip`: its rules.
    pub slip: slip::Choices,
    /// For `log`: whether the recording that is on the disc becomes the volume's first contents.
    pub keep: bool,
    /// For `log`: whether a blank disc does without the closed session that other computers can read.
    pub single_session: bool,
    /// For `log` and `slip`: whether to look for flaws in the blank area.
    pub scan: bool,
    /// For `mdt`: whether idle time goes to certification; by default only on a disc.
    pub certify: Option<bool>,
    /// Hears of each event.
    pub watch: Option<&'a dyn Fn(Event)>,
}

impl Method {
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

    /// The layout, if it suits the medium and the other choices.
    fn method(&self, medium: &Medium) -> Result<Method> {
        let method = self.method.unwrap_or(Method::of(medium));
        match medium.access {
            Access::Closed | Access::Pressed => return Err(Error::NotWritable),
            Access::Random => {}
            _ if method == Method::of(medium) => {}
            _ => return Err(Error::WrongLayout),
        }
        self.check(method).map(|()| method)
    }

    /// The size of the volume that [`format`] would make, before flaws and gaps take their part and
    /// without a recording that is kept.
    pub fn measure<H: Host>(&self, medium: &Medium) -> Result<u32> {
        match self.method(medium)? {
            Method::Log => log::measure(medium, self, medium.first_free(), 0),
            Method::Mdt => mdt::measure::<H>(medium, self),
            Method::Slip => slip::lay_out::<H>(medium, self).map(|made| made.sectors),
        }
    }

    /// Fails if it has an option of another layout.
    fn check(&self, method: Method) -> Result {
        let why = if method != Method::Mdt && (self.notice.is_some() || self.certify.is_some()) {
            "--certify and --notice-size apply only to the mdt layout"
        } else if method != Method::Slip && self.slip != slip::Choices::default() {
            "--overwrite, --map-size and the options for bands apply only to the slip layout"
        } else if method == Method::Log && self.spares.is_some() {
            "--spares applies only to the mdt and slip layouts"
        } else if method != Method::Log && (self.keep || self.single_session) {
            "--keep and --single-session apply only to the log layout, on a sequential write-once disc"
        } else if method == Method::Mdt && self.scan {
            "--scan applies only to the log and slip layouts; mdt has --certify"
        } else {
            return Ok(());
        };
        Err(Error::BadPlan(why))
    }

    /// A new superblock, whose places and size the layout has yet to fill in.
    pub(crate) fn superblock<H: Host>(&self, method: Method, medium: &Medium) -> Superblock {
        Superblock {
            owner: Owner::random::<H>(),
            method,
            anchored: false,
            unit: medium.unit,
            head: DiscSector(0),
            stand_in: None,
            notice: 0,
            start: DiscSector(0),
            end: medium.capacity.floor(medium.unit),
            sectors: 0,
            created: H::now(),
            label: self.label,
            places: [0; PLACES_BYTES],
        }
    }
}

/// Makes an empty volume. The caller has decided that what the medium holds may be given up: on a
/// sequential one, the volume takes the room that is left.
pub fn format<H: Host>(drive: &mut impl Drive, plan: &Plan<'_>) -> Result<Superblock> {
    let medium = drive.medium()?;
    let method = plan.method(&medium)?;
    if plan.scan {
        scan::check_drive(drive, &medium)?;
    }
    let superblock = match method {
        Method::Log => log::format::<H>(drive, &medium, plan),
        Method::Mdt => mdt::format::<H>(drive, &medium, plan),
        Method::Slip => slip::format::<H>(drive, &medium, plan),
    }?;
    if plan.scan {
        scan::scan::<H>(drive, &|event| plan.tell(event))?;
    }
    Ok(superblock)
}

/// An old partition table or RAID signature at a block device's end would still be recognised.
pub(crate) fn clear_tail<H: Host>(drive: &mut impl Drive, medium: &Medium) -> Result {
    let zeros = H::zeros(bytes(2 * HEAD_SECTORS))?;
    Ok(drive.write(medium.capacity.back(2 * HEAD_SECTORS), &zeros)?)
}

/// A head and the notice volume's files, as they are to lie at `superblock.head`.
pub(crate) fn head<H: Host>(superblock: &Superblock, extras: Extras<'_>) -> Result<H::Array<u8>> {
    // A session of a CD begins anywhere, and the room behind its head at the next unit.
    let sectors = HEAD_SECTORS + superblock.notice;
    let padded = (superblock.head + sectors).ceil(superblock.unit) - superblock.head;
    let mut image = H::zeros(bytes(padded))?;
    extras.encode(&notice::OUTER, &mut image, superblock.head, HEAD_SECTORS);
    for offset in COPIES {
        let sector = &mut image[bytes(offset)..][..SECTOR_BYTES];
        superblock.encode::<H>(sector, superblock.head + offset);
    }
    Ok(image)
}

/// Whether these sectors of the `image` that was written at `head` read back.
pub(crate) fn reads_back<H: Host>(
    drive: &mut impl Drive,
    (head, image): (DiscSector, &[u8]),
    (first, sectors): (u32, u32),
) -> Result<bool> {
    const STEP: u32 = 256;
    let mut buffer = H::zeros(bytes(STEP))?;
    for span in Span::at(head + first, sectors).split(STEP) {
        let buffer = &mut buffer[..bytes(span.len())];
        let read = local(drive.read(span.start, buffer, true))?.is_none();
        if !(read && image[bytes(span.start - head)..].starts_with(buffer)) {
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
        reads_back::<H>(drive, written, (offset, PAIR)).map(|good| count + u32::from(good))
    })?;
    Ok(count >= 2)
}
