// SPDX-License-Identifier: GPL-2.0

//! The request path of a volume.
//!
//! The submitting task serves what the buffer can: most writes, and reads of buffered or unwritten
//! sectors. What the cache cannot serve either waits in a queue for the worker, which owns the drive.

use crate::{
    cache::Cache,
    host::{Kernel, Pages},
    loss::LossRecord,
    pause::Pause,
    queue::{new_queue, span_of, Queue},
    refusal::errno,
    report::Reporter,
    target::Target,
};
use core::{
    ops::{Deref, DerefMut},
    sync::atomic::{AtomicBool, Ordering},
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex, MutexGuard},
    time::{Instant, Monotonic},
};
use optiblk_core::{
    cache::Cached,
    drive::{self, Drive as _, DriveError},
    error::{self, Error as Fault},
    history::Versions,
    host::Lock,
    layout::{self, Chore, Front, Status},
    superblock::Label,
    units::{DiscSector, LogicalSector, Span},
};
use optiblk_sys::{
    block::{is_hibernating, Operation, Request},
    process::{IoPath, NoIo},
    series::Errno,
    worker::Job,
};

type Stack = Cached<Kernel, KBox<dyn drive::Drive + Send>, Arc<Cache>>;

/// A drive behind its cache. An alias would make symbols longer than the kernel takes them.
pub(crate) struct Drive(pub(crate) KBox<Stack>);

impl Deref for Drive {
    type Target = Stack;

    fn deref(&self) -> &Stack {
        &self.0
    }
}

impl DerefMut for Drive {
    fn deref_mut(&mut self) -> &mut Stack {
        &mut self.0
    }
}

/// A layout on the module's drive.
pub(crate) trait Layout:
    layout::Layout<Drive = Drive, Front: Send + Unpin> + Send + 'static
{
}

impl<L: layout::Layout<Drive = Drive, Front: Send + Unpin> + Send + 'static> Layout for L {}

/// The drive counts as idle after this long without a request.
const QUIET_MILLISECONDS: u32 = 1000;

/// Buffered writes go out after this long without a new one.
const IDLE_MILLISECONDS: u32 = 5000;

/// The wait before a commit that lacked memory goes on.
const MEMORY_MILLISECONDS: u32 = 100;

struct Shared<F> {
    state: F,
    reads: Queue,
    /// Writes that found the buffer full or their sectors recorded, and those behind them.
    writes: Queue,
    /// Flushes, and FUA writes that are in the buffer.
    flushes: Queue,
    last_write: Instant<Monotonic>,
    /// Something has been written since the last flush, so the worker's timer is running.
    unflushed: bool,
    pause: Pause,
    losses: Arc<LossRecord>,
}

impl<F: Front> Shared<F> {
    /// Puts a write into the buffer, or hands it back with the reason if that is for the worker.
    fn accept(&mut self, mut request: Request) -> Option<(Request, Fault)> {
        let span = span_of(&request);
        let result = match request.operation() {
            Operation::Write => self.state.write(span, &mut Pages(request.data())),
            _ => self.state.zero(span),
        };
        match result {
            Err(fault @ (Fault::Busy | Fault::Recorded(_))) => return Some((request, fault)),
            result => self.end_write(request, result),
        }
        None
    }

    /// Ends a write, unless it is in the buffer and has to be flushed.
    fn end_write(&mut self, request: Request, result: error::Result) {
        match result {
            Ok(()) => (self.last_write, self.unflushed) = (Instant::now(), true),
            Err(fault) => self.losses.note_failure(&request, fault),
        }
        if result.is_ok() && request.is_fua() {
            self.flushes.push(request);
        } else {
            request.end(result.map_err(errno));
        }
    }

    /// The milliseconds for which writes are held back at most, if they are.
    fn write_delay(&mut self) -> Option<u32> {
        self.pause.delay(&self.state)
    }

    fn wants_drain(&self) -> bool {
        !self.writes.is_empty() || self.state.wants_drain()
    }

    /// The milliseconds until buffered writes are due.
    fn idle_left(&self) -> u32 {
        left(IDLE_MILLISECONDS, self.last_write).max(hibernation_delay())
    }
}

