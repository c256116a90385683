// SPDX-License-Identifier: GPL-2.0

//! Work on a volume that is not attached. The kernel does not compile this layer.

pub mod append;
pub mod format;
pub mod parity_page;
pub mod publish;
pub mod repair;
pub mod replay;
pub mod revert;
pub mod scan;
pub mod seal;
pub mod survey;
