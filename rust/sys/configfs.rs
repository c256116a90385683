// SPDX-License-Identifier: GPL-2.0

//! What `kernel::configfs` lacks: a top folder that can fail, folders that can refuse `rmdir`, and text for `show`.

use crate::{ffi, series};
use core::{
    fmt::{Arguments, Write as _},
    marker::PhantomPinned,
    ptr,
    sync::atomic::{AtomicBool, Ordering},
};
use kernel::{
    bindings,
    configfs::{Group, HasGroup, ItemType, Subsystem},
    error::to_result,
    page::PAGE_SIZE,
    prelude::*,
    str::{CString, Formatter},
    types::Opaque,
};

/// What an attribute is shown in.
pub type Page = [u8; PAGE_SIZE];

/// Shows `text`, and returns its length.
pub fn print(page: &mut Page, text: Arguments<'_>) -> Result<usize> {
    let mut writer = Formatter::new(page);
    writer.write_fmt(text)?;
    Ok(writer.bytes_written())
}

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

/// A module's top folder, in the place of [`Subsystem`]. That has one lock class for all modules with a name
/// in each, of which lockdep warns, and it unregisters what has failed to register, which oopses.
///
/// # Invariants
///
/// The subsystem is registered.
#[pin_data(PinnedDrop)]
pub struct TopFolder {
    #[pin]
    subsystem: Opaque<bindings::configfs_subsystem>,
}

// SAFETY: Any task may unregister a subsystem.
unsafe impl Send for TopFolder {}
// SAFETY: There are no methods.
unsafe impl Sync for TopFolder {}

impl TopFolder {
    /// Registers the folder. `D` is empty, and the data is in a [`series::RootData`].
    pub fn new<D: Default>(
        name: &'static CStr,
        item_type: &'static ItemType<Subsystem<D>, D>,
    ) -> impl PinInit<Self, Error> {
        const {
            assert!(size_of::<D>() == 0);
            assert!(size_of::<Subsystem<D>>() == size_of::<bindings::configfs_subsystem>());
            assert!(
                size_of::<ItemType<Subsystem<D>, D>>() == size_of::<bindings::config_item_type>()
            );
        };
        let register = move |slot: *mut bindings::configfs_subsystem| {
            // SAFETY: An initialiser may write its slot, which is pinned. By the assertions, `item_type` is
            // just its C structure, and the slot has all of the `Subsystem` that its callbacks expect.
            to_result(unsafe {
                slot.write_bytes(0, 1);
                let (root, kind) = (&raw mut (*slot).su_group, ptr::from_ref(item_type));
                bindings::config_group_init_type_name(root, name.as_char_ptr(), kind.cast());
                ffi::optiblk_subsystem_mutex_init(root);
                bindings::configfs_register_subsystem(slot)
            })
        };
        try_pin_init!(Self { subsystem <- Opaque::try_ffi_init(register) })
    }
}

#[pinned_drop]
impl PinnedDrop for TopFolder {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: By the invariant it is registered.
        unsafe { bindings::configfs_unregister_subsystem(self.subsystem.get()) };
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
    /// Makes `rmdir` fail with `EBUSY`. Fails if the folder is not there, or is being removed. It is
    /// for the callbacks of the folder's attributes, which `rmdir` waits for.
    pub fn close(&self) -> Result {
        // SAFETY: By the invariant the group is alive. Configfs sets `cg_subsys` before the folder
        // appears and clears it after the last of its attributes' callbacks has returned.
        let (subsystem, item) =
            unsafe { ((*self.group).cg_subsys, &raw mut (*self.group).cg_item) };
        if subsystem.is_null() {
            return Err(ENOENT);
        }
        // SAFETY: As above, the item is linked into this subsystem. The other form of the call locks
        // configfs's root, which a lookup may hold while it waits for the folder.
        to_result(unsafe { bindings::configfs_depend_item_unlocked(subsystem, item) })?;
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
