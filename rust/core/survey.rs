// SPDX-License-Identifier: GPL-2.0

//! Where a volume has what: all that it takes to read a disc in its own order, and to draw it.

use crate::{
    error::Result,
    host::Lock,
    layout::Layout,
    superblock::Superblock,
    units::{DiscSector, LogicalSector, Span},
};

/// What sectors of the disc are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// The volume's data.
    Live,
    /// Its earlier versions; on `log`, also the records and the padding between them.
    Superseded,
    /// The head and the tables, which have copies and may lie on known defects.
    Records,
    /// Spares that hold data.
    Spared,
    /// Spares that are free.
    Spare,
    /// Defects, links, and what a crash has left.
    Skipped,
    /// Nothing yet.
    Free,
}

/// Takes an area. A later one replaces the earlier ones where they overlap, and the rest is free.
pub type Areas<'a> = dyn FnMut(Span<DiscSector>, Use) + 'a;

/// Takes sectors of the volume, and where they lie unless they are in the spares of `mdt`.
pub type Extents<'a> = dyn FnMut(Span<LogicalSector>, DiscSector) + 'a;

/// A layout that can describe its disc.
pub trait Survey: Layout {
    /// Calls `f` on the sectors that have data on the disc, in logical order, with where they lie. Those
    /// that only a journal has lie at its start.
    fn extents(&mut self, front: &Self::Front, f: &mut Extents<'_>) -> Result;

    /// Calls `f` on each area.
    fn areas(&mut self, front: &Self::Front, f: &mut Areas<'_>) -> Result;

    /// Calls `f` on sectors whose records are lost, and on where their data would most likely be.
    fn guesses(&self, _front: &Self::Front, _f: &mut Extents<'_>) {}

    /// Whether the data at `at` fails its reads only because its checksum is lost.
    fn lacks_checksum(&mut self, _at: DiscSector) -> Result<bool> {
        Ok(false)
    }

    /// Chooses whether reads return readable sectors whose checksum is spoiled by unreadable
    /// neighbours, as a salvage does at first. Returns whether the layout can have such sectors.
    fn serve_unverified(&mut self, _on: bool) -> bool {
        false
    }

    /// Verifies the data of any version in `span`, and calls `wrong` on each sector that fails.
    /// Calls go in disc order, with aligned mebibytes and the same `cursor`.
    fn audit(
        &mut self,
        _front: &impl Lock<Self::Front>,
        _span: Span<DiscSector>,
        _cursor: &mut DiscSector,
        _wrong: &mut dyn FnMut(DiscSector),
    ) -> Result {
        Ok(())
    }
}

/// The head, with the notice volume's files.
pub(crate) fn head(superblock: &Superblock, f: &mut Areas<'_>) {
    f(Span::new(superblock.head, superblock.start), Use::Records);
}
