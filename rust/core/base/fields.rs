// SPDX-License-Identifier: GPL-2.0

//! The `name=value` lines of a status.

use super::units::Sectors;
use core::fmt;

/// Writes a `name_bytes=value` line for each count of sectors.
pub(crate) fn write_sizes(f: &mut fmt::Formatter<'_>, sizes: &[(&str, Sectors)]) -> fmt::Result {
    sizes
        .iter()
        .try_for_each(|&(name, sectors)| writeln!(f, "{name}_bytes={}", sectors.size()))
}

/// Writes a `name=value` line for each count.
pub(crate) fn write_counts(
    f: &mut fmt::Formatter<'_>,
    counts: &[(&str, impl fmt::Display)],
) -> fmt::Result {
    counts
        .iter()
        .try_for_each(|(name, value)| writeln!(f, "{name}={value}"))
}
