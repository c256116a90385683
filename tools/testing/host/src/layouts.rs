// SPDX-License-Identifier: GPL-2.0

//! The layouts as types, so that a test can be written once for all of them.

use crate::Player;
use optiblk_core::{
    layout::{log, mdt, plain, slip},
    ondisc::superblock::LayoutKind,
    volume::Status,
};

/// The layout that a test expects to find.
pub trait Layout {
    /// The layout's own figures.
    type Status;

    /// The figures, if they are those of this layout.
    fn status(status: Status) -> Option<Self::Status>;
}

/// A layout that optiblk formats and writes.
pub trait Writable: Layout {
    /// The layout's name in a plan and in a superblock.
    const KIND: LayoutKind;
}

macro_rules! layouts {
    ($($(#[$doc:meta])* $name:ident: $module:ident;)*) => {$(
        $(#[$doc])*
        pub enum $name {}

        impl Layout for $name {
            type Status = $module::Status;

            fn status(status: Status) -> Option<$module::Status> {
                match status {
                    Status::$name(status) => Some(status),
                    _ => None,
                }
            }
        }
    )*};
}

layouts! {
    /// The `log` layout.
    Log: log;
    /// The `mdt` layout.
    Mdt: mdt;
    /// The `slip` layout.
    Slip: slip;
    /// A disc that optiblk did not format.
    Plain: plain;
}

impl Writable for Log {
    const KIND: LayoutKind = LayoutKind::Log;
}

impl Writable for Mdt {
    const KIND: LayoutKind = LayoutKind::Mdt;
}

impl Writable for Slip {
    const KIND: LayoutKind = LayoutKind::Slip;
}

/// An attached `log` volume.
pub type Volume = Player<Log>;

/// An attached `mdt` volume.
pub type MdtVolume = Player<Mdt>;

/// An attached `slip` volume.
pub type SlipVolume = Player<Slip>;
