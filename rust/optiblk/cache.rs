// SPDX-License-Identifier: GPL-2.0

//! Cache partitions, which devices share, and the two workers that write each.

use crate::{
    drive::io_error,
    error::ControlError,
    host::{Kernel, Show},
};
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::{
    new_mutex,
    prelude::*,
    static_lock_class,
    str::CString,
    sync::{Arc, Mutex},
};
use optiblk_core::{
    base::{host::Lock, units::Id},
    cache::{self, CacheError, Filler, Partition, Progress, Store},
    device::{self, DriveError},
};
use optiblk_sys::{
    block::{Lower, PageCache},
    process::IoPath,
    system,
    wait::LongHeld,
    worker::{Job, Worker},
};

/// What has been written is made durable after this long, or at this amount.
const SYNC_MILLISECONDS: u32 = 2000;
const SYNC_BYTES: usize = 16 << 20;

/// The wait before a filler that is ahead of its partition looks again.
const PAUSE_MILLISECONDS: u32 = 20;

/// An index may take this fraction of the machine's memory.
const MEMORY_SHARE: u64 = 4;

type State = cache::Cache<Kernel>;

pub(crate) struct Pages(PageCache);

fn error(error: Error) -> DriveError {
    if error == EINTR {
        DriveError::Interrupted
    } else if [ENOMEM, EAGAIN].contains(&error) {
        DriveError::Busy
    } else {
        io_error(error)
    }
}

impl Partition for Pages {
    fn bytes(&self) -> u64 {
        self.0.lower().bytes()
    }

    fn peek(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.0.peek(offset, buffer)
    }

    fn lend(
        &self,
        offset: u64,
        len: usize,
        wait: bool,
        take: &mut dyn FnMut(&[u8]) -> bool,
    ) -> bool {
        self.0.lend(offset, len, wait, take)
    }

    fn prefetch(&self, offset: u64, len: usize) {
        self.0.prefetch(offset, len);
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> device::Result {
        self.0.read(offset, buffer).map_err(error)
    }

    fn write(&self, offset: u64, data: &[u8]) -> device::Result {
        self.0.write(offset, data).map_err(error)
    }

    fn sync(&self) -> device::Result {
        self.0.sync().map_err(io_error)
    }
}

/// The partition and its state. The job syncs the partition, so that the filler need not wait for a sync.
#[pin_data]
struct Syncing {
    path: CString,
    pages: Pages,
    #[pin]
    state: Mutex<State>,
    /// Held across a sync.
    #[pin]
    turn: Mutex<()>,
    reported: AtomicBool,
}

impl Syncing {
    fn report(&self) {
        let failure = self.with(|state| state.failure());
        if let Some(failure) = failure.filter(|_| !self.reported.swap(true, Ordering::Relaxed)) {
            pr_warn!(
                "{}: {}; reads now come from the disc\n",
                &*self.path,
                Show(failure)
            );
        }
    }
}

impl Lock<State> for Syncing {
    fn with<R>(&self, f: impl FnOnce(&mut State) -> R) -> R {
        // Requests take this lock, so an allocation under it must not wait for them.
        let _scope = IoPath::enter();
        f(&mut self.state.lock())
    }
}

impl Store<Kernel> for Syncing {
    type Partition = Pages;

