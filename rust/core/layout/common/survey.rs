// SPDX-License-Identifier: GPL-2.0

//! Which part of a disc holds what. The tool needs that to read a disc in its own order, and to draw it.

use super::Layout;
use crate::{
    base::units::{DiscSector, LogicalSector, Span},
    cache::Platform,
    device::Drive,
    error::Result,
    ondisc::superblock::Superblock,
};

/// What sectors of the disc are for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// The volume's data.
    Live,
    /// Earlier versions of the volume's data; on `log`, also the records and the padding between them.
    Superseded,
    /// The head and the tables, which have copies and may lie on known defects.
    Records,
    /// Parity, with its checksums.
    Parity,
    /// Spares that hold data.
    Spared,
    /// Spares that are free.
    Spare,
    /// Defects, links, and what a crash has left.
    Skipped,
    /// Nothing yet.
    #[default]
    Free,
}

/// Takes an area. A later area replaces earlier areas where they overlap, and the rest is free.
pub type Areas<'a> = dyn FnMut(Span<DiscSector>, Use) + 'a;

/// Takes sectors of the volume, and where they lie unless they are in the spares of `mdt`.
pub type Extents<'a> = dyn FnMut(Span<LogicalSector>, DiscSector) + 'a;

/// A layout that can describe its disc.
pub(crate) trait Survey<H: Platform, D: Drive>: Layout<H, D> {
    /// Calls `f` on the sectors that have data on the disc, in logical order, with where they lie. Those
    /// that only a journal has lie at the journal's start.
    fn extents(&mut self, state: &Self::State, f: &mut Extents<'_>) -> Result;

    /// Calls `f` on each area.
    fn areas(&mut self, state: &Self::State, f: &mut Areas<'_>) -> Result;
}

/// The head, with the notice volume's files.
pub(crate) fn head(superblock: &Superblock, f: &mut Areas<'_>) {
    f(Span::new(superblock.head, superblock.start), Use::Records);
}
