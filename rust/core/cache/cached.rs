// SPDX-License-Identifier: GPL-2.0

//! A drive behind the cache.

mod fetch;
mod recognise;

use super::{
    lookup::Lookup, policy::Judge, trials::MAX_FETCH, Cache, Seat, Settings, Store, BLOCK,
    BLOCK_BYTES, MAX_RUN,
};
use crate::{
    drive::{
        straight, witness::Witness, Detour, Drive, Interruptions, Known, Medium, Result, Track,
    },
    host::{Host, Lock, NoMemory},
    units::{bytes, sectors_in, DiscSector, Span},
};
use core::ops::Deref;
use fetch::Purpose;
use recognise::Recognised;

/// Where a request was served from, fastest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Memory.
    Ram,
    /// The partition.
    Partition,
    /// The disc.
    Drive,
}

impl<H: Host> Cache<H> {
    pub(super) fn count(&mut self, seat: Seat, level: Level) {
        self.note(seat, |occupant| match level {
            Level::Ram => occupant.status.ram_hits += 1,
            Level::Partition => occupant.status.partition_hits += 1,
            Level::Drive => occupant.status.misses += 1,
        });
    }
}

/// What a drive has of a cache.
struct Tenant<H: Host, S: Deref<Target: Store<H> + Sized>> {
    store: S,
    seat: Seat,
    lookup: Lookup<H>,
    judge: Judge,
    /// The blocks of the request at hand.
    blocks: H::Array<u8>,
    disc: Recognised,
    /// The slowest level that the request at hand has needed.
    level: Level,
}

impl<H: Host, S: Deref<Target: Store<H> + Sized>> Drop for Tenant<H, S> {
    fn drop(&mut self) {
        self.store.with(|cache| cache.leave_seat(self.seat));
        self.store.wake();
    }
}

/// A drive with one disc, and perhaps a cache. Reads use the cache once a layout has announced the
/// disc, unless they are fresh. Writes go past it: a layout that overwrites must [`Drive::distrust`].
pub struct Cached<H: Host, D, S: Deref<Target: Store<H> + Sized>> {
    drive: Witness<H, D>,
    tenant: Option<Tenant<H, S>>,
}

impl<H: Host, D: Drive, S: Deref<Target: Store<H> + Sized>> Cached<H, D, S> {
    /// Puts `drive` behind the cache, if there is one.
    pub fn new(
        drive: D,
        store: Option<S>,
        settings: Settings,
    ) -> core::result::Result<Self, NoMemory> {
        let tenant = |store: S| {
            let (lookup, blocks) = (Lookup::new()?, H::zeros(MAX_RUN as usize * BLOCK_BYTES)?);
            let seat = store.with(Cache::take_seat)?;
            let mut judge = Judge::default();
            judge.settings = settings;
            Ok(Tenant {
                store,
                seat,
                lookup,
                judge,
                blocks,
                disc: Recognised::default(),
                level: Level::Ram,
            })
        };
        Ok(Self {
            drive: Witness::new(drive)?,
            tenant: store.map(tenant).transpose()?,
        })
    }

    /// The drive's seat at the cache, for as long as this value lives.
    pub fn seat(&self) -> Option<Seat> {
        self.tenant.as_ref().map(|tenant| tenant.seat)
    }

    /// Begins a request, which may take any number of reads.
    pub fn begin(&mut self) {
        self.tenant
            .iter_mut()
            .for_each(|tenant| tenant.level = Level::Ram);
    }

    /// Counts that request by the slowest level that it needed.
    pub fn count(&self) {
        if let Some(tenant) = &self.tenant {
            tenant
                .store
                .with(|cache| cache.count(tenant.seat, tenant.level));
        }
    }

    /// Fails if the drive has another disc than the announced log or foreign disc. After a reset,
    /// reads make the same check unasked.
    pub fn confirm(&mut self) -> Result {
        self.drive.confirm()
    }

    /// Whether [`Self::spot_check`] has work to do.
    pub fn wants_spot_check(&self) -> bool {
        self.tenant.as_ref().is_some_and(Tenant::wants_spot_check)
    }

    /// Compares a cached block with the disc. If they differ, it drops all of the disc's blocks and
    /// returns `false`.
    pub fn spot_check(&mut self) -> bool {
        self.tenant
            .as_mut()
            .is_none_or(|tenant| tenant.spot_check(&mut self.drive))
    }
}

