// SPDX-License-Identifier: GPL-2.0

//! Both halves of a volume, driven as the module's worker drives them.

use crate::{player::TestDrive, Player, Rig, TestCache, TestHost};
use optiblk_core::{
    cache::{Cached, Settings},
    error::{Error, Result},
    layout::{Front, Layout, Options, MAX_REQUEST},
    log::{self, Log},
    mdt::{self, Mdt},
    slip::{self, Slip},
    superblock::Label,
    units::{bytes, sectors_in, LogicalSector, Span},
};
use std::rc::Rc;

/// The `len` logical sectors from `start`.
pub fn logical(start: u32, len: u32) -> Span<LogicalSector> {
    Span::at(LogicalSector(start), len)
}

/// An attached `log` volume.
pub type Volume = Player<Log<TestHost, TestDrive>>;

/// An attached `mdt` volume.
pub type MdtVolume = Player<Mdt<TestHost, TestDrive>>;

/// An attached `slip` volume.
pub type SlipVolume = Player<Slip<TestHost, TestDrive>>;

/// A layout that can be written.
pub trait Writable: Layout<Drive = TestDrive> + Sized {
    /// Finds the volume in `drive`.
    fn find(drive: TestDrive, options: &Options) -> Result<(Self, Self::Front)>;
}

impl Writable for Log<TestHost, TestDrive> {
    fn find(drive: TestDrive, options: &Options) -> Result<(Self, Self::Front)> {
        Self::open(drive, options)
    }
}

impl Writable for Mdt<TestHost, TestDrive> {
    fn find(drive: TestDrive, options: &Options) -> Result<(Self, Self::Front)> {
        Self::open(drive, options)
    }
}

impl Writable for Slip<TestHost, TestDrive> {
    fn find(drive: TestDrive, options: &Options) -> Result<(Self, Self::Front)> {
        Self::open(drive, options)
    }
}

impl<L: Writable> Player<L> {
    /// Attaches.
    pub fn open(rig: &Rig, options: &Options) -> Result<Self> {
        Self::behind(rig, options, None)
    }

    /// Attaches behind a cache, if there is one.
    pub fn behind(rig: &Rig, options: &Options, cache: Option<&Rc<TestCache>>) -> Result<Self> {
        let drive = Cached::new(rig.device(), cache.cloned(), Settings::default())?;
        Self::new(L::find(drive, options)?, cache)
    }

    /// Writes any amount.
    pub fn write(&mut self, mut start: u32, data: &[u8]) -> Result {
        for request in data.chunks(bytes(MAX_REQUEST)) {
            let span = logical(start, sectors_in(request));
            let mut result = self
                .layout
                .admit(&self.state, |state| state.write(span, &mut &*request));
            if let Err(Error::Recorded(_)) = result {
                result = self.layout.write_again(&self.state, span, &mut &*request);
            }
            if result == Err(Error::Busy) {
                self.layout.drain(&self.state)?;
                result = self.layout.write_again(&self.state, span, &mut &*request);
            }
            result?;
            if self.state.borrow().wants_drain() {
                self.layout.drain(&self.state)?;
            }
            start = span.end.0;
        }
        Ok(())
    }

    /// The half that needs no drive.
    pub fn front(&self) -> std::cell::Ref<'_, L::Front> {
        self.state.borrow()
    }

    /// Discards.
    pub fn zero(&mut self, start: u32, len: u32) -> Result {
        self.layout
            .admit(&self.state, |state| state.zero(logical(start, len)))
    }

    /// Flushes.
    pub fn flush(&mut self) -> Result {
        self.layout.flush(&self.state)
    }

    /// Does at most this many `steps` of the work that waits for an idle drive.
    pub fn idle(&mut self, steps: u32) -> Result {
        for _ in 0..steps {
            if self.layout.chore().is_none() {
                break;
            }
            self.layout.tend(&self.state)?;
        }
        Ok(())
    }

    /// Detaches.
    pub fn close(mut self) -> Result {
        self.layout.close(&self.state)
    }
}

impl Volume {
    /// Names the present state.
    pub fn mark(&mut self, name: &str) -> Result {
        self.layout.mark(&self.state, &Label::new(name).unwrap())
    }

    /// The volume's figures.
    pub fn status(&self) -> log::Status {
        self.state.borrow().status()
    }
}

impl MdtVolume {
    /// The volume's figures.
    pub fn status(&self) -> mdt::Status {
        self.state.borrow().status()
    }
}

impl SlipVolume {
    /// The volume's figures.
    pub fn status(&self) -> slip::Status {
        self.state.borrow().status()
    }

    /// Where a sector lies on the disc.
    pub fn locate(&self, sector: u32) -> u32 {
        self.state
            .borrow()
            .locate(LogicalSector(sector))
            .expect("it is on the disc")
            .0
    }
}
