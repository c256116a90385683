// SPDX-License-Identifier: GPL-2.0

//! Where the read path of a layout gets its sectors from: the drive behind its cache, or the cache alone.

use crate::{
    base::units::{DiscSector, Span},
    cache::{CacheReader, Platform, Remap, Take},
    device::{DriveError, Result},
};

/// Reads sectors. It cannot write.
pub(crate) trait SectorSource {
    /// Reads sectors. A `fresh` read comes from the medium itself.
    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result;

    /// Reads the sectors that belong `at` an address through `remap`. The cache keeps the result
    /// under that address.
    fn read_via(&mut self, remap: &mut Remap<'_>, at: DiscSector, buffer: &mut [u8]) -> Result;

    /// See [`Drive::read_ahead`](crate::device::Drive::read_ahead).
    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool;

    /// See [`CacheReader::lend`]. A source that has nothing to lend returns the start of `span`.
    fn lend(
        &mut self,
        span: Span<DiscSector>,
        checked: bool,
        take: &mut Take<'_>,
    ) -> Result<DiscSector>;

    /// Takes note that the data which was read from `span` is wrong or out of date.
    fn distrust(&mut self, span: Span<DiscSector>);
}

impl<H: Platform> SectorSource for CacheReader<H> {
    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        if fresh {
            return Err(DriveError::NotCached);
        }
        CacheReader::read(self, at, buffer)
    }

    /// The cache has the sectors under their own address already.
    fn read_via(&mut self, _remap: &mut Remap<'_>, at: DiscSector, buffer: &mut [u8]) -> Result {
        CacheReader::read(self, at, buffer)
    }

    fn read_ahead(
        &mut self,
        _at: DiscSector,
        _buffer: &mut [u8],
        _meanwhile: &mut dyn FnMut(),
    ) -> bool {
        false
    }

    fn lend(
        &mut self,
        span: Span<DiscSector>,
        checked: bool,
        take: &mut Take<'_>,
    ) -> Result<DiscSector> {
        CacheReader::lend(self, span, checked, take)
    }

    /// The request goes on to the drive's worker, which meets the same data and drops it.
    fn distrust(&mut self, _span: Span<DiscSector>) {}
}
