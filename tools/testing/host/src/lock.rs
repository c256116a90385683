// SPDX-License-Identifier: GPL-2.0

//! Locks that check their order, and that let a test act as other tasks do between two of them.

use crate::TestHost;
use optiblk_core::base::host::{Lock, LockClass};
use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

thread_local! {
    /// The class of the innermost lock that is held.
    static HELD: Cell<Option<LockClass>> = const { Cell::new(None) };
    static OTHER_TASKS: Cell<Option<Box<dyn FnMut()>>> = const { Cell::new(None) };
}

impl TestHost {
    /// Runs `work`, and calls `other_tasks` each time that `work` holds no lock and is about to take one.
    pub fn beside<R>(other_tasks: impl FnMut() + 'static, work: impl FnOnce() -> R) -> R {
        OTHER_TASKS.set(Some(Box::new(other_tasks)));
        let result = work();

        OTHER_TASKS.set(None);
        result
    }
}

/// A counted reference to a value behind a lock.
pub struct TestLock<T> {
    value: Rc<RefCell<T>>,
    class: LockClass,
}

impl<T> TestLock<T> {
    pub(crate) fn new(value: T, class: LockClass) -> Self {
        Self {
            value: Rc::new(RefCell::new(value)),
            class,
        }
    }
}

impl<T> Clone for TestLock<T> {
    fn clone(&self) -> Self {
        Self {
            value: self.value.clone(),
            class: self.class,
        }
    }
}

/// Records the release of a lock, even during a panic that a test expects.
struct Release(Option<LockClass>);

impl Drop for Release {
    fn drop(&mut self) {
        HELD.set(self.0);
    }
}

impl<T> Lock<T> for TestLock<T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        match HELD.get() {
            Some(held) => assert!(
                held < self.class,
                "{:?} is taken under {held:?}",
                self.class
            ),
            None => {
                if let Some(mut other_tasks) = OTHER_TASKS.take() {
                    other_tasks();
                    OTHER_TASKS.set(Some(other_tasks));
                }
            }
        }
        let _release = Release(HELD.replace(Some(self.class)));

        self.value.with(f)
    }
}
