// SPDX-License-Identifier: GPL-2.0

//! What a device does unasked: it follows the drive, checks the cache against the disc, and tells
//! udev when the volume needs attention.

use crate::device::Device;
use core::sync::atomic::{AtomicUsize, Ordering};
use kernel::prelude::*;
use optiblk_sys::{block::DiskHandle, worker::Job};

const POLL_MILLISECONDS: u32 = 1000;

/// The states that raise a uevent, and what it says.
const ALARMS: [(&str, &CStr); 3] = [
    ("low", c"OPTIBLK_STATE=low"),
    ("full", c"OPTIBLK_STATE=full"),
    ("read-only", c"OPTIBLK_STATE=read-only"),
];

pub(crate) struct Watcher {
    pub(crate) disk: DiskHandle<Device>,
    /// The index of the alarm that stands, or one past them.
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
            .map(|volume| volume.state());
        let alarm = ALARMS.iter().position(|(name, _)| Some(*name) == state);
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
        device.poll(disk);
        self.raise_alarm();
        if device.disc().is_ok_and(|disc| disc.spot_check()) {
            pr_warn!(
                "optiblk{}: the cache held other data than the disc, and has dropped it; earlier reads \
                 may have been wrong\n",
                device.source.number
            );
            disk.drop_pages();
        }
        Some(POLL_MILLISECONDS)
    }
}
