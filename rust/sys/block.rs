// SPDX-License-Identifier: GPL-2.0

//! The block layer, from above and from below.
//!
//! `kernel::block::mq` gives a driver neither a request's operation nor its data, so this wraps
//! `bindings` in the same style.

mod cdrom;
mod disk;
mod folio;
mod gendisk;
mod lower;
mod node_lock;
mod number;
mod page_cache;
mod power;
mod request;
mod scsi;

pub use cdrom::TrayCommand;
pub use disk::{Disk, DiskConfig, DiskHandle, Opening, Operations, MAX_REQUESTS};
pub use gendisk::{Frozen, Gendisk, Shape};
pub use lower::{BioPort, Lower};
pub use node_lock::NodeLock;
pub use number::DiskNumber;
pub use page_cache::PageCache;
pub use power::{is_entering_sleep, PowerClass, PowerWatch};
pub use request::{Cursor, Operation, Request};
pub use scsi::{Completion, Phase, ScsiPort};
