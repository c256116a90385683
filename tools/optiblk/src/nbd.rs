// SPDX-License-Identifier: GPL-2.0

//! The server's side of the Network Block Device protocol: the fixed newstyle handshake, and simple and
//! structured replies. Nothing here knows of volumes or threads.
//!
//! The protocol is specified at <https://github.com/NetworkBlockDevice/nbd/blob/master/doc/proto.md>.

mod handshake;
mod reply;
mod request;

pub use handshake::negotiate;
pub use reply::{Extent, Reply};
pub use request::{Command, Request};

use optiblk_core::base::units::SECTOR_BYTES;
use std::io::{self, ErrorKind, Read};

/// Offsets and lengths are multiples of this.
pub const BLOCK_BYTES: u32 = 1 << SECTOR_BYTES.ilog2();

/// The longest read or write: 32 MiB, which every server is expected to take.
pub const MAX_PAYLOAD: u32 = 32 << 20;

/// The number by which replies name the only metadata context, `base:allocation`.
const ALLOCATION_CONTEXT: u32 = 1;

/// What is served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Export {
    /// The size.
    pub bytes: u64,
    /// Whether writes are refused.
    pub is_read_only: bool,
    /// Whether seeks cost time.
    pub is_rotational: bool,
}

impl Export {
    /// The transmission flags.
    pub fn flags(self) -> u16 {
        const HAS_FLAGS: u16 = 1;
        const READ_ONLY: u16 = 1 << 1;
        const FLUSH_AND_FUA: u16 = (1 << 2) | (1 << 3);
        const ROTATIONAL: u16 = 1 << 4;
        const TRIM_AND_ZEROES: u16 = (1 << 5) | (1 << 6);
        /// A flush on one connection covers the writes of all.
        const MULTI_CONN: u16 = 1 << 8;

        let access = if self.is_read_only {
            READ_ONLY
        } else {
            FLUSH_AND_FUA | TRIM_AND_ZEROES
        };

        HAS_FLAGS | MULTI_CONN | access | if self.is_rotational { ROTATIONAL } else { 0 }
    }
}

/// What a client has agreed to. The default suits Linux's driver, which is connected with no handshake.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Session {
    has_structured_replies: bool,
    has_block_status: bool,
}

/// Why a request has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The export is read-only.
    NotPermitted = 1,
    /// The drive or the disc has failed.
    Io = 5,
    /// The request is misaligned, out of range or unknown.
    Invalid = 22,
    /// The disc is full, or the write lies beyond its end.
    NoSpace = 28,
}

/// The error that ends a connection whose client has broken the protocol.
fn malformed(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what)
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];

    input.read_exact(&mut bytes).map(|()| bytes)
}

fn read_u16(input: &mut impl Read) -> io::Result<u16> {
    read_array(input).map(u16::from_be_bytes)
}

fn read_u32(input: &mut impl Read) -> io::Result<u32> {
    read_array(input).map(u32::from_be_bytes)
}

fn read_u64(input: &mut impl Read) -> io::Result<u64> {
    read_array(input).map(u64::from_be_bytes)
}

/// Reads `len` bytes, and allocates only as they arrive.
fn read_bytes(input: &mut impl Read, len: u32) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len.min(1 << 20) as usize);

    if input.take(len.into()).read_to_end(&mut bytes)? < len as usize {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    Ok(bytes)
}
