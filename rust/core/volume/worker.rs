// SPDX-License-Identifier: GPL-2.0

//! The request engine: the part that owns the drive, and decides what the drive does next.

use super::{engine::Queues, Engine, Loss, Operation, Request, Volume};
use crate::{
    base::{
        host::Lock,
        invariant::Bug,
        time::{Duration, Instant},
        units::{DiscSector, LogicalSector, Span},
    },
    cache::Platform,
    device::{Drive, DriveError},
    error::{Error, Result},
    layout::common::{history::Versions, turns::Turns, Urgency},
    ondisc::superblock::Label,
};

/// The drive counts as idle after this long without a request.
const QUIET: Duration = Duration::from_secs(1);

/// The wait before a commit that lacked memory goes on.
const MEMORY_WAIT: Duration = Duration::from_millis(100);

/// While both a commit and reads want the drive, each has it for this long at a time. Each change of turn
/// costs a seek, so shorter turns would slow the commit, and longer ones would make reads wait.
const TURN: Duration = Duration::from_secs(1);

/// A paused commit waits this long for the next read. A program's reads often depend on each other, and
/// each would otherwise wait for a turn of its own.
const NEXT_READ_WAIT: Duration = Duration::from_millis(5);

/// The time until a write may begin that is `due` at some moment, and that no request has asked for.
fn unasked_delay<H: Platform>(due: Instant) -> Duration {
    let least = if H::is_entering_sleep() {
        QUIET
    } else {
        Duration::ZERO
    };

    due.since(H::uptime()).max(least)
}

/// What the worker was doing when something failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// Serving a read, which has failed with the error.
    Read,
    /// Accepting a write that had waited, which has failed with the error.
    Write,
    /// Moving the buffer to the disc, or working in the background.
    Commit,
}

/// How a step has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Step {
    /// The next step is due after this long, or earlier if [`Engine::submit`] says so.
    pub next: Option<Duration>,
    /// The last thing that has failed, for the host's log.
    pub failure: Option<(Activity, Error)>,
}

/// The half of an engine that owns the drive. Every method takes the [`Engine`] that it was started with.
pub struct Worker<H: Platform, D> {
    volume: Volume<H, D>,
    /// When the drive last worked for a request.
    last_use: Instant,
    /// When a commit last went on after a pause.
    last_pause: Option<Instant>,
    /// The last failure of the current step.
    failure: Option<(Activity, Error)>,
}

impl<H: Platform, D: Drive> Worker<H, D> {
    pub(super) fn new(volume: Volume<H, D>) -> Self {
        Self {
            volume,
            last_use: H::uptime(),
            last_pause: None,
            failure: None,
        }
    }

    /// Does one round: the reads that wait, the writes that wait, and then at most one commit or one
    /// step of background work.
    pub fn step<R: Request>(&mut self, engine: &Engine<H, R>) -> Step {
        self.serve_reads(engine);

        let is_crowded = self.accept_writes(engine);
        let wants_flush = engine
            .queues
            .with(|queues| Self::flush_delay(engine, queues) == Some(Duration::ZERO));
        let result = if wants_flush {
            self.flush(engine)
        } else if is_crowded || engine.state.wants_drain() {
            self.commit(engine, Volume::drain)
        } else if self.background_delay(engine) == Some(Duration::ZERO) {
            self.take_turns(engine, Volume::do_background_work)
        } else {
            Ok(())
        };

        self.note(Activity::Commit, result);
        Step {
            next: self.next_step(engine, result),
            failure: self.failure.take(),
        }
    }

    /// When the step is due that follows a commit with this `result`.
    fn next_step<R: Request>(&self, engine: &Engine<H, R>, result: Result) -> Option<Duration> {
        if result == Err(Error::NoMemory) {
            return Some(MEMORY_WAIT);
        }
        let background = self.background_delay(engine);

        engine.queues.with(|queues| {
            // A failed volume refuses the waiting writes in the next round, and then drains no more.
            if result.is_ok() && engine.state.wants_drain() {
                return Some(Duration::ZERO);
            }
            let writes = (!queues.writes.is_empty())
                .then(|| queues.pause.delay(&engine.state).unwrap_or_default());
            let flush = Self::flush_delay(engine, queues);

            [writes, flush, background].into_iter().flatten().min()
        })
    }

