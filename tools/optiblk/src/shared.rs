// SPDX-License-Identifier: GPL-2.0

//! A drive that several readers use by turns. Only its owner can write.

use optiblk_core::{
    base::units::{DiscSector, Span},
    device::{Drive, DriveError, Interruptions, Medium, Recorder, Result, Track},
};
use rustix::io::Errno;
use std::{
    cell::{RefCell, RefMut},
    rc::Rc,
};

/// A clone is the same drive.
pub struct Shared<D>(Rc<RefCell<D>>);

impl<D> Clone for Shared<D> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<D> Shared<D> {
    /// Shares a drive.
    pub fn new(drive: D) -> Self {
        Self(Rc::new(RefCell::new(drive)))
    }

    /// The drive itself. No volume on it may be used meanwhile.
    pub fn get(&self) -> RefMut<'_, D> {
        self.0.borrow_mut()
    }
}

impl<D: Drive> Drive for Shared<D> {
    fn medium(&mut self) -> Result<Medium> {
        self.get().medium()
    }

    fn track(&mut self, number: u16) -> Result<Track> {
        self.get().track(number)
    }

    fn read(&mut self, at: DiscSector, buffer: &mut [u8], fresh: bool) -> Result {
        self.get().read(at, buffer, fresh)
    }

    fn distrust(&mut self, span: Span<DiscSector>) {
        self.get().distrust(span)
    }

    fn write(&mut self, _: DiscSector, _: &[u8]) -> Result {
        Err(DriveError::Io(Errno::ROFS.raw_os_error()))
    }

    fn flush(&mut self) -> Result {
        Ok(())
    }

    fn interruptions(&self) -> Interruptions {
        self.get().interruptions()
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        None
    }
}
