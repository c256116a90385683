// SPDX-License-Identifier: GPL-2.0

//! A volume that is being served: what the threads of the clients share with the thread of the drive.

use super::{
    drive::Messenger,
    job::{Part, DEPTH},
};
use optiblk::{
    locked,
    nbd::{Export, Extent},
    Process,
};
use optiblk_core::{
    base::units::{LogicalSector, Sectors, Span},
    device::{Drive, DriveError},
    error::Result,
    volume::{self, EngineConfig, HitWorker, Loss, Request, Wake, Worker},
};
use std::{
    sync::{
        mpsc::{sync_channel, Receiver, SyncSender},
        Arc, Mutex, RwLock,
    },
    thread::{self, JoinHandle},
};

pub(super) type Engine = volume::Engine<Process, Part>;
pub(super) type DriveWorker = Worker<Process, Box<dyn Drive>>;

/// The sectors that one reply to a block status request covers at most: 256 MiB.
const STATUS_REACH: Sectors = Sectors(1 << 17);

/// The sectors that are looked up with one hold of the engine's lock.
const STATUS_STEP: Sectors = Sectors(1024);

/// The thread that waits for the cache's partition. It ends when the sender is dropped.
struct HitThread(SyncSender<()>, JoinHandle<()>);

/// The parts of a volume that go when it is closed.
struct Open {
    hits: Option<HitThread>,
}

pub(super) struct Volume {
    pub(super) engine: Arc<Engine>,
    pub(super) export: Export,
    /// Each submission holds this for reading, so none comes during or after the close.
    open: RwLock<Option<Open>>,
    /// The first loss through a request that came when the disc was gone.
    late_loss: Mutex<Option<Loss>>,
    is_volatile: bool,
    drive: Messenger,
}

fn serve_hits(
    mut worker: HitWorker<Process>,
    engine: &Engine,
    drive: &Messenger,
    wakeups: &Receiver<()>,
) {
    while wakeups.recv().is_ok() {
        worker.step(engine, || drive.wake());
    }
}

impl Volume {
    pub(super) fn start(
        mut volume: volume::Volume<Process, Box<dyn Drive>>,
        drive: Messenger,
    ) -> Result<(Arc<Self>, DriveWorker)> {
        let status = volume.status();
        let export = Export {
            bytes: status.sectors().size(),
            is_read_only: status
                .outline()
                .is_none_or(|outline| outline.read_only.is_some()),
            is_rotational: volume.is_on_optical_drive(),
        };
        let (engine, workers) = Engine::start(volume, EngineConfig::with_depth(DEPTH))?;
        let engine = Arc::new(engine);
        let hits = workers.hits.map(|worker| {
            let ((sender, wakeups), engine, drive) =
                (sync_channel(1), engine.clone(), drive.clone());

            HitThread(
                sender,
                thread::spawn(move || serve_hits(worker, &engine, &drive, &wakeups)),
            )
        });
        let this = Self {
            engine,
            export,
            open: RwLock::new(Some(Open { hits })),
            late_loss: Mutex::new(None),
            is_volatile: status.outline().is_some_and(|outline| outline.volatile),
            drive,
        };

        Ok((Arc::new(this), workers.drive))
    }

    /// Hands a request to the engine, or fails it if the disc is gone.
    pub(super) fn submit(&self, part: Part) {
        let open = self.open.read().expect("no thread has panicked");
        let Some(open) = open.as_ref().filter(|_| !self.engine.is_lost()) else {
            let (error, mut loss) = (DriveError::Changed.into(), locked(&self.late_loss));

            *loss = loss.or(Loss::of_failed(&part, error).filter(|_| !self.is_volatile));
            return part.complete(Err(error));
        };

        match (self.engine.submit(part), &open.hits) {
            (Wake::Worker, _) => self.drive.wake(),
            // A full channel has a wakeup already.
            (Wake::HitWorker, Some(HitThread(wakeups, _))) => _ = wakeups.try_send(()),
            _ => {}
        }
    }

    /// Has the buffered writes flushed soon.
    pub(super) fn start_flush(&self) {
        if self.engine.wants_flush() {
            self.engine.start_flush();
            self.drive.wake();
        }
    }

    /// The extents at the start of `span`, of which there is at least one.
    pub(super) fn extents(&self, span: Span<LogicalSector>, only_one: bool) -> Vec<Extent> {
        let (mut rest, mut extents) = (
            Span::at(span.start, span.len().min(STATUS_REACH)),
            Vec::<Extent>::new(),
        );

        while !rest.is_empty() {
            let (len, is_hole) = self
                .engine
                .leading_extent(Span::at(rest.start, rest.len().min(STATUS_STEP)));
            let bytes = len.0 * optiblk::nbd::BLOCK_BYTES;

            match extents.last_mut() {
                Some(last) if last.is_hole == is_hole => last.bytes += bytes,
                Some(_) if only_one => break,
                _ => extents.push(Extent { bytes, is_hole }),
            }
            rest.start = rest.start + len;
        }
        extents
    }

    /// The first loss of data, if there has been one.
    pub(super) fn loss(&self) -> Option<Loss> {
        self.engine.loss().or(*locked(&self.late_loss))
    }

    /// Fails all further requests. With `save`, it first leaves the disc ready to be taken out.
    pub(super) fn close(&self, worker: DriveWorker, save: bool) {
        let open = self.open.write().expect("no thread has panicked").take();

        if let Some(HitThread(wakeups, thread)) = open.and_then(|open| open.hits) {
            drop(wakeups);
            let _ = thread.join();
        }
        // A failure that is no loss costs only the closing record, which the next attach does without.
        let _ = worker.close(&self.engine, save);
    }
}
