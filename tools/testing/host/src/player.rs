// SPDX-License-Identifier: GPL-2.0

//! The tests as a host of the core's request engine, which the module runs too.

use crate::{
    sectors_in, Layout, Plain, Rig, TestCache, TestDrive, TestHost, TestRequest, Ticket, Writable,
};
use optiblk_core::{
    base::{
        host::Host,
        time::Duration,
        units::{DiscSector, LogicalSector, Span},
    },
    cache,
    cache::Settings,
    device::Drive,
    error::{Error, Result},
    layout::common::{history::Versions, Options, MAX_REQUEST},
    ondisc::superblock::Label,
    volume,
    volume::{Activity, Engine, EngineConfig, Status, Step, Wake, Workers},
};
use std::{marker::PhantomData, rc::Rc};

/// The engine on simulated hardware.
pub type TestEngine = Engine<TestHost, TestRequest>;

/// No idle flush ever comes, so that a test decides what is flushed.
pub const NO_IDLE_FLUSH: EngineConfig = EngineConfig {
    depth: 64,
    idle_flush: Duration::from_secs(u32::MAX),
    hit_readers: 2,
};

/// An attached volume of the layout `L`. Dropping it is a crash of the host.
pub struct Player<L = Plain, D = TestDrive> {
    /// The half of the engine that other tasks may use.
    pub engine: Rc<TestEngine>,
    workers: Workers<TestHost, D>,
    layout: PhantomData<L>,
}

impl Player {
    /// Attaches a disc that optiblk did not format.
    pub fn plain(rig: &Rig, cache: Option<&Rc<TestCache>>, settings: Settings) -> Result<Self> {
        Self::start(
            rig.device(),
            &Options::default(),
            cache.map(|cache| (cache.clone(), settings)),
            NO_IDLE_FLUSH,
        )
    }
}

impl<L: Writable> Player<L> {
    /// Attaches.
    pub fn open(rig: &Rig, options: &Options) -> Result<Self> {
        Self::behind(rig, options, None)
    }

    /// Attaches behind a cache, if there is one.
    pub fn behind(rig: &Rig, options: &Options, cache: Option<&Rc<TestCache>>) -> Result<Self> {
        Self::start(
            rig.device(),
            options,
            cache.map(|cache| (cache.clone(), Settings::default())),
            NO_IDLE_FLUSH,
        )
    }
}

impl<L: Layout, D: Drive> Player<L, D> {
    /// Attaches with all choices. Fails if the volume has another layout.
    pub fn start(
        drive: D,
        options: &Options,
        cache: Option<(Rc<TestCache>, Settings)>,
        config: EngineConfig,
    ) -> Result<Self> {
        let volume = volume::Volume::open(drive, options, cache)?;

        match volume.status() {
            status if L::status(status).is_some() => {}
            Status::Plain(_) => return Err(Error::Foreign),
            _ => return Err(Error::WrongLayout),
        }
        let (engine, workers) = Engine::start(volume, config)?;

        Ok(Self {
            engine: Rc::new(engine),
            workers,
            layout: PhantomData,
        })
    }

    /// The volume's figures.
    pub fn status(&self) -> L::Status {
        L::status(self.engine.status()).unwrap()
    }

    /// What the cache has done for the volume.
    pub fn cache_status(&self) -> cache::Status {
        self.engine.cache_status().unwrap()
    }

    /// The volume below the engine.
    pub fn volume(&mut self) -> &mut volume::Volume<TestHost, D> {
        self.workers.drive.volume()
    }

    /// Lets the drive's worker do one round.
    pub fn step(&mut self) -> Step {
        self.workers.drive.step(&self.engine)
    }

    /// Lets the drive's worker do one round, and fails if a commit does.
    fn checked_step(&mut self) -> Result<Option<Duration>> {
        let step = self.step();

        match step.failure {
            Some((Activity::Commit, error)) => Err(error),
            _ => Ok(step.next),
        }
    }

