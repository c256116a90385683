// SPDX-License-Identifier: GPL-2.0

//! The request engine: the part that the submitting tasks use.
//!
//! The engine has no threads. A host calls [`Engine::submit`] for each request, from any task, and
//! calls [`Worker::step`] and [`HitWorker::step`] when it is told to. The kernel module and the
//! tests are hosts of this kind.
//!
//! The submitting task serves what it can without I/O: most writes, reads of buffered or unwritten
//! sectors, and cache hits in memory. Every other request waits in a queue.
//!
//! - Writes enter the buffer in the order of their submission. Once one write waits, later writes
//!   wait behind it.
//! - A write completes when it is in the buffer. A FUA write then joins the flushes instead.
//! - A flush completes after a commit that began after the flush had been queued.
//! - A long commit pauses for the reads that need the drive.
//! - A commit that lacks memory is repeated, and its flushes go on waiting.

use super::{
    front::AnyState,
    hits::{HitPath, HitWorker},
    pause::WritePause,
    Operation, Request, Status, Volume, Worker,
};
use crate::{
    base::{
        host::{Lock, LockClass, Sink},
        invariant::Bug,
        ring::Ring,
        time::{Duration, Instant},
        units::{LogicalSector, PointNumber, Sectors, Span},
    },
    cache::{self, Platform},
    device::{Drive, DriveError},
    error::{Error, Result},
    layout::common::{history::NamedPoint, status::Room, turns::Turns},
};
use core::{
    fmt,
    sync::atomic::{AtomicBool, Ordering},
};

/// What a host chooses of the engine.
#[derive(Clone, Copy, Debug)]
pub struct EngineConfig {
    /// The most requests that the host has in flight at once.
    pub depth: usize,
    /// Buffered writes are flushed after this long without a new write. A shorter time would spend more of a
    /// write-once disc on flushes, and a longer one would put more data at risk.
    pub idle_flush: Duration,
    /// This many tasks can copy cache hits at once. Each takes 1 to 3 MiB of memory.
    pub hit_readers: usize,
}

impl EngineConfig {
    /// The usual choices, for a host with this many requests in flight.
    pub fn with_depth(depth: usize) -> Self {
        Self {
            depth,
            idle_flush: Duration::from_secs(5),
            hit_readers: 1,
        }
    }
}

/// Which worker the host has to run after [`Engine::submit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Wake {
    /// No worker has anything new to do.
    Nobody,
    /// The [`Worker`], which owns the drive.
    Worker,
    /// The [`HitWorker`], which waits for the cache's partition.
    HitWorker,
}

/// Data that a program was told is written, and that has not reached the disc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// A write from the page cache or from a journal has failed.
    WriteBack(Error),
    /// The volume was closed with writes in its buffer.
    Unsaved(Error),
}

impl Loss {
    /// The loss that a `request` causes by failing with `error`. A volume that is volatile, or that
    /// refuses overwrites, only does what the user has asked for.
    pub fn of_failed(request: &impl Request, error: Error) -> Option<Self> {
        let is_write_back = request.operation() == Operation::Write && request.is_write_back();
        let is_requested = matches!(error, Error::Recorded(_) | Error::VolatileFull);

        (is_write_back && !is_requested).then_some(Self::WriteBack(error))
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WriteBack(error) => write!(
                f,
                "data in the page cache could not be written, and is lost: {error}"
            ),
            Self::Unsaved(error) => write!(f, "writes since the last flush may be lost: {error}"),
        }
    }
}

/// Adds a request to a queue, which has room for every request that can be in flight.
pub(super) fn enqueue<H: Platform, R: Request>(queue: &mut Ring<H, R>, request: R) {
    if let Err(request) = queue.push(request) {
        request.complete(Err(Bug::here().into()));
    }
}

/// Names a flush that the host has asked for with [`Engine::start_flush`].
#[derive(Clone, Copy, Debug)]
pub struct FlushTicket(u64);

/// Counts the flushes that the host has asked for without a request.
#[derive(Default)]
pub(super) struct HostFlushes {
    pub(super) asked: u64,
    pub(super) done: u64,
}