    /// The time until a flush is due, if there is any reason for a flush.
    fn flush_delay<R: Request>(engine: &Engine<H, R>, queues: &Queues<H, R>) -> Option<Duration> {
        if !queues.flushes.is_empty() || queues.host_flushes.asked > queues.host_flushes.done {
            return Some(Duration::ZERO);
        }
        let idle = queues.last_write + engine.config.idle_flush;

        queues.unflushed.then(|| unasked_delay::<H>(idle))
    }

    /// The time until the layout's background work is due, if the layout has any.
    pub fn background_delay<R: Request>(&self, engine: &Engine<H, R>) -> Option<Duration> {
        match self
            .volume
            .background_work()
            .filter(|_| !engine.is_lost() && !engine.is_dormant())?
        {
            Urgency::Urgent => Some(unasked_delay::<H>(H::uptime())),
            Urgency::Idle => {
                let last_write = engine.queues.with(|queues| queues.last_write);

                Some(unasked_delay::<H>(self.last_use.max(last_write) + QUIET))
            }
        }
    }

    fn note(&mut self, activity: Activity, result: Result) {
        if let Err(error) = result {
            self.failure = Some((activity, error));
        }
    }

    /// Has the volume use the drive for a request or a command.
    fn use_drive<R: Request>(
        &mut self,
        engine: &Engine<H, R>,
        work: impl FnOnce(&mut Volume<H, D>) -> Result,
    ) -> Result {
        let result = engine.watch(work(&mut self.volume));

        self.note_use();
        result
    }

    fn note_use(&mut self) {
        self.volume.note_warnings();
        self.last_use = H::uptime();
    }

    /// Has the volume commit for a request or a command.
    fn commit<R: Request>(
        &mut self,
        engine: &Engine<H, R>,
        work: impl FnMut(&mut Volume<H, D>) -> Result,
    ) -> Result {
        let result = self.take_turns(engine, work);

        self.note_use();
        result
    }

    /// Calls `work` until it no longer pauses, and serves reads during each pause.
    fn take_turns<R: Request>(
        &mut self,
        engine: &Engine<H, R>,
        mut work: impl FnMut(&mut Volume<H, D>) -> Result,
    ) -> Result {
        loop {
            let until = self.last_pause.map_or_else(H::uptime, |last| last + TURN);

            engine.queues.with(|queues| {
                engine
                    .state
                    .update_turns(|turns| turns.begin_commit(until, !queues.reads.is_empty()))
            });
            let result = work(&mut self.volume);

            engine.state.update_turns(Turns::end_commit);
            if result != Err(Error::Paused) {
                return engine.watch(result);
            }
            self.serve_reads_during_pause(engine);
        }
    }

    /// Serves reads until no more arrive, or their turn is over.
    fn serve_reads_during_pause<R: Request>(&mut self, engine: &Engine<H, R>) {
        let end = H::uptime() + TURN;

        while H::uptime() < end {
            let Some(request) = engine.queues.with(|queues| queues.reads.pop()) else {
                break;
            };

            self.serve_read(engine, request);
            if engine.queues.with(|queues| queues.reads.is_empty()) {
                H::sleep(NEXT_READ_WAIT);
            }
        }
        self.last_pause = Some(H::uptime());
    }

    fn serve_read<R: Request>(&mut self, engine: &Engine<H, R>, mut request: R) {
        let result = self.use_drive(engine, |volume| {
            volume.read(request.span(), &mut request.data())
        });

        self.note(Activity::Read, result);
        request.complete(result);
    }

    /// Serves the reads that are waiting now, so that a stream of reads cannot hold up a commit.
    fn serve_reads<R: Request>(&mut self, engine: &Engine<H, R>) {
        let waiting = engine.queues.with(|queues| queues.reads.len());

        for request in (0..waiting).filter_map(|_| engine.queues.with(|queues| queues.reads.pop()))
        {
            self.serve_read(engine, request);
        }
    }

    /// Accepts the writes that are waiting now, in order. Returns whether a write has found no room.
    fn accept_writes<R: Request>(&mut self, engine: &Engine<H, R>) -> bool {
        for _ in 0..engine.queues.with(|queues| queues.writes.len()) {
            let offered = engine.queues.with(|queues| {
                if queues.pause.delay(&engine.state).is_some() {
                    return None;
                }
                let mut request = queues.writes.pop()?;
                let result = engine.buffer_write(&mut request);

                Some((request, result))
            });
            let Some((mut request, mut result)) = offered else {
                break;
            };

            // The comparison reads the disc, so no lock is held. Writes that are in flight together
            // have no order, so a later write may overtake this one meanwhile.
            if matches!(result, Err(Error::Recorded(_))) && request.operation() == Operation::Write
            {
                result = self.use_drive(engine, |volume| {
                    volume.write_recorded(request.span(), &mut request.data())
                });
            }
            if result == Err(Error::Busy) {
                if let Err(request) = engine.queues.with(|queues| queues.writes.put_back(request)) {
                    request.complete(Err(Bug::here().into()));
                }
                return true;
            }
            self.note(Activity::Write, result);
            engine
                .queues
                .with(|queues| queues.end_write(request, result));
        }
        false
    }

