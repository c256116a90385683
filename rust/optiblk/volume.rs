// SPDX-License-Identifier: GPL-2.0

//! The module as a host of the core's request engine: a workqueue for each of the engine's workers.

use crate::{
    attachment::Setup,
    drive::{self, AnyDrive},
    error::ControlError,
    host::Kernel,
    report::Reporter,
    request::Request,
    target::Target,
};
use kernel::{
    new_mutex,
    prelude::*,
    static_lock_class,
    sync::{Arc, Mutex, MutexGuard},
};
use optiblk_core::{
    base::{
        time::Duration,
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    device::DriveError,
    error::{self, Error as CoreError},
    layout::common::history::Versions,
    ondisc::superblock::Label,
    volume::{self, Activity, EngineConfig, HitWorker, Wake, Workers},
};
use optiblk_sys::{
    block::MAX_REQUESTS,
    process::{IoPath, NoIo},
    wait::{Event, LongHeld},
    worker::{Job, Worker},
};

pub(crate) type Engine = volume::Engine<Kernel, Request>;
type DriveWorker = volume::Worker<Kernel, AnyDrive>;

/// The most tasks that copy cache hits of one volume at once.
const MAX_HIT_READERS: u32 = 4;

fn engine_config() -> EngineConfig {
    EngineConfig {
        hit_readers: kernel::cpu::nr_cpu_ids().min(MAX_HIT_READERS) as usize,
        ..EngineConfig::with_depth(MAX_REQUESTS)
    }
}

/// What a task does if the drive is at work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfBusy {
    GiveUp,
    WaitKillably,
    Wait,
}

impl IfBusy {
    pub(crate) fn lock<T>(self, mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
        match self {
            Self::GiveUp => mutex.try_lock(),
            Self::WaitKillably => mutex.lock_killable().ok(),
            Self::Wait => Some(mutex.lock_patiently()),
        }
    }
}

/// What the holder of the drive has.
struct DriveState {
    worker: DriveWorker,
    reporter: Reporter,
}

/// Runs the engine's worker that owns the drive.
#[pin_data]
struct DriveJob {
    engine: Arc<Engine>,
    /// The target, unless the device shows a point and so takes turns by the command.
    target: Option<Arc<Target>>,
    /// Whoever sends the drive a command holds this lock. The state is gone once the volume is closed.
    #[pin]
    drive: Mutex<Option<KBox<DriveState>>>,
    /// The end of each round.
    rounds: Event,
}

impl DriveJob {
    /// Keeps the other devices on the target away from the drive.
    fn turn(&self) -> Option<MutexGuard<'_, ()>> {
        self.target
            .as_ref()
            .map(|target| target.turn.lock_patiently())
    }

    #[inline(never)]
    fn report(&self, state: &mut DriveState, failure: Option<(Activity, CoreError)>) {
        state.reporter.note_status(&self.engine.status());
        match failure {
            Some((Activity::Read, error)) => state.reporter.complain("read", error),
            Some((Activity::Write, error)) => state.reporter.complain("write", error),
            // A commit that fails changes the status.
            Some((Activity::Commit, _)) | None => {}
        }
        state
            .reporter
            .note_speed(state.worker.volume().speed_limit());
    }
}

impl Job for DriveJob {
    fn run(&self) -> Option<u32> {
        let mut drive = self.drive.lock_patiently();
        let state = (*drive).as_mut()?;
        let step = {
            let _turn = self.turn();
            state.worker.step(&self.engine)
        };

        self.report(state, step.failure);
        drop(drive);
        self.rounds.notify();
        step.next.map(Duration::as_millis)
    }
}

/// Runs the engine's worker that waits for the cache's partition.
#[pin_data]
struct HitJob {
    drive: Arc<Worker<DriveJob>>,
    /// The worker is gone once the volume is closed.
    #[pin]
    worker: Mutex<Option<KBox<HitWorker<Kernel>>>>,
}

impl Job for HitJob {
    const LOCAL: bool = true;

    fn run(&self) -> Option<u32> {
        (*self.worker.lock())
            .as_mut()?
            .step(&self.drive.engine, || self.drive.wake());
        None
    }
}

/// A volume that is being served.
pub(crate) struct Volume {
    hits: Option<Pin<KBox<Worker<HitJob>>>>,
    drive: Arc<Worker<DriveJob>>,
}

impl Volume {
    /// Finds out what is in the drive, and starts to serve it. Writes nothing.
    #[inline(never)]
    pub(crate) fn open(setup: &Setup) -> Result<Arc<Self>, ControlError> {
        let drive = drive::open(setup)?;
        let cache = setup.cache.clone().map(|cache| (cache, setup.settings));

        Self::start(setup, volume::Volume::open(drive, &setup.options, cache)?)
    }

