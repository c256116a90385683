// SPDX-License-Identifier: GPL-2.0

//! The attributes of a folder, as text.

use super::{Attachment, Folder, Inner, Refusal};
use core::fmt::{self, Display};
use kernel::{
    configfs::AttributeOperations,
    prelude::*,
    str::{kstrtobool_bytes, CString},
};
use optiblk_core::attribute::{
    self, buffer_sectors, disc, fetch_size, name, number, point, sectors, step, when,
    KIB_PER_SECTOR,
};
use optiblk_sys::{
    configfs::{print, Page},
    process::require_admin,
};

/// The points that `history` shows at once. With the longest numbers and names, they fill a page.
const POINTS_IN_PAGE: usize = 30;

fn boolean(page: &[u8]) -> Result<bool, Refusal> {
    kstrtobool_bytes(page).map_err(|_| Refusal::Expected("0 or 1"))
}

fn path(page: &[u8]) -> Result<Option<CString>, Refusal> {
    let owned = |path| CString::try_from_fmt(format_args!("{path}"));
    Ok(attribute::path(page)?.map(owned).transpose()?)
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
                this.configure(|choices| {
                    choices.$($field).+ = $parse(page)?;
                    Ok(())
                })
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
    25: options.accept_loss, boolean, |on| u8::from(*on);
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

// room
#[vtable]
impl AttributeOperations<26> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        let room = this.with_disc(|disc| disc.room()).flatten();

        room.map_or(Ok(0), |room| print(page, format_args!("{room}")))
    }
}

// pause_below_kib. It leaves `error` alone, where a command's answer may be waiting.
attribute!(27, store: |this, page| {
    require_admin()?;
    let level = number(page).map_err(|_| EINVAL)? / KIB_PER_SECTOR;

    this.with_disc(|disc| disc.pause_below(level)).ok_or(EINVAL)
});
