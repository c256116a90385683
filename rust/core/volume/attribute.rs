// SPDX-License-Identifier: GPL-2.0

//! What users write to the driver's attributes.

use crate::{
    base::units::{DiscSector, Id, LogicalSector, PointNumber, Sectors, Span, MAX_SECTORS},
    cache::{Settings, When},
    error::Error,
    layout::common::BUFFER_SECTORS,
    ondisc::superblock::Label,
};

/// The size of a sector in the unit of the attributes.
pub const KIB_PER_SECTOR: u32 = 2;

/// The text is not what this describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expected(pub &'static str);

type Result<T> = core::result::Result<T, Expected>;

/// What is not UTF-8 becomes something that no attribute takes.
fn text(page: &[u8]) -> &str {
    core::str::from_utf8(page).map_or("\0", str::trim)
}

/// A whole number.
pub fn number(page: &[u8]) -> Result<u32> {
    text(page).parse().map_err(|_| Expected("a whole number"))
}

/// A path. An empty line means none.
pub fn path(page: &[u8]) -> Result<Option<&str>> {
    match text(page) {
        path if path.contains('\0') => Err(Expected("the path of a block device")),
        path => Ok(Some(path).filter(|path| !path.is_empty())),
    }
}

/// The write buffer's size in KiB, as sectors.
pub fn buffer_sectors(page: &[u8]) -> core::result::Result<Sectors, Error> {
    let sectors = number(page).ok().map(|kib| Sectors(kib / KIB_PER_SECTOR));
    sectors
        .filter(|sectors| BUFFER_SECTORS.contains(sectors))
        .ok_or(Error::BadBuffer)
}

/// [`Settings::fetch_kib`].
pub fn fetch_size(page: &[u8]) -> Result<u32> {
    let kib = number(page)
        .ok()
        .filter(|&kib| kib == 0 || Settings::is_fetch_size(kib));
    kib.ok_or(Expected("0, 32, 64, 128, 256 or 512"))
}

/// [`Settings::when`].
pub fn when(page: &[u8]) -> Result<When> {
    let found = When::ALL.into_iter().find(|when| when.name() == text(page));
    found.ok_or(Expected("full, always or never"))
}

/// The first and the last of some disc sectors.
pub fn sectors(page: &[u8]) -> Result<Span<DiscSector>> {
    let sector = |text: &str| {
        text.parse()
            .ok()
            .filter(|&at| at < MAX_SECTORS.0)
            .map(DiscSector)
    };
    let ends = text(page)
        .split_once('-')
        .and_then(|(first, last)| sector(first).zip(sector(last)));
    let (first, last) = ends
        .filter(|(first, last)| first <= last)
        .ok_or(Expected("disc sectors, as A-B"))?;
    Ok(Span::new(first, last.next()))
}

/// A disc in the cache, or `None` for all.
pub fn disc(page: &[u8]) -> Result<Option<Id>> {
    match text(page) {
        "all" => Ok(None),
        id => Id::parse(id)
            .map(Some)
            .ok_or(Expected("a disc's id, or all")),
    }
}

/// A point's number. An empty line means the present.
pub fn point(page: &[u8]) -> Result<Option<PointNumber>> {
    (!text(page).is_empty())
        .then(|| number(page).map(PointNumber))
        .transpose()
}

/// A mark's name.
pub fn name(page: &[u8]) -> Result<Label> {
    let name = Label::new(text(page)).filter(|name| *name != Label::default());
    name.ok_or(Expected("a name of 1 to 64 bytes of printable text"))
}

/// A sector, and where the search for its versions goes on.
pub fn step(page: &[u8]) -> Result<(LogicalSector, u64)> {
    let (sector, cursor) = text(page).split_once(' ').unwrap_or((text(page), "0"));
    let step = sector
        .parse()
        .ok()
        .map(LogicalSector)
        .zip(cursor.parse().ok());
    step.ok_or(Expected("a sector, and perhaps what followed 'next'"))
}
