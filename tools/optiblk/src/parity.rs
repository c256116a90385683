// SPDX-License-Identifier: GPL-2.0

//! Reed-Solomon parity for a log: adding it, and reconstructing what has rotted.
//!
//! A *stretch* is a list of runs of the disc. Its parity lies in an *area* that the log reserves after it,
//! together with an *index* that has those runs and a checksum of every sector. The checksums say which sectors
//! are bad, so only erasures are ever decoded. `Documentation/format.md` defines the code.

mod burn;
mod code;
pub(crate) mod coverage;
mod healer;
mod index;
mod pages;
mod protect;
mod scratch;
mod search;

pub use healer::{Healer, Health, Margin};
pub use protect::{protect, publication_being_sealed, Amount, Report, Request};
