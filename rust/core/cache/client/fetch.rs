// SPDX-License-Identifier: GPL-2.0

//! Serving a request from the cache and the drive together, and queueing what was fetched.

use super::{CacheClient, Level};
use crate::{
    base::{
        host::Lock,
        units::{DiscSector, Sectors, Span},
    },
    cache::{
        index::BlockUsage,
        pairs,
        queue::QueuedBlock,
        shadow::{Scores, MAX_FETCH},
        Cache, Key, Pairs, Platform, Store, WaitMode, When, BLOCK, BLOCK_BYTES, MAX_RUN,
    },
    device::{Fetch, Result, PAIR},
};

pub(super) enum Purpose<'a> {
    /// A read request waits for these bytes.
    Read(&'a mut [u8]),
    /// Nobody waits for the bytes, and all that can be read is to be cached.
    Warm,
}

/// What has become of a block of the request.
#[derive(Clone, Copy, PartialEq, Eq)]
enum BlockOutcome {
    /// The block is not in the cache, and will not be stored.
    Uncached,
    Hit,
    Fetched {
        valid: Pairs,
        optional: bool,
    },
}

struct Request<'a> {
    span: Span<DiscSector>,
    purpose: Purpose<'a>,
    outcomes: [BlockOutcome; MAX_RUN as usize],
}

impl Request<'_> {
    /// The first of the blocks that the request can be rounded out to.
    fn first(&self) -> DiscSector {
        self.span.start.floor(MAX_FETCH)
    }

    /// Where `span` lies in the buffer of blocks that begins at [`Self::first`], in bytes.
    fn range(&self, span: Span<DiscSector>) -> core::ops::Range<usize> {
        let first = self.first();
        (span.start - first).bytes()..(span.end - first).bytes()
    }

    /// The reader's memory for `span`, if there is a reader.
    fn out(&mut self, span: Span<DiscSector>) -> Option<&mut [u8]> {
        match &mut self.purpose {
            Purpose::Read(out) => {
                Some(&mut out[(span.start - self.span.start).bytes()..][..span.len().bytes()])
            }
            Purpose::Warm => None,
        }
    }

    fn set_outcomes(
        &mut self,
        span: Span<DiscSector>,
        outcome: impl Fn(Span<DiscSector>) -> BlockOutcome,
    ) {
        for part in span.split(BLOCK) {
            self.outcomes[self.range(part).start / BLOCK_BYTES] = outcome(part);
        }
    }
}

impl<H: Platform> CacheClient<H> {
    /// Serves a span of at most [`MAX_RUN`] blocks. Only the missing ones come from the drive.
    pub(super) fn serve(
        &mut self,
        drive: &mut Fetch<'_>,
        span: Span<DiscSector>,
        purpose: Purpose<'_>,
    ) -> Result {
        let mut request = Request {
            span,
            purpose,
            outcomes: [BlockOutcome::Uncached; MAX_RUN as usize],
        };
        let (mut rest, mut result, mut scattered) = (span, Ok(()), false);
        while !rest.is_empty() && result.is_ok() {
            let (run, cached) = self.leading_run(rest);
            if cached && self.read_cached(run, &mut request) {
                scattered = self.store.with(|cache| cache.touch(self.client, run)) && run == span;
                request.set_outcomes(run, |_| BlockOutcome::Hit);
            } else {
                result = self.fetch(drive, run, &mut request);
            }
            rest.start = run.end;
        }
        if matches!(request.purpose, Purpose::Read(_)) {
            self.store.with(|cache| {
                cache.observe(self.client, span);
                if scattered {
                    cache.queue_defragmentation(self.client, span);
                }
            });
        }
        self.enqueue(&request);
        self.store.wake();
        result
    }

    /// The longest start of `span` that is either all cached or all missing, and whether it is
    /// cached.
    fn leading_run(&self, span: Span<DiscSector>) -> (Span<DiscSector>, bool) {
        self.store
            .with(|cache| match cache.cached_end(self.client, span) {
                end if end > span.start => (Span::new(span.start, end), true),
                _ => {
                    let next = span
                        .split(BLOCK)
                        .find(|&part| cache.cached_end(self.client, part) == part.end);
                    (
                        Span::new(span.start, next.map_or(span.end, |part| part.start)),
                        false,
                    )
                }
            })
    }

