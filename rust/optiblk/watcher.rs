// SPDX-License-Identifier: GPL-2.0

//! What a device does unasked: it follows the drive, checks the cache against the disc, and tells
//! udev when the volume needs attention.

use crate::device::Device;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use kernel::prelude::*;
use optiblk_core::layout::common::status::Health;
use optiblk_sys::{block::DiskHandle, wait::Event, worker::Job};

/// How soon a swap, a press of the button or a change of state is noticed.
const POLL_MILLISECONDS: u32 = 1000;

/// The states that raise a uevent, each with the text of its event.
const ALARMS: [(Health, &CStr); 3] = [
    (Health::Low, c"OPTIBLK_STATE=low"),
    (Health::Full, c"OPTIBLK_STATE=full"),
    (Health::ReadOnly, c"OPTIBLK_STATE=read-only"),
];

/// `status` waits no longer than this for a look at the drive.
const LOOK_MILLISECONDS: u32 = 1000;

/// Counts the watcher's looks at the drive, so that `status` can be fresh without using the drive itself.
#[derive(Default)]
pub(crate) struct Looks {
    begun: AtomicU32,
    ended: AtomicU32,
    progress: Event,
}

impl Looks {
    fn count(&self, look: impl FnOnce()) {
        let number = self.begun.fetch_add(1, Ordering::AcqRel).wrapping_add(1);

        look();
        self.ended.store(number, Ordering::Release);
        self.progress.notify();
    }

    /// The number of the last look that has begun.
    pub(crate) fn latest(&self) -> u32 {
        self.begun.load(Ordering::Acquire)
    }

    /// Waits briefly for the end of a look that has begun after the look with this `number`.
    pub(crate) fn wait_for_one_after(&self, number: u32) {
        let has_ended = || {
            let ahead = self.ended.load(Ordering::Acquire).wrapping_sub(number);

            (1..u32::MAX / 2).contains(&ahead).then_some(())
        };

        // Without a fresh look, the caller shows what is known.
        let _ = self.progress.wait_at_most(LOOK_MILLISECONDS, has_ended);
    }
}

pub(crate) struct Watcher {
    pub(crate) disk: DiskHandle<Device>,
    /// The index of the alarm that stands, or the number of alarms if none stands.
    alarm: AtomicUsize,
}

impl Watcher {
    pub(crate) fn new(disk: DiskHandle<Device>) -> Self {
        Self {
            disk,
            alarm: AtomicUsize::new(ALARMS.len()),
        }
    }

    fn raise_alarm(&self) {
        let (disk, device) = self.disk.get();
        let status = device.status();
        let volume = status.as_ref().and_then(|status| status.outline());
        let state = volume
            .filter(|_| device.came_writable())
            .map(|volume| volume.health());
        let alarm = ALARMS.iter().position(|&(health, _)| Some(health) == state);
        let due = alarm.filter(|&alarm| alarm != self.alarm.load(Ordering::Relaxed));
        // An event that lacks memory is raised again in the next round.
        if due.is_none_or(|alarm| disk.raise_event(ALARMS[alarm].1).is_ok()) {
            self.alarm
                .store(alarm.unwrap_or(ALARMS.len()), Ordering::Relaxed);
        }
    }
}

impl Job for Watcher {
    const IO_PATH: bool = false;

    fn run(&self) -> Option<u32> {
        let (disk, device) = self.disk.get();
        device.looks.count(|| device.poll(disk));
        self.raise_alarm();
        if device.volume().is_ok_and(|volume| volume.spot_check()) {
            pr_warn!(
                "optiblk{}: the cache held other data than the disc, and no longer serves it; earlier reads \
                 may have been wrong\n",
                device.setup.number
            );
            disk.drop_pages();
        }
        Some(POLL_MILLISECONDS)
    }
}
