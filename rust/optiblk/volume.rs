// SPDX-License-Identifier: GPL-2.0

//! The request path.
//!
//! The submitting task serves what the buffer can: most writes, and reads of buffered or unwritten
//! sectors. The rest waits in a queue for the worker, which owns the drive.

use crate::{
    host::{Kernel, Pages},
    refusal::errno,
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::Mutex,
    time::{Instant, Monotonic},
};
use optiblk_core::{
    drive::Drive,
    error::{self, Error as Fault},
    host::Lock,
    log::{self, State, Status},
    units::{LogicalSector, Span, SECTOR_BYTES},
};
use optiblk_sys::{
    block::{Operation, Operations, Request, QUEUE_DEPTH},
    worker::{Job, Worker},
};

pub(crate) type Log = log::Log<Kernel, KBox<dyn Drive + Send>>;

/// Buffered writes go out after this long without a new one.
const IDLE_MILLISECONDS: u32 = 5000;

/// The wait before a commit that lacked memory goes on.
const MEMORY_MILLISECONDS: u32 = 100;

/// Requests that wait for the worker, oldest first.
struct Queue(KVec<Request>);

impl Queue {
    fn new() -> Result<Self> {
        Ok(Self(KVec::with_capacity(
            QUEUE_DEPTH as usize + 1,
            GFP_KERNEL,
        )?))
    }

    /// There is room for every request that can be in flight.
    fn push(&mut self, request: Request) {
        let _ = self.0.push_within_capacity(request);
    }

    fn pop(&mut self) -> Option<Request> {
        self.0.remove(0).ok()
    }
}

fn span_of(request: &Request) -> Span<LogicalSector> {
    let (start, bytes) = request.extent();
    let start = u32::try_from(start / (SECTOR_BYTES as u64 / 512)).unwrap_or(u32::MAX);
    Span::at(LogicalSector(start), bytes >> SECTOR_BYTES.ilog2())
}

struct Shared {
    state: State<Kernel>,
    reads: Queue,
    /// Writes that found the buffer full.
    writes: Queue,
    /// Flushes, and FUA writes that are in the buffer.
    flushes: Queue,
    last_write: Instant<Monotonic>,
    /// Something has been written since the last flush, so the worker's timer is running.
    unflushed: bool,
}

impl Shared {
    /// Puts a write into the buffer, or hands it back if it has to wait.
    fn accept(&mut self, mut request: Request) -> Option<Request> {
        let span = span_of(&request);
        let result = match request.operation() {
            Operation::Write => self.state.write(span, &mut Pages(request.data())),
            _ => self.state.zero(span),
        };
        match result {
            Err(Fault::Busy) => return Some(request),
            Err(fault) => request.end(Err(errno(fault))),
            Ok(()) => {
                (self.last_write, self.unflushed) = (Instant::now(), true);
                if request.is_fua() {
                    self.flushes.push(request);
                } else {
                    request.end(Ok(()));
                }
            }
        }
        None
    }

    /// Accepts waiting writes, in order, as far as they fit.
    fn accept_waiting(&mut self) {
        while let Some(request) = self.writes.pop() {
            if let Some(request) = self.accept(request) {
                let _ = self.writes.0.insert_within_capacity(0, request);
                return;
            }
        }
    }

    fn wants_drain(&self) -> bool {
        !self.writes.0.is_empty() || self.state.wants_drain()
    }

    /// The milliseconds until buffered writes are due.
    fn idle_left(&self) -> u32 {
        IDLE_MILLISECONDS.saturating_sub(
            u32::try_from(self.last_write.elapsed().as_millis()).unwrap_or(u32::MAX),
        )
    }
}

/// The worker's own.
struct Owned {
    log: Log,
    /// What the kernel log was last told: the volume's state, and when it heard of a failed read.
    state: &'static str,
    complained: Option<Instant<Monotonic>>,
}

#[pin_data]
pub(crate) struct Volume {
    number: u32,
    /// Only the worker takes this, until [`Volume::close`].
    #[pin]
    log: Mutex<Option<KBox<Owned>>>,
    #[pin]
    shared: Mutex<Shared>,
}

impl Lock<State<Kernel>> for Volume {
    fn with<R>(&self, f: impl FnOnce(&mut State<Kernel>) -> R) -> R {
        f(&mut self.shared.lock().state)
    }
}

impl Volume {
    pub(crate) fn new(
        number: u32,
        log: Log,
        state: State<Kernel>,
    ) -> Result<impl PinInit<Self, Error>> {
        let unflushed = log.wants_flush();
        let owned = KBox::new(
            Owned {
                log,
                state: "writable",
                complained: None,
            },
            GFP_KERNEL,
        )?;
        let (reads, writes, flushes) = (Queue::new()?, Queue::new()?, Queue::new()?);
        Ok(try_pin_init!(Self {
            number,
            log <- new_mutex!(Some(owned)),
            shared <- new_mutex!(Shared { state, reads, writes, flushes, last_write: Instant::now(), unflushed }),
        }))
    }

    pub(crate) fn status(&self) -> Status {
        self.shared.lock().state.status()
    }

