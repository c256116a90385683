// SPDX-License-Identifier: GPL-2.0

//! Workers: those on the I/O path, which make progress when memory is short, and others.

use crate::{ffi, process::IoPath};
use core::{ops::Deref, ptr::NonNull};
use kernel::{bindings, container_of, prelude::*, sync::LockClassKey, types::Opaque};

/// What a [`Worker`] does.
pub trait Job: Send + Sync + 'static {
    /// Whether requests wait for it. It then runs inside an [`IoPath`] scope, and has a thread in
    /// reserve. Any other job is frozen for suspend.
    const IO_PATH: bool = true;

    /// Whether it does little each time, for someone who waits. It then runs on the CPU that woke it,
    /// which saves waking another. Only for a job on the I/O path.
    const LOCAL: bool = false;

    /// Does the work at hand. Calls never overlap.
    ///
    /// Returns the milliseconds after which to run again, unless woken sooner.
    fn run(&self) -> Option<u32>;
}

/// A workqueue. It has one work item, which the kernel never runs twice at once.
///
/// # Invariants
///
/// The pointer is a live workqueue that this value owns.
struct Queue(NonNull<bindings::workqueue_struct>);

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the workqueue is live and ours.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) }
    }
}

/// Runs a [`Job`] on a workqueue of its own. It must not be dropped by that job.
///
/// # Invariants
///
/// `work` is initialised with [`Self::run`] as its function, and is only queued on `queue`.
#[pin_data(PinnedDrop)]
pub struct Worker<T: Job> {
    #[pin]
    work: Opaque<bindings::delayed_work>,
    queue: Queue,
    #[pin]
    job: T,
}

// SAFETY: Workqueues may be used and destroyed from any task, and `T` is `Send`.
unsafe impl<T: Job> Send for Worker<T> {}
// SAFETY: The workqueue functions do their own locking, and `T` is `Sync`.
unsafe impl<T: Job> Sync for Worker<T> {}

impl<T: Job> Worker<T> {
    /// Creates a worker that sleeps until [`Self::wake`]. Each kind of job needs a lock `class` of its own,
    /// since one may wait for another to end.
    pub fn new(
        name: &'static CStr,
        class: Pin<&'static LockClassKey>,
        job: impl PinInit<T, Error>,
    ) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            work <- Opaque::ffi_init(|work: *mut bindings::delayed_work| {
                // SAFETY: `work` is valid for writing and stays pinned, and the rest is static.
                unsafe {
                    let (name, class) = (name.as_char_ptr(), class.as_ptr());
                    ffi::optiblk_init_delayed_work(work, Some(Self::run), name, class)
                }
            }),
            queue: {
                // SAFETY: `name` is a C string, which the workqueue copies.
                let queue = unsafe {
                    match (T::IO_PATH, T::LOCAL) {
                        (true, true) => ffi::optiblk_alloc_local_queue(name.as_char_ptr()),
                        (true, false) => ffi::optiblk_alloc_reclaim_queue(name.as_char_ptr()),
                        (false, _) => ffi::optiblk_alloc_freezable_queue(name.as_char_ptr()),
                    }
                };
                Queue(NonNull::new(queue).ok_or(ENOMEM)?)
            },
            job <- job,
        })
    }

    /// Has the job run (again) as soon as possible. Safe in any context.
    pub fn wake(&self) {
        // SAFETY: By the invariants, both are valid and belong together.
        unsafe { ffi::optiblk_run_work_now(self.queue.0.as_ptr(), self.work.get()) }
    }

    /// Has the job run after `msecs`, unless it is due already.
    pub fn wake_after(&self, msecs: u32) {
        // SAFETY: By the invariants, both are valid and belong together.
        unsafe { ffi::optiblk_run_work_after(self.queue.0.as_ptr(), self.work.get(), msecs) }
    }

    /// # Safety
    ///
    /// `work` must point to the `work_struct` in the `work` field of a live `Self`.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: The caller says where `work` is embedded; `drop` waits for this call to end.
        let this = unsafe {
            let delayed = container_of!(work, bindings::delayed_work, work);
            &*container_of!(Opaque::cast_from(delayed), Self, work)
        };
        let _scope = T::IO_PATH.then(IoPath::enter);
        if let Some(msecs) = this.job.run() {
            this.wake_after(msecs);
        }
    }
}

impl<T: Job> Deref for Worker<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.job
    }
}

#[pinned_drop]
impl<T: Job> PinnedDrop for Worker<T> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: By the invariant, `work` is initialised. Once disabled, it cannot queue itself.
        unsafe { bindings::disable_delayed_work_sync(self.work.get()) };
    }
}