/// What is left of a wait that began at `start`.
fn left(milliseconds: u32, start: Instant<Monotonic>) -> u32 {
    milliseconds.saturating_sub(u32::try_from(start.elapsed().as_millis()).unwrap_or(u32::MAX))
}

/// The least wait before a write that no request has asked for. Such a write after the snapshot of a
/// hibernation would leave the disc newer than the state that is resumed.
fn hibernation_delay() -> u32 {
    if is_hibernating() {
        QUIET_MILLISECONDS
    } else {
        0
    }
}

/// The worker's own.
struct Owned<L> {
    layout: KBox<L>,
    /// When the drive last worked for a request.
    last_use: Instant<Monotonic>,
    reporter: Reporter,
}

#[pin_data]
pub(crate) struct Volume<L: Layout> {
    /// The target, unless this shows its past and so takes turns by the command.
    target: Option<Arc<Target>>,
    /// Whoever sends the drive a command holds this. It is empty once the volume is closed.
    #[pin]
    owned: Mutex<Option<Owned<L>>>,
    #[pin]
    shared: Mutex<Shared<L::Front>>,
    /// The drive no longer has the disc.
    lost: AtomicBool,
}

impl<L: Layout> Lock<L::Front> for Volume<L> {
    fn with<R>(&self, f: impl FnOnce(&mut L::Front) -> R) -> R {
        f(&mut self.shared.lock().state)
    }
}

impl<L: Layout> Volume<L> {
    pub(crate) fn new(
        (number, target): (u32, Option<Arc<Target>>),
        losses: Arc<LossRecord>,
        mut layout: KBox<L>,
        state: L::Front,
    ) -> Result<impl PinInit<Self, Error>> {
        let (now, unflushed) = (Instant::now(), layout.wants_flush());
        let owned = Owned {
            reporter: Reporter::new(number, layout.drive().speed()),
            layout,
            last_use: now,
        };
        let (reads, writes, flushes) = (new_queue()?, new_queue()?, new_queue()?);
        let shared = Shared {
            state,
            reads,
            writes,
            flushes,
            last_write: now,
            unflushed,
            pause: Pause::default(),
            losses,
        };
        Ok(try_pin_init!(Self {
            target,
            owned <- new_mutex!(Some(owned)),
            shared <- new_mutex!(shared),
            lost: AtomicBool::new(false),
        }))
    }

    pub(crate) fn status(&self) -> Status {
        self.shared.lock().state.describe()
    }