/// The requests that wait for a worker.
pub(super) struct Queues<H: Platform, R> {
    /// Reads that need the drive.
    pub(super) reads: Ring<H, R>,
    /// Reads that need the cache's partition.
    pub(super) hits: Ring<H, R>,
    /// Writes that found the buffer full, their sectors recorded or a pause, and those behind them.
    pub(super) writes: Ring<H, R>,
    /// Flushes, and FUA writes that are in the buffer.
    pub(super) flushes: Ring<H, R>,
    pub(super) host_flushes: HostFlushes,
    /// When the buffer last accepted a write.
    pub(super) last_write: Instant,
    /// Something has been written since the last flush began, so the worker's timer is running.
    pub(super) unflushed: bool,
    /// Upkeep is postponed, and no write or mark has come yet. The worker leaves the disc as it is.
    pub(super) is_dormant: bool,
    pub(super) pause: WritePause,
    /// The first loss of data.
    pub(super) loss: Option<Loss>,
}

impl<H: Platform, R: Request> Queues<H, R> {
    /// Completes a write, unless the write is in the buffer and has to be flushed first.
    pub(super) fn end_write(&mut self, request: R, result: Result) {
        match result {
            Ok(()) => (self.last_write, self.unflushed) = (H::uptime(), true),
            Err(error) => self.loss = self.loss.or(Loss::of_failed(&request, error)),
        }
        if result.is_ok() && request.is_fua() {
            enqueue(&mut self.flushes, request);
        } else {
            request.complete(result);
        }
    }
}

/// The halves of an engine that may wait for I/O. Each belongs to one task at a time.
pub struct Workers<H: Platform, D> {
    /// The worker that owns the drive.
    pub drive: Worker<H, D>,
    /// The worker for hits on the cache's partition, if the volume has a cache.
    pub hits: Option<HitWorker<H>>,
}

/// The half of an engine that all tasks share. None of its methods waits for I/O.
pub struct Engine<H: Platform, R> {
    pub(super) state: AnyState<H>,
    pub(super) queues: H::Shared<Queues<H, R>>,
    pub(super) hits: Option<HitPath<H>>,
    pub(super) config: EngineConfig,
    /// The drive no longer has the disc.
    lost: AtomicBool,
}

impl<H: Platform, R: Request> Engine<H, R> {
    /// Starts to serve a volume. The host runs the drive's worker once at the start, for any repair.
    #[inline(never)]
    pub fn start<D: Drive>(
        mut volume: Volume<H, D>,
        config: EngineConfig,
    ) -> Result<(Self, Workers<H, D>)> {
        let (hits, hit_worker) = HitPath::new(&mut volume, config.hit_readers)?.unzip();
        let queues = Queues {
            reads: Ring::new(config.depth)?,
            hits: Ring::new(config.depth)?,
            writes: Ring::new(config.depth)?,
            flushes: Ring::new(config.depth)?,
            host_flushes: HostFlushes::default(),
            last_write: H::uptime(),
            unflushed: volume.wants_flush() && !volume.postpones_upkeep,
            is_dormant: volume.postpones_upkeep,
            pause: WritePause::default(),
            loss: None,
        };
        let engine = Self {
            state: AnyState::of(&volume.layout),
            queues: H::shared(queues, LockClass::Queues)?,
            hits,
            config,
            lost: AtomicBool::new(false),
        };

        Ok((
            engine,
            Workers {
                drive: Worker::new(volume),
                hits: hit_worker,
            },
        ))
    }

    /// Takes a request, and completes it at once if that needs no I/O. The host submits no request
    /// during or after [`Worker::close`].
    pub fn submit(&self, mut request: R) -> Wake {
        match request.operation() {
            Operation::Read => {
                if self.read_buffered(request.span(), &mut request.data()) {
                    request.complete(Ok(()));
                    return Wake::Nobody;
                }
                match &self.hits {
                    Some(hits) => hits.submit(self, request),
                    None => self.queue_read(request),
                }
            }
            Operation::Write | Operation::Zero => self
                .queues
                .with(|queues| self.submit_write(queues, request)),
            Operation::Flush => {
                self.queues
                    .with(|queues| enqueue(&mut queues.flushes, request));
                Wake::Worker
            }
        }
    }

    /// Serves a read if all its sectors are buffered or unwritten. Otherwise `sink` is untouched.
    pub fn read_buffered(&self, span: Span<LogicalSector>, sink: &mut impl Sink) -> bool {
        self.state.read(span, sink)
    }

