// SPDX-License-Identifier: GPL-2.0

//! The thread that owns the drive. It opens each disc, runs the engine's worker, and does what other
//! threads ask for between two of the worker's rounds.

use super::volume::{DriveWorker, Engine, Volume};
use crate::{
    attach::Choices,
    cache::{self, OpenCache},
    point,
    target::{Held, Target},
};
use anyhow::{anyhow, Context, Result};
use optiblk::locked;
use optiblk_core::{
    cache::Settings,
    device::{mmc::TrayStatus, DriveError},
    error::{self, Error},
    layout::common::Options,
    volume::{self, Activity, Loss},
};
use std::{
    mem,
    ops::ControlFlow,
    sync::{
        atomic::{AtomicBool, Ordering},
        mpsc::{channel, Receiver, Sender},
        Arc, Mutex,
    },
    time::{Duration, Instant},
};

/// How often the tray is looked at.
const POLL: Duration = Duration::from_secs(1);

const EMPTY: Error = Error::Drive(DriveError::NoDisc);

type Task = Box<dyn FnOnce(&mut DriveHost) + Send>;

/// Reaches the drive's thread. A message without a task only has the worker run.
#[derive(Clone)]
pub(super) struct Messenger {
    sender: Sender<Option<Task>>,
    is_woken: Arc<AtomicBool>,
}

impl Messenger {
    pub(super) fn wake(&self) {
        if !self.is_woken.swap(true, Ordering::AcqRel) {
            let _ = self.sender.send(None);
        }
    }

    /// Has the drive's thread run `task`, whose result then arrives at the receiver.
    pub(super) fn send<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut DriveHost) -> T + Send + 'static,
    ) -> Receiver<T> {
        let (sender, receiver) = channel();
        let _ = self
            .sender
            .send(Some(Box::new(move |host| _ = sender.send(task(host)))));

        receiver
    }

    /// Does [`Self::send`], and waits.
    pub(super) fn call<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut DriveHost) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.send(task).recv().context("the server is ending")?
    }
}

/// What other threads may know without waiting for the drive.
pub(super) struct View {
    /// The volume, or why there is none.
    pub(super) volume: error::Result<Arc<Volume>>,
    /// The volumes that have been closed, for as long as they may have a loss to report.
    closed: Vec<Arc<Volume>>,
}

impl View {
    /// The first loss of data that no detach or eject has reported.
    pub(super) fn loss(&self) -> Option<Loss> {
        self.closed
            .iter()
            .chain(&self.volume)
            .find_map(|volume| volume.loss())
    }
}

pub(super) struct DriveHost {
    target: Held,
    options: Options,
    settings: Settings,
    pub(super) cache: OpenCache,
    pub(super) view: Arc<Mutex<View>>,
    pub(super) messenger: Messenger,
    messages: Receiver<Option<Task>>,
    worker: Option<(DriveWorker, Arc<Volume>)>,
    /// The last failure that has been told, so that it is not repeated.
    last_failure: Option<Error>,
    log: fn(&str),
    /// The tray's count at the last look.
    foreign_errors: Option<u32>,
    is_eject_requested: bool,
    is_stopping: bool,
}

impl DriveHost {
    /// Opens the target and the disc that is there. An empty drive is no reason to fail, except for a point.
    pub(super) fn open(choices: &Choices, log: fn(&str)) -> Result<Self> {
        let at = choices
            .at
            .as_deref()
            .map(|at| point::number(at, &choices.target))
            .transpose()?;
        let (mut options, mut target) = (choices.options(at)?, Target::new(&choices.target)?);

        target.speed = choices.speed;
        let target = target.hold(choices.writes())?;

        options.write_protected = choices.writes() && !target.is_writable();
        let (sender, messages) = channel();
        let mut this = Self {
            target,
            options,
            settings: choices.settings(),
            cache: cache::open_for_server(choices)?,
            view: Arc::new(Mutex::new(View {
                volume: Err(EMPTY),
                closed: Vec::new(),
            })),
            messenger: Messenger {
                sender,
                is_woken: Arc::default(),
            },
            messages,
            worker: None,
            last_failure: None,
            log,
            foreign_errors: None,
            is_eject_requested: false,
            is_stopping: false,
        };

        // From here on, the tray knows of any swap. What fails here fails again below.
        let _ = this.target.tray().map(|tray| tray.poll(true));
        this.foreign_errors = this.target.tray().map(|tray| tray.foreign_errors());
        match this.load() {
            Err(error) if error != EMPTY || at.is_some() => return Err(error.into()),
            _ => {}
        }
        // A point means nothing on another volume.
        if let Some((_, volume)) = this.worker.as_ref().filter(|_| at.is_some()) {
            this.options.only = volume
                .engine
                .status()
                .outline()
                .map(|outline| outline.superblock.id());
        }
        Ok(this)
    }

    pub(super) fn volume(&self) -> error::Result<Arc<Volume>> {
        locked(&self.view).volume.clone()
    }

    /// Opens the disc that is in the drive, and locks the door.
    fn load(&mut self) -> error::Result {
        let cache = self
            .cache
            .iter()
            .flatten()
            .map(|(cache, _)| (cache.clone(), self.settings))
            .next();
        let started = (self.target.drive().map_err(Error::from))
            .and_then(|drive| volume::Volume::open(drive, &self.options, cache))
            .and_then(|volume| Volume::start(volume, self.messenger.clone()));

        locked(&self.view).volume = started
            .as_ref()
            .map(|(volume, _)| volume.clone())
            .map_err(|&error| error);
        let (volume, worker) = started?;

        self.worker = Some((worker, volume));
        self.lock_door(true);
        Ok(())
    }