    /// Holds writes back while less than this many sectors of room are left. The caller wakes the worker.
    pub(crate) fn pause_below(&self, level: u32) {
        self.shared.lock().pause = Pause::below(level);
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Relaxed)
    }

    /// Keeps the other devices on the target away from the drive.
    fn turn(&self) -> Option<MutexGuard<'_, ()>> {
        self.target.as_ref().map(|target| target.turn.lock())
    }

    fn watch(&self, result: error::Result) -> error::Result {
        self.lost.fetch_or(
            result == Err(Fault::Drive(DriveError::Changed)),
            Ordering::Relaxed,
        );
        result
    }

    /// Lets go of the drive, and fails the requests that wait. With `save`, it first leaves the disc
    /// ready to be taken out. Fails if writes are lost.
    pub(crate) fn close(&self, save: bool) -> error::Result {
        let result = match self.owned.lock().take() {
            Some(mut owned) if save => {
                let _turn = (self.turn(), NoIo::enter());
                owned.layout.close(self)
            }
            _ => Err(DriveError::Changed.into()),
        };
        let shared = &mut *self.shared.lock();
        while let Some(request) = shared.writes.pop() {
            shared.end_write(request, Err(DriveError::Changed.into()));
        }
        shared.reads.clear();
        shared.flushes.clear();
        // With nothing left to save, a failure costs only the closing record.
        result.or_else(|fault| {
            if shared.state.is_dirty() {
                Err(fault)
            } else {
                Ok(())
            }
        })
    }

    /// Calls `f` between two of the worker's rounds. Without `wait`, only if that is now.
    pub(crate) fn between_rounds(&self, wait: bool, f: &mut dyn FnMut()) {
        let guard = if wait {
            Some(self.owned.lock())
        } else {
            self.owned.try_lock()
        };
        if guard.is_some() {
            let _scope = IoPath::enter();
            f();
        }
    }

    /// Has the layout use the drive between two of the worker's rounds.
    fn borrow(&self, f: impl FnOnce(&mut L) -> error::Result) -> error::Result {
        let mut guard = self.owned.lock();
        let _scope = IoPath::enter();
        let owned = (*guard).as_mut().ok_or(DriveError::Changed)?;
        owned.last_use = Instant::now();
        self.watch(f(&mut owned.layout))
    }

    pub(crate) fn warm(&self, span: Span<DiscSector>) -> error::Result {
        self.borrow(|layout| layout.warm(self, span))
    }

    pub(crate) fn mark(&self, name: &Label) -> error::Result {
        self.borrow(|layout| {
            let _turn = self.turn();
            layout.mark(self, name)
        })
    }

    pub(crate) fn versions(&self, sector: LogicalSector, search: &mut Versions) -> error::Result {
        self.borrow(|layout| layout.versions(self, sector, search))
    }

    /// Finds out whether the volume [is lost](Self::is_lost). If the drive cannot tell now, the
    /// next read asks again.
    pub(crate) fn confirm(&self) {
        let _ = self.borrow(|layout| {
            layout.drive().confirm()?;
            layout.confirm()
        });
    }

    /// Has the cache check a block if the drive is idle, and returns whether that was wrong.
    pub(crate) fn spot_check(&self) -> bool {
        let mut guard = self.owned.try_lock();
        let _scope = IoPath::enter();
        let owned = guard.as_mut().and_then(|guard| (**guard).as_mut());
        let idle = owned.filter(|owned| left(QUIET_MILLISECONDS, owned.last_use) == 0);
        idle.map(|owned| owned.layout.drive())
            .is_some_and(|drive| drive.wants_spot_check() && !drive.spot_check())
    }

    /// Serves the reads that are waiting now, so that a stream of them cannot hold up a commit.
    fn serve_reads(&self, owned: &mut Owned<L>) {
        let waiting = self.shared.lock().reads.len();
        for mut request in (0..waiting).filter_map(|_| self.shared.lock().reads.pop()) {
            owned.layout.drive().begin();
            let result = owned
                .layout
                .read(self, span_of(&request), &mut Pages(request.data()));
            let result = self.watch(result);
            owned.layout.drive().count();
            owned.last_use = Instant::now();
            if let Err(fault) = result {
                owned.reporter.complain("read", fault);
            }
            request.end(result.map_err(errno));
        }
    }

    /// Accepts the writes that are waiting now, in order. Returns whether one has found no room.
    fn accept_waiting(&self, owned: &mut Owned<L>) -> bool {
        let waiting = self.shared.lock().writes.len();
        for _ in 0..waiting {
            let mut shared = self.shared.lock();
            if shared.write_delay().is_some() {
                break;
            }
            let Some((mut request, fault)) = shared
                .writes
                .pop()
                .and_then(|request| shared.accept(request))
            else {
                continue;
            };
            let mut result = Err(fault);
            if fault != Fault::Busy && matches!(request.operation(), Operation::Write) {
                drop(shared);
                let span = span_of(&request);
                result = self.watch(owned.layout.write_again(
                    self,
                    span,
                    &mut Pages(request.data()),
                ));
                shared = self.shared.lock();
            }
            match result {
                Err(Fault::Busy) => {
                    shared.writes.put_back(request);
                    return true;
                }
                Err(fault) => owned.reporter.complain("write", fault),
                Ok(()) => {}
            }
            shared.end_write(request, result);
        }
        false
    }

    /// Flushes, and ends the flushes that were waiting when it began.
    fn flush(&self, layout: &mut L) -> error::Result {
        let waiting = {
            let mut shared = self.shared.lock();
            shared.unflushed = false;
            shared.flushes.len()
        };
        let result = self.watch(layout.flush(self));
        self.shared.lock().unflushed |= layout.wants_flush();
        if result != Err(Fault::NoMemory) {
            for request in (0..waiting).filter_map(|_| self.shared.lock().flushes.pop()) {
                request.end(result.map_err(errno));
            }
        }
        result
    }

    /// The milliseconds until the layout's next chore is due.
    fn chore_left(&self, owned: &Owned<L>) -> Option<u32> {
        let last_write = self.shared.lock().last_write;
        Some(match owned.layout.chore().filter(|_| !self.is_lost())? {
            Chore::Urgent => 0,
            Chore::Idle => {
                left(QUIET_MILLISECONDS, owned.last_use).max(left(QUIET_MILLISECONDS, last_write))
            }
        })
        .map(|due| due.max(hibernation_delay()))
    }
}

