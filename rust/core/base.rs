// SPDX-License-Identifier: GPL-2.0

//! Units, containers, the encoding of fields, and what a host provides.

pub(crate) mod codec;
pub(crate) mod fields;
pub(crate) mod hash;
pub mod host;
pub mod invariant;
pub(crate) mod list;
pub(crate) mod mask;
pub(crate) mod ring;
pub mod time;
pub mod units;
