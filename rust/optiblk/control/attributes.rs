// SPDX-License-Identifier: GPL-2.0

//! The attributes of a folder, as text.

use super::{Attachment, Folder, Inner, Refusal};
use core::fmt::{self, Display};
use kernel::{
    configfs::AttributeOperations,
    prelude::*,
    str::{kstrtobool_bytes, CString},
};
use optiblk_core::{
    cache::{Settings, When},
    error::Error as Fault,
    layout::BUFFER_SECTORS,
    superblock::Label,
    units::{DiscSector, Id, LogicalSector, Span, MAX_SECTORS},
};
use optiblk_sys::configfs::{print, Page};

const KIB_PER_SECTOR: u32 = 2;

/// The points that `history` shows at once. With the longest numbers and names, they fill a page.
const POINTS_IN_PAGE: usize = 30;

fn boolean(page: &[u8]) -> Result<bool, Refusal> {
    kstrtobool_bytes(page).map_err(|_| Refusal::Expected("0 or 1"))
}

fn text(page: &[u8]) -> &str {
    core::str::from_utf8(page).map_or("\0", str::trim)
}

fn number(page: &[u8]) -> Result<u32, Refusal> {
    text(page)
        .parse()
        .map_err(|_| Refusal::Expected("a whole number"))
}

/// An empty line means none.
fn path(page: &[u8]) -> Result<Option<CString>, Refusal> {
    match text(page) {
        "" => Ok(None),
        path if path.contains('\0') => Err(Refusal::Expected("the path of a block device")),
        path => Ok(Some(CString::try_from_fmt(format_args!("{path}"))?)),
    }
}

fn buffer_sectors(page: &[u8]) -> Result<u32, Refusal> {
    let sectors = number(page).ok().map(|kib| kib / KIB_PER_SECTOR);
    Ok(sectors
        .filter(|sectors| BUFFER_SECTORS.contains(sectors))
        .ok_or(Fault::BadBuffer)?)
}

fn fetch_size(page: &[u8]) -> Result<u32, Refusal> {
    let kib = number(page)
        .ok()
        .filter(|&kib| kib == 0 || Settings::is_fetch_size(kib));
    kib.ok_or(Refusal::Expected("0, 32, 64, 128, 256 or 512"))
}

fn when(page: &[u8]) -> Result<When, Refusal> {
    let found = When::ALL.into_iter().find(|when| when.name() == text(page));
    found.ok_or(Refusal::Expected("full, always or never"))
}

fn sectors(page: &[u8]) -> Result<Span<DiscSector>, Refusal> {
    let sector = |text: &str| {
        text.parse()
            .ok()
            .filter(|&at| at < MAX_SECTORS)
            .map(DiscSector)
    };
    let ends = text(page)
        .split_once('-')
        .and_then(|(first, last)| sector(first).zip(sector(last)));
    let (first, last) = ends
        .filter(|(first, last)| first <= last)
        .ok_or(Refusal::Expected("disc sectors, as A-B"))?;
    Ok(Span::new(first, last + 1))
}

fn disc(page: &[u8]) -> Result<Option<Id>, Refusal> {
    match text(page) {
        "all" => Ok(None),
        id => Id::parse(id)
            .map(Some)
            .ok_or(Refusal::Expected("a disc's id, or all")),
    }
}

/// An empty line means the present.
fn point(page: &[u8]) -> Result<Option<u32>, Refusal> {
    (!text(page).is_empty()).then(|| number(page)).transpose()
}

fn name(page: &[u8]) -> Result<Label, Refusal> {
    let name = Label::new(text(page)).filter(|name| *name != Label::default());
    name.ok_or(Refusal::Expected(
        "a name of 1 to 64 bytes of printable text",
    ))
}

/// A sector, and where the search for its versions goes on.
fn step(page: &[u8]) -> Result<(LogicalSector, u64), Refusal> {
    let (sector, cursor) = text(page).split_once(' ').unwrap_or((text(page), "0"));
    let step = sector
        .parse()
        .ok()
        .map(LogicalSector)
        .zip(cursor.parse().ok());
    step.ok_or(Refusal::Expected(
        "a sector, and perhaps what followed 'next'",
    ))
}

/// Shows nothing for `None`.
struct Optional(Option<u32>);

impl Display for Optional {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.map_or(Ok(()), |number| number.fmt(f))
    }
}

/// The `history` attribute.
struct History<'a>(&'a Attachment, u32);