impl<L: Layout> Job for Volume<L> {
    /// One round: reads, then at most one commit or one step of a chore.
    fn run(&self) -> Option<u32> {
        let mut guard = self.owned.lock();
        let owned = (*guard).as_mut()?;
        self.serve_reads(owned);

        let crowded = self.accept_waiting(owned);

        let (flush, drain) = {
            let shared = self.shared.lock();
            let idle = shared.unflushed && shared.idle_left() == 0;
            (
                idle || !shared.flushes.is_empty(),
                crowded || shared.state.wants_drain(),
            )
        };
        let turn = self.turn();
        let result = match (flush, drain) {
            (true, _) => self.flush(&mut owned.layout),
            (false, true) => self.watch(owned.layout.drain(self)),
            (false, false) if self.chore_left(owned) == Some(0) => {
                self.watch(owned.layout.tend(self))
            }
            (false, false) => Ok(()),
        };
        drop(turn);
        if flush || drain {
            owned.last_use = Instant::now();
        }
        owned.reporter.note_speed(owned.layout.drive().speed());
        owned.reporter.note_status(&self.status());

        let chore = self.chore_left(owned);
        let mut shared = self.shared.lock();
        // A failed volume refuses the waiting writes in the next round, and then drains no more.
        let writes = (!shared.writes.is_empty()).then(|| shared.write_delay().unwrap_or(0));

        match result {
            Err(Fault::NoMemory) => Some(MEMORY_MILLISECONDS),
            Ok(()) if shared.state.wants_drain() => Some(0),
            _ if !shared.flushes.is_empty() => Some(0),
            _ => {
                let flush = shared.unflushed.then(|| shared.idle_left());
                [writes, flush, chore].into_iter().flatten().min()
            }
        }
    }
}

/// What is left of a request once its submitter has done what it can.
pub(crate) enum Rest {
    Nothing,
    /// The worker has to be woken.
    Work,
    /// A read that needs the disc's data.
    Read(Request),
}

impl<L: Layout> Volume<L> {
    pub(crate) fn submit(&self, mut request: Request) -> Rest {
        let mut shared = self.shared.lock();
        match request.operation() {
            Operation::Read
                if shared
                    .state
                    .read(span_of(&request), &mut Pages(request.data())) =>
            {
                drop(shared);
                request.end(Ok(()));
                return Rest::Nothing;
            }
            Operation::Read => return Rest::Read(request),
            Operation::Write | Operation::Zero => {
                if !shared.writes.is_empty() || shared.write_delay().is_some() {
                    shared.writes.push(request);
                    return Rest::Work;
                }
                let timer_runs = shared.unflushed;
                if let Some((request, _)) = shared.accept(request) {
                    shared.writes.push(request);
                }
                if timer_runs && !shared.wants_drain() && shared.flushes.is_empty() {
                    return Rest::Nothing;
                }
            }
            Operation::Flush => shared.flushes.push(request),
            Operation::Other => {
                request.end(Err(Errno::NotSupported.into()));
                return Rest::Nothing;
            }
        }
        Rest::Work
    }

    /// Leaves a read to the worker, which the caller wakes.
    pub(crate) fn push_read(&self, request: Request) {
        self.shared.lock().reads.push(request);
    }

    pub(crate) fn wants_flush(&self) -> bool {
        let shared = self.shared.lock();
        shared.unflushed || shared.state.is_dirty()
    }
}
