// SPDX-License-Identifier: GPL-2.0

//! The declarations of `helpers/helpers.h`, which bindgen translates during the build.

// The header serves both modules, and the names are those of C.
#![allow(dead_code, improper_ctypes, non_camel_case_types, unreachable_pub)]

use core::marker::{PhantomData, PhantomPinned};
use kernel::bindings::*;

/// Defines C structures that Rust only points to, each as a type of its own.
macro_rules! opaque_structures {
    ($($name:ident),*) => {$(
        #[repr(C)]
        pub struct $name([u8; 0], PhantomData<(*mut u8, PhantomPinned)>);
    )*};
}

opaque_structures!(
    cdrom_multisession,
    cdrom_tocentry,
    optiblk_cdrom,
    optiblk_port,
    scsi_cmnd,
    scsi_device,
    Scsi_Host
);

include!(env!("OPTIBLK_HELPERS_RS"));

/// Fails the build unless each of these Rust functions, which C calls, has the type that the header
/// declares for its name.
macro_rules! assert_declared {
    ($($name:ident),*) => {$(
        const _: () = {
            // The elements of an array must have one type.
            let _ = [$crate::ffi::$name, $name];
        };
    )*};
}

pub(crate) use assert_declared;
