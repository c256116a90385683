// SPDX-License-Identifier: GPL-2.0

//! One NBD request, as the requests of the engine that it is cut into.

use optiblk::{
    locked,
    nbd::{Command, Failure, Reply},
};
use optiblk_core::{
    base::{
        host::{Sink, Source},
        units::{LogicalSector, Sectors, Span},
    },
    error::{self, Error},
    layout::common::MAX_REQUEST,
    volume::{self, Operation},
};
use std::{
    mem,
    sync::{mpsc::Sender, Arc, Condvar, Mutex},
};

/// The most requests that the engine has at once. Linux's driver never has as many in flight.
pub(super) const DEPTH: usize = 512;

/// The longest zeroing, since that walks the map under a lock: 1 GiB.
const MAX_ZERO: Sectors = Sectors(1 << 19);

/// Counts the requests of all clients that have been taken and not yet answered. That bounds both the
/// engine's queues and the memory for data.
#[derive(Default)]
pub(super) struct Tags {
    taken: Mutex<usize>,
    freed: Condvar,
}

/// Some of the [`Tags`], which are given back when this is dropped.
pub(super) struct Permit(Arc<Tags>, usize);

impl Tags {
    /// Waits until this many tags are free.
    pub(super) fn take(self: &Arc<Self>, count: usize) -> Permit {
        let taken = self
            .freed
            .wait_while(locked(&self.taken), |taken| *taken + count > DEPTH);

        *taken.expect("no thread has panicked") += count;
        Permit(self.clone(), count)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        *locked(&self.0.taken) -= self.1;
        self.0.freed.notify_all();
    }
}

/// A reply on its way to the thread that writes to the client.
pub(super) struct Answer {
    pub(super) cookie: u64,
    pub(super) reply: Reply,
    pub(super) _permit: Permit,
}

/// What the parts of a job have found so far. The reply is sent when the last part is gone.
struct Job {
    answer: Option<Answer>,
    answers: Sender<Answer>,
}

impl Drop for Job {
    fn drop(&mut self) {
        // A client that has left needs no reply.
        let _ = self.answer.take().map(|answer| self.answers.send(answer));
    }
}

/// How the requests of one client are treated.
#[derive(Clone)]
pub(super) struct Client {
    pub(super) tags: Arc<Tags>,
    pub(super) answers: Sender<Answer>,
    /// The client is the kernel, which does not say which writes come from its page cache.
    pub(super) writes_back: bool,
}

/// A request of the engine.
pub(super) struct Part {
    job: Arc<Mutex<Job>>,
    /// The part's place among those of its job.
    index: usize,
    operation: Operation,
    span: Span<LogicalSector>,
    data: Vec<u8>,
    is_fua: bool,
    is_write_back: bool,
}

impl Client {
    /// Sends a reply for which the engine has nothing to do.
    pub(super) fn answer(&self, cookie: u64, reply: Reply) {
        let _permit = self.tags.take(1);
        let _ = self.answers.send(Answer {
            cookie,
            reply,
            _permit,
        });
    }

    /// Cuts a read, a write, a zeroing or a flush into parts, once there are tags for them all.
    pub(super) fn split(&self, cookie: u64, command: Command, is_fua: bool) -> Vec<Part> {
        let (operation, span, longest, mut payload) = match command {
            Command::Read(span) => (Operation::Read, span, MAX_REQUEST, Vec::new()),
            Command::Write(span, data) => (Operation::Write, span, MAX_REQUEST, data),
            Command::Zero(span) => (Operation::Zero, span, MAX_ZERO, Vec::new()),
            Command::Flush | Command::BlockStatus(..) => {
                (Operation::Flush, Span::default(), MAX_ZERO, Vec::new())
            }
        };
        let mut spans: Vec<_> = span
            .iter()
            .step_by(longest.index())
            .map(|start| Span::at(start, longest.min(span.end - start)))
            .collect();

        if operation == Operation::Flush {
            spans.push(span);
        }
        let reply = match operation {
            Operation::Read => {
                Reply::Data(span.start.offset().size(), vec![Vec::new(); spans.len()])
            }
            _ => Reply::Done,
        };
        let job = Arc::new(Mutex::new(Job {
            answer: Some(Answer {
                cookie,
                reply,
                _permit: self.tags.take(spans.len().max(1)),
            }),
            answers: self.answers.clone(),
        }));
        let is_whole = spans.len() == 1;
        let part = |(index, piece): (usize, Span<LogicalSector>)| Part {
            job: job.clone(),
            index,
            operation,
            span: piece,
            data: match operation {
                Operation::Read => vec![0; piece.len().bytes()],
                Operation::Write if is_whole => mem::take(&mut payload),
                Operation::Write => {
                    payload[(piece.start - span.start).byte_range(piece.len())].into()
                }
                Operation::Zero | Operation::Flush => Vec::new(),
            },
            is_fua,
            is_write_back: self.writes_back,
        };

        spans.into_iter().enumerate().map(part).collect()
    }
}

/// A position in a part's data.
struct Cursor<'a>(&'a mut [u8]);

impl Source for Cursor<'_> {
    fn take(&mut self, buffer: &mut [u8]) {
        let (head, rest) = mem::take(&mut self.0).split_at_mut(buffer.len());

        buffer.copy_from_slice(head);
        self.0 = rest;
    }
}

impl Sink for Cursor<'_> {
    fn put(&mut self, data: &[u8]) {
        self.0.put(data);
    }
}

impl volume::Request for Part {
    fn operation(&self) -> Operation {
        self.operation
    }

    fn span(&self) -> Span<LogicalSector> {
        self.span
    }

    fn is_fua(&self) -> bool {
        self.is_fua
    }

    fn is_write_back(&self) -> bool {
        self.is_write_back
    }

    fn data(&mut self) -> impl Source + Sink {
        Cursor(&mut self.data)
    }

    fn complete(self, result: error::Result) {
        let mut job = locked(&self.job);
        let Some(Answer { reply, .. }) = &mut job.answer else {
            return;
        };

        match (result, reply) {
            (Ok(()), Reply::Data(_, pieces)) => pieces[self.index] = self.data,
            (Ok(()), _) | (_, Reply::Failed(_)) => {}
            (Err(Error::Full | Error::VolatileFull), reply) => {
                *reply = Reply::Failed(Failure::NoSpace)
            }
            (Err(_), reply) => *reply = Reply::Failed(Failure::Io),
        }
    }
}
