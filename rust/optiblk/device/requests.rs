// SPDX-License-Identifier: GPL-2.0

//! Handing requests to the present volume, from several tasks at once.

use super::Device;
use crate::{host::Kernel, request::Request};
use core::sync::atomic::Ordering;
use optiblk_core::{
    base::{host::Host, time::Duration},
    device::DriveError,
    volume::{Loss, Operation, Request as _},
};

impl Device {
    /// Submits a request, or fails it if the disc is gone. No lock is held while the data is copied.
    pub(super) fn submit(&self, request: Request) {
        let mut current = self.current.lock();
        let is_fenced =
            current.fenced && matches!(request.operation(), Operation::Write | Operation::Zero);
        let volume = current.volume.as_ref().ok();
        let Some(volume) = volume
            .filter(|volume| !is_fenced && !volume.engine().is_lost())
            .cloned()
        else {
            let error = DriveError::Changed.into();

            if !self.setup.options.volatile {
                current.loss = current.loss().or(Loss::of_failed(&request, error));
            }
            return request.complete(Err(error));
        };

        self.submitters.fetch_add(1, Ordering::Relaxed);
        drop(current);
        volume.submit(request);
        // The last reference must not be a submitter's, since dropping it waits for the workers.
        drop(volume);
        self.submitters.fetch_sub(1, Ordering::Release);
    }

    /// Waits until no task is using a volume that has been taken out of `current`. A submission waits for
    /// no I/O, so this is brief.
    pub(super) fn wait_for_submitters(&self) {
        while self.submitters.load(Ordering::Acquire) > 0 {
            Kernel::sleep(Duration::from_millis(1));
        }
    }
}
