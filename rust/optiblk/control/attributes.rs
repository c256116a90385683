// SPDX-License-Identifier: GPL-2.0

//! The attributes of a folder, as text.

use super::{ControlError, Folder, View};
use crate::{device::id_of, volume::Volume};
use core::fmt::{self, Display};
use kernel::{
    configfs::AttributeOperations,
    prelude::*,
    str::{kstrtobool_bytes, CString},
};
use optiblk_core::{
    base::units::{PointNumber, Sectors},
    volume::attribute::{
        self, buffer_sectors, disc, fetch_size, name, number, point, sectors, step, when,
        KIB_PER_SECTOR,
    },
};
use optiblk_sys::{
    configfs::{print, Page},
    process::require_admin,
    series::Errno,
};

/// The points that `history` shows at once. With the longest numbers and names, they fill a page.
const POINTS_IN_PAGE: usize = 30;

fn boolean(page: &[u8]) -> Result<bool, ControlError> {
    kstrtobool_bytes(page).map_err(|_| ControlError::Expected("0 or 1"))
}

fn path(page: &[u8]) -> Result<Option<CString>, ControlError> {
    let owned = |path| CString::try_from_fmt(format_args!("{path}"));
    Ok(attribute::path(page)?.map(owned).transpose()?)
}

/// Shows nothing for `None`.
struct Optional(Option<PointNumber>);

impl Display for Optional {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.map_or(Ok(()), |number| number.fmt(f))
    }
}

/// The `history` attribute.
struct History<'a>(&'a Volume, PointNumber);

impl Display for History<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .engine()
            .points_from(self.1, POINTS_IN_PAGE)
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
    ($id:literal, store: $store:expr) => {
        attribute!($id, show: |_, _| Ok(0), store: $store);
    };
    ($id:literal, show: $show:expr $(, store: $store:expr)?) => {
        #[vtable]
        impl AttributeOperations<$id> for Folder {
            type Data = Folder;

            fn show(this: &Folder, page: &mut Page) -> Result<usize> {
                let show: fn(&View, &mut Page) -> Result<usize> = $show;
                show(&this.view.lock(), page)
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
            show: |view, page| {
                let $value = &view.choices.$($field).+;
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
    6: options.buffer_sectors, buffer_sectors, |sectors| sectors.0 * KIB_PER_SECTOR;
    10: cache, path, |path| path_text(path);
    11: settings.trust_rewritable, boolean, |on| u8::from(*on);
    12: settings.when, when, |when| when.name();
    13: settings.rate_kib, number, |kib| kib;
    14: settings.distance_kib, number, |kib| kib;
    15: settings.margin, number, |percent| percent;
    19: speed, number, |times| times;
    20: options.at, point, |at| Optional(*at);
    24: settings.fetch_kib, fetch_size, |kib| kib;
    29: settings.trust_damaged, boolean, |on| u8::from(*on);
    30: options.postpone_upkeep, boolean, |on| u8::from(*on);
    25: options.accept_loss, boolean, |on| u8::from(*on);
    28: log_commands, boolean, |on| u8::from(*on);
}

// attached
attribute!(0,
    show: |view, page| line(page, u8::from(view.number.is_some())),
    store: |this, page| {
        this.change(|slot| if boolean(page)? { this.attach(slot) } else { this.detach(slot) })
    }
);

// device
attribute!(7, show: |view, page| {
    view.number.map_or(Ok(0), |number| line(page, format_args!("optiblk{number}")))
});

// status
#[vtable]
impl AttributeOperations<8> for Folder {
    type Data = Folder;

    fn show(this: &Folder, page: &mut Page) -> Result<usize> {
        this.refresh();
        match &this.view.lock().device {
            Some(device) => print(page, format_args!("{}", &**device)),
            None => Ok(0),
        }
    }
}

// error
attribute!(9, show: |view, page| view.last_error.map_or(Ok(0), |error| line(page, error)));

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
    show: |view, page| {
        let shown = view.with_volume(|volume| {
            let is_chosen = view.history_of.is_none_or(|id| id_of(volume) == Some(id));

            is_chosen.then(|| print(page, format_args!("{}", History(volume, view.first_point))))
        });

        // An empty page would pass for the end of the list.
        shown.flatten().unwrap_or_else(|| view.history_of.map_or(Ok(0), |_| Err(Errno::NoMedium.into())))
    },
    store: |this, page| this.change(|attachment| {
        let first = PointNumber(number(page)?);
        let volume = attachment.as_ref().ok_or(ControlError::Detached)?.device().volume()?;

        volume.engine().point_from(first)?;
        let view = &mut *this.view.lock();

        (view.first_point, view.history_of) = (first, id_of(&volume));
        Ok(None)
    })
);

// versions
attribute!(23,
    show: |view, page| print(page, format_args!("{}", view.versions)),
    store: |this, page| this.change(|attachment| {
        let (sector, cursor) = step(page)?;
        let mut search = this.view.lock().versions;

        search.cursor = cursor;
        attachment.as_ref().ok_or(ControlError::Detached)?.versions(sector, &mut search)?;
        this.view.lock().versions = search;
        Ok(None)
    })
);

// room
attribute!(26, show: |view, page| {
    let room = view.with_volume(|volume| volume.engine().room()).flatten();

    room.map_or(Ok(0), |room| print(page, format_args!("{room}")))
});

// pause_below_kib. It leaves `error` alone, where a command's answer may be waiting.
attribute!(27, store: |this, page| {
    require_admin()?;
    let level = Sectors(number(page).map_err(|_| EINVAL)? / KIB_PER_SECTOR);

    this.view.lock().with_volume(|volume| volume.pause_below(level)).ok_or(EINVAL)
});
