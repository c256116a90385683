// SPDX-License-Identifier: GPL-2.0

//! Both halves of a volume, driven as the module's worker drives them.

use crate::{Device, Rig, TestHost};
use optiblk_core::{
    error::Result,
    log::{Log, Options, State, Status, MAX_REQUEST},
    units::{bytes, sectors_in, LogicalSector, Span},
};
use std::cell::RefCell;

/// The `len` logical sectors from `start`.
pub fn logical(start: u32, len: u32) -> Span<LogicalSector> {
    Span::at(LogicalSector(start), len)
}

/// An attached volume. Dropping it is a crash of the host.
pub struct Volume {
    /// The half that owns the drive.
    pub log: Log<TestHost, Device>,
    /// The other half.
    pub state: RefCell<State<TestHost>>,
}

impl Volume {
    /// Attaches.
    pub fn open(rig: &Rig, options: &Options) -> Result<Self> {
        let (log, state) = Log::open(rig.device(), options)?;
        Ok(Self {
            log,
            state: RefCell::new(state),
        })
    }

    /// Writes any amount.
    pub fn write(&mut self, mut start: u32, data: &[u8]) -> Result {
        for mut request in data.chunks(bytes(MAX_REQUEST)) {
            let span = logical(start, sectors_in(request));
            self.log.write(&self.state, span, &mut request)?;
            if self.state.borrow().wants_drain() {
                self.log.drain(&self.state)?;
            }
            start = span.end.0;
        }
        Ok(())
    }

    /// Discards.
    pub fn zero(&mut self, start: u32, len: u32) -> Result {
        self.log.zero(&self.state, logical(start, len))
    }

    /// Reads, without the drive where that is possible.
    pub fn read(&mut self, start: u32, len: u32) -> Result<Vec<u8>> {
        let mut data = vec![0xee; bytes(len)];
        if !self
            .state
            .borrow()
            .read(logical(start, len), &mut &mut data[..])
        {
            self.log
                .read(&self.state, logical(start, len), &mut &mut data[..])?;
        }
        Ok(data)
    }

    /// Flushes.
    pub fn flush(&mut self) -> Result {
        self.log.flush(&self.state)
    }

    /// Detaches.
    pub fn close(mut self) -> Result {
        self.log.close(&self.state)
    }

    /// The volume's figures.
    pub fn status(&self) -> Status {
        self.state.borrow().status()
    }
}
