// SPDX-License-Identifier: GPL-2.0

//! Disc layouts and drive logic, shared by the driver, the tool and the tests.
//!
//! The crate has layers, and a layer imports only from the layers below it. `make lint` checks that.
//!
//! | Layer | What it has |
//! |---|---|
//! | `ops` | Work on a volume that is not attached: format, scan, seal, revert and survey |
//! | [`volume`] | Opening a volume of any layout, the request engine, and status |
//! | [`layout`] | `log`, `mdt`, `slip` and `plain`, and what the four have in common |
//! | [`cache`] | Blocks of many discs on a hard-disk partition |
//! | [`ondisc`] | The records that every layout has |
//! | [`error`] | Everything that can go wrong |
//! | [`device`] | Drives and block devices |
//! | [`base`] | Units, containers, and what a host provides |
//!
//! The kernel builds the crate without the feature `ops`.

#![no_std]
// Cargo builds the whole crate, and so finds the code that nothing uses.
#![cfg_attr(not(feature = "ops"), allow(dead_code, unused_imports))]

pub mod base;
pub mod cache;
pub mod device;
pub mod error;
pub mod layout;
pub mod ondisc;
#[cfg(feature = "ops")]
pub mod ops;
pub mod volume;
