// SPDX-License-Identifier: GPL-2.0

//! The request engine: reads that the cache can serve, which are kept out of the drive's queue.
//!
//! The submitting task copies what is in memory. What is on the partition goes to a worker of its
//! own, since a task that is submitting a request must not start or wait for other I/O.

use super::{AnyLayout, Engine, Request, Volume, Wake};
use crate::{
    base::{
        host::{Lock, LockClass, Sink},
        units::{LogicalSector, Span},
    },
    cache::{self, CacheReader, ClientId, Level, Platform, WaitMode},
    device::{Drive, DriveError},
    error::{Error, Result},
    layout::{
        common::{HitReader, Layout},
        log, mdt, plain, slip,
    },
};

/// A layout's reader of the cache, and the state that the reader follows.
enum AnyReader<H: Platform> {
    Log(H::Boxed<log::CachedReader<H>>, H::Shared<log::State<H>>),
    Mdt(H::Boxed<mdt::CachedReader<H>>, H::Shared<mdt::State<H>>),
    Slip(H::Boxed<slip::CachedReader<H>>, H::Shared<slip::State<H>>),
    Plain(H::Boxed<plain::CachedReader<H>>, H::Shared<plain::Status>),
}

#[inline(never)]
fn boxed_reader<H: Platform, D: Drive, L: Layout<H, D>>(
    layout: &L,
    cache: CacheReader<H>,
) -> Result<H::Boxed<L::HitReader>> {
    Ok(H::boxed(layout.hit_reader(cache)?)?)
}

/// Reads sectors, and counts the hit.
fn read<H: Platform, T: HitReader<H>>(
    reader: &mut T,
    state: &impl Lock<T::State>,
    mode: WaitMode,
    span: Span<LogicalSector>,
    sink: &mut impl Sink,
) -> Result {
    reader.cache().wait_mode = mode;
    reader.read(state, span, sink)?;
    reader.cache().count(if mode == WaitMode::None {
        Level::Ram
    } else {
        Level::Partition
    });
    Ok(())
}

impl<H: Platform> AnyReader<H> {
    /// Returns `None` if the volume has no cache.
    fn new<D: Drive>(volume: &mut Volume<H, D>) -> Result<Option<Self>> {
        let Some((store, client)) = volume.cache() else {
            return Ok(None);
        };
        let cache = CacheReader::new(store, client, WaitMode::None)?;

        Ok(Some(match &volume.layout {
            AnyLayout::Log(log, state) => Self::Log(boxed_reader(&**log, cache)?, state.clone()),
            AnyLayout::Mdt(mdt, state) => Self::Mdt(boxed_reader(&**mdt, cache)?, state.clone()),
            AnyLayout::Slip(slip, state) => {
                Self::Slip(boxed_reader(&**slip, cache)?, state.clone())
            }
            AnyLayout::Plain(plain, state) => {
                Self::Plain(boxed_reader(&**plain, cache)?, state.clone())
            }
        }))
    }

    /// Completes a read, or queues it for the worker that the result names.
    fn attempt<R: Request>(
        &mut self,
        engine: &Engine<H, R>,
        mut request: R,
        mode: WaitMode,
    ) -> Wake {
        let span = request.span();
        let result = match self {
            Self::Log(reader, state) => read(&mut **reader, state, mode, span, &mut request.data()),
            Self::Mdt(reader, state) => read(&mut **reader, state, mode, span, &mut request.data()),
            Self::Slip(reader, state) => {
                read(&mut **reader, state, mode, span, &mut request.data())
            }
            Self::Plain(reader, state) => {
                read(&mut **reader, state, mode, span, &mut request.data())
            }
        };

        match result {
            Ok(()) => {
                request.complete(Ok(()));
                Wake::Nobody
            }
            Err(Error::Drive(DriveError::Busy)) if mode != WaitMode::Wait => {
                engine.queue_hit(request)
            }
            Err(_) => engine.queue_read(request),
        }
    }
}

/// The readers that no task is using, and the volume's place in the cache.
struct IdleReaders<H: Platform> {
    readers: H::Array<Option<AnyReader<H>>>,
    cache: (H::Cache, ClientId),
}

/// The readers that the submitting tasks share. They are gone once the volume is closed.
///
/// A task takes a reader out for the length of a request, so that it copies with no lock held.
pub(super) struct HitPath<H: Platform>(H::Shared<Option<IdleReaders<H>>>);

impl<H: Platform> HitPath<H> {
    /// Makes a reader for each of this many `tasks` and one for the worker, if the volume has a cache.
    pub(super) fn new<D: Drive>(
        volume: &mut Volume<H, D>,
        tasks: usize,
    ) -> Result<Option<(Self, HitWorker<H>)>> {
        let Some((cache, patient)) = volume.cache().zip(AnyReader::new(volume)?) else {
            return Ok(None);
        };
        let mut readers = H::array(tasks, || None)?;

        for reader in readers.iter_mut() {
            *reader = AnyReader::new(volume)?;
        }
        let idle = H::shared(Some(IdleReaders { readers, cache }), LockClass::HitReader)?;

        Ok(Some((Self(idle), HitWorker(patient))))
    }

    /// Serves a read from memory, or else queues it.
    pub(super) fn submit<R: Request>(&self, engine: &Engine<H, R>, request: R) -> Wake {
        let taken = self.0.with(|idle| {
            let mut readers = idle.as_mut()?.readers.iter_mut().enumerate();

            readers.find_map(|(index, reader)| Some((index, reader.take()?)))
        });
        let Some((index, mut reader)) = taken else {
            return engine.queue_hit(request);
        };
        let wake = reader.attempt(engine, request, WaitMode::None);

        self.0.with(|idle| {
            if let Some(idle) = idle {
                idle.readers[index] = Some(reader);
            }
        });
        wake
    }

    pub(super) fn cache_status(&self) -> Option<cache::Status> {
        self.0.with(|idle| {
            let (store, client) = &idle.as_ref()?.cache;

            Some(store.with(|cache| cache.status(*client)))
        })
    }

    pub(super) fn close(&self) {
        self.0.with(|idle| *idle = None);
    }
}

/// The half of an engine that waits for the cache's partition.
pub struct HitWorker<H: Platform>(AnyReader<H>);

impl<H: Platform> HitWorker<H> {
    /// Serves the reads that wait. It starts all their I/O before it waits for any, so that the
    /// partition has a queue. It calls `wake_worker` for each read that needs the drive after all.
    pub fn step<R: Request>(&mut self, engine: &Engine<H, R>, mut wake_worker: impl FnMut()) {
        for mode in [WaitMode::Start, WaitMode::Wait] {
            let waiting = engine.queues.with(|queues| queues.hits.len());

            if waiting == 1 && mode == WaitMode::Start {
                continue;
            }
            for request in
                (0..waiting).filter_map(|_| engine.queues.with(|queues| queues.hits.pop()))
            {
                if self.0.attempt(engine, request, mode) == Wake::Worker {
                    wake_worker();
                }
            }
        }
    }
}
