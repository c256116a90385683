// SPDX-License-Identifier: GPL-2.0

//! Reads of the volume. Every packet is checked against its checksum.

use super::{
    batch::Batch,
    outcome::{fill_lost, holding_filler, sum_with_filler, ReadOutcome, FILLER},
    packet_io::PacketIo,
    repairs::PendingRepairs,
    state::TablesLock,
    tables::Placement,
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

/// The most sectors in the packets that one request touches.
pub(super) const WINDOW: Sectors = Sectors(MAX_REQUEST.0 + MAX_UNIT.count());

/// Reads the whole packets whose homes begin at `start` from where they lie, with [`FILLER`] for the
/// sectors that are recorded as lost. If the drive names a sector that it fails on, `failed_sector`
/// gets that sector's home.
pub(super) fn remap<H: Host>(
    state: &impl Lock<State<H>>,
    bounce: &mut BounceBuffer<H>,
    fetch: &mut Fetch<'_>,
    start: DiscSector,
    out: &mut [u8],
    failed_sector: &mut Option<DiscSector>,
) -> device::Result {
    let span = Span::at(start, Sectors::in_buffer(out));
    let mut read = |homes: Span<DiscSector>, at: DiscSector, out: &mut [u8]| {
        let out = &mut out[(homes.start - start).byte_range(homes.len())];
        bounce.read(fetch, at, out).inspect_err(|error| {
            let named = error
                .sector()
                .filter(|&named| Span::at(at, homes.len()).contains(named));
            *failed_sector = named
                .map(|named| homes.start + (named - at))
                .or(*failed_sector);
        })
    };
    let mut rest = span;
    while !rest.is_empty() {
        let run = state.tables(|tables| tables.defects().leading_run(rest));

        if run.is_empty() {
            out[sector(rest.start - start)].copy_from_slice(&FILLER);
            rest.start = rest.start.next();
        } else {
            read(Span::at(rest.start, run.len()), run.start, out)?;
            rest.start = rest.start + run.len();
        }
    }
    // The spare sectors come last, so that the head seeks to the spare area only once.
    rest = span;
    while let Some((home, spare)) = state.tables(|tables| tables.defects().first_spared(rest)) {
        read(Span::single(home), spare, out)?;
        rest.start = home.next();
    }
    Ok(())
}

/// Returns the wrong sectors of a packet that was read in one go, if its checksum verifies all
/// sectors, or all but one that is recorded as lost and is not `wanted`.
fn check_fetched<H: Host>(
    superblock: &Superblock,
    placement: Placement,
    home: DiscSector,
    wanted: Mask,
    packet: &[u8],
) -> Option<Mask> {
    let found = Sum::of::<H>(superblock, home, packet);
    let wrong = placement
        .sum
        .suspect(found, superblock.unit)
        .map_or(Mask::NONE, Mask::one);

    (found == placement.sum || !(wrong & (placement.known_lost - wanted)).is_empty())
        .then_some(wrong)
}

/// Serves `part` from the `packet` that was read for this `placement`. Fails at a `lost` sector.
fn deliver<H: Host>(
    state: &impl Lock<State<H>>,
    part: Span<DiscSector>,
    packet: &[u8],
    placement: Placement,
    lost: Mask,
    sink: &mut impl Sink,
) -> Result {
    state.with(|state| {
        // A commit may have taken newer sectors out of the buffer while the packet was being read.
        if state
            .tables
            .checksums
            .get(part.start.floor(state.tables.geometry.unit))
            != placement.sum
        {
            return Err(DriveError::NotCached.into());
        }
        state.put_sectors(part, Some(packet), lost, sink)
    })
}

/// Reads data packets through the drive, and finds out which of their sectors are good.
pub(super) struct PacketReader<'a, H: Platform, D, L> {
    io: &'a mut PacketIo<H, D>,
    state: &'a L,
}

impl<'a, H: Platform, D: Drive, L: Lock<State<H>>> PacketReader<'a, H, D, L> {
    pub(super) fn new(io: &'a mut PacketIo<H, D>, state: &'a L) -> Self {
        Self { io, state }
    }