    fn read_cached(&mut self, run: Span<DiscSector>, request: &mut Request<'_>) -> bool {
        let Some(out) = request.out(run) else {
            return true;
        };
        let level = self
            .lookup
            .read(&*self.store, self.client, run.start, out, WaitMode::Brief);
        level
            .map(|level| self.level = self.level.max(level))
            .is_ok()
    }

    fn timed_read(
        policy: &mut super::BypassPolicy,
        drive: &mut Fetch<'_>,
        at: DiscSector,
        buffer: &mut [u8],
    ) -> Result {
        // Only a read that needs no seek shows the drive's rate, so the first long read is cut in two.
        let first = if policy.knows_rate() {
            0
        } else {
            BLOCK.bytes()
        };
        let (first, rest) = buffer.split_at_mut(first.min(buffer.len()));
        let middle = at + Sectors::in_buffer(first);

        for (at, part) in [(at, first), (middle, rest)] {
            if !part.is_empty() {
                let start = H::uptime();

                drive(at, part)?;
                policy.record_read(
                    Span::at(at, Sectors::in_buffer(part)),
                    H::uptime().since(start),
                );
            }
        }
        Ok(())
    }

    fn fetch(
        &mut self,
        drive: &mut Fetch<'_>,
        run: Span<DiscSector>,
        request: &mut Request<'_>,
    ) -> Result {
        self.level = Level::Drive;
        let (when, reading) = (
            self.policy.settings.when,
            matches!(request.purpose, Purpose::Read(_)),
        );
        let (rule, bypass) = self.store.with(|cache| {
            let rule = self
                .policy
                .rule(run, cache.speed)
                .filter(|_| reading && when != When::Never);
            let bypass = rule.filter(|_| when == When::Always || cache.is_full());
            cache.update_client(self.client, |state| {
                let status = &mut state.status;
                (status.rate, status.distance) =
                    (self.policy.rate().unwrap_or(0), self.policy.distance());
                if let Some(rule) = bypass {
                    status.bypasses[rule as usize] += 1;
                }
            });
            (rule, bypass)
        });
        if let Some(out) = request.out(run).filter(|_| bypass.is_some()) {
            return Self::timed_read(&mut self.policy, drive, run.start, out);
        }

        let whole = run.round_out(BLOCK).intersect(self.disc.fixed);
        let wide = if reading {
            self.store.with(|cache| self.widen(cache, whole))
        } else {
            whole
        };
        let mut fetched = self.fetch_span(drive, wide, request, rule.is_some());
        if wide != whole && fetched.is_err() {
            // A drive can take seconds over a bad sector, so the scores are reset. Misses then fetch
            // single blocks until a larger size has proved better again.
            self.store.with(|cache| {
                cache.update_client(self.client, |state| state.scores = Scores::default())
            });
            fetched = self.fetch_span(drive, whole, request, rule.is_some());
        }
        match fetched {
            Err(error) if error.is_local() && !reading => whole.split(BLOCK).try_for_each(|part| {
                match self.fetch_span(drive, part, request, false) {
                    Err(error) if error.is_local() => Ok(()),
                    result => result,
                }
            }),
            // The fault may lie in sectors that nobody asked for.
            Err(error) if error.is_local() && whole != run => {
                self.fetch_span(drive, run, request, rule.is_some())
            }
            result => result,
        }?;
        let range = request.range(run);
        if let Some(out) = request.out(run) {
            out.copy_from_slice(&self.blocks[range]);
        }
        Ok(())
    }

    /// Rounds missing blocks out to the fetch size, as far as their neighbours are missing too.
    fn widen(&self, cache: &mut Cache<H>, mut span: Span<DiscSector>) -> Span<DiscSector> {
        let full = cache.is_full();
        let size = cache.update_client(self.client, |state| {
            let size = self.policy.fetch_size(&state.scores, full);

            state.status.fetch = size.get();
            Some(size)
        });
        let Some(size) = size else {
            return span;
        };
        let shared = cache
            .client_row(self.client)
            .map_or(span, |(_, shared)| shared);
        let limits = Span::new(span.start.floor(size), span.end.ceil(size))
            .intersect(shared.intersect(self.disc.fixed));
        let mut missing = |start| {
            let block = Span::at(start, BLOCK).intersect(limits);
            (block.len() == BLOCK && cache.cached_end(self.client, block) == start).then_some(block)
        };
        while let Some(block) =
            missing(span.start.back(BLOCK)).filter(|block| block.end == span.start)
        {
            span.start = block.start;
        }
        while let Some(block) = missing(span.end) {
            span.end = block.end;
        }
        span
    }

