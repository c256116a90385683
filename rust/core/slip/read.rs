// SPDX-License-Identifier: GPL-2.0

//! Reads of the volume: every run is checked against its checksum.

use super::{disc::Disc, runs::Run, State};
use crate::{
    drive::{self, care::Grain, Drive, Fetch},
    error::{local, Error, Result},
    host::{Host, Lock, Sink},
    layout::{Reads, MAX_REQUEST, READ_TRIES},
    mask::Mask,
    sum::Sum,
    superblock::Superblock,
    units::{bytes, sectors_in, DiscSector, LogicalSector, Span},
};

/// Reads what the map knows of these sectors, and zeros for the rest, which may be blank or bad.
pub(super) fn detour<H: Host>(
    state: &impl Lock<State<H>>,
    (grain, fetch): (&mut Grain<H>, &mut Fetch<'_>),
    at: DiscSector,
    out: &mut [u8],
) -> drive::Result {
    let mut rest = Span::at(at, sectors_in(out));
    while !rest.is_empty() {
        let stretch = state.with(|state| state.tables.runs.stretch(rest));
        let Span { start, end } = stretch.unwrap_or(Span::at(rest.end, 0));
        out[bytes(rest.start - at)..bytes(start - at)].fill(0);
        if start < end {
            grain.read(fetch, start, &mut out[bytes(start - at)..bytes(end - at)])?;
        }
        rest.start = end;
    }
    Ok(())
}

impl<H: Host, D: Drive> Disc<H, D> {
    /// Reads `span` through any cache, this many sectors into the window. Returns whether it could.
    fn fetch(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<DiscSector>,
        offset: u32,
    ) -> Result<bool> {
        let Self {
            drive,
            care,
            window,
            ..
        } = self;
        let mut via = |fetch: &mut Fetch<'_>, at, out: &mut [u8]| {
            detour(state, (&mut care.grain, fetch), at, out)
        };
        let out = &mut window[bytes(offset)..][..bytes(span.len())];
        Ok(local(drive.read_via(&mut via, span.start, out))?.is_none())
    }

    fn sum(&self, span: Span<DiscSector>, offset: u32) -> Sum {
        Sum::of::<H>(
            &self.superblock,
            span.start,
            &self.window[bytes(offset)..][..bytes(span.len())],
        )
    }

    /// Gets what the disc itself has left of a run, and returns the sectors that are lost.
    pub(super) fn examine(&mut self, Run { span, sum }: Run, offset: u32) -> Result<Mask> {
        let all = Mask::all(span.len());
        let mut lost = all;
        for _ in 0..READ_TRIES {
            let out = &mut self.window[bytes(offset)..];
            let missing = self
                .care
                .read_sectors(&mut self.drive, span.start, all, out, READ_TRIES)?
                .missing;
            let found = self.sum(span, offset);
            lost = match sum.suspect(found, span.len()).map(Mask::one) {
                _ if found == sum => return Ok(Mask::NONE),
                Some(wrong) if wrong == missing => return Ok(wrong),
                // A drive that has returned wrong bytes may not do so again.
                Some(wrong) => wrong,
                // The checksum has nothing left to say of the sectors that were read.
                None if missing.len() >= 2 && self.serves_unverified => return Ok(missing),
                None if missing.len() >= 2 => return Ok(all),
                None => all,
            };
        }
        Ok(lost)
    }

    /// Gets a run, unless it has just been `fetched`, and returns the sectors that are lost.
    pub(super) fn obtain(
        &mut self,
        state: &impl Lock<State<H>>,
        run: Run,
        offset: u32,
        fetched: bool,
    ) -> Result<Mask> {
        // The first look may be at what a cache had from when the sectors were blank.
        for fetched in [fetched, false] {
            if !fetched && !self.fetch(state, run.span, offset)? {
                break;
            } else if self.sum(run.span, offset) == run.sum {
                return Ok(Mask::NONE);
            }
            self.drive.distrust(run.span);
        }
        self.examine(run, offset)
    }

    /// Serves a request.
    pub(super) fn read(
        &mut self,
        state: &impl Lock<State<H>>,
        mut rest: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        state.with(|state| state.check_range(rest, MAX_REQUEST))?;
        while let Some(mut wanted) = state.with(|state| state.serve(&mut rest, sink)) {
            let cover = state.with(|state| {
                let runs = state.tables.runs.within(wanted);
                runs.fold(wanted, |all, run| all.hull(run.span))
            });
            let fetched = self.fetch(state, cover, 0)?;
            while !wanted.is_empty() {
                let run = state.with(|state| state.tables.runs.first(wanted));
                let run = run.ok_or(Error::Damaged(rest.start))?;
                let lost = self.obtain(state, run, run.span.start - cover.start, fetched)?;
                let part = run.span.intersect(wanted);
                if let Some(offset) =
                    (0..part.len()).find(|offset| lost.has(part.start - run.span.start + offset))
                {
                    return Err(Error::Damaged(rest.start + offset));
                }
                sink.put(&self.window[bytes(part.start - cover.start)..][..bytes(part.len())]);
                (wanted.start, rest.start) = (part.end, rest.start + part.len());
            }
        }
        Ok(())
    }
}

/// Reads the volume through a cache alone.
pub struct Reader<H: Host, E>(Disc<H, E>);

impl<H: Host, E: Drive> Reader<H, E> {
    pub(super) fn new(drive: E, superblock: &Superblock) -> Result<Self> {
        Disc::new(drive, superblock, None).map(Self)
    }
}

impl<H: Host, E: Drive> Reads for Reader<H, E> {
    type Front = State<H>;
    type Drive = E;

    fn read(
        &mut self,
        state: &impl Lock<State<H>>,
        span: Span<LogicalSector>,
        sink: &mut impl Sink,
    ) -> Result {
        self.0.read(state, span, sink)
    }

    fn drive(&mut self) -> &mut E {
        &mut self.0.drive
    }
}
