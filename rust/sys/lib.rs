// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the kernel interfaces that the `kernel` crate lacks.
//!
//! All of the project's unsafe code is here. The C files beside it only forward macros, inline
//! functions and structures that `bindings` does not have.

pub mod block;
pub mod configfs;
pub mod file;
pub mod process;
pub mod scsi_host;
pub mod series;
pub mod system;
pub mod worker;