    #[inline(never)]
    fn start(
        setup: &Setup,
        mut volume: volume::Volume<Kernel, AnyDrive>,
    ) -> Result<Arc<Self>, ControlError> {
        let reporter = Reporter::new(
            setup.number,
            (setup.speed > 0 && volume.is_on_optical_drive()).then_some(setup.speed),
        );
        let (
            engine,
            Workers {
                drive: worker,
                hits,
            },
        ) = Engine::start(volume, engine_config())?;
        let state = KBox::new(DriveState { worker, reporter }, GFP_KERNEL)?;
        let engine = Arc::new(engine, GFP_KERNEL)?;
        let job = try_pin_init!(DriveJob {
            engine,
            target: (!setup.claim.past).then(|| setup.claim.target.clone()),
            drive <- new_mutex!(Some(state)),
            rounds: Event::default(),
        });
        let drive = Arc::pin_init(
            Worker::new(c"optiblk", static_lock_class!(), job),
            GFP_KERNEL,
        )?;
        let hits = hits.map(|worker| {
            let (drive, worker) = (drive.clone(), KBox::new(worker, GFP_KERNEL)?);
            let job = try_pin_init!(HitJob { drive, worker <- new_mutex!(Some(worker)) });

            KBox::pin_init(
                Worker::new(c"optiblk-hits", static_lock_class!(), job),
                GFP_KERNEL,
            )
        });
        let this = Arc::new(
            Self {
                hits: hits.transpose()?,
                drive,
            },
            GFP_KERNEL,
        )?;

        // The first round reports the volume's state, and begins any repair.
        this.drive.wake();
        Ok(this)
    }

    /// The half of the engine that never waits for the drive.
    pub(crate) fn engine(&self) -> &Engine {
        &self.drive.engine
    }

    /// Takes a request. No request may come during or after [`Self::close`].
    pub(crate) fn submit(&self, request: Request) {
        match self.engine().submit(request) {
            Wake::Nobody => {}
            Wake::Worker => self.drive.wake(),
            Wake::HitWorker => self.hits.iter().for_each(|hits| hits.wake()),
        }
    }

    /// Holds writes back while less than this many sectors of room are left.
    pub(crate) fn pause_below(&self, level: Sectors) {
        self.engine().pause_below(level);
        self.drive.wake();
    }

    /// Has the worker flush, and waits for that. Fails only if the task is killed; the flush goes on.
    pub(crate) fn flush(&self) -> Result {
        let ticket = self.engine().start_flush();

        self.drive.wake();
        self.drive
            .rounds
            .wait_for(|| self.engine().has_flushed(ticket).then_some(()))
    }

    /// Calls `f` between two of the worker's rounds, unless `if_busy` gives up first.
    pub(crate) fn between_rounds<R>(&self, if_busy: IfBusy, f: impl FnOnce() -> R) -> Option<R> {
        let _drive = if_busy.lock(&self.drive.drive)?;
        let _scope = IoPath::enter();

        Some(f())
    }

    /// Lends `f` the engine's worker between two rounds.
    fn with_worker<R>(
        &self,
        if_busy: IfBusy,
        f: impl FnOnce(&mut DriveWorker, &Engine) -> error::Result<R>,
    ) -> error::Result<R> {
        let mut drive = if_busy
            .lock(&self.drive.drive)
            .ok_or(CoreError::Interrupted)?;
        let state = (*drive).as_mut().ok_or(DriveError::Changed)?;
        let _scope = IoPath::enter();

        f(&mut state.worker, self.engine())
    }

    pub(crate) fn warm(&self, span: Span<DiscSector>) -> error::Result {
        self.with_worker(IfBusy::WaitKillably, |worker, engine| {
            worker.warm(engine, span)
        })
    }

    pub(crate) fn mark(&self, name: &Label) -> error::Result {
        let result = self.with_worker(IfBusy::Wait, |worker, engine| {
            let _turn = self.drive.turn();
            worker.mark(engine, name)
        });

        // The next round reports the volume's state, and accepts the writes that have waited for room.
        self.drive.wake();
        result
    }

    pub(crate) fn versions(&self, sector: LogicalSector, search: &mut Versions) -> error::Result {
        self.with_worker(IfBusy::WaitKillably, |worker, engine| {
            worker.versions(engine, sector, search)
        })
    }

    /// Finds out whether the volume is lost. If that fails, the next read or write asks again.
    pub(crate) fn confirm_disc(&self) {
        let _ = self.with_worker(IfBusy::WaitKillably, |worker, engine| {
            worker.confirm_disc(engine)
        });
    }

    /// Has the cache compare a block with the disc if the drive is idle. Returns whether the two differed.
    pub(crate) fn spot_check(&self) -> bool {
        self.with_worker(IfBusy::GiveUp, |worker, _| Ok(worker.spot_check())) == Ok(Some(false))
    }

    /// Lets go of the drive, and fails the requests that wait. With `save`, it first leaves the disc
    /// ready to be taken out. The engine then tells of any loss.
    pub(crate) fn close(&self, save: bool) {
        if let Some(hits) = &self.hits {
            *hits.worker.lock() = None;
        }
        if let Some(state) = self.drive.drive.lock_patiently().take() {
            let _scope = (save.then(|| self.drive.turn()), NoIo::enter());
            // A failure that is no loss costs only the closing record, which the next attach does without.
            let _ = KBox::into_inner(state).worker.close(self.engine(), save);
        }
        self.drive.rounds.notify();
    }
}
