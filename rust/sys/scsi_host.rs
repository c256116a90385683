// SPDX-License-Identifier: GPL-2.0

//! A SCSI host with one device, whose commands a [`Target`] executes in software.
//!
//! Lock order: the bounce buffer, then the port. The target is called with the port unlocked.

mod command;
mod port;

use crate::{
    ffi,
    worker::{Job, Worker},
};
use kernel::{
    error::to_result,
    new_mutex,
    prelude::*,
    static_lock_class,
    sync::Mutex,
    time::{delay::fsleep, Delta, Instant},
};
use port::{HostRef, Stage, Wake};

/// The most data that one command carries.
const MAX_TRANSFER: usize = 1 << 20;

/// The longest command descriptor block that reaches a target whole.
const MAX_CDB: usize = 16;

/// Delays up to this are slept through, as a workqueue's timer counts in ticks.
const SHORT_DELAY: Delta = Delta::from_millis(16);

/// The data phase of a command.
pub enum Data<'a> {
    /// Room for data from the device. It is empty if the command has no data.
    In(&'a mut [u8]),
    /// Data for the device.
    Out(&'a [u8]),
}

/// How a command ends.
pub enum Status {
    /// It succeeded.
    Good,
    /// It failed, with this sense data in fixed format.
    CheckCondition([u8; 18]),
}

/// A target's answer to a command.
pub struct Answer {
    /// How it ends.
    pub status: Status,
    /// The bytes of the data phase that were filled or used.
    pub transferred: usize,
    /// The least time from the command's start to its completion.
    pub delay: Delta,
}

/// The device behind a [`Host`]. Its methods run one at a time on a [`Worker`].
pub trait Target: Send + Sync + 'static {
    /// Executes a command. One that gets no answer is left to time out.
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Option<Answer>;

    /// Resets the device.
    fn reset(&self);
}

#[pin_data]
struct Server<T: Target> {
    host: HostRef,
    /// Holds the data of the command at hand, so that the target never sees the caller's pages.
    #[pin]
    buffer: Mutex<KVVec<u8>>,
    #[pin]
    target: T,
}

impl<T: Target> Server<T> {
    /// Gives the target what is waiting for it: a reset, a command or both.
    fn serve(&self, buffer: &mut [u8]) {
        let mut port = self.host.port().lock();

        while core::mem::take(&mut port.reset) {
            drop(port);
            self.target.reset();
            port = self.host.port().lock();
        }
        let Some((command, stage @ Stage::Queued)) = &mut port.command else {
            return;
        };
        let started = Instant::now();
        let mut cdb = [0; MAX_CDB];
        let cdb = &mut cdb[..command.cdb().len().min(MAX_CDB)];
        let bytes = command.bytes().min(buffer.len());
        let buffer = &mut buffer[..bytes];

        cdb.copy_from_slice(&command.cdb()[..cdb.len()]);
        let data = if command.writes() {
            command.copy_out(buffer);
            Data::Out(buffer)
        } else {
            Data::In(buffer)
        };
        *stage = Stage::Started;
        drop(port);

        let Some(answer) = self.target.execute(cdb, data) else {
            return;
        };
        // Only this function starts commands, so one that took our place is still queued.
        if let Some((_, stage @ Stage::Started)) = &mut self.host.port().lock().command {
            *stage = Stage::Answered(answer, started);
        }
    }

    /// Completes an answered command if it is due, or returns the time until it is.
    fn complete(&self, buffer: &[u8]) -> Option<Delta> {
        let mut port = self.host.port().lock();

        if let Some((_, Stage::Answered(answer, started))) = &port.command {
            let left = answer.delay - started.elapsed();

            if left > Delta::ZERO {
                return Some(left);
            }
            if let Some((command, Stage::Answered(answer, _))) = port.command.take() {
                command.complete(&answer, buffer);
            }
        }
        None
    }
}

impl<T: Target> Job for Server<T> {
    fn run(&self) -> Option<u32> {
        let mut buffer = self.buffer.lock();

        self.serve(&mut buffer);
        loop {
            let left = self.complete(&buffer)?;

            // Timers fire late by a share of their length, so each wait aims short.
            if left > SHORT_DELAY {
                return Some(u32::try_from(left.as_millis() / 2).unwrap_or(u32::MAX));
            }
            fsleep(Delta::from_micros((left.as_micros_ceil() * 4 / 5).max(1)));
        }
    }
}

impl<T: Target> Wake for Worker<Server<T>> {
    fn wake(&self) {
        Worker::wake(self);
    }
}

/// A registered SCSI host. Dropping it is like pulling the device's plug.
///
/// # Invariants
///
/// `added` says whether the host is registered. Its port is connected to `worker` or to nothing.
pub struct Host<T: Target> {
    worker: Pin<KBox<Worker<Server<T>>>>,
    added: bool,
}

impl<T: Target> Host<T> {
    /// Registers a host, whose worker is called `name`, and probes `target` as its device.
    pub fn new(name: &'static CStr, target: impl PinInit<T, Error>) -> Result<Self> {
        let server = try_pin_init!(Server {
            host: HostRef::new()?,
            buffer <- new_mutex!(KVVec::from_elem(0, MAX_TRANSFER, GFP_KERNEL)?),
            target <- target,
        });
        let mut this = Self {
            worker: KBox::pin_init(Worker::new(name, static_lock_class!(), server), GFP_KERNEL)?,
            added: false,
        };
        let host = this.worker.host.as_ptr();

        // SAFETY: The worker is pinned, and `drop` disconnects it.
        unsafe { this.worker.host.port().lock().connect(&*this.worker) };
        // SAFETY: The host is allocated and not registered.
        to_result(unsafe { ffi::optiblk_host_add(host, MAX_TRANSFER.try_into()?) })?;
        // INVARIANT: It is now.
        this.added = true;
        // SAFETY: The host is registered.
        to_result(unsafe { ffi::scsi_add_device(host, 0, 0, 0) })?;
        Ok(this)
    }

    /// The host's number. The device's address is this, followed by `:0:0:0`.
    pub fn number(&self) -> u32 {
        // SAFETY: We hold a reference to the host.
        unsafe { ffi::optiblk_host_number(self.worker.host.as_ptr()) }
    }

    /// The device.
    pub fn target(&self) -> &T {
        &self.worker.target
    }
}

impl<T: Target> Drop for Host<T> {
    fn drop(&mut self) {
        self.worker.host.port().lock().disconnect();
        if self.added {
            // SAFETY: By the invariant, the host is registered.
            unsafe { ffi::scsi_remove_host(self.worker.host.as_ptr()) };
        }
    }
}
