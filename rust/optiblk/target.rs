// SPDX-License-Identifier: GPL-2.0

//! Targets, each of which serves at most one device for its present and any number for its past.

use crate::refusal::Refusal;
use core::sync::atomic::{AtomicU32, Ordering};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use optiblk_sys::block::Lower;

/// What the devices on one target share.
#[pin_data]
pub(crate) struct Target {
    lower: Arc<Lower>,
    /// Its devices. The list's lock is held while a target is opened, and so not for counting them.
    holds: AtomicU32,
    /// A drive reports a failed write to whichever command comes next. So the device that writes
    /// holds this across each commit, and the others across each command.
    #[pin]
    pub(crate) turn: Mutex<()>,
    /// The devices that want the door locked.
    #[pin]
    pub(crate) door: Mutex<u32>,
}

/// One entry for each device, with whether that shows the past.
pub(crate) type Targets = Mutex<KVec<(Arc<Target>, bool)>>;

/// A device's hold on its target.
pub(crate) struct Hold {
    pub(crate) target: Arc<Target>,
    pub(crate) lower: Arc<Lower>,
    pub(crate) past: bool,
    targets: Arc<Targets>,
}

impl Hold {
    /// Shares the target at `path` with the devices that have it, or opens it.
    pub(crate) fn new(
        targets: &Arc<Targets>,
        path: &CStr,
        write: bool,
        past: bool,
    ) -> Result<Self, Refusal> {
        let mut all = targets.lock();
        let known = all
            .iter()
            .map(|(target, _)| target)
            .find(|target| target.lower.is_at(path));
        let share = |lower: Result<Lower>| {
            Ok::<_, Refusal>(Arc::new(lower.map_err(Refusal::Open)?, GFP_KERNEL)?)
        };
        let (target, lower) = match known.cloned() {
            Some(target) if past => (target.clone(), target.lower.clone()),
            Some(target)
                if all
                    .iter()
                    .any(|(other, past)| Arc::ptr_eq(other, &target) && !past) =>
            {
                return Err(Refusal::Open(EBUSY))
            }
            // The others have not opened it for writing.
            Some(target) => (target.clone(), share(target.lower.open_again(path, write))?),
            None => {
                let lower = share(Lower::open(path, write))?;
                let first = lower.clone();
                let target = pin_init!(Target {
                    lower: first,
                    holds: AtomicU32::new(0),
                    turn <- new_mutex!(()),
                    door <- new_mutex!(0),
                });
                (Arc::pin_init(target, GFP_KERNEL)?, lower)
            }
        };
        all.push((target.clone(), past), GFP_KERNEL)?;
        target.holds.fetch_add(1, Ordering::Relaxed);
        Ok(Self {
            target,
            lower,
            past,
            targets: targets.clone(),
        })
    }

    /// Whether another device has the target too.
    pub(crate) fn is_shared(&self) -> bool {
        self.target.holds.load(Ordering::Relaxed) > 1
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.target.holds.fetch_sub(1, Ordering::Relaxed);
        let mut all = self.targets.lock();
        let ours = |(other, past): &(Arc<Target>, bool)| {
            Arc::ptr_eq(other, &self.target) && *past == self.past
        };
        if let Some(index) = all.iter().position(ours) {
            let _ = all.remove(index);
        }
    }
}
