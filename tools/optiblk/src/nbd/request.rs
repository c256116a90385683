// SPDX-License-Identifier: GPL-2.0

//! Reading requests, and checking them against the export.

use super::{
    malformed, read_bytes, read_u16, read_u32, read_u64, Export, Failure, Session, BLOCK_BYTES,
    MAX_PAYLOAD,
};
use optiblk_core::base::units::{LogicalSector, Span};
use std::io::{self, BufRead};

const MAGIC: u32 = 0x2560_9513;

const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const WRITE_ZEROES: u16 = 6;
const BLOCK_STATUS: u16 = 7;

const FLAG_FUA: u16 = 1;
/// Zeros never take room, and no room can be reserved, so this flag changes nothing.
const FLAG_NO_HOLE: u16 = 1 << 1;
const FLAG_ONE_EXTENT: u16 = 1 << 3;

/// What a valid request asks for. Its sectors lie within the export, and only those of a trim can be none.
#[derive(Debug, PartialEq, Eq)]
pub enum Command {
    /// Read sectors.
    Read(Span<LogicalSector>),
    /// Write sectors with this data.
    Write(Span<LogicalSector>, Vec<u8>),
    /// Make sectors read as zeros.
    Zero(Span<LogicalSector>),
    /// Make the completed writes of all connections durable.
    Flush,
    /// Tell data from holes, from the start of these sectors on. The flag asks for one extent only.
    BlockStatus(Span<LogicalSector>, bool),
}

/// A request that is well-formed, if not always valid.
#[derive(Debug)]
pub struct Request {
    /// The client's name for the request.
    pub cookie: u64,
    /// Whether a change must be durable before the reply.
    pub is_fua: bool,
    /// What to do, or the failure to reply with.
    pub command: Result<Command, Failure>,
}

/// The sectors between two offsets, if those are aligned and within the export.
fn sectors(start: u64, end: u64, export: Export) -> Option<Span<LogicalSector>> {
    let sector = |offset: u64| {
        let number = u32::try_from(offset / u64::from(BLOCK_BYTES)).ok();

        number
            .filter(|_| offset % u64::from(BLOCK_BYTES) == 0 && offset <= export.bytes)
            .map(LogicalSector)
    };

    Some(Span::new(sector(start)?, sector(end)?))
}

impl Request {
    /// Reads the next request. Returns `None` once the client has disconnected, and fails if the stream
    /// cannot be followed any further.
    pub fn read(
        input: &mut impl BufRead,
        export: Export,
        session: Session,
    ) -> io::Result<Option<Self>> {
        if input.fill_buf()?.is_empty() {
            return Ok(None);
        } else if read_u32(input)? != MAGIC {
            return Err(malformed("a request has the wrong magic number"));
        }
        let (flags, kind, cookie) = (read_u16(input)?, read_u16(input)?, read_u64(input)?);
        let (start, len) = (read_u64(input)?, read_u32(input)?);
        let payload = match kind {
            DISCONNECT => return Ok(None),
            WRITE if len > MAX_PAYLOAD => return Err(malformed("a write is longer than 32 MiB")),
            WRITE => read_bytes(input, len)?,
            _ => Vec::new(),
        };
        let end = start.saturating_add(len.into());
        let span = sectors(start, end, export)
            .filter(|_| len > 0)
            .ok_or(Failure::Invalid);
        let allowed_flags = match kind {
            WRITE_ZEROES => FLAG_FUA | FLAG_NO_HOLE,
            BLOCK_STATUS => FLAG_FUA | FLAG_ONE_EXTENT,
            _ => FLAG_FUA,
        };
        let command = match kind {
            _ if flags & !allowed_flags != 0 => Err(Failure::Invalid),
            READ if len <= MAX_PAYLOAD => span.map(Command::Read),
            FLUSH => Ok(Command::Flush),
            BLOCK_STATUS if session.has_block_status => {
                span.map(|span| Command::BlockStatus(span, flags & FLAG_ONE_EXTENT != 0))
            }
            WRITE | WRITE_ZEROES | TRIM if export.is_read_only => Err(Failure::NotPermitted),
            WRITE | WRITE_ZEROES if end > export.bytes => Err(Failure::NoSpace),
            WRITE => span.map(|span| Command::Write(span, payload)),
            WRITE_ZEROES => span.map(Command::Zero),
            // A trim is advice, so the sectors that it covers only in part can stay.
            TRIM if end <= export.bytes => {
                let block = u64::from(BLOCK_BYTES);

                sectors(start.next_multiple_of(block), end - end % block, export)
                    .map(Command::Zero)
                    .ok_or(Failure::Invalid)
            }
            _ => Err(Failure::Invalid),
        };

        Ok(Some(Self {
            cookie,
            is_fua: flags & FLAG_FUA != 0,
            command,
        }))
    }
}