    /// Ends the log and lets go of the drive. No request may be in flight.
    pub(crate) fn close(&self) -> error::Result {
        let Some(mut owned) = self.log.lock().take() else {
            return Ok(());
        };
        let result = owned.log.close(self);
        // The drive may be gone, and closing the last file on it unlocks the door too.
        let _ = owned.log.drive().lock_door(false);
        // With nothing left to save, a failure costs only the closing record.
        let shared = self.shared.lock();
        result.or_else(|fault| {
            if shared.state.is_dirty() {
                Err(fault)
            } else {
                Ok(())
            }
        })
    }

    /// Serves the reads that are waiting now, so that a stream of them cannot hold up a commit.
    fn serve_reads(&self, owned: &mut Owned) {
        let waiting = self.shared.lock().reads.0.len();
        for mut request in (0..waiting).filter_map(|_| self.shared.lock().reads.pop()) {
            let result = owned
                .log
                .read(self, span_of(&request), &mut Pages(request.data()));
            if let Err(fault) = result {
                if owned
                    .complained
                    .is_none_or(|when| when.elapsed().as_millis() >= 5000)
                {
                    pr_err!("optiblk{}: read failed: {}\n", self.number, Words(fault));
                    owned.complained = Some(Instant::now());
                }
            }
            request.end(result.map_err(errno));
        }
    }

    /// Flushes, and ends the flushes that were waiting when it began.
    fn flush(&self, log: &mut Log) -> error::Result {
        let waiting = {
            let mut shared = self.shared.lock();
            shared.unflushed = false;
            shared.flushes.0.len()
        };
        let result = log.flush(self);
        self.shared.lock().unflushed |= log.wants_flush();
        if result != Err(Fault::NoMemory) {
            for request in (0..waiting).filter_map(|_| self.shared.lock().flushes.pop()) {
                request.end(result.map_err(errno));
            }
        }
        result
    }

    fn report(&self, owned: &mut Owned) {
        let status = self.status();
        if core::mem::replace(&mut owned.state, status.state()) == status.state() {
            return;
        }
        match status.read_only {
            Some(Fault::ReadOnly) => {}
            Some(reason) => pr_warn!(
                "optiblk{}: no more writes: {}\n",
                self.number,
                Words(reason)
            ),
            None if status.state() == "low" => {
                pr_warn!(
                    "optiblk{}: the disc is nearly full: {} MiB left\n",
                    self.number,
                    optiblk_core::units::size(status.room) >> 20
                );
            }
            None => {}
        }
    }
}

/// Lets the kernel's print macros show a value of the core.
pub(crate) struct Words<T>(pub(crate) T);

impl<T: core::fmt::Display> kernel::fmt::Display for Words<T> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        self.0.fmt(f)
    }
}

impl Job for Volume {
    /// One round: reads, then at most one commit.
    fn run(&self) -> Option<u32> {
        let mut guard = self.log.lock();
        let owned = (*guard).as_mut()?;
        self.serve_reads(owned);

        let (flush, drain) = {
            let mut shared = self.shared.lock();
            shared.accept_waiting();
            let idle = shared.unflushed && shared.idle_left() == 0;
            (idle || !shared.flushes.0.is_empty(), shared.wants_drain())
        };
        let result = match (flush, drain) {
            (true, _) => self.flush(&mut owned.log),
            (false, true) => owned.log.drain(self),
            (false, false) => Ok(()),
        };
        self.report(owned);

        let shared = self.shared.lock();
        match result {
            Err(Fault::NoMemory) => Some(MEMORY_MILLISECONDS),
            // A failed volume refuses the waiting writes in the next round, and then drains no more.
            _ if !shared.writes.0.is_empty() || (result.is_ok() && shared.wants_drain()) => Some(0),
            _ if !shared.flushes.0.is_empty() => Some(0),
            _ => shared.unflushed.then(|| shared.idle_left()),
        }
    }
}

/// A volume and its worker, as the block layer's driver.
#[pin_data]
pub(crate) struct Driver {
    #[pin]
    pub(crate) worker: Worker<Volume>,
}

impl Driver {
    pub(crate) fn new(volume: impl PinInit<Volume, Error>) -> impl PinInit<Self, Error> {
        try_pin_init!(Self { worker <- Worker::new(c"optiblk", volume) })
    }
}

#[vtable]
impl Operations for Driver {
    fn queue(&self, mut request: Request) {
        let mut shared = self.worker.shared.lock();
        match request.operation() {
            Operation::Read => {
                if shared
                    .state
                    .read(span_of(&request), &mut Pages(request.data()))
                {
                    drop(shared);
                    return request.end(Ok(()));
                }
                shared.reads.push(request);
            }
            Operation::Write | Operation::Zero if !shared.writes.0.is_empty() => {
                shared.writes.push(request)
            }
            Operation::Write | Operation::Zero => {
                let timer_runs = shared.unflushed;
                if let Some(request) = shared.accept(request) {
                    shared.writes.push(request);
                }
                if timer_runs && !shared.wants_drain() && shared.flushes.0.is_empty() {
                    return;
                }
            }
            Operation::Flush => shared.flushes.push(request),
            Operation::Other => return request.end(Err(EOPNOTSUPP)),
        }
        drop(shared);
        self.worker.wake();
    }

    fn wants_flush(&self) -> bool {
        let shared = self.worker.shared.lock();
        shared.unflushed || shared.state.is_dirty()
    }
}
