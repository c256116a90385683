// SPDX-License-Identifier: GPL-2.0

//! Folders in configfs that can refuse `rmdir`.

use super::folder::{with_subsystem_locked, RETIRED, SUBSYSTEM};
use crate::series;
use core::{
    marker::PhantomPinned,
    sync::atomic::{AtomicBool, Ordering},
};
use kernel::{
    bindings,
    configfs::{Group, HasGroup, ItemType},
    error::to_result,
    prelude::*,
    str::CString,
};

/// Keeps its folder from being removed while it is closed.
///
/// # Invariants
///
/// The latch lies inside the [`Group`] that `group` points into. While `closed`, it holds one
/// dependency on that group.
pub struct Latch {
    group: *mut bindings::config_group,
    closed: AtomicBool,
    _pinned: PhantomPinned,
}

// SAFETY: The configfs functions that get the pointer do their own locking.
unsafe impl Send for Latch {}
// SAFETY: As above, and the flag is atomic.
unsafe impl Sync for Latch {}

/// Makes the [`Latch`] of a group that is being built.
pub struct LatchInit {
    group: *mut bindings::config_group,
    memory: core::ops::Range<usize>,
}

impl LatchInit {
    /// Initialises the latch. That fails anywhere but in the group's own data.
    pub fn init(self) -> impl PinInit<Latch, Error> {
        let init = move |slot: *mut Latch| {
            if !self.memory.contains(&slot.addr()) {
                return Err(EINVAL);
            }
            // SAFETY: An initialiser may write its slot. The check above makes the invariant hold.
            unsafe {
                slot.write(Latch {
                    group: self.group,
                    closed: AtomicBool::new(false),
                    _pinned: PhantomPinned,
                })
            };
            Ok(())
        };
        // SAFETY: The closure either initialises the slot or fails without touching it.
        unsafe { pin_init::pin_init_from_closure(init) }
    }
}

/// Like [`Group::new`], for data that has a [`Latch`].
pub fn latched_group<D, I: PinInit<D, Error>>(
    name: CString,
    item_type: &'static ItemType<Group<D>, D>,
    data: impl FnOnce(LatchInit) -> I,
) -> impl PinInit<Group<D>, Error> {
    let init = move |slot: *mut Group<D>| {
        // SAFETY: `slot` is the memory of a group, and `group` only computes a field's address.
        let group = unsafe { Group::group(slot) }.cast_mut();
        let memory = slot.addr()..slot.addr() + size_of::<Group<D>>();
        // SAFETY: This initialiser's contract for `slot` is the one that it passes on.
        unsafe {
            series::initialise(
                slot,
                Group::new(name, item_type, data(LatchInit { group, memory })),
            )
        }
    };
    // SAFETY: The closure does what the inner initialiser does.
    unsafe { pin_init::pin_init_from_closure(init) }
}

impl Latch {
    /// Makes `rmdir` of the folder fail with `EBUSY`. Fails with `ENOENT` if the folder is not below the
    /// module's [`TopFolder`](super::TopFolder), or is being created or removed.
    ///
    /// This takes the mutex that configfs holds around `make_group` and `drop_item`, so calling it from
    /// those callbacks deadlocks.
    pub fn close(&self) -> Result {
        // SAFETY: By the invariant, the group is alive.
        let item = unsafe { &raw mut (*self.group).cg_item };

        with_subsystem_locked(|| {
            // SAFETY: By the invariant, the group is alive. The field becomes or stops being
            // `SUBSYSTEM` only under the mutex, and any other value is merely compared.
            let subsystem = unsafe { (&raw const (*self.group).cg_subsys).read_volatile() };

            if subsystem != SUBSYSTEM || RETIRED.load(Ordering::Relaxed) {
                return Err(ENOENT);
            }
            // SAFETY: While the mutex is held, the item stays linked into the subsystem, and the
            // subsystem stays registered. Unlike `configfs_depend_item`, this call does not lock the
            // root of configfs, which a lookup may hold while it waits for the folder.
            to_result(unsafe { bindings::configfs_depend_item_unlocked(SUBSYSTEM, item) })
        })?;
        if self.closed.swap(true, Ordering::AcqRel) {
            // SAFETY: This gives back the second dependency, which was taken just above.
            unsafe { bindings::configfs_undepend_item(item) };
        }
        Ok(())
    }

    /// Allows `rmdir` again.
    pub fn open(&self) {
        if self.closed.swap(false, Ordering::AcqRel) {
            // SAFETY: By the invariant the group is alive, and this held a dependency on it.
            unsafe { bindings::configfs_undepend_item(&raw mut (*self.group).cg_item) };
        }
    }
}