/// Cuts `span` into the requests that are stored in one piece, however far they are rounded out.
fn requests(mut span: Span<DiscSector>) -> impl Iterator<Item = Span<DiscSector>> {
    core::iter::from_fn(move || {
        let request = span.intersect(Span::at(span.start.floor(MAX_FETCH), MAX_RUN * BLOCK));
        span.start = request.end;
        (!request.is_empty()).then_some(request)
    })
}

impl<H: Host, D: Drive, S: Deref<Target: Store<H> + Sized>> Drive for Cached<H, D, S> {
    fn medium(&mut self) -> Result<Medium> {
        self.drive.medium()
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        if !fresh {
            return self.read_via(&mut straight, at, buffer);
        }
        self.tenant
            .iter_mut()
            .for_each(|tenant| tenant.level = Level::Drive);
        self.drive.read(at, buffer, true)
    }

    fn read_via(&mut self, detour: &mut Detour<'_>, at: DiscSector, buffer: &mut [u8]) -> Result {
        let (span, drive) = (Span::at(at, sectors_in(buffer)), &mut self.drive);
        let Some(tenant) = &mut self.tenant else {
            return drive.read_via(detour, at, buffer);
        };
        if !tenant.covers(drive, span) {
            tenant.level = Level::Drive;
            return drive.read_via(detour, at, buffer);
        }
        let fetch = &mut |at, buffer: &mut [u8]| drive.read_via(detour, at, buffer);
        requests(span).try_for_each(|request| {
            let out = &mut buffer[bytes(request.start - at)..][..bytes(request.len())];
            tenant.serve(fetch, request, Purpose::Read(out))
        })
    }

    fn write(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.drive.write(at, data)
    }

    fn write_during(&mut self, at: DiscSector, data: &[u8], meanwhile: &mut dyn FnMut()) -> Result {
        self.drive.write_during(at, data, meanwhile)
    }

    fn read_ahead(
        &mut self,
        at: DiscSector,
        buffer: &mut [u8],
        meanwhile: &mut dyn FnMut(),
    ) -> bool {
        self.tenant.is_none() && self.drive.read_ahead(at, buffer, meanwhile)
    }

    fn flush(&mut self) -> Result {
        self.drive.flush()
    }

    fn write_verified(&mut self, at: DiscSector, data: &[u8]) -> Result {
        self.drive.write_verified(at, data)
    }

    fn check_blank(&mut self, span: Span<DiscSector>) -> Result {
        self.drive.check_blank(span)
    }

    fn next_writable(&mut self) -> Result<Option<DiscSector>> {
        self.drive.next_writable()
    }

    fn pass_over(&mut self, sectors: u32) -> Result<bool> {
        self.drive.pass_over(sectors)
    }

    fn recorded_track(&mut self, number: u16) -> Result<Track> {
        self.drive.recorded_track(number)
    }

    fn speed(&self) -> Option<u32> {
        self.drive.speed()
    }

    fn interruptions(&self) -> Interruptions {
        self.drive.interruptions()
    }

    fn set_formatting(&mut self, run: bool) -> Result<bool> {
        self.drive.set_formatting(run)
    }

    fn announce(&mut self, known: &Known) -> bool {
        self.drive.announce(known);
        self.tenant
            .as_mut()
            .map(|tenant| tenant.recognise(&mut self.drive, known))
            .is_some()
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        if let Some(Tenant { store, seat, .. }) = &self.tenant {
            store.with(|cache| {
                if let Some((shelf, shared)) = cache.shelf(*seat) {
                    cache.drop_blocks(shelf, span.intersect(shared));
                }
            });
            store.wake();
        }
    }

    fn warm(&mut self, detour: &mut Detour<'_>, span: Span<DiscSector>) -> Result {
        let Some(tenant) = &mut self.tenant else {
            return Ok(());
        };
        let span = span.intersect(tenant.disc.fixed);
        if !tenant.covers(&mut self.drive, span) {
            return Ok(());
        }
        let fetch = &mut |at, buffer: &mut [u8]| self.drive.read_via(detour, at, buffer);
        requests(span).try_for_each(|request| tenant.serve(fetch, request, Purpose::Warm))
    }
}
