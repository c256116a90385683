// SPDX-License-Identifier: GPL-2.0

//! Reads of the volume: every packet is checked against its checksum.

use super::{
    batch::Batch,
    disc::Disc,
    mend::Findings,
    tables::Placement,
    verdict::{give_up, given_up, sum_without, Verdict, LOST},
    State,
};
use crate::{
    base::{
        host::{Host, Lock, Sink},
        mask::{sector, Mask},
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    cache::{CacheReader, Platform},
    device::{self, Drive, DriveError, Fetch, MAX_UNIT, READ_TRIES},
    error::{local, Error, Result},
    layout::common::{
        guard::Guarded,
        retrying_reader::{BounceBuffer, Reading},
        source::SectorSource,
        HitReader, MAX_REQUEST,
    },
    ondisc::{checksum::Sum, superblock::Superblock},
};

/// Sectors in the packets that a request can touch.
pub(super) const WINDOW: Sectors = Sectors(MAX_REQUEST.0 + MAX_UNIT.count());

/// Reads whole packets from where they lie, with [`LOST`] for marked sectors. `stumbled` gets the home
/// of a sector that the drive fails on.
pub(super) fn remap<H: Host>(
    state: &impl Lock<State<H>>,
    (grain, fetch): (&mut BounceBuffer<H>, &mut Fetch<'_>),
    (start, out): (DiscSector, &mut [u8]),
    stumbled: &mut Option<DiscSector>,
) -> device::Result {
    let span = Span::at(start, Sectors::in_buffer(out));
    let mut get = |homes: Span<DiscSector>, at: DiscSector, out: &mut [u8]| {
        let out = &mut out[(homes.start - start).bytes()..][..homes.len().bytes()];
        grain.read(fetch, at, out).inspect_err(|error| {
            let named = error
                .sector()
                .filter(|&named| Span::at(at, homes.len()).contains(named));
            *stumbled = named.map(|named| homes.start + (named - at)).or(*stumbled);
        })
    };
    // The spares come last, so that the head goes there only once.
    let mut rest = span;
    while !rest.is_empty() {
        let (len, at) = state.with(|state| state.tables.run(rest));
        let homes = Span::at(rest.start, len);
        match at {
            Some(at) => get(homes, at, out)?,
            None => out[sector(homes.start - start)].copy_from_slice(&LOST),
        }
        rest.start = homes.end;
    }
    rest = span;
    while let Some((home, spare)) = state.with(|state| state.tables.first_spared(rest)) {
        get(Span::single(home), spare, out)?;
        rest.start = home.next();
    }
    Ok(())
}

/// Returns the wrong sectors of a packet that was read in one go, if its checksum vouches for all
/// sectors or for all but one that is marked as lost and not `wanted`.
fn check_fetched<H: Host>(
    superblock: &Superblock,
    placement: Placement,
    (home, wanted): (DiscSector, Mask),
    packet: &[u8],
) -> Option<Mask> {
    let found = Sum::of::<H>(superblock, home, packet);
    let wrong = placement
        .sum
        .suspect(found, superblock.unit)
        .map_or(Mask::NONE, Mask::one);

    (found == placement.sum || !(wrong & (placement.marked - wanted)).is_empty()).then_some(wrong)
}

/// Serves `part` from the `packet` that was read for this `placement`, but for its `lost` sectors.
fn deliver<H: Host>(
    state: &impl Lock<State<H>>,
    part: Span<DiscSector>,
    packet: &[u8],
    (placement, lost): (Placement, Mask),
    sink: &mut impl Sink,
) -> Result {
    state.with(|state| {
        // A commit may have taken newer sectors out of the buffer while the packet was being read.
        if state
            .tables
            .sum(part.start.floor(state.tables.geometry.unit))
            != placement.sum
        {
            return Err(DriveError::NotCached.into());
        }
        state.put(part, Some(packet), lost, sink)
    })
}

/// What it takes to read packets.
pub(super) struct Packets<'a, H: Platform, D, L> {
    pub(super) disc: &'a mut Disc<H, D>,
    pub(super) state: &'a L,
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Packets<'_, H, D, L> {
    /// Reads packets through any cache. Returns whether they could be read.
    fn fetch(
        &mut self,
        home: DiscSector,
        out: &mut [u8],
        stumbled: &mut Option<DiscSector>,
    ) -> Result<bool> {
        let Disc { io, care, .. } = &mut *self.disc;
        let mut via = |fetch: &mut Fetch<'_>, at, out: &mut [u8]| {
            remap(self.state, (&mut care.grain, fetch), (at, out), stumbled)
        };
        Ok(local(io.read_via(&mut via, home, out))?.is_none())
    }

    /// Reads as much of a packet as the disc itself gives, and returns the checksum of that.
    pub(super) fn gather(&mut self, home: DiscSector, out: &mut [u8]) -> Result<(Reading, Sum)> {
        let Placement { at, spared, .. } = self.state.with(|state| state.tables.placement(home));
        let in_place = Mask::all(self.disc.superblock.unit) - spared;
        let mut reading = self.disc.read_sectors(at, in_place, out, READ_TRIES)?;
        for index in spared.iter() {
            let spare = self
                .state
                .with(|state| state.tables.replaced.get(home + index));
            let spare = spare.ok_or(DriveError::NotCached)?;
            let one = self.disc.read_sectors(
                spare,
                Mask::one(Sectors::ZERO),
                &mut out[sector(index)],
                READ_TRIES,
            )?;
            reading.missing |= Mask(one.missing.0 << index.0);
            reading.shaky |= Mask(one.shaky.0 << index.0);
        }
        Ok((reading, Sum::of::<H>(&self.disc.superblock, home, out)))
    }

    /// Finds out what is left of a packet that does not read as it should.
    pub(super) fn examine(&mut self, home: DiscSector, out: &mut [u8]) -> Result<Verdict> {
        let placement = self.state.with(|state| state.tables.placement(home));
        let (Placement { sum, marked, .. }, unit) = (placement, self.disc.superblock.unit);
        let mut verdict = Verdict::unvouched(placement, unit, Mask::NONE);

        for _ in 0..READ_TRIES {
            let (Reading { missing, shaky }, mut found) = self.gather(home, out)?;
            let is_explained = |found| found == sum || sum.suspect(found, unit).is_some();

            if !is_explained(found) && !marked.is_empty() {
                let without = sum_without::<H>(&self.disc.superblock, (home, out), marked);

                if is_explained(without) {
                    give_up(marked, out);
                    found = without;
                }
            }
            let erased = missing | (marked - given_up(marked, out));

            if is_explained(found) {
                let wrong = sum.suspect(found, unit).map_or(Mask::NONE, Mask::one);

                verdict = Verdict::vouched(placement, out, wrong, shaky | missing);
                // A drive that has returned wrong bytes may not do so again.
                if (wrong - erased).is_empty() {
                    break;
                }
            } else if erased.len() > Sectors::ONE || sum == Sum::UNKNOWN {
                // The checksum has nothing left to say, not even whose disc this is.
                self.disc.require_same_disc()?;
                let unverified = Mask::all(unit) - missing - marked;

                return Ok(Verdict::unvouched(placement, unit, unverified));
            } else {
                verdict = Verdict::unvouched(placement, unit, Mask::NONE);
            }
        }
        Ok(verdict)
    }

    /// Puts the data that the disc has for the lost sectors of a packet into `out`, as far as nothing
    /// shows that data to be wrong. Returns those sectors.
    pub(super) fn read_unverified(
        &mut self,
        home: DiscSector,
        verdict: &Verdict,
        out: &mut [u8],
    ) -> Result<Mask> {
        let mut unverified = verdict.unverified;

        for index in verdict.given_up.iter() {
            let spare = self
                .state
                .with(|state| state.tables.replaced.get(home + index));
            let at = spare.unwrap_or(verdict.placement.at + index);
            let data = &mut out[sector(index)];
            let reading = self
                .disc
                .read_sectors(at, Mask::one(Sectors::ZERO), data, READ_TRIES)?;

            if reading.missing.is_empty() && *data != LOST {
                unverified |= Mask::one(index);
            }
        }
        Ok(unverified)
    }

    /// Gets a packet, of which the `wanted` sectors matter, unless it has just been `fetched`.
    pub(super) fn obtain(
        &mut self,
        (home, wanted): (DiscSector, Mask),
        out: &mut [u8],
        fetched: bool,
        mut stumbled: Option<DiscSector>,
    ) -> Result<Verdict> {
        let placement = self.state.with(|state| state.tables.placement(home));
        let unit = self.disc.superblock.unit;
        let shaky = |stumbled| Mask::all(unit).filter(|index| stumbled == Some(home + index));
        if placement.sum == Sum::ZERO {
            out.fill(0);
            return Ok(Verdict::vouched(placement, out, Mask::NONE, Mask::NONE));
        }
        // The first look may be at what a cache had from before the packet was rewritten.
        for fetched in [fetched, false] {
            if !fetched && !self.fetch(home, out, &mut stumbled)? {
                break;
            }
            if let Some(wrong) =
                check_fetched::<H>(&self.disc.superblock, placement, (home, wanted), out)
            {
                return Ok(Verdict::vouched(placement, out, wrong, shaky(stumbled)));
            }
            self.disc.io.distrust(Span::at(home, unit));
        }
        let verdict = self.examine(home, out)?;
        Ok(Verdict {
            shaky: (verdict.shaky | shaky(stumbled)) - verdict.lost,
            ..verdict
        })
    }

    /// Serves a request. The packets of an unfinished `batch` come from there.
    pub(super) fn read(
        &mut self,
        window: &mut [u8],
        batch: &Batch<H>,
        mut findings: Option<&mut Findings<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        if span.len() > MAX_REQUEST {
            return Err(Error::OutOfRange);
        }
        let unit = self.disc.superblock.unit;
        let mut rest = self.state.with(|state| state.homes(span))?;
        loop {
            let run = self.state.with(|state| state.serve(&mut rest, sink))?;
            if run.is_empty() {
                return Ok(());
            }
            let (first, mut stumbled) = (run.start.floor(unit), None);
            let window = &mut window[..(run.end.ceil(unit) - first).bytes()];
            let fetched = self.fetch(first, window, &mut stumbled)?;
            for (part, packet) in run.split(unit).zip(window.chunks_mut(unit.bytes())) {
                let home = part.start.floor(unit);
                if let Some((staged, lost)) = batch.staged(home) {
                    self.state
                        .with(|state| state.put(part, Some(staged), lost, sink))?;
                    continue;
                }
                let verdict =
                    self.obtain((home, Mask::of(part, unit)), packet, fetched, stumbled)?;
                findings
                    .iter_mut()
                    .for_each(|findings| findings.note(home, &verdict, packet));
                let mut lost = verdict.lost;

                if self.disc.serves_unverified {
                    lost = lost - self.read_unverified(home, &verdict, packet)?;
                }
                deliver(self.state, part, packet, (verdict.placement, lost), sink)?;
            }
            rest.start = run.end;
        }
    }
}

