// SPDX-License-Identifier: GPL-2.0

//! A simulated optical drive and its media: command in, data and sense out.
//!
//! The simulation is stricter than a real drive, and all its chance comes from seeds, so a
//! failure replays. It knows no host: the disc lives in a [`Store`], the write buffer in memory
//! that the caller provides, and time is counted but never waited for.
//!
//! [`image`] makes and damages discs. [`Drive`] takes a disc and executes MMC commands on it.
//! `Documentation/null-drive.md` describes the fault model, the timing and the image format.

#![no_std]

pub mod attribute;
mod config;
mod deck;
mod drive;
mod error;
pub mod image;
mod media;
mod named;
mod quirk;
mod random;
mod scsi;
mod sense;
mod spiral;
mod store;
mod timing;
mod units;

pub use config::Config;
pub use drive::{Drive, Fault, Stats};
pub use error::Error;
pub use image::Damage;
pub use media::Media;
pub use quirk::{Quirk, Quirks};
pub use scsi::{Reply, Status, Transfer};
pub use sense::Sense;
pub use store::{Store, StoreError};
pub use timing::{Mechanics, Rate, SeekCost, Timing};
pub use units::{Nanos, SECTOR_BYTES};
