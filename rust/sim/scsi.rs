// SPDX-License-Identifier: GPL-2.0

//! The envelope of a command: its descriptor block, its data and its outcome.

use crate::{Nanos, Sense};

/// The data phase of a command.
#[derive(Debug)]
pub enum Transfer<'a> {
    /// No data.
    None,
    /// Room for data from the drive.
    In(&'a mut [u8]),
    /// Data for the drive.
    Out(&'a [u8]),
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It succeeded.
    Good,
    /// It failed with CHECK CONDITION.
    Sense(Sense),
    /// It never completes, and has had no effect.
    Hung,
}

/// The outcome of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    /// How it ended.
    pub status: Status,
    /// The bytes transferred. A failed read delivers the sectors before the one at fault.
    pub transferred: usize,
    /// The time that a real drive would have taken.
    pub time: Nanos,
}

/// What a command's handler returns.
pub(crate) type Outcome = Result<(), Sense>;

/// A command descriptor block, padded so that every field of every command can be read.
pub(crate) struct Cdb(pub(crate) [u8; 12]);

impl Cdb {
    pub(crate) fn new(bytes: &[u8]) -> Result<Cdb, Sense> {
        let len = match bytes.first().map(|opcode| opcode >> 5) {
            Some(0) => 6,
            Some(1 | 2) => 10,
            Some(5) => 12,
            _ => return Err(Sense::INVALID_OPCODE),
        };
        let mut cdb = [0; 12];

        cdb[..len].copy_from_slice(bytes.get(..len).ok_or(Sense::INVALID_FIELD)?);
        Ok(Cdb(cdb))
    }

    pub(crate) fn opcode(&self) -> u8 {
        self.0[0]
    }

    pub(crate) fn flag(&self, at: usize, mask: u8) -> bool {
        self.0[at] & mask != 0
    }

    pub(crate) fn u16(&self, at: usize) -> u16 {
        u16::from_be_bytes([self.0[at], self.0[at + 1]])
    }

    pub(crate) fn u32(&self, at: usize) -> u32 {
        (u32::from(self.u16(at)) << 16) | u32::from(self.u16(at + 2))
    }
}

/// The data phase as a handler sees it. The direction that the host did not offer is empty.
pub(crate) struct Data<'a> {
    pub(crate) to_host: &'a mut [u8],
    pub(crate) from_host: &'a [u8],
    pub(crate) transferred: usize,
}

impl<'a> Data<'a> {
    pub(crate) fn new(transfer: Transfer<'a>) -> Data<'a> {
        let (to_host, from_host): (&mut [u8], &[u8]) = match transfer {
            Transfer::None => (&mut [], &[]),
            Transfer::In(buf) => (buf, &[]),
            Transfer::Out(data) => (&mut [], data),
        };

        Data {
            to_host,
            from_host,
            transferred: 0,
        }
    }

    /// Takes a parameter list of `len` bytes from the host.
    pub(crate) fn parameters(&mut self, len: u16) -> Result<&'a [u8], Sense> {
        let list = self.from_host.get(..usize::from(len));
        let list = list.ok_or(Sense::PARAMETER_LIST_LENGTH)?;

        self.transferred = list.len();
        Ok(list)
    }

    /// Sends the response that `build` makes, cut to the host's `allocation` length.
    pub(crate) fn respond(
        &mut self,
        allocation: u16,
        build: impl FnOnce(&mut Response<'_>) -> Outcome,
    ) -> Outcome {
        let room = self.to_host.len().min(usize::from(allocation));
        let mut response = Response {
            buf: &mut self.to_host[..room],
            len: 0,
        };

        build(&mut response)?;
        self.transferred = response.len.min(room);
        Ok(())
    }
}

/// A response built in place. Bytes that do not fit are counted and dropped.
pub(crate) struct Response<'a> {
    buf: &'a mut [u8],
    len: usize,
}

impl Response<'_> {
    fn set(&mut self, at: usize, bytes: &[u8]) {
        for (slot, byte) in self.buf.iter_mut().skip(at).zip(bytes) {
            *slot = *byte;
        }
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.set(self.len, bytes);
        self.len += bytes.len();
        self
    }

    pub(crate) fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub(crate) fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    /// Appends zeros until the response is `len` bytes long.
    pub(crate) fn pad_to(&mut self, len: usize) -> &mut Self {
        while self.len < len {
            self.bytes(&[0]);
        }
        self
    }

    /// Fills in the first `width` bytes with the number of bytes after them.
    pub(crate) fn finish(&mut self, width: usize) -> Outcome {
        let length = self.len.saturating_sub(width).to_be_bytes();

        self.set(0, &length[length.len() - width..]);
        Ok(())
    }
}

/// The low byte of a track or session number.
pub(crate) fn low(number: u32) -> u8 {
    number.to_le_bytes()[0]
}

/// The high byte of a track or session number.
pub(crate) fn high(number: u32) -> u8 {
    number.to_le_bytes()[1]
}
