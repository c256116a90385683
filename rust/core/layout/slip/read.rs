// SPDX-License-Identifier: GPL-2.0

//! Reads of the volume: every run is checked against its checksum.

use super::{
    disc::{SlipDisc, WINDOW},
    runs::Run,
    State,
};
use crate::{
    base::{
        host::{Host, Lock, Sink},
        invariant::OrBug,
        mask::Mask,
        units::{DiscSector, LogicalSector, NonZeroSectors, Sectors, Span},
    },
    cache::{CacheReader, Platform},
    device::{self, Drive, DriveError, Fetch, READ_TRIES},
    error::{local, Error, Result},
    layout::common::{retrying_reader::BounceBuffer, source::SectorSource, HitReader},
    ondisc::{checksum::Sum, superblock::Superblock},
};

/// Reads the sectors from `at` on that hold data, and returns zeros for the others, which may be blank
/// or flawed.
pub(super) fn remap<H: Host>(
    state: &impl Lock<State<H>>,
    bounce: &mut BounceBuffer<H>,
    fetch: &mut Fetch<'_>,
    at: DiscSector,
    out: &mut [u8],
) -> device::Result {
    let mut rest = Span::at(at, Sectors::in_buffer(out));
    while !rest.is_empty() {
        let burned = state.with(|state| state.tables.runs.first_burned_span(rest));
        let Span { start, end } = burned.unwrap_or(Span::at(rest.end, Sectors::ZERO));
        out[(rest.start - at).bytes()..(start - at).bytes()].fill(0);
        if start < end {
            bounce.read(
                fetch,
                start,
                &mut out[(start - at).bytes()..(end - at).bytes()],
            )?;
        }
        rest.start = end;
    }
    Ok(())
}

impl<H: Platform, D: Drive> SlipDisc<H, D> {
    /// Reads `span`, through the cache if there is one, to this `offset` in the window. Returns whether
    /// the read worked.
    fn fetch(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<DiscSector>,
        offset: Sectors,
    ) -> Result<bool> {
        let Self {
            io, reader, window, ..
        } = self;
        let mut via = |fetch: &mut Fetch<'_>, at, out: &mut [u8]| {
            remap(state, &mut reader.bounce, fetch, at, out)
        };
        let out = &mut window[offset.byte_range(span.len())];
        Ok(local(io.read_via(&mut via, span.start, out))?.is_none())
    }

    fn sum(&self, span: Span<DiscSector>, offset: Sectors) -> Sum {
        Sum::of::<H>(
            &self.superblock,
            span.start,
            &self.window[offset.byte_range(span.len())],
        )
    }

    /// Reads as much of a run as the disc itself still yields, past any cache, to this `offset` in the
    /// window. Returns the sectors that are lost.
    pub(super) fn recover_run(&mut self, run: Run, offset: Sectors) -> Result<Mask> {
        let Run { span, sum } = run;
        let len = NonZeroSectors::new(span.len()).or_bug()?;
        let all = Mask::all(len);
        let mut lost = all;
        for _ in 0..READ_TRIES {
            let out = &mut self.window[offset.bytes()..];
            let missing = self
                .reader
                .read_sectors(self.io.drive(), span.start, all, out, READ_TRIES)?
                .missing;
            let found = self.sum(span, offset);
            lost = match sum.suspect(found, len).map(Mask::one) {
                _ if found == sum => return Ok(Mask::NONE),
                Some(wrong) if wrong == missing => return Ok(wrong),
                // A drive that has returned wrong bytes may not do so again.
                Some(wrong) => wrong,
                // With two sectors missing, the checksum cannot vouch for the sectors that were read.
                None if missing.len() > Sectors::ONE && self.serves_unverified => {
                    return Ok(missing)
                }
                None if missing.len() > Sectors::ONE => return Ok(all),
                None => all,
            };
        }
        Ok(lost)
    }

    /// Reads a run to this `offset` in the window, unless the run has just been `fetched` there, and
    /// checks it. Returns the sectors that are lost.
    pub(super) fn read_run(
        &mut self,
        state: &impl Lock<State<H>>,
        run: Run,
        offset: Sectors,
        fetched: bool,
    ) -> Result<Mask> {
        // A cache may still have zeros from when the sectors were blank, so a mismatch gets a second
        // read.
        for fetched in [fetched, false] {
            if !fetched && !self.fetch(state, run.span, offset)? {
                break;
            } else if self.sum(run.span, offset) == run.sum {
                return Ok(Mask::NONE);
            }
            self.io.distrust(run.span);
        }
        self.recover_run(run, offset)
    }
}

