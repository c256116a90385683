// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the kernel interfaces that `optiblk.ko` needs and the `kernel` crate lacks.
//!
//! All of that module's unsafe code is in this crate. The C files in `helpers` supply the macros,
//! inline functions and structures that `bindings` does not have. Kbuild cannot link one object into
//! two modules, so the source files that `optinull_sys` also needs are compiled into both crates.

pub mod block;
mod ffi;
pub mod process;
pub mod series;
pub mod system;
pub mod wait;
pub mod worker;

/// What `kernel::configfs` lacks.
pub mod configfs {
    mod folder;
    mod latch;

    pub use folder::*;
    pub use latch::*;
}
