// SPDX-License-Identifier: GPL-2.0

//! Targets, each of which serves at most one device for its present and any number for its past.

use crate::{error::ControlError, host::Kernel};
use core::sync::atomic::{AtomicU32, Ordering};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use optiblk_core::base::{host::Host, time::Duration};
use optiblk_sys::block::{Lower, NodeLock};

/// What the devices on one target share.
#[pin_data]
pub(crate) struct Target {
    lower: Arc<Lower>,
    /// The number of devices on the target.
    claims: AtomicU32,
    /// A drive reports a failed write to whichever command comes next. So the device that writes
    /// holds this across each commit, and the others across each command.
    #[pin]
    pub(crate) turn: Mutex<()>,
    /// The devices that want the door locked.
    #[pin]
    pub(crate) door: Mutex<u32>,
}

/// The targets that are in use. Its lock is never held while a drive is opened, since that may take long.
#[derive(Default)]
pub(crate) struct TargetList {
    /// One entry for each device, with whether that device shows a point.
    claims: KVec<(Arc<Target>, bool)>,
    /// The tasks that are opening a target, and have yet to add their entry.
    opening: u32,
}

impl TargetList {
    fn find(&self, path: &CStr) -> Option<Arc<Target>> {
        let mut targets = self.claims.iter().map(|(target, _)| target);

        targets.find(|target| target.lower.is_at(path)).cloned()
    }

    /// Whether a device shows the present of `target`.
    fn has_present(&self, target: &Arc<Target>) -> bool {
        self.claims
            .iter()
            .any(|(other, past)| Arc::ptr_eq(other, target) && !past)
    }
}

pub(crate) type Targets = Mutex<TargetList>;

/// The wait before a second try at a target that another attach may just be opening.
const RETRY_PAUSE: Duration = Duration::from_millis(10);

impl Target {
    /// Opens the target at `path`, which may be `known` already, for one more device.
    fn open(
        known: Option<Arc<Self>>,
        path: &CStr,
        write: bool,
        past: bool,
    ) -> Result<(Arc<Self>, Arc<Lower>), ControlError> {
        let share = |lower: Result<Lower>| {
            Ok::<_, ControlError>(Arc::new(lower.map_err(ControlError::Open)?, GFP_KERNEL)?)
        };

        Ok(match known {
            Some(target) if past => (target.clone(), target.lower.clone()),
            // The devices that show points have not opened the target for writing.
            Some(target) => (target.clone(), share(target.lower.open_again(path, write))?),
            None => {
                let lower = share(Lower::open(path, write))?;
                let first = lower.clone();
                let target = pin_init!(Self {
                    lower: first,
                    claims: AtomicU32::new(0),
                    turn <- new_mutex!(()),
                    door <- new_mutex!(0),
                });

                (Arc::pin_init(target, GFP_KERNEL)?, lower)
            }
        })
    }
}

/// A device's claim on its target.
pub(crate) struct TargetClaim {
    pub(crate) target: Arc<Target>,
    pub(crate) lower: Arc<Lower>,
    /// The lock that keeps udev away, if the device may write.
    pub(crate) node_lock: Option<Arc<NodeLock>>,
    pub(crate) past: bool,
    targets: Arc<Targets>,
}

impl TargetClaim {
    /// Shares the target at `path` with the devices that have it, or opens it.
    pub(crate) fn new(
        targets: &Arc<Targets>,
        path: &CStr,
        write: bool,
        past: bool,
    ) -> Result<Self, ControlError> {
        const BUSY: ControlError = ControlError::Open(EBUSY);

        // A path that cannot be found fails below, with the right error.
        let node_lock = NodeLock::new(path).ok().filter(|_| write);
        let node_lock = node_lock
            .map(|lock| Arc::new(lock, GFP_KERNEL))
            .transpose()?;

        loop {
            let mut list = targets.lock();
            let known = list.find(path);

            if !past
                && known
                    .as_ref()
                    .is_some_and(|target| list.has_present(target))
            {
                return Err(BUSY);
            }
            let is_new = known.is_none();

            list.opening += 1;
            drop(list);
            let opened = Target::open(known, path, write, past);
            let mut list = targets.lock();

            list.opening -= 1;
            match opened {
                // Another attach may have won the race for this target, and may share it.
                Err(error)
                    if error == BUSY
                        && is_new
                        && (list.opening > 0 || list.find(path).is_some())
                        && !Kernel::is_interrupted() => {}
                Err(error) => return Err(error),
                Ok((ref target, _)) if !past && list.has_present(target) => return Err(BUSY),
                Ok((target, lower)) => {
                    list.claims.push((target.clone(), past), GFP_KERNEL)?;
                    target.claims.fetch_add(1, Ordering::Relaxed);
                    return Ok(Self {
                        target,
                        lower,
                        node_lock,
                        past,
                        targets: targets.clone(),
                    });
                }
            }
            drop(list);
            Kernel::sleep(RETRY_PAUSE);
        }
    }

    /// Whether another device has the target too.
    pub(crate) fn is_shared(&self) -> bool {
        self.target.claims.load(Ordering::Relaxed) > 1
    }
}

impl Drop for TargetClaim {
    fn drop(&mut self) {
        self.target.claims.fetch_sub(1, Ordering::Relaxed);
        let all = &mut self.targets.lock().claims;
        let ours = |(other, past): &(Arc<Target>, bool)| {
            Arc::ptr_eq(other, &self.target) && *past == self.past
        };
        if let Some(index) = all.iter().position(ours) {
            let _ = all.remove(index);
        }
    }
}
