// SPDX-License-Identifier: GPL-2.0

//! What differs between Linux 7.2 and 7.3.

use crate::ffi;
use core::cell::UnsafeCell;
use kernel::{
    alloc::{flags::__GFP_ZERO, AllocError, Flags},
    bindings,
    prelude::*,
};

/// The module that this crate is linked into. Each series has its own way to name that.
pub(crate) const MODULE: *mut bindings::module = &raw mut ffi::__this_module;

/// The module in the form that [`configfs_attrs`](crate::configfs_attrs) needs.
// SAFETY: The pointer is this module's, which outlives its own statics.
pub static THIS_MODULE: ThisModule = unsafe { ThisModule::from_ptr(MODULE) };

/// The kernel's macro of that name, which on 7.2 needs `THIS_MODULE` where it is used.
#[macro_export]
macro_rules! configfs_attrs {
    ($($body:tt)*) => {{
        #[allow(unused_imports)]
        use $crate::series::THIS_MODULE;
        ::kernel::configfs_attrs! { $($body)* }
    }};
}

/// The errors for which 7.2 has no constants.
#[allow(missing_docs)]
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Errno {
    MediumType = bindings::EMEDIUMTYPE,
    NoMedium = bindings::ENOMEDIUM,
    NotSupported = bindings::EOPNOTSUPP,
    RemoteIo = bindings::EREMOTEIO,
    Unclean = bindings::EUCLEAN,
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::from_errno(-(errno as c_int))
    }
}

/// Runs an initialiser.
///
/// # Safety
///
/// `slot` must be valid, uninitialised and never move. After an error, it may only be freed.
pub(crate) unsafe fn initialise<T, E>(slot: *mut T, init: impl PinInit<T, E>) -> Result<(), E> {
    #[cfg(linux_7_2)]
    // SAFETY: Its contract is this function's.
    return unsafe { init.__pinned_init(slot) };
    #[cfg(not(linux_7_2))]
    // SAFETY: Its contract is this function's.
    return unsafe { pin_init::raw_try_init(slot, init) };
}

/// A vector of zeros, which 7.2 would fill byte by byte.
pub fn zeros(len: usize, flags: Flags) -> Result<KVVec<u8>, AllocError> {
    let mut zeros = KVVec::with_capacity(len, flags | __GFP_ZERO)?;
    // SAFETY: There is room for `len` bytes, and the allocator has zeroed them.
    unsafe { zeros.inc_len(len) };
    Ok(zeros)
}

/// A static place for the data of a configfs subsystem. The subsystem itself must have none: 7.2 takes
/// it for a group, and looks for the data where a group has it.
///
/// # Invariants
///
/// The value is only used under `optiblk_root_lock`.
pub struct RootData<T>(UnsafeCell<Option<T>>);

// SAFETY: By the invariant, one task at a time has the value.
unsafe impl<T: Send> Sync for RootData<T> {}

impl<T> RootData<T> {
    /// An empty one.
    #[allow(clippy::new_without_default)] // It is only of use in a static.
    pub const fn new() -> Self {
        Self(UnsafeCell::new(None))
    }

    fn with<R>(&self, f: impl FnOnce(&mut Option<T>) -> R) -> R {
        // SAFETY: The lock is initialised statically, and by the invariant makes the value ours.
        unsafe {
            bindings::mutex_lock(&raw mut ffi::optiblk_root_lock);
            let result = f(&mut *self.0.get());
            bindings::mutex_unlock(&raw mut ffi::optiblk_root_lock);
            result
        }
    }

    /// Holds `value` until the result is dropped.
    pub fn fill(&'static self, value: T) -> Filled<T> {
        self.with(|slot| slot.replace(value));
        Filled(self)
    }

    /// A copy of the value.
    pub fn get(&self) -> Option<T>
    where
        T: Clone,
    {
        self.with(|slot| slot.clone())
    }
}

/// Empties a [`RootData`] when it is dropped.
pub struct Filled<T: 'static>(&'static RootData<T>);

impl<T> Drop for Filled<T> {
    fn drop(&mut self) {
        self.0.with(Option::take);
    }
}