    fn lock_door(&mut self, locked: bool) {
        // Some drives cannot lock. A swap is noticed either way.
        let _ = self.target.tray().map(|tray| tray.lock(locked));
    }

    fn unload(&mut self, save: bool) {
        let Some((worker, volume)) = self.worker.take() else {
            locked(&self.view).volume = Err(EMPTY);
            return;
        };

        volume.close(worker, save);
        let mut view = locked(&self.view);

        // A volume that no connection refers to can suffer no further loss.
        view.closed
            .retain(|old| Arc::strong_count(old) > 1 || old.loss().is_some());
        view.closed.push(volume);
        view.volume = Err(EMPTY);
        drop(view);
        self.lock_door(false);
    }

    /// Closes the volume. Returns any loss of data that has not been reported yet.
    pub(super) fn close(&mut self) -> Option<Loss> {
        self.unload(true);
        self.cache
            .iter()
            .flatten()
            .for_each(|(cache, _)| cache.finish());
        let mut view = locked(&self.view);
        let loss = view.loss();

        view.closed.clear();
        loss
    }

    /// Does [`Self::close`], and opens the tray.
    pub(super) fn eject(&mut self) -> Result<Option<Loss>> {
        self.target
            .tray()
            .context("the target is no optical drive, and has nothing to eject")?;
        let loss = self.close();

        self.lock_door(false);
        match (self.target.tray().map(|tray| tray.set_open(true)), loss) {
            (Some(Err(error)), None) => Err(anyhow!(Error::from(error))),
            _ => Ok(loss),
        }
    }

    /// Does [`Self::close`], and opens no further disc.
    pub(super) fn release(&mut self) -> Option<Loss> {
        let loss = self.close();

        self.target.forget_tray();
        loss
    }

    /// Makes [`Self::run`] return.
    pub(super) fn stop(&mut self) {
        self.is_stopping = true;
    }

    /// Lends `f` the engine's worker.
    pub(super) fn with_worker<T>(
        &mut self,
        f: impl FnOnce(&mut DriveWorker, &Engine) -> error::Result<T>,
    ) -> Result<T> {
        let reason = self.volume().err().unwrap_or(EMPTY);
        let (worker, volume) = self.worker.as_mut().ok_or(reason)?;

        Ok(f(worker, &volume.engine)?)
    }

    /// Looks at the drive, and follows what has happened there.
    pub(super) fn look(&mut self) {
        let status = self.target.tray().and_then(|tray| tray.poll(false).ok());

        self.is_eject_requested |= self.target.is_writable()
            && self
                .target
                .tray()
                .is_some_and(|tray| tray.take_eject_request());
        let errors = self.target.tray().map(|tray| tray.foreign_errors());
        let may_have_missed_news = mem::replace(&mut self.foreign_errors, errors) != errors;

        if (may_have_missed_news || status == Some(TrayStatus::Reset)) && self.worker.is_some() {
            self.lock_door(true);
            let _ = self.with_worker(|worker, engine| worker.confirm_disc(engine));
        }
        let is_lost = self
            .worker
            .as_ref()
            .is_some_and(|(_, volume)| volume.engine.is_lost());

        match status {
            Some(TrayStatus::Empty | TrayStatus::Loading) => self.unload(false),
            _ if is_lost || status == Some(TrayStatus::New) => {
                self.unload(false);
                // The view has the reason for a failure.
                let _ = self.load();
            }
            _ => {}
        }
        if self
            .worker
            .as_mut()
            .and_then(|(worker, _)| worker.spot_check())
            == Some(false)
        {
            (self.log)("the cache held other data than the disc, and no longer serves it; earlier reads may have been wrong");
        }
    }

    /// Whether the drive's button has been pressed since the last call.
    pub(super) fn take_eject_request(&mut self) -> bool {
        mem::take(&mut self.is_eject_requested)
    }

    /// Lets the worker do one round, and returns the time until the next.
    fn step(&mut self) -> Option<Duration> {
        let (worker, volume) = self.worker.as_mut()?;
        let step = worker.step(&volume.engine);

        if let Some((activity, error)) = step
            .failure
            .filter(|&(_, error)| self.last_failure != Some(error))
        {
            let doing = match activity {
                Activity::Read => "a read",
                Activity::Write => "a write",
                Activity::Commit => "writing to the disc",
            };

            self.last_failure = Some(error);
            (self.log)(&format!("{doing} has failed: {error}"));
        }
        step.next
            .map(|next| Duration::from_micros(next.as_micros()))
    }

    /// Serves until [`Self::stop`] is called, or until `each_round` breaks off.
    pub(super) fn run(&mut self, mut each_round: impl FnMut(&mut Self) -> ControlFlow<()>) {
        let mut next_look = Instant::now() + POLL;

        while !self.is_stopping {
            self.messenger.is_woken.store(false, Ordering::Release);
            let next_step = self.step().unwrap_or(POLL);

            if Instant::now() >= next_look {
                self.look();
                next_look = Instant::now() + POLL;
            }
            if each_round(self).is_break() {
                return;
            }
            let timeout = next_step.min(next_look.saturating_duration_since(Instant::now()));
            let first = self.messages.recv_timeout(timeout).ok();
            let tasks: Vec<_> = first
                .into_iter()
                .chain(self.messages.try_iter())
                .flatten()
                .collect();

            tasks.into_iter().for_each(|task| task(self));
        }
    }
}
