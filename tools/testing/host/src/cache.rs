// SPDX-License-Identifier: GPL-2.0

//! A cache on a simulated hard disk, whose filler runs only when a test says so.

use crate::{disk::Disk, size, TestHost};
use optiblk_core::{
    base::{host::Lock, units::DiscSector},
    cache,
    cache::{Cache, Filler, Partition, Progress, Store},
    device,
    device::{Drive, DriveError},
};
use optiblk_sim::Store as _;
use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

/// A partition whose pages stay in memory only until they are read. A power cut keeps an arbitrary part of what was not synced.
#[derive(Clone)]
pub struct Platter {
    disk: RefCell<Disk>,
    /// The offset and the length of each read.
    pub reads: RefCell<Vec<(u64, usize)>>,
    /// The microseconds before each read's first byte. The bytes then come at 100 MB/s.
    pub latency: Cell<u64>,
    /// The last prefetches, each with the time when it is done.
    started: RefCell<Vec<((u64, usize), u64)>>,
}

fn sector(offset: u64) -> DiscSector {
    assert_eq!(offset % size(1), 0);
    DiscSector((offset / size(1)).try_into().unwrap())
}

impl Platter {
    /// An empty cache on `sectors` sectors.
    pub fn new(sectors: u32) -> Self {
        let platter = Self {
            disk: Disk::new(sectors).into(),
            reads: RefCell::default(),
            latency: 8000.into(),
            started: RefCell::default(),
        };
        cache::init::<TestHost>(&platter, u64::MAX).unwrap();
        platter
    }

    fn done(&self, wanted: (u64, usize)) -> Option<u64> {
        self.started
            .borrow()
            .iter()
            .find(|(range, _)| *range == wanted)
            .map(|&(_, done)| done)
    }

    /// Cuts the power after this many more writes and syncs.
    pub fn cut_power(&self, commands: u64) {
        let mut disk = self.disk.borrow_mut();
        disk.cut_at = disk.commands + commands;
    }

    /// The partition as it is after a power cut.
    pub fn power_cycled(&self) -> Self {
        let platter = self.clone();
        platter.disk.borrow_mut().power_cycle();
        platter
    }

    /// Changes its size.
    pub fn resize(&self, sectors: u32) {
        self.disk.borrow_mut().sectors = sectors;
    }
}

impl Partition for Platter {
    fn bytes(&self) -> u64 {
        size(self.disk.borrow().sectors)
    }

    fn peek(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let ready = self
            .done((offset, buffer.len()))
            .is_some_and(|done| done <= TestHost::microseconds());
        ready && self.read(offset, buffer).is_ok()
    }

    fn lend(
        &self,
        offset: u64,
        len: usize,
        wait: bool,
        take: &mut dyn FnMut(&[u8]) -> bool,
    ) -> bool {
        let mut data = vec![0; len];
        let present = match self.done((offset, len)) {
            Some(_) if wait => self.read(offset, &mut data).is_ok(),
            _ => self.peek(offset, &mut data),
        };
        if present {
            data.chunks(3 * 4096).all(take);
        }
        present
    }

    fn prefetch(&self, offset: u64, len: usize) {
        if self.done((offset, len)).is_none() {
            self.reads.borrow_mut().push((offset, len));
            let done = TestHost::microseconds() + self.latency.get() + len as u64 / 100;
            let mut started = self.started.borrow_mut();
            started.insert(0, ((offset, len), done));
            started.truncate(8);
        }
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> device::Result {
        if offset + buffer.len() as u64 > self.bytes() {
            return Err(DriveError::Io(28));
        }
        self.prefetch(offset, buffer.len());
        let done = self.done((offset, buffer.len())).unwrap();
        self.started
            .borrow_mut()
            .retain(|&(range, _)| range != (offset, buffer.len()));
        TestHost::spend(done.saturating_sub(TestHost::microseconds()));
        self.disk
            .borrow_mut()
            .visible
            .read_at(offset, buffer)
            .unwrap();
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> device::Result {
        if offset + data.len() as u64 > self.bytes() {
            return Err(DriveError::Io(28));
        }
        self.disk.borrow_mut().write(sector(offset), data)
    }

    fn sync(&self) -> device::Result {
        self.disk.borrow_mut().flush()
    }
}

/// An open cache. Dropping it is a crash of the host.
pub struct TestCache {
    /// Its partition.
    pub platter: Platter,
    /// How often its lock has been taken.
    pub lock_holds: Cell<u32>,
    cache: RefCell<Cache<TestHost>>,
    filler: RefCell<Filler<TestHost>>,
}

impl TestCache {
    /// An empty cache on `sectors` sectors.
    pub fn new(sectors: u32) -> Rc<Self> {
        Self::open(Platter::new(sectors)).unwrap()
    }

    /// Opens the cache on `platter`.
    pub fn open(platter: Platter) -> cache::Result<Rc<Self>> {
        let cache = Cache::open(&platter, u64::MAX)?;
        let filler = Filler::new(&cache)?.into();
        Ok(Rc::new(Self {
            platter,
            lock_holds: Cell::new(0),
            cache: cache.into(),
            filler,
        }))
    }

    /// Does one step of the filler's work.
    pub fn step(&self) -> Progress {
        self.filler.borrow_mut().step(self)
    }

    /// Stores what waits, and syncs only if that is in the way.
    pub fn fill(&self) {
        loop {
            match self.step() {
                Progress::Made => {}
                Progress::Paused => cache::sync(self),
                Progress::Idle => return,
            }
        }
    }

    /// Stores what waits and makes it durable.
    pub fn finish(&self) {
        self.filler.borrow_mut().finish(self);
    }

    /// The same cache after [`Self::finish`] and a power cut.
    pub fn rebooted(&self) -> Rc<Self> {
        self.finish();
        Self::open(self.platter.power_cycled()).unwrap()
    }
}

impl Lock<Cache<TestHost>> for TestCache {
    fn with<R>(&self, f: impl FnOnce(&mut Cache<TestHost>) -> R) -> R {
        self.lock_holds.set(self.lock_holds.get() + 1);
        self.cache.with(f)
    }
}

impl Store<TestHost> for TestCache {
    type Partition = Platter;

    fn partition(&self) -> &Platter {
        &self.platter
    }
}
