// SPDX-License-Identifier: GPL-2.0

//! A module's top folder in configfs, and the text that an attribute shows.

use crate::ffi;
use core::{
    fmt::{Arguments, Write as _},
    ptr,
    sync::atomic::{AtomicBool, Ordering},
};
use kernel::{
    bindings,
    configfs::{ItemType, Subsystem},
    error::to_result,
    page::PAGE_SIZE,
    prelude::*,
    str::Formatter,
};

/// The buffer into which an attribute's `show` callback writes.
pub type Page = [u8; PAGE_SIZE];

/// Writes `text` into `page`, and returns the length of the text.
pub fn print(page: &mut Page, text: Arguments<'_>) -> Result<usize> {
    let mut writer = Formatter::new(page);
    writer.write_fmt(text)?;
    Ok(writer.bytes_written())
}

/// The module's only subsystem. It is a static, so its mutex can be taken at any time.
pub(super) const SUBSYSTEM: *mut bindings::configfs_subsystem = &raw mut ffi::optiblk_subsystem;

/// Whether [`TopFolder::new`] has been called.
static CLAIMED: AtomicBool = AtomicBool::new(false);

/// Whether the [`TopFolder`] is being dropped, or has been. The subsystem's mutex guards this flag.
pub(super) static RETIRED: AtomicBool = AtomicBool::new(false);

/// Calls `f` under the subsystem's mutex, which configfs holds while it links or unlinks a group.
pub(super) fn with_subsystem_locked<R>(f: impl FnOnce() -> R) -> R {
    // SAFETY: The mutex is initialised statically, and the task that locks it also unlocks it.
    unsafe {
        bindings::mutex_lock(&raw mut (*SUBSYSTEM).su_mutex);
        let result = f();
        bindings::mutex_unlock(&raw mut (*SUBSYSTEM).su_mutex);
        result
    }
}

/// A module's top folder. It replaces the kernel's [`Subsystem`], which has two faults: lockdep warns
/// when two modules use that type, and a failed registration oopses.
///
/// # Invariants
///
/// The module's subsystem is registered.
pub struct TopFolder(());

impl TopFolder {
    /// Registers the folder, which a module can do only once. `D` must be empty: keep the data of the
    /// folder in a [`RootData`](crate::series::RootData).
    pub fn new<D: Default>(
        name: &'static CStr,
        item_type: &'static ItemType<Subsystem<D>, D>,
    ) -> Result<Self> {
        const {
            assert!(size_of::<D>() == 0);
            assert!(size_of::<Subsystem<D>>() == size_of::<bindings::configfs_subsystem>());
            assert!(
                size_of::<ItemType<Subsystem<D>, D>>() == size_of::<bindings::config_item_type>()
            );
        };
        if CLAIMED.swap(true, Ordering::Relaxed) {
            return Err(EEXIST);
        }
        // SAFETY: Only the first call gets here, so the subsystem's group is zeroed and unused. By the
        // assertions, `item_type` is just its C structure, and the static has all of the `Subsystem`
        // that the callbacks of `item_type` expect.
        to_result(unsafe {
            let (root, kind) = (&raw mut (*SUBSYSTEM).su_group, ptr::from_ref(item_type));
            bindings::config_group_init_type_name(root, name.as_char_ptr(), kind.cast());
            bindings::configfs_register_subsystem(SUBSYSTEM)
        })?;
        // INVARIANT: The registration has just succeeded.
        Ok(Self(()))
    }
}

impl Drop for TopFolder {
    fn drop(&mut self) {
        with_subsystem_locked(|| RETIRED.store(true, Ordering::Relaxed));
        // SAFETY: By the invariant, the subsystem is registered.
        unsafe { bindings::configfs_unregister_subsystem(SUBSYSTEM) };
    }
}
