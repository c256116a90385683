// SPDX-License-Identifier: GPL-2.0

//! The transmission phase of one connection.

use super::{
    job::{Answer, Client, Tags},
    volume::Volume,
};
use optiblk::nbd::{Command, Export, Failure, Reply, Request, Session};
use std::{
    io::{self, BufRead},
    net::Shutdown,
    os::unix::net::UnixStream,
    sync::{mpsc::channel, Arc},
    thread,
};

/// A client that has finished its handshake.
pub(super) struct Connection {
    pub(super) stream: UnixStream,
    pub(super) session: Session,
    /// `None` for an empty drive.
    pub(super) volume: Option<Arc<Volume>>,
    pub(super) tags: Arc<Tags>,
    pub(super) is_kernel: bool,
}

impl Connection {
    /// Serves the requests from `input`, which reads the stream, until the client leaves. Fails if the
    /// client breaks the protocol. The requests that were whole are still carried out and answered.
    pub(super) fn serve(self, mut input: impl BufRead) -> io::Result<()> {
        let (answers, outbox) = channel();
        let client = Client {
            tags: self.tags.clone(),
            answers,
            writes_back: self.is_kernel,
        };
        // The drive's thread must never wait for a client, so replies have a thread of their own.
        let result = thread::scope(|scope| {
            scope.spawn(|| {
                for Answer {
                    cookie,
                    reply,
                    _permit,
                } in outbox
                {
                    if reply
                        .write(&mut &self.stream, cookie, self.session)
                        .is_err()
                    {
                        let _ = self.stream.shutdown(Shutdown::Both);
                    }
                }
            });
            self.take_requests(&mut input, client)
        });

        self.volume.iter().for_each(|volume| volume.start_flush());
        let _ = self.stream.shutdown(Shutdown::Both);
        result
    }

    fn take_requests(&self, input: &mut impl BufRead, client: Client) -> io::Result<()> {
        let export = self
            .volume
            .as_ref()
            .map_or(Export::default(), |volume| volume.export);

        while let Some(Request {
            cookie,
            is_fua,
            command,
        }) = Request::read(input, export, self.session)?
        {
            match (command, &self.volume) {
                (Err(failure), _) => client.answer(cookie, Reply::Failed(failure)),
                (Ok(Command::Flush), None) => client.answer(cookie, Reply::Done),
                (Ok(_), None) => client.answer(cookie, Reply::Failed(Failure::Io)),
                (Ok(Command::BlockStatus(span, only_one)), Some(volume)) => {
                    client.answer(cookie, Reply::Extents(volume.extents(span, only_one)))
                }
                (Ok(command), Some(volume)) => client
                    .split(cookie, command, is_fua)
                    .into_iter()
                    .for_each(|part| volume.submit(part)),
            }
        }
        Ok(())
    }
}