    fn submit_write(&self, queues: &mut Queues<H, R>, mut request: R) -> Wake {
        queues.is_dormant = false;
        if !queues.writes.is_empty() || queues.pause.delay(&self.state).is_some() {
            enqueue(&mut queues.writes, request);
            return Wake::Worker;
        }
        let timer_runs = queues.unflushed;

        match self.buffer_write(&mut request) {
            Err(Error::Busy | Error::Recorded(_)) => enqueue(&mut queues.writes, request),
            result => queues.end_write(request, result),
        }
        if timer_runs
            && queues.writes.is_empty()
            && queues.flushes.is_empty()
            && !self.state.wants_drain()
        {
            Wake::Nobody
        } else {
            Wake::Worker
        }
    }

    /// Offers a write or a zeroing to the buffer. The caller holds the queues' lock, which keeps writes in order.
    pub(super) fn buffer_write(&self, request: &mut R) -> Result {
        let span = request.span();

        self.watch(match request.operation() {
            Operation::Write => self.state.write(span, &mut request.data()),
            _ => self.state.zero(span),
        })
    }

    /// Leaves a read to the drive's worker.
    pub(super) fn queue_read(&self, request: R) -> Wake {
        self.queues.with(|queues| {
            enqueue(&mut queues.reads, request);
            self.state.update_turns(Turns::note_waiting_read);
        });
        Wake::Worker
    }

    /// Leaves a read to the worker for hits.
    pub(super) fn queue_hit(&self, request: R) -> Wake {
        self.queues
            .with(|queues| enqueue(&mut queues.hits, request));
        Wake::HitWorker
    }

    /// Passes on a `result`, and acts on the errors that concern the whole volume.
    pub(super) fn watch(&self, result: Result) -> Result {
        match result {
            Err(Error::Drive(DriveError::Changed)) => self.lost.store(true, Ordering::Relaxed),
            Err(error @ Error::Bug(_)) => self.state.fail(error),
            _ => {}
        }
        result
    }

    /// Whether the drive has been shown to have another disc, or none.
    pub fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Relaxed)
    }

    /// The volume's figures at this moment.
    pub fn status(&self) -> Status {
        self.state.status()
    }

    /// What the cache has done for the volume, if the volume has a cache and is not closed.
    pub fn cache_status(&self) -> Option<cache::Status> {
        self.hits.as_ref()?.cache_status()
    }

    /// The length of the start of `span` that is all data or all holes, and whether it is holes. `span` must
    /// be a part of the volume, and should be short, since each sector is looked up under a lock.
    pub fn leading_extent(&self, span: Span<LogicalSector>) -> (Sectors, bool) {
        self.state.leading_extent(span)
    }

    /// How much more the volume can take, if writes use its disc up.
    pub fn room(&self) -> Option<Room> {
        self.state.room()
    }

    /// The first point from this number on.
    pub fn point_from(&self, number: PointNumber) -> Result<Option<NamedPoint>> {
        self.state.point_from(number)
    }

    /// Up to `most` points from this number on.
    pub fn points_from(
        &self,
        first: PointNumber,
        most: usize,
    ) -> impl Iterator<Item = NamedPoint> + '_ {
        let from = |number| self.point_from(number).ok().flatten();

        core::iter::successors(from(first), move |last| from(last.0.number.next())).take(most)
    }

    /// The first loss of data, if there has been one.
    pub fn loss(&self) -> Option<Loss> {
        self.queues.with(|queues| queues.loss)
    }

    /// See [`Queues::is_dormant`].
    pub(super) fn is_dormant(&self) -> bool {
        self.queues.with(|queues| queues.is_dormant)
    }

    /// Whether a flush would have anything to do.
    pub fn wants_flush(&self) -> bool {
        self.queues.with(|queues| queues.unflushed) || self.state.is_dirty()
    }

    /// Asks for a flush that no request carries, so that a task can stop waiting for it at any time.
    /// The host then runs the drive's worker.
    pub fn start_flush(&self) -> FlushTicket {
        self.queues.with(|queues| {
            queues.host_flushes.asked += 1;
            FlushTicket(queues.host_flushes.asked)
        })
    }

    /// Whether a flush has ended. If the flush has failed, the volume's status has the reason.
    pub fn has_flushed(&self, FlushTicket(number): FlushTicket) -> bool {
        self.queues
            .with(|queues| queues.host_flushes.done >= number)
    }

    /// Whether the buffer is full enough for the worker to move it to the disc unasked.
    pub fn wants_drain(&self) -> bool {
        self.state.wants_drain()
    }

    /// Holds writes back while less than this many sectors of room are left. The host then runs the
    /// drive's worker, since waiting writes may now go on.
    pub fn pause_below(&self, level: Sectors) {
        self.queues
            .with(|queues| queues.pause = WritePause::below(level));
    }
}