    /// Flushes, and completes the flushes that were waiting when the commit began.
    fn flush<R: Request>(&mut self, engine: &Engine<H, R>) -> Result {
        let (waiting, asked) = engine.queues.with(|queues| {
            queues.unflushed = false;
            (queues.flushes.len(), queues.host_flushes.asked)
        });
        let is_dormant = engine.is_dormant();
        let result = if is_dormant {
            Ok(())
        } else {
            self.commit(engine, Volume::flush)
        };
        let lacks_memory = result == Err(Error::NoMemory);

        if lacks_memory || (self.volume.wants_flush() && !is_dormant) {
            engine.queues.with(|queues| queues.unflushed = true);
        }
        if !lacks_memory {
            engine
                .queues
                .with(|queues| queues.host_flushes.done = asked);
            for request in
                (0..waiting).filter_map(|_| engine.queues.with(|queues| queues.flushes.pop()))
            {
                request.complete(result);
            }
        }
        result
    }

    /// The volume, for work that only reads.
    pub fn volume(&mut self) -> &mut Volume<H, D> {
        &mut self.volume
    }

    /// Has the cache fetch what is worth having of `span`.
    pub fn warm<R: Request>(&mut self, engine: &Engine<H, R>, span: Span<DiscSector>) -> Result {
        self.use_drive(engine, |volume| volume.warm(span))
    }

    /// Flushes, and makes a point with this name. A step is due afterwards, for writes that have
    /// waited for room.
    pub fn mark<R: Request>(&mut self, engine: &Engine<H, R>, name: &Label) -> Result {
        engine.queues.with(|queues| queues.is_dormant = false);
        self.commit(engine, |volume| volume.mark(name))
    }

    /// Does the next step of a search for the versions of `sector` that are on the disc.
    pub fn versions<R: Request>(
        &mut self,
        engine: &Engine<H, R>,
        sector: LogicalSector,
        search: &mut Versions,
    ) -> Result {
        self.use_drive(engine, |volume| volume.versions(sector, search))
    }

    /// Examines the disc, after the host has seen a reset. Fails if the volume [is lost](Engine::is_lost).
    /// If the drive cannot tell now, the next read asks again.
    pub fn confirm_disc<R: Request>(&mut self, engine: &Engine<H, R>) -> Result {
        self.use_drive(engine, Volume::confirm_disc)
    }

    /// Has the cache compare a block with the disc, if the drive is idle and a check is due. Returns
    /// whether the two agreed. If they did not, the cache serves none of its blocks for this disc again.
    pub fn spot_check(&mut self) -> Option<bool> {
        let is_idle = H::uptime() >= self.last_use + QUIET;

        is_idle.then(|| self.volume.spot_check())?
    }

    /// Lets go of the drive, and fails the requests that wait. With `save`, it first flushes and leaves
    /// the disc ready to be taken out. The host has dropped the [`HitWorker`](super::HitWorker) by now.
    ///
    /// An error may have cost only the closing record. [`Engine::loss`] tells whether data is lost.
    pub fn close<R: Request>(mut self, engine: &Engine<H, R>, save: bool) -> Result {
        const GONE: Result = Err(Error::Drive(DriveError::Changed));
        let result = match save {
            true if engine.is_dormant() => Ok(()),
            true => self.volume.close(),
            false => GONE,
        };

        // The volume's id at the cache goes with the volume, and another drive may then get that id.
        if let Some(hits) = &engine.hits {
            hits.close();
        }
        engine.queues.with(|queues| {
            while let Some(request) = queues.writes.pop() {
                queues.end_write(request, GONE);
            }
            for queue in [&mut queues.reads, &mut queues.hits, &mut queues.flushes] {
                while let Some(request) = queue.pop() {
                    request.complete(GONE);
                }
            }
            queues.host_flushes.done = u64::MAX;

            let unsaved = result.err().filter(|_| engine.state.is_dirty());

            queues.loss = queues.loss.or(unsaved.map(Loss::Unsaved));
        });
        result
    }
}
