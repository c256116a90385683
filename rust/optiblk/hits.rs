// SPDX-License-Identifier: GPL-2.0

//! Reads that the cache can serve, kept out of the drive's queue.
//!
//! The submitting task copies what is in memory. What is on the partition goes to a worker of its
//! own, since a task that is submitting a request must not start or wait for other I/O.

use crate::{
    cache::Cache,
    host::{Kernel, Pages},
    queue::{new_queue, span_of, Queue},
    refusal::Refusal,
    volume::{Layout, Volume},
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use optiblk_core::{
    cache::{self, Level, Patience, Seat},
    drive::DriveError,
    error::Error as Fault,
    layout::{self, Reads},
};
use optiblk_sys::{
    block::Request,
    worker::{Job, Worker},
};

pub(crate) type Reader<L> = <L as layout::Layout>::Reader<cache::Hits<Kernel, Arc<Cache>>>;

/// Makes a reader of what `cache` has for `seat`.
#[inline(never)]
pub(crate) fn reader<L: Layout>(
    layout: &L,
    cache: &Arc<Cache>,
    seat: Seat,
) -> Result<KBox<Reader<L>>, Refusal> {
    let hits = cache::Hits::new(cache.clone(), seat, Patience::None).map_err(Fault::from)?;
    Ok(KBox::new(layout.reader(hits)?, GFP_KERNEL)?)
}

/// The readers are gone once it is closed.
#[pin_data]
pub(crate) struct Hits<L: Layout> {
    volume: Arc<Worker<Volume<L>>>,
    #[pin]
    quick: Mutex<Option<KBox<Reader<L>>>>,
    #[pin]
    patient: Mutex<Option<KBox<Reader<L>>>>,
    #[pin]
    waiting: Mutex<Queue>,
}

impl<L: Layout> Hits<L> {
    pub(crate) fn new(
        volume: Arc<Worker<Volume<L>>>,
        [quick, patient]: [KBox<Reader<L>>; 2],
    ) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            volume,
            quick <- new_mutex!(Some(quick)),
            patient <- new_mutex!(Some(patient)),
            waiting <- new_mutex!(new_queue()?),
        })
    }

    /// Ends the request, or passes it on. Returns whether it now waits for the partition.
    fn attempt(&self, reader: &mut Reader<L>, mut request: Request, patience: Patience) -> bool {
        reader.drive().patience = patience;
        match reader.read(
            &**self.volume,
            span_of(&request),
            &mut Pages(request.data()),
        ) {
            Ok(()) => {
                let level = if patience == Patience::None {
                    Level::Ram
                } else {
                    Level::Partition
                };
                reader.drive().count(level);
                request.end(Ok(()));
            }
            Err(Fault::Drive(DriveError::Busy)) if patience != Patience::Wait => {
                self.waiting.lock().push(request);
                return true;
            }
            Err(_) => {
                self.volume.push_read(request);
                self.volume.wake();
            }
        }
        false
    }

    /// Takes a read, and returns whether the worker has to be woken.
    pub(crate) fn submit(&self, request: Request) -> bool {
        let mut quick = self.quick.lock();
        (*quick)
            .as_mut()
            .is_some_and(|reader| self.attempt(reader, request, Patience::None))
    }

    /// Fails the reads that wait, and uses the cache's seat no more.
    pub(crate) fn close(&self) {
        *self.quick.lock() = None;
        *self.patient.lock() = None;
        self.waiting.lock().clear();
    }
}

impl<L: Layout> Job for Hits<L>
where
    Reader<L>: Send,
{
    const LOCAL: bool = true;

    /// Starts the reads of all that wait before it waits for any, so that the partition has a queue.
    fn run(&self) -> Option<u32> {
        let mut guard = self.patient.lock();
        let reader = (*guard).as_mut()?;
        for patience in [Patience::Start, Patience::Wait] {
            let waiting = self.waiting.lock().len();
            if waiting == 1 && patience == Patience::Start {
                continue;
            }
            for request in (0..waiting).filter_map(|_| self.waiting.lock().pop()) {
                self.attempt(reader, request, patience);
            }
        }
        None
    }
}
