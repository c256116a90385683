// SPDX-License-Identifier: GPL-2.0

//! The requests that tests submit to the engine.

use crate::{bytes, logical, sectors_in};
use optiblk_core::{
    base::{
        host::{Sink, Source},
        units::{LogicalSector, Span},
    },
    error::Result,
    volume::{Operation, Request},
};
use std::{cell::RefCell, rc::Rc};

/// How a request has ended, and the request's memory at that time.
type Completion = (Result, Vec<u8>);

/// Tells whether a request has completed, and how.
#[derive(Clone, Default)]
pub struct Ticket(Rc<RefCell<Option<Completion>>>);

impl Ticket {
    /// The result, once the request has completed.
    pub fn result(&self) -> Option<Result> {
        self.0.borrow().as_ref().map(|&(result, _)| result)
    }

    /// Takes the data of a read that has completed.
    pub fn take_data(&self) -> Vec<u8> {
        std::mem::take(
            &mut self
                .0
                .borrow_mut()
                .as_mut()
                .expect("the read has completed")
                .1,
        )
    }
}

/// A request with its memory.
pub struct TestRequest {
    operation: Operation,
    span: Span<LogicalSector>,
    memory: Vec<u8>,
    /// Supplies the data of a write in the place of `memory`.
    source: Option<Box<dyn Source>>,
    fua: bool,
    write_back: bool,
    ticket: Ticket,
    on_completion: Option<Box<dyn FnOnce(Result)>>,
}

impl TestRequest {
    fn new(operation: Operation, span: Span<LogicalSector>, memory: Vec<u8>) -> Self {
        Self {
            operation,
            span,
            memory,
            source: None,
            fua: false,
            write_back: false,
            ticket: Ticket::default(),
            on_completion: None,
        }
    }

    /// A read into memory that is not zeroed.
    pub fn read(start: u32, len: u32) -> Self {
        Self::new(Operation::Read, logical(start, len), vec![0xee; bytes(len)])
    }

    /// A direct write.
    pub fn write(start: u32, data: Vec<u8>) -> Self {
        Self::new(Operation::Write, logical(start, sectors_in(&data)), data)
    }

    /// A direct write of what `source` supplies.
    pub fn write_from(start: u32, len: u32, source: impl Source + 'static) -> Self {
        Self {
            source: Some(Box::new(source)),
            ..Self::new(Operation::Write, logical(start, len), Vec::new())
        }
    }

    /// A discard.
    pub fn zero(start: u32, len: u32) -> Self {
        Self::new(Operation::Zero, logical(start, len), Vec::new())
    }

    /// A flush.
    pub fn flush() -> Self {
        Self::new(Operation::Flush, Span::default(), Vec::new())
    }

    /// Asks for force unit access.
    pub fn fua(self) -> Self {
        Self { fua: true, ..self }
    }

    /// Makes the write come from the page cache.
    pub fn write_back(self) -> Self {
        Self {
            write_back: true,
            ..self
        }
    }

    /// Has `callback` called at the moment at which the request completes.
    pub fn on_completion(self, callback: impl FnOnce(Result) + 'static) -> Self {
        Self {
            on_completion: Some(Box::new(callback)),
            ..self
        }
    }

    /// The ticket that will have the request's result.
    pub fn ticket(&self) -> Ticket {
        self.ticket.clone()
    }
}

/// A position in a request's memory.
struct Cursor<'a> {
    rest: &'a mut [u8],
    source: &'a mut Option<Box<dyn Source>>,
}

impl Source for Cursor<'_> {
    fn take(&mut self, buffer: &mut [u8]) {
        if let Some(source) = self.source {
            return source.take(buffer);
        }
        let (head, rest) = std::mem::take(&mut self.rest).split_at_mut(buffer.len());

        buffer.copy_from_slice(head);
        self.rest = rest;
    }
}

impl Sink for Cursor<'_> {
    fn put(&mut self, data: &[u8]) {
        assert!(data.len() <= self.rest.len(), "the read returns too much");
        self.rest.put(data);
    }
}

impl Request for TestRequest {
    fn operation(&self) -> Operation {
        self.operation
    }

    fn span(&self) -> Span<LogicalSector> {
        self.span
    }

    fn is_fua(&self) -> bool {
        self.fua
    }

    fn is_write_back(&self) -> bool {
        self.write_back
    }

    fn data(&mut self) -> impl Source + Sink {
        Cursor {
            rest: &mut self.memory,
            source: &mut self.source,
        }
    }

    fn complete(self, result: Result) {
        *self.ticket.0.borrow_mut() = Some((result, self.memory));
        if let Some(callback) = self.on_completion {
            callback(result);
        }
    }
}