    /// Submits a request, and runs the workers until the request has completed. It fails early if a
    /// commit does, and a request that then still waits stays in the engine.
    pub fn run(&mut self, request: TestRequest) -> Result<Ticket> {
        let ticket = request.ticket();
        let mut wake = self.engine.submit(request);

        if let (Wake::HitWorker, Some(hits)) = (wake, &mut self.workers.hits) {
            hits.step(&self.engine, || wake = Wake::Worker);
        }
        while wake == Wake::Worker {
            let next = self.checked_step();

            match (ticket.result(), next) {
                (Some(Err(error)), _) | (_, Err(error)) => return Err(error),
                (Some(Ok(())), _) if !self.engine.wants_drain() => wake = Wake::Nobody,
                (_, Ok(next)) => {
                    TestHost::sleep(next.expect("the worker goes on while it has work"))
                }
            }
        }
        ticket
            .result()
            .expect("a worker is woken for a request that waits")?;
        Ok(ticket)
    }

    /// Reads any amount.
    pub fn read(&mut self, start: u32, len: u32) -> Result<Vec<u8>> {
        let mut data = Vec::new();

        for first in (start..start + len).step_by(MAX_REQUEST.index()) {
            let request = TestRequest::read(first, MAX_REQUEST.0.min(start + len - first));
            let part = self.run(request)?.take_data();

            if data.is_empty() {
                data = part;
            } else {
                data.extend_from_slice(&part);
            }
        }
        Ok(data)
    }

    /// Writes any amount.
    pub fn write(&mut self, mut start: u32, data: &[u8]) -> Result {
        for part in data.chunks(MAX_REQUEST.bytes()) {
            self.run(TestRequest::write(start, part.to_vec()))?;
            start += sectors_in(part);
        }
        Ok(())
    }

    /// Discards.
    pub fn zero(&mut self, start: u32, len: u32) -> Result {
        self.run(TestRequest::zero(start, len)).map(drop)
    }

    /// Flushes.
    pub fn flush(&mut self) -> Result {
        self.run(TestRequest::flush()).map(drop)
    }

    /// The time until the layout's background work is due, if the layout has any.
    pub fn background_delay(&self) -> Option<Duration> {
        self.workers.drive.background_delay(&self.engine)
    }

    /// Leaves the drive alone for at most this many `steps` of background work.
    pub fn idle(&mut self, steps: u32) -> Result {
        for _ in 0..steps {
            let Some(delay) = self.background_delay() else {
                break;
            };
            TestHost::sleep(delay);
            self.checked_step()?;
        }
        Ok(())
    }

    /// Names the present state.
    pub fn mark(&mut self, name: &str) -> Result {
        self.workers
            .drive
            .mark(&self.engine, &Label::new(name).unwrap())
    }

    /// Has the cache fetch what is worth having of `span`.
    pub fn warm(&mut self, span: Span<DiscSector>) -> Result {
        self.workers.drive.warm(&self.engine, span)
    }

    /// Does the next step of a search for the versions of `sector`.
    pub fn versions(&mut self, sector: LogicalSector, search: &mut Versions) -> Result {
        self.workers.drive.versions(&self.engine, sector, search)
    }

    /// Checks the disc, as the module does when it sees that the drive was reset.
    pub fn confirm(&mut self) -> Result {
        self.workers.drive.confirm_disc(&self.engine)
    }

    /// Leaves the drive idle, and has the cache compare a block with the disc if that is due.
    pub fn spot_check(&mut self) -> Option<bool> {
        TestHost::pause(1000);
        self.workers.drive.spot_check()
    }

    /// Where a sector lies on a `slip` disc.
    pub fn locate(&mut self, sector: u32) -> u32 {
        self.volume()
            .locate(LogicalSector(sector))
            .expect("the sector is on the disc")
            .0
    }

    /// Detaches.
    pub fn close(self) -> Result {
        let Workers { drive, hits } = self.workers;

        drop(hits);
        drive.close(&self.engine, true)
    }
}