/// Reads the volume from the cache alone.
pub(crate) struct CachedReader<H: Platform> {
    cache: CacheReader<H>,
    superblock: Superblock,
    window: H::Array<u8>,
}

impl<H: Platform> CachedReader<H> {
    pub(super) fn new(cache: CacheReader<H>, superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            cache,
            superblock: *superblock,
            window: H::zeros(WINDOW.bytes())?,
        })
    }
}

impl<H: Platform> HitReader<H> for CachedReader<H> {
    type State = State<H>;

    fn read(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        let unit = self.superblock.unit;
        let mut rest =
            state.with(|state| state.check_transfer(span).and_then(|()| state.homes(span)))?;

        loop {
            let run = state.with(|state| state.serve(&mut rest, sink))?;
            if run.is_empty() {
                return Ok(());
            }
            let packets = run.round_out(unit);
            let window = &mut self.window[..packets.len().bytes()];

            self.cache.read(packets.start, window)?;
            for (part, packet) in run.split(unit).zip(window.chunks_mut(unit.bytes())) {
                let (home, wanted) = (part.start.floor(unit), Mask::of(part, unit));
                let placement = state.with(|state| state.tables.placement(home));

                if placement.sum == Sum::ZERO {
                    packet.fill(0);
                }
                let wrong = check_fetched::<H>(&self.superblock, placement, (home, wanted), packet)
                    .ok_or(DriveError::NotCached)?;
                let lost = Verdict::vouched(placement, packet, wrong, Mask::NONE).lost;

                deliver(state, part, packet, (placement, lost), sink)?;
            }
            rest.start = run.end;
        }
    }

    fn cache(&mut self) -> &mut CacheReader<H> {
        &mut self.cache
    }
}
