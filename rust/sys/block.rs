// SPDX-License-Identifier: GPL-2.0

//! The block layer, from above and from below.
//!
//! `kernel::block::mq` gives a driver neither a request's operation nor its data, so this wraps
//! `bindings` in the same style.

mod disk;
mod lower;
mod request;
mod scsi;

pub use disk::{Disk, DiskConfig, DiskNumber, Operations, QUEUE_DEPTH};
pub use lower::{BioPort, Lower};
pub use request::{Cursor, Operation, Request};
pub use scsi::{Completion, Phase, ScsiPort};