    fn fetch_span(
        &mut self,
        drive: &mut Fetch<'_>,
        span: Span<DiscSector>,
        request: &mut Request<'_>,
        optional: bool,
    ) -> Result {
        // A failed read may overwrite blocks that were fetched before, so those no longer count.
        request.set_outcomes(span, |_| BlockOutcome::Uncached);
        Self::timed_read(
            &mut self.policy,
            drive,
            span.start,
            &mut self.blocks[request.range(span)],
        )?;
        // The rest of each block may still hold another disc's data, so it is zeroed. Only whole
        // pairs are stored, except that the disc's last sector may be paired with zeros.
        self.blocks[request.range(Span::new(span.start.floor(BLOCK), span.start))].fill(0);
        self.blocks[request.range(Span::new(span.end, span.end.ceil(BLOCK)))].fill(0);
        let end = if span.end == self.disc.fixed.end {
            span.end
        } else {
            span.end.floor(PAIR)
        };
        let paired = Span::new(span.start.ceil(PAIR), end);
        request.set_outcomes(paired, |part| BlockOutcome::Fetched {
            valid: pairs(part),
            optional,
        });
        Ok(())
    }

    /// Queues each run of the request's blocks in which something was fetched. While the cache has
    /// room, the hits in a run are queued too, so that the whole run will lie in one piece.
    fn enqueue(&mut self, request: &Request<'_>) {
        let mut first = 0;
        for run in request
            .outcomes
            .split(|&outcome| outcome == BlockOutcome::Uncached)
        {
            if run.iter().any(|&outcome| outcome != BlockOutcome::Hit) {
                self.enqueue_run(request, first, run);
            }
            first += run.len() + 1;
        }
    }

    fn enqueue_run(&mut self, request: &Request<'_>, first: usize, run: &[BlockOutcome]) {
        let parts = Span::at(request.first(), MAX_RUN * BLOCK)
            .split(BLOCK)
            .zip(self.blocks.chunks(BLOCK_BYTES))
            .skip(first);
        let reading = matches!(request.purpose, Purpose::Read(_));
        // One hold of the lock keeps the run together, and the filler from taking half of it.
        self.store.with(|cache| {
            let Some((row, _)) = cache.client_row(self.client) else {
                return;
            };
            let (fits, mut joined, mut dropped) = (cache.queue.fits(run.len()), false, 0);
            let (has_room, mut after_wanted) = (!cache.is_full(), false);
            for (&outcome, (part, block)) in run.iter().zip(parts) {
                let (valid, optional, data) = match outcome {
                    BlockOutcome::Fetched { valid, optional } => match fits.then(|| H::copy(block))
                    {
                        Some(Ok(data)) => (valid, optional, Some(data)),
                        _ => {
                            (joined, dropped) = (false, dropped + 1);
                            continue;
                        }
                    },
                    _ if fits && reading && has_room => (!0, true, None),
                    _ => {
                        joined = false;
                        continue;
                    }
                };
                // Finding room for a long piece passes over many slots that could have been reused.
                // So in a full cache only the blocks that were asked for stay together.
                let seen = pairs(part.intersect(request.span));
                joined &= has_room || (after_wanted && seen != 0);
                after_wanted = seen != 0;
                let key = Key::of(row, part.start);
                let usage = BlockUsage {
                    valid,
                    seen,
                    reused: false,
                };
                let block = QueuedBlock {
                    key,
                    usage,
                    data,
                    joined,
                    optional,
                };

                joined = cache.queue.push(block).is_ok();
                dropped += u64::from(!joined);
            }
            cache.update_client(self.client, |state| state.status.dropped += dropped);
        });
    }
}
