// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the kernel interfaces that `optinull.ko` needs and the `kernel` crate lacks.
//!
//! All of that module's unsafe code is in this crate. It shares the source of `configfs::folder`, `ffi`,
//! `process`, `series` and `worker` with `optiblk_sys`.

mod ffi;
pub mod file;
pub mod process;
pub mod scsi_host;
pub mod series;
pub mod worker;

/// What `kernel::configfs` lacks.
pub mod configfs {
    mod folder;

    pub use folder::*;
}
