// SPDX-License-Identifier: GPL-2.0

//! The records that every layout has: the tag, the superblock, the notice volume and checksums.

pub(crate) mod checksum;
pub(crate) mod log_footer;
pub mod notice;
pub(crate) mod record;
pub mod superblock;