    fn partition(&self) -> &Pages {
        &self.pages
    }
}

impl Job for Syncing {
    fn run(&self) -> Option<u32> {
        let _turn = self.turn.lock();
        cache::sync(self);
        self.report();
        None
    }
}

#[pin_data]
struct Filling {
    #[pin]
    filler: Mutex<Filler<Kernel>>,
    #[pin]
    syncing: Worker<Syncing>,
}

impl Job for Filling {
    fn run(&self) -> Option<u32> {
        let progress = self.filler.lock().step(&*self.syncing);
        self.syncing.report();
        match self
            .syncing
            .with(|state| state.failure().is_none().then(|| state.unsynced()))
        {
            None | Some(0) => {}
            Some(SYNC_BYTES..) => self.syncing.wake(),
            Some(_) => self.syncing.wake_after(SYNC_MILLISECONDS),
        }
        match progress {
            Progress::Made => Some(0),
            Progress::Paused => Some(PAUSE_MILLISECONDS),
            Progress::Idle => None,
        }
    }
}

/// An open cache.
#[pin_data]
pub(crate) struct Cache {
    #[pin]
    filling: Worker<Filling>,
}

impl Cache {
    #[inline(never)]
    fn open(path: &CStr) -> Result<Arc<Self>, ControlError> {
        let lower = Lower::open(path, true).map_err(ControlError::OpenCache)?;
        let lower = Arc::new(lower, GFP_KERNEL)?;
        let pages = Pages(PageCache::new(lower).map_err(ControlError::OpenCache)?);
        let state =
            State::open(&pages, system::memory() / MEMORY_SHARE).map_err(ControlError::Cache)?;
        let filler = Filler::new(&state).map_err(|_| ControlError::Cache(CacheError::NoMemory))?;
        // Each initialiser below would have its own copy on the stack.
        let state = KBox::new(state, GFP_KERNEL)?;
        let path = CString::try_from(path)?;
        let syncing = try_pin_init!(Syncing {
            path,
            pages,
            state <- new_mutex!(KBox::into_inner(state)),
            turn <- new_mutex!(()),
            reported: AtomicBool::new(false),
        });
        let filling = try_pin_init!(Filling {
            filler <- new_mutex!(filler),
            syncing <- Worker::new(c"optiblk-sync", static_lock_class!(), syncing),
        });
        let cache = try_pin_init!(Self { filling <- Worker::new(c"optiblk-fill", static_lock_class!(), filling) });
        Ok(Arc::pin_init(cache, GFP_KERNEL)?)
    }

    pub(crate) fn lower(&self) -> &Arc<Lower> {
        self.partition().0.lower()
    }

    /// Stores all that waits, and makes it durable.
    fn finish(&self) {
        let (mut filler, _turn) = (self.filling.filler.lock(), self.filling.syncing.turn.lock());
        filler.finish(&*self.filling.syncing);
        self.filling.syncing.report();
    }

    /// Drops a disc, or all, for good.
    pub(crate) fn forget(&self, id: Option<Id>) -> Result<(), ControlError> {
        let found = self.with(|state| state.forget(id));
        self.finish();
        match self.with(|state| state.failure()) {
            Some(failure) => Err(ControlError::Cache(failure)),
            None if !found && id.is_some() => Err(ControlError::UnknownDisc),
            None => Ok(()),
        }
    }
}

impl Lock<State> for Cache {
    fn with<R>(&self, f: impl FnOnce(&mut State) -> R) -> R {
        self.filling.syncing.with(f)
    }
}

impl Store<Kernel> for Cache {
    type Partition = Pages;

    fn partition(&self) -> &Pages {
        &self.filling.syncing.pages
    }

    fn wake(&self) {
        self.filling.wake();
    }
}

/// One entry for each device that uses a cache.
pub(crate) type Caches = Mutex<KVec<Arc<Cache>>>;

/// A device's claim on a cache. Dropping the last claim closes the cache.
pub(crate) struct CacheClaim {
    pub(crate) cache: Arc<Cache>,
    caches: Arc<Caches>,
}

impl CacheClaim {
    /// Shares the cache at `path` with the devices that have it, or opens it.
    pub(crate) fn new(caches: &Arc<Caches>, path: &CStr) -> Result<Self, ControlError> {
        let mut all = caches.lock_killable()?;
        let cache = match all.iter().find(|cache| cache.lower().is_at(path)) {
            Some(cache) => cache.clone(),
            None => Cache::open(path)?,
        };
        all.push(cache.clone(), GFP_KERNEL)?;
        Ok(Self {
            cache,
            caches: caches.clone(),
        })
    }
}

impl Drop for CacheClaim {
    fn drop(&mut self) {
        let mut all = self.caches.lock_patiently();
        let ours = |cache: &Arc<Cache>| Arc::ptr_eq(cache, &self.cache);
        if let Some(index) = all.iter().position(ours) {
            let _ = all.remove(index);
        }
        if !all.iter().any(ours) {
            self.cache.finish();
        }
    }
}
