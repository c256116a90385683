// SPDX-License-Identifier: GPL-2.0

//! The ways of laying a volume out on a disc. No layout imports another.

pub mod common;
pub mod log;
pub mod mdt;
pub mod plain;
pub mod slip;
