// SPDX-License-Identifier: GPL-2.0

//! Writing the points of another volume into a new log, with their numbers and times.

use crate::{
    base::{
        host::Lock,
        units::{LogicalSector, Sectors, Span, SECTOR_BYTES},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::{
        common::{format::admit, history::NamedPoint, Front, Layout, Options, MAX_REQUEST},
        log::{self, lost_marker, Log},
    },
    volume::Volume,
};

/// A log that has been formatted as a copy, and is open for writing.
pub struct Replay<'d, H: Platform> {
    log: H::Boxed<Log<H, &'d mut dyn Drive>>,
    state: H::Shared<log::State<H>>,
}

impl<'d, H: Platform> Replay<'d, H> {
    /// Opens the log in `drive`.
    pub fn open(drive: &'d mut dyn Drive) -> Result<Self> {
        let options = Options {
            continues_work: true,
            ..Options::default()
        };
        let (log, state) = Volume::<H, _>::open(drive, &options, None)?.into_log()?;

        match state.with(|state| state.condition.read_only) {
            Some(reason) => Err(reason),
            None => Ok(Self { log, state }),
        }
    }

    /// The volume's figures.
    pub fn status(&self) -> log::Status {
        self.state.with(|state| state.status())
    }

    /// Writes whole sectors.
    pub fn write(&mut self, mut address: LogicalSector, data: &[u8]) -> Result {
        for request in data.chunks(MAX_REQUEST.bytes()) {
            let span = Span::at(address, Sectors::in_buffer(request));

            admit(&mut *self.log, &self.state, |state| {
                state.write(span, &mut &*request)
            })?;
            address = span.end;
        }
        Ok(())
    }

    /// Makes sectors read as zeros.
    pub fn zero(&mut self, span: Span<LogicalSector>) -> Result {
        admit(&mut *self.log, &self.state, |state| state.zero(span))
    }

    /// Makes a sector fail its reads until it is written again, as it does in the source.
    pub fn lose(&mut self, address: LogicalSector) -> Result {
        let (marker, mut sector) = (
            lost_marker::<H>(&self.status().condition.superblock),
            [0; SECTOR_BYTES],
        );

        sector[..marker.len()].copy_from_slice(&marker);
        self.write(address, &sector)
    }

    /// Flushes, and makes this point. A point with an origin reverts the volume, and must follow no writes.
    /// After such a point the log has to be dropped, and opened again.
    pub fn add_point(&mut self, named: &NamedPoint) -> Result {
        if named.0.number <= self.status().point.number {
            return Err(Error::BadPlan("the points of a copy must come in order"));
        }
        self.log.copy_point(&self.state, named)
    }

    /// Closes the log as a detach does.
    pub fn close(mut self) -> Result {
        self.log.close(&self.state)
    }
}
