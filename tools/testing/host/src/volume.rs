// SPDX-License-Identifier: GPL-2.0

//! Both halves of a volume, driven as the module's worker drives them.

use crate::{player::TestDrive, Player, Rig, TestCache, TestHost};
use optiblk_core::{
    cache::{Cached, Settings},
    error::Result,
    layout::{Front, Layout, MAX_REQUEST},
    log::{Log, Options, Status},
    units::{bytes, sectors_in, LogicalSector, Span},
};
use std::rc::Rc;

/// The `len` logical sectors from `start`.
pub fn logical(start: u32, len: u32) -> Span<LogicalSector> {
    Span::at(LogicalSector(start), len)
}

/// An attached `log` volume.
pub type Volume = Player<Log<TestHost, TestDrive>>;

impl Volume {
    /// Attaches.
    pub fn open(rig: &Rig, options: &Options) -> Result<Self> {
        Self::behind(rig, options, None)
    }

    /// Attaches behind a cache, if there is one.
    pub fn behind(rig: &Rig, options: &Options, cache: Option<&Rc<TestCache>>) -> Result<Self> {
        let drive = Cached::new(rig.device(), cache.cloned(), Settings::default())?;
        Self::new(Log::open(drive, options)?, cache)
    }

    /// Writes any amount.
    pub fn write(&mut self, mut start: u32, data: &[u8]) -> Result {
        for mut request in data.chunks(bytes(MAX_REQUEST)) {
            let span = logical(start, sectors_in(request));
            self.layout.write(&self.state, span, &mut request)?;
            if self.state.borrow().wants_drain() {
                self.layout.drain(&self.state)?;
            }
            start = span.end.0;
        }
        Ok(())
    }

    /// Discards.
    pub fn zero(&mut self, start: u32, len: u32) -> Result {
        self.layout.zero(&self.state, logical(start, len))
    }

    /// Flushes.
    pub fn flush(&mut self) -> Result {
        self.layout.flush(&self.state)
    }

    /// Detaches.
    pub fn close(mut self) -> Result {
        self.layout.close(&self.state)
    }

    /// The volume's figures.
    pub fn status(&self) -> Status {
        self.state.borrow().status()
    }
}