    /// Reads packets through any cache. Returns whether they could be read.
    fn fetch(
        &mut self,
        home: DiscSector,
        out: &mut [u8],
        failed_sector: &mut Option<DiscSector>,
    ) -> Result<bool> {
        let PacketIo { io, reader, .. } = &mut *self.io;
        let mut via = |fetch: &mut Fetch<'_>, at, out: &mut [u8]| {
            remap(
                self.state,
                &mut reader.bounce,
                fetch,
                at,
                out,
                failed_sector,
            )
        };
        Ok(local(io.read_via(&mut via, home, out))?.is_none())
    }

    /// Reads all readable sectors of a packet past any cache, and returns the checksum of the result.
    pub(super) fn read_from_medium(
        &mut self,
        home: DiscSector,
        out: &mut [u8],
    ) -> Result<(Reading, Sum)> {
        let Placement { at, spared, .. } = self.state.tables(|tables| tables.placement(home));
        let in_place = Mask::all(self.io.superblock.unit) - spared;
        let mut reading = self.io.read_sectors(at, in_place, out, READ_TRIES)?;
        for index in spared.iter() {
            let spare = self
                .state
                .tables(|tables| tables.defects().replaced().get(home + index));
            let spare = spare.ok_or(DriveError::NotCached)?;
            let one = self.io.read_sectors(
                spare,
                Mask::one(Sectors::ZERO),
                &mut out[sector(index)],
                READ_TRIES,
            )?;
            reading.missing |= Mask(one.missing.0 << index.0);
            reading.shaky |= Mask(one.shaky.0 << index.0);
        }
        Ok((reading, Sum::of::<H>(&self.io.superblock, home, out)))
    }

    /// Finds out what is left of a packet that does not read as it should.
    pub(super) fn diagnose(&mut self, home: DiscSector, out: &mut [u8]) -> Result<ReadOutcome> {
        let placement = self.state.tables(|tables| tables.placement(home));
        let (
            Placement {
                sum, known_lost, ..
            },
            unit,
        ) = (placement, self.io.superblock.unit);
        let mut outcome = ReadOutcome::unverifiable(placement, unit, Mask::NONE);

        for _ in 0..READ_TRIES {
            let (Reading { missing, shaky }, mut found) = self.read_from_medium(home, out)?;
            let is_explained = |found| found == sum || sum.suspect(found, unit).is_some();

            if !is_explained(found) && !known_lost.is_empty() {
                let without = sum_with_filler::<H>(&self.io.superblock, home, out, known_lost);

                if is_explained(without) {
                    fill_lost(known_lost, out);
                    found = without;
                }
            }
            let erased = missing | (known_lost - holding_filler(known_lost, out));

            if is_explained(found) {
                let wrong = sum.suspect(found, unit).map_or(Mask::NONE, Mask::one);

                outcome = ReadOutcome::verified(placement, out, wrong, shaky | missing);
                // Wrong bytes that came without an error may be a passing misread, and deserve a retry.
                if (wrong - erased).is_empty() {
                    break;
                }
            } else if erased.len() > Sectors::ONE || sum == Sum::UNKNOWN {
                // The checksum cannot verify anything here, so it does not show that this is our disc.
                self.io.require_same_disc()?;
                let unverified = Mask::all(unit) - missing - known_lost;

                return Ok(ReadOutcome::unverifiable(placement, unit, unverified));
            } else {
                outcome = ReadOutcome::unverifiable(placement, unit, Mask::NONE);
            }
        }
        Ok(outcome)
    }

    /// Puts the data that the disc has for the lost sectors of a packet into `out`, as far as nothing
    /// shows that data to be wrong. Returns those sectors.
    pub(super) fn read_unverified(
        &mut self,
        home: DiscSector,
        outcome: &ReadOutcome,
        out: &mut [u8],
    ) -> Result<Mask> {
        let mut unverified = outcome.unverified;

        for index in outcome.filled.iter() {
            let spare = self
                .state
                .tables(|tables| tables.defects().replaced().get(home + index));
            let at = spare.unwrap_or(outcome.placement.at + index);
            let data = &mut out[sector(index)];
            let reading = self
                .io
                .read_sectors(at, Mask::one(Sectors::ZERO), data, READ_TRIES)?;

            if reading.missing.is_empty() && *data != FILLER {
                unverified |= Mask::one(index);
            }
        }
        Ok(unverified)
    }

    /// Reads and checks the packet at `home`, of which only the `wanted` sectors matter. If the packet
    /// has just been `fetched` into `out`, the first read is skipped.
    pub(super) fn read_packet(
        &mut self,
        home: DiscSector,
        wanted: Mask,
        out: &mut [u8],
        fetched: bool,
        mut failed_sector: Option<DiscSector>,
    ) -> Result<ReadOutcome> {
        let placement = self.state.tables(|tables| tables.placement(home));
        let unit = self.io.superblock.unit;
        let shaky =
            |failed_sector| Mask::all(unit).filter(|index| failed_sector == Some(home + index));
        if placement.sum == Sum::ZERO {
            out.fill(0);
            return Ok(ReadOutcome::verified(
                placement,
                out,
                Mask::NONE,
                Mask::NONE,
            ));
        }
        // The first read may come from a cache that has the packet from before its last rewrite.
        for fetched in [fetched, false] {
            if !fetched && !self.fetch(home, out, &mut failed_sector)? {
                break;
            }
            if let Some(wrong) =
                check_fetched::<H>(&self.io.superblock, placement, home, wanted, out)
            {
                return Ok(ReadOutcome::verified(
                    placement,
                    out,
                    wrong,
                    shaky(failed_sector),
                ));
            }
            self.io.io.distrust(Span::at(home, unit));
        }
        let outcome = self.diagnose(home, out)?;
        Ok(ReadOutcome {
            shaky: (outcome.shaky | shaky(failed_sector)) - outcome.lost,
            ..outcome
        })
    }

    /// Serves a request. A packet of which an unfinished `batch` has an image is served from that image.
    pub(super) fn read(
        &mut self,
        window: &mut [u8],
        batch: &Batch<H>,
        mut repairs: Option<&mut PendingRepairs<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        if span.len() > MAX_REQUEST {
            return Err(Error::OutOfRange);
        }
        let unit = self.io.superblock.unit;
        let mut rest = self.state.with(|state| state.homes(span))?;
        loop {
            let run = self
                .state
                .with(|state| state.serve_from_memory(&mut rest, sink))?;
            if run.is_empty() {
                return Ok(());
            }
            let (first, mut failed_sector) = (run.start.floor(unit), None);
            let window = &mut window[..(run.end.ceil(unit) - first).bytes()];
            let has_image =
                |part: Span<DiscSector>| batch.find_image(part.start.floor(unit)).is_some();
            let fetched =
                !run.split(unit).all(has_image) && self.fetch(first, window, &mut failed_sector)?;
            for (part, packet) in run.split(unit).zip(window.chunks_mut(unit.bytes())) {
                let home = part.start.floor(unit);
                if let Some((image, lost)) = batch.find_image(home) {
                    self.state
                        .with(|state| state.put_sectors(part, Some(image), lost, sink))?;
                    continue;
                }
                let outcome =
                    self.read_packet(home, Mask::of(part, unit), packet, fetched, failed_sector)?;
                if let Some(repairs) = &mut repairs {
                    repairs.note(home, &outcome, packet)?;
                }
                let mut lost = outcome.lost;

                if self.io.serves_unverified {
                    lost = lost - self.read_unverified(home, &outcome, packet)?;
                }
                deliver(self.state, part, packet, outcome.placement, lost, sink)?;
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
            let run = state.with(|state| state.serve_from_memory(&mut rest, sink))?;
            if run.is_empty() {
                return Ok(());
            }
            let packets = run.round_out(unit);
            let window = &mut self.window[..packets.len().bytes()];

            self.cache.read(packets.start, window)?;
            for (part, packet) in run.split(unit).zip(window.chunks_mut(unit.bytes())) {
                let (home, wanted) = (part.start.floor(unit), Mask::of(part, unit));
                let placement = state.tables(|tables| tables.placement(home));

                if placement.sum == Sum::ZERO {
                    packet.fill(0);
                }
                let wrong = check_fetched::<H>(&self.superblock, placement, home, wanted, packet)
                    .ok_or(DriveError::NotCached)?;
                let lost = ReadOutcome::verified(placement, packet, wrong, Mask::NONE).lost;

                deliver(state, part, packet, placement, lost, sink)?;
            }
            rest.start = run.end;
        }
    }

    fn cache(&mut self) -> &mut CacheReader<H> {
        &mut self.cache
    }
}
