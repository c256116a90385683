// SPDX-License-Identifier: GPL-2.0

//! Disc layouts and drive logic, shared by the driver, the tool and the tests.
//!
//! The crate knows no host. Memory, time, randomness, checksums and locks come from [`host`], and
//! the hardware from [`drive`].

#![no_std]

pub mod attribute;
pub mod cache;
pub mod drive;
pub mod error;
pub mod format;
pub mod history;
pub mod host;
pub mod layout;
pub mod log;
pub mod mdt;
pub mod notice;
pub mod plain;
pub mod ring;
pub mod scan;
pub mod skip;
pub mod slip;
pub mod superblock;
pub mod survey;
pub mod units;

mod budget;
mod buffer;
mod codec;
mod hash;
mod list;
mod map;
mod mask;
mod record;
mod status;
mod sum;