/// Reads runs into a window, from the drive or from a cache, and checks them.
pub(super) trait RunSource<H: Host> {
    /// Reads `span` into the start of the window with one try. Returns whether that worked.
    fn prefetch(&mut self, state: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result<bool>;

    /// Reads a run to this `offset` in the window, unless the run has just been `fetched` there, and
    /// checks it. Returns the sectors that are lost.
    fn check(
        &mut self,
        state: &impl Lock<State<H>>,
        run: Run,
        offset: Sectors,
        fetched: bool,
    ) -> Result<Mask>;

    fn window(&self) -> &[u8];
}

impl<H: Platform, D: Drive> RunSource<H> for SlipDisc<H, D> {
    fn prefetch(&mut self, state: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result<bool> {
        self.fetch(state, span, Sectors::ZERO)
    }

    fn check(
        &mut self,
        state: &impl Lock<State<H>>,
        run: Run,
        offset: Sectors,
        fetched: bool,
    ) -> Result<Mask> {
        self.read_run(state, run, offset, fetched)
    }

    fn window(&self) -> &[u8] {
        &self.window
    }
}

/// Serves a read request from the write buffer and from `source`.
pub(super) fn read<H: Host>(
    source: &mut impl RunSource<H>,
    state: &impl Lock<State<H>>,
    mut rest: Span<LogicalSector>,
    sink: &mut impl Sink,
) -> Result {
    state.with(|state| state.check_transfer(rest))?;
    while let Some(mut wanted) = state.with(|state| state.serve(&mut rest, sink)) {
        let cover = state.with(|state| {
            let runs = state.tables.runs.within(wanted);
            runs.fold(wanted, |all, run| all.hull(run.span))
        });
        let fetched = source.prefetch(state, cover)?;
        while !wanted.is_empty() {
            let run = state.with(|state| state.tables.runs.first(wanted));
            let run = run.ok_or(Error::Damaged(rest.start))?;
            let lost = source.check(state, run, run.span.start - cover.start, fetched)?;
            let part = run.span.intersect(wanted);
            if let Some(offset) = part
                .len()
                .offsets()
                .find(|&offset| lost.has(part.start - run.span.start + offset))
            {
                return Err(Error::Damaged(rest.start + offset));
            }
            sink.put(&source.window()[(part.start - cover.start).byte_range(part.len())]);
            (wanted.start, rest.start) = (part.end, rest.start + part.len());
        }
    }
    Ok(())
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

impl<H: Platform> RunSource<H> for CachedReader<H> {
    fn prefetch(&mut self, _: &impl Lock<State<H>>, span: Span<DiscSector>) -> Result<bool> {
        self.cache
            .read(span.start, &mut self.window[..span.len().bytes()])?;
        Ok(true)
    }

    fn check(
        &mut self,
        _: &impl Lock<State<H>>,
        run: Run,
        offset: Sectors,
        _: bool,
    ) -> Result<Mask> {
        let data = &self.window[offset.byte_range(run.span.len())];

        if Sum::of::<H>(&self.superblock, run.span.start, data) != run.sum {
            return Err(DriveError::NotCached.into());
        }
        Ok(Mask::NONE)
    }

    fn window(&self) -> &[u8] {
        &self.window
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
        read(self, state, span, sink)
    }

    fn cache(&mut self) -> &mut CacheReader<H> {
        &mut self.cache
    }
}
