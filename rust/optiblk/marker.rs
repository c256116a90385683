// SPDX-License-Identifier: GPL-2.0

//! Making a mark, with any file system frozen.
//!
//! A freeze writes out all that the file system has, and cannot be interrupted. A worker therefore
//! does the work, and the task that has asked for it can be killed while it waits.

use crate::{device::Device, error::ControlError};
use kernel::{new_mutex, prelude::*, static_lock_class, sync::Mutex};
use optiblk_core::{base::units::Sectors, ondisc::superblock::Label};
use optiblk_sys::{
    block::DiskHandle,
    wait::Event,
    worker::{Job, Worker},
};

/// How a mark has ended. It may succeed with a warning.
type Outcome = Result<Option<ControlError>, ControlError>;

#[derive(Clone, Copy)]
enum Progress {
    Asked(Label),
    Ended(Outcome),
}

#[pin_data]
struct MarkJob {
    disk: DiskHandle<Device>,
    #[pin]
    progress: Mutex<Progress>,
    ended: Event,
}

impl MarkJob {
    fn mark(&self, name: &Label) -> Outcome {
        let (disk, device) = self.disk.get();
        let volume = device.volume()?;

        // The process that would end a pause may itself have to wait for the thaw.
        volume.pause_below(Sectors::ZERO);
        let frozen = disk.freeze().map_err(ControlError::Freeze)?;
        let is_clean = frozen.has_file_system() || disk.openers() == 0;

        volume.mark(name)?;
        Ok((!is_clean).then_some(ControlError::NotFrozen))
    }
}

impl Job for MarkJob {
    const IO_PATH: bool = false;

    fn run(&self) -> Option<u32> {
        let Progress::Asked(name) = *self.progress.lock() else {
            return None;
        };
        let outcome = self.mark(&name);

        *self.progress.lock() = Progress::Ended(outcome);
        self.ended.notify();
        None
    }
}

/// Makes the marks of one device. Its callers take turns.
pub(crate) struct Marker(Pin<KBox<Worker<MarkJob>>>);

impl Marker {
    pub(crate) fn new(disk: DiskHandle<Device>) -> Result<Self> {
        let job = try_pin_init!(MarkJob {
            disk,
            progress <- new_mutex!(Progress::Ended(Ok(None))),
            ended: Event::default(),
        });

        KBox::pin_init(
            Worker::new(c"optiblk-mark", static_lock_class!(), job),
            GFP_KERNEL,
        )
        .map(Self)
    }

    /// Waits for the last mark to end, which may be that of a task that was killed.
    pub(crate) fn wait(&self) -> Result<Outcome> {
        self.0.ended.wait_for(|| match *self.0.progress.lock() {
            Progress::Asked(_) => None,
            Progress::Ended(outcome) => Some(outcome),
        })
    }

    /// Names the present state. If the task is killed meanwhile, the mark is still made.
    pub(crate) fn mark(&self, name: &Label) -> Outcome {
        let _earlier = self.wait()?;

        *self.0.progress.lock() = Progress::Asked(*name);
        self.0.wake();
        self.wait()?
    }
}
