// SPDX-License-Identifier: GPL-2.0

//! A cache in a file or on a partition, as a process uses it: through the page cache, with a thread that
//! stores what has been fetched.

use crate::{block::io_error, locked, Process};
use optiblk_core::{
    base::{host::Lock, units::Id},
    cache::{self, Cache, CacheError, Filler, Partition, Progress, Store},
    device,
};
use rustix::{
    fs::{fadvise, Advice},
    io::{preadv2, Errno, ReadWriteFlags},
};
use std::{
    fs::File,
    io::{IoSliceMut, Seek, SeekFrom},
    num::NonZeroU64,
    os::unix::fs::FileExt,
    sync::{
        mpsc::{sync_channel, Receiver, RecvTimeoutError, SyncSender},
        Arc, Mutex, Weak,
    },
    thread,
    time::{Duration, Instant},
};

/// What has been stored is made durable after this long.
const SYNC_INTERVAL: Duration = Duration::from_secs(2);

/// The bytes that are lent at once.
const RUN_BYTES: usize = 32 * 1024;

/// The cache's file or device.
pub struct Pages {
    file: File,
    bytes: u64,
}

impl Partition for Pages {
    fn bytes(&self) -> u64 {
        self.bytes
    }

    fn peek(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let len = buffer.len();

        match preadv2(
            &self.file,
            &mut [IoSliceMut::new(buffer)],
            offset,
            ReadWriteFlags::NOWAIT,
        ) {
            // Such a file system, as tmpfs is, cannot tell whether a read would wait.
            Err(Errno::OPNOTSUPP) => self.read(offset, buffer).is_ok(),
            result => result == Ok(len),
        }
    }

    fn lend(
        &self,
        offset: u64,
        len: usize,
        wait: bool,
        take: &mut dyn FnMut(&[u8]) -> bool,
    ) -> bool {
        let mut buffer = [0; RUN_BYTES];

        for done in (0..len).step_by(RUN_BYTES) {
            let (at, run) = (
                offset + done as u64,
                &mut buffer[..RUN_BYTES.min(len - done)],
            );
            let is_there = if wait {
                self.read(at, run).is_ok()
            } else {
                self.peek(at, run)
            };

            if !(is_there && take(run)) {
                return is_there || done > 0;
            }
        }
        true
    }

    fn prefetch(&self, offset: u64, len: usize) {
        // It is only a hint.
        let _ = fadvise(
            &self.file,
            offset,
            NonZeroU64::new(len as u64),
            Advice::WillNeed,
        );
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> device::Result {
        self.file.read_exact_at(buffer, offset).map_err(io_error)
    }

    fn write(&self, offset: u64, data: &[u8]) -> device::Result {
        self.file.write_all_at(data, offset).map_err(io_error)
    }

    fn sync(&self) -> device::Result {
        self.file.sync_data().map_err(io_error)
    }
}

/// An open cache.
pub struct FileCache {
    pages: Pages,
    state: Mutex<Cache<Process>>,
    /// Whoever stores or syncs holds this.
    filler: Mutex<Filler<Process>>,
    wakeups: SyncSender<()>,
}

impl FileCache {
    /// Opens the cache in a `file` that nobody else writes. Its index may take this much `memory`.
    pub fn open(mut file: File, memory: u64) -> Result<Arc<Self>, CacheError> {
        let bytes = file
            .seek(SeekFrom::End(0))
            .map_err(|error| CacheError::Device(io_error(error)))?;
        let _ = fadvise(&file, 0, None, Advice::Random);
        let pages = Pages { file, bytes };
        let state = Cache::open(&pages, memory)?;
        let (wakeups, receiver) = sync_channel(1);
        let cache = Arc::new(Self {
            filler: Mutex::new(Filler::new(&state).map_err(|_| CacheError::NoMemory)?),
            state: Mutex::new(state),
            pages,
            wakeups,
        });
        let weak = Arc::downgrade(&cache);

        thread::spawn(move || Self::fill(&weak, &receiver));
        Ok(cache)
    }

    /// Stores blocks as they come, for as long as the cache is open.
    fn fill(cache: &Weak<Self>, wakeups: &Receiver<()>) {
        let mut last_sync = Instant::now();

        while wakeups.recv_timeout(SYNC_INTERVAL) != Err(RecvTimeoutError::Disconnected) {
            let Some(cache) = cache.upgrade() else {
                return;
            };
            let mut filler = locked(&cache.filler);
            let progress = filler.step(&*cache);
            let is_due =
                last_sync.elapsed() >= SYNC_INTERVAL && cache.with(|state| state.unsynced()) > 0;

            if is_due || progress == Progress::Paused {
                cache::sync(&*cache);
                last_sync = Instant::now();
            }
            if progress != Progress::Idle {
                cache.wake();
            }
        }
    }

    /// Stores all that waits, and makes it durable.
    pub fn finish(&self) {
        locked(&self.filler).finish(self);
    }

    /// Drops a disc, or all, for good. Returns whether there was any such disc.
    pub fn forget(&self, id: Option<Id>) -> Result<bool, CacheError> {
        let found = self.with(|state| state.forget(id));

        self.finish();
        self.with(|state| state.failure()).map_or(Ok(found), Err)
    }
}

impl Lock<Cache<Process>> for FileCache {
    fn with<R>(&self, f: impl FnOnce(&mut Cache<Process>) -> R) -> R {
        f(&mut locked(&self.state))
    }
}

impl Store<Process> for FileCache {
    type Partition = Pages;

    fn partition(&self) -> &Pages {
        &self.pages
    }

    fn wake(&self) {
        // A full channel has a wakeup already.
        let _ = self.wakeups.try_send(());
    }
}
