// SPDX-License-Identifier: GPL-2.0

//! A request to a block device, as the engine sees it.

use crate::{
    base::{
        host::{Sink, Source},
        units::{LogicalSector, Span},
    },
    error::Result,
};

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Read sectors.
    Read,
    /// Write sectors.
    Write,
    /// Make sectors read as zeros.
    Zero,
    /// Make every write that has completed survive a power cut.
    Flush,
}

/// A request of the host. The engine completes each request that it is given exactly once.
pub trait Request {
    /// What the request asks for.
    fn operation(&self) -> Operation;

    /// The sectors that the request is about. A flush has none.
    fn span(&self) -> Span<LogicalSector>;

    /// Whether a write must survive a power cut by the time it completes (force unit access).
    fn is_fua(&self) -> bool;

    /// Whether a write comes from the page cache or from a journal. A program has already been told
    /// that such data is written, so a failure is a loss.
    fn is_write_back(&self) -> bool;

    /// The request's memory, from its start.
    fn data(&mut self) -> impl Source + Sink;

    /// Ends the request.
    fn complete(self, result: Result);
}
