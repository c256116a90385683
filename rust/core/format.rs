// SPDX-License-Identifier: GPL-2.0

//! Formatting: what the user can choose, and the head that every layout begins with.

use crate::{
    drive::{Access, Drive, Medium, PAIR},
    error::{Error, Result},
    host::Host,
    log, mdt,
    notice::{self, Extras},
    record::Owner,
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
}

/// What the user chooses.
#[derive(Clone, Copy, Default)]
pub struct Plan<'a> {
    /// The layout; by default [`Method::of`] the medium.
    pub method: Option<Method>,
    /// The volume's size; by default 95% of the free disc for `log`, and all that `mdt` leaves.
    pub sectors: Option<u32>,
    /// The volume's name.
    pub label: Label,
    /// Known flaws, which will never receive data.
    pub flaws: &'a [Span<DiscSector>],
    /// What the notice volume has besides its text.
    pub extras: Extras<'a>,
    /// For `mdt`: the sectors for those, if more are to fit later.
    pub notice: Option<u32>,
    /// For `mdt`: the size of the spare area.
    pub spares: Option<mdt::Share>,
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
            _ => Self::Log,
        }
    }
}

impl Plan<'_> {
    pub(crate) fn tell(&self, event: Event) {
        self.watch.inspect(|watch| watch(event));
    }

    /// A new superblock, whose places and size the layout has yet to fill in.
    pub(crate) fn superblock<H: Host>(&self, method: Method, medium: &Medium) -> Superblock {
        Superblock {
            owner: Owner::random::<H>(),
            method,
            anchored: false,
            unit: medium.unit,
            head: DiscSector(0),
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
    let mdt_options = plan.notice.is_some() || plan.spares.is_some() || plan.certify.is_some();
    match (plan.method.unwrap_or(Method::of(&medium)), medium.access) {
        (_, Access::Closed | Access::Pressed) => Err(Error::NotWritable),
        (Method::Log, Access::Overwrite | Access::Unformatted)
        | (Method::Mdt, Access::Sequential) => Err(Error::WrongLayout),
        (Method::Log, _) if mdt_options => Err(Error::BadPlan(
            "--spares, --certify and --notice-size apply only to the mdt layout",
        )),
        (Method::Log, _) => log::format::<H>(drive, &medium, plan),
        (Method::Mdt, _) => mdt::format::<H>(drive, &medium, plan),
    }
}

/// A head and the notice volume's files, as they are to lie at `superblock.head`.
pub(crate) fn head<H: Host>(superblock: &Superblock, extras: Extras<'_>) -> Result<H::Array<u8>> {
    let mut image = H::zeros(bytes(HEAD_SECTORS + superblock.notice))?;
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
        match drive.read(span.start, buffer, true) {
            Err(error) if !error.is_local() => return Err(error.into()),
            Ok(()) if image[bytes(span.start - head)..].starts_with(buffer) => {}
            _ => return Ok(false),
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