impl Display for History<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let from = |number| self.0.point_from(number).ok().flatten();
        core::iter::successors(from(self.1), |last| from(last.0.number + 1))
            .take(POINTS_IN_PAGE)
            .try_for_each(|point| writeln!(f, "{point}"))
    }
}

fn path_text(path: &Option<CString>) -> &str {
    path.as_ref()
        .and_then(|path| path.to_str().ok())
        .unwrap_or("")
}

fn line(page: &mut Page, value: impl Display) -> Result<usize> {
    print(page, format_args!("{value}\n"))
}

/// Defines attribute `$id` by a function for reading, one for writing, or both.
macro_rules! attribute {
    ($id:literal $(, show: $show:expr)? $(, store: $store:expr)?) => {
        #[vtable]
        impl AttributeOperations<$id> for Folder {
            type Data = Folder;

            fn show(this: &Folder, page: &mut Page) -> Result<usize> {
                let show: &[fn(&Inner, &mut Page) -> Result<usize>] = &[$($show)?];
                show.first().map_or(Ok(0), |show| show(&this.inner.lock(), page))
            }

            $(fn store(this: &Folder, page: &[u8]) -> Result {
                let store: fn(&Folder, &[u8]) -> Result = $store;
                store(this, page)
            })?
        }
    };
}

/// Defines the attributes that stand for a field of the choices.
macro_rules! choices {
    ($($id:literal: $($field:ident).+, $parse:expr, |$value:ident| $shown:expr;)*) => {$(
        attribute!($id,
            show: |inner, page| {
                let $value = &inner.choices.$($field).+;
                line(page, $shown)
            },
            store: |this, page| {
                this.configure(|choices| $parse(page).map(|value| choices.$($field).+ = value))
            }
        );
    )*};
}

choices! {
    1: target, path, |path| path_text(path);
    2: options.read_only, boolean, |on| u8::from(*on);
    3: options.volatile, boolean, |on| u8::from(*on);
    4: options.verify, boolean, |on| u8::from(*on);
    5: options.salvage, boolean, |on| u8::from(*on);
    6: options.buffer_sectors, buffer_sectors, |sectors| sectors * KIB_PER_SECTOR;
    10: cache, path, |path| path_text(path);
    11: settings.trust_rewritable, boolean, |on| u8::from(*on);
    12: settings.when, when, |when| when.name();
    13: settings.rate_kib, number, |kib| kib;
    14: settings.distance_kib, number, |kib| kib;
    15: settings.margin, number, |percent| percent;
    19: speed, number, |times| times;
    20: options.at, point, |at| Optional(*at);
    24: settings.fetch_kib, fetch_size, |kib| kib;
}

// attached
attribute!(0,
    show: |inner, page| line(page, u8::from(inner.attachment.is_some())),
    store: |this, page| {
        this.change(|inner| if boolean(page)? { this.attach(inner) } else { this.detach(inner) })
    }
);

// device
attribute!(7, show: |inner, page| {
    let number = inner.attachment.as_ref().map(Attachment::number);
    number.map_or(Ok(0), |number| line(page, format_args!("optiblk{number}")))
});

// status
attribute!(8, show: |inner, page| {
    inner.attachment.as_ref().map_or(Ok(0), |status| print(page, format_args!("{status}")))
});

// error
attribute!(9, show: |inner, page| inner.refusal.map_or(Ok(0), |refusal| line(page, refusal)));

// eject
attribute!(16, store: |this, page| {
    this.command(|device| if boolean(page)? { device.eject() } else { Ok(None) })
});

// warm
attribute!(17, store: |this, page| this.command(|device| device.warm(sectors(page)?).map(|()| None)));

// forget
attribute!(18, store: |this, page| this.command(|device| device.forget(disc(page)?).map(|()| None)));

// mark
attribute!(21, store: |this, page| this.command(|device| device.mark(&name(page)?)));

// history
attribute!(22,
    show: |inner, page| {
        let history = inner.attachment.as_ref().map(|device| History(device, inner.first_point));
        history.map_or(Ok(0), |history| print(page, format_args!("{history}")))
    },
    store: |this, page| this.change(|inner| {
        inner.first_point = number(page)?;
        let device = inner.attachment.as_ref().ok_or(Refusal::Detached)?;
        device.point_from(inner.first_point).map(drop)
    })
);

// versions
attribute!(23,
    show: |inner, page| print(page, format_args!("{}", inner.versions)),
    store: |this, page| this.change(|inner| {
        let sector;
        (sector, inner.versions.cursor) = step(page)?;
        let device = inner.attachment.as_ref().ok_or(Refusal::Detached)?;
        device.versions(sector, &mut inner.versions)
    })
);
