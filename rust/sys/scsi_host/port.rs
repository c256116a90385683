// SPDX-License-Identifier: GPL-2.0

//! Where the SCSI midlayer and a host's worker meet.
//!
//! The port lives in the `Scsi_Host`, since a reset ioctl can still arrive after the host was
//! removed. A command is only touched with the port locked, so an abort takes it back at once,
//! even while the worker is stuck in the target.

use super::{command::Command, Answer};
use crate::ffi;
use core::ptr::NonNull;
use kernel::{
    new_mutex,
    prelude::*,
    sync::Mutex,
    time::{Instant, Monotonic},
};

/// How far the command in a port has come.
pub(super) enum Stage {
    Queued,
    /// The target has it, or will never answer it.
    Started,
    /// It completes once the answer's delay has passed since this instant.
    Answered(Answer, Instant<Monotonic>),
}

/// A host's worker, whatever its target.
pub(super) trait Wake: Sync {
    fn wake(&self);
}

/// # Invariants
///
/// `worker`, if set, points to a live value.
pub(super) struct Port {
    /// The host's queue is one command deep.
    pub(super) command: Option<(Command, Stage)>,
    /// Whether the target is still to be told of a reset.
    pub(super) reset: bool,
    worker: Option<NonNull<dyn Wake>>,
}

// SAFETY: `worker` is only used as a shared reference, and `Wake` is `Sync`.
unsafe impl Send for Port {}

impl Port {
    /// # Safety
    ///
    /// `worker` must stay where it is until [`Self::disconnect`] is called.
    pub(super) unsafe fn connect(&mut self, worker: &(dyn Wake + 'static)) {
        // INVARIANT: The caller keeps it alive.
        self.worker = Some(worker.into());
    }

    /// Fails the command at hand and all later ones, so that removal waits for no timeout.
    pub(super) fn disconnect(&mut self) {
        self.worker = None;
        if let Some((command, _)) = self.command.take() {
            command.disconnect();
        }
    }

    fn wake(&self) {
        if let Some(worker) = self.worker {
            // SAFETY: By the invariant, it is alive.
            unsafe { worker.as_ref() }.wake();
        }
    }
}

/// A counted reference to a `struct Scsi_Host`.
///
/// # Invariants
///
/// The host's private data is an initialised `Mutex<Port>`, which owns nothing once disconnected.
pub(super) struct HostRef(NonNull<ffi::Scsi_Host>);

// SAFETY: Any task may use and release a host, and the port is behind a lock.
unsafe impl Send for HostRef {}
// SAFETY: As above.
unsafe impl Sync for HostRef {}

impl HostRef {
    pub(super) fn new() -> Result<Self> {
        const { assert!(align_of::<Mutex<Port>>() <= align_of::<c_ulong>()) };
        let bytes = c_int::try_from(size_of::<Mutex<Port>>())?;
        // SAFETY: Any size will do.
        let host = NonNull::new(unsafe { ffi::optiblk_host_alloc(bytes) }).ok_or(ENOMEM)?;
        let port = new_mutex!(Port {
            command: None,
            reset: false,
            worker: None,
        });
        // SAFETY: The private data is ours, large and aligned enough, and never moves.
        let Ok(()) = unsafe {
            crate::series::initialise(ffi::optiblk_host_port(host.as_ptr()).cast(), port)
        };
        // INVARIANT: The allocation came with one reference, and the port is initialised.
        Ok(Self(host))
    }

    pub(super) fn as_ptr(&self) -> *mut ffi::Scsi_Host {
        self.0.as_ptr()
    }

    pub(super) fn port(&self) -> &Mutex<Port> {
        // SAFETY: By the invariant, that is the private data, and it lives as long as `self`.
        unsafe { &*ffi::optiblk_host_port(self.as_ptr()).cast() }
    }
}

impl Drop for HostRef {
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { ffi::scsi_host_put(self.as_ptr()) }
    }
}

/// # Safety
///
/// Only for `queuecommand`, with the private data of a [`HostRef`].
#[no_mangle]
unsafe extern "C" fn optiblk_port_queue(port: *mut ffi::optiblk_port, cmd: *mut ffi::scsi_cmnd) {
    // SAFETY: By the invariant of `HostRef`, this is the port. The template lets us sleep.
    let mut port = unsafe { &*port.cast::<Mutex<Port>>() }.lock();
    // SAFETY: The command is only kept in the port, from which an abort or a reset removes it.
    let command = unsafe { Command::new(cmd) };

    if port.worker.is_none() {
        return command.disconnect();
    }
    port.command = Some((command, Stage::Queued));
    port.wake();
}

/// # Safety
///
/// Only for `eh_abort_handler`, with the private data of a [`HostRef`].
#[no_mangle]
unsafe extern "C" fn optiblk_port_abort(port: *mut ffi::optiblk_port, cmd: *mut ffi::scsi_cmnd) {
    // SAFETY: By the invariant of `HostRef`, this is the port.
    let mut port = unsafe { &*port.cast::<Mutex<Port>>() }.lock();

    port.command.take_if(|(command, _)| command.is(cmd));
}

/// # Safety
///
/// Only for `eh_device_reset_handler`, with the private data of a [`HostRef`].
#[no_mangle]
unsafe extern "C" fn optiblk_port_reset(port: *mut ffi::optiblk_port) {
    // SAFETY: By the invariant of `HostRef`, this is the port.
    let mut port = unsafe { &*port.cast::<Mutex<Port>>() }.lock();

    // A reset by ioctl can catch a command that has not timed out, and that needs completing.
    // One that has timed out stays with the error handler all the same.
    if let Some((command, _)) = port.command.take() {
        command.interrupt();
    }
    port.reset = true;
    port.wake();
}

ffi::assert_declared!(optiblk_port_queue, optiblk_port_abort, optiblk_port_reset);
