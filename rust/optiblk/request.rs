// SPDX-License-Identifier: GPL-2.0

//! A request of the block layer, as the core's engine takes it.

use crate::error::errno;
use optiblk_core::{
    base::{
        host::{Sink, Source},
        units::{LogicalSector, Sectors, Span, SECTOR_BYTES},
    },
    error,
    volume::{self, Operation},
};
use optiblk_sys::{
    block::{self, Cursor},
    series::Errno,
};

pub(crate) struct Request {
    request: block::Request,
    operation: Operation,
}

impl Request {
    /// Takes a request, or fails it if the engine has no such operation.
    pub(crate) fn new(request: block::Request) -> Option<Self> {
        let operation = match request.operation() {
            block::Operation::Read => Operation::Read,
            block::Operation::Write => Operation::Write,
            block::Operation::Zero => Operation::Zero,
            block::Operation::Flush => Operation::Flush,
            block::Operation::Other => {
                request.end(Err(Errno::NotSupported.into()));
                return None;
            }
        };

        Some(Self { request, operation })
    }
}

impl volume::Request for Request {
    fn operation(&self) -> Operation {
        self.operation
    }

    fn span(&self) -> Span<LogicalSector> {
        let (start, bytes) = self.request.extent();
        let start = u32::try_from(start / (SECTOR_BYTES as u64 / 512)).unwrap_or(u32::MAX);

        let (start, len) = (LogicalSector(start), Sectors(bytes >> SECTOR_BYTES.ilog2()));

        Span::new(start, start.saturating_add(len))
    }

    fn is_fua(&self) -> bool {
        self.request.is_fua()
    }

    fn is_write_back(&self) -> bool {
        !self.request.is_direct()
    }

    fn data(&mut self) -> impl Source + Sink {
        Pages(self.request.data())
    }

    fn complete(self, result: error::Result) {
        self.request.end(result.map_err(errno));
    }
}

/// A request's pages.
struct Pages<'a>(Cursor<'a>);

impl Source for Pages<'_> {
    fn take(&mut self, buffer: &mut [u8]) {
        self.0.take(buffer);
    }
}

impl Sink for Pages<'_> {
    fn put(&mut self, data: &[u8]) {
        self.0.put(data);
    }
}
