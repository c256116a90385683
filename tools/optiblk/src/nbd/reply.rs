// SPDX-License-Identifier: GPL-2.0

//! Writing replies.

use super::{Failure, Session, ALLOCATION_CONTEXT};
use std::io::{self, Write};

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;

/// Every structured reply here has one chunk, which is thus the last.
const FLAG_DONE: u16 = 1;

const CHUNK_DATA: u16 = 1;
const CHUNK_BLOCK_STATUS: u16 = 5;
const CHUNK_ERROR: u16 = (1 << 15) + 1;

/// The state of an extent that is not allocated, and reads as zeros.
const HOLE_OF_ZEROS: u32 = 3;

/// A run of bytes that are all data, or all holes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The length.
    pub bytes: u32,
    /// Whether nothing is stored there.
    pub is_hole: bool,
}

/// How a request has ended.
#[derive(Debug)]
pub enum Reply {
    /// It has succeeded, and returns nothing.
    Done,
    /// A read has found these pieces of data, from this offset on.
    Data(u64, Vec<Vec<u8>>),
    /// The block status.
    Extents(Vec<Extent>),
    /// It has failed.
    Failed(Failure),
}

impl Reply {
    /// Sends the reply to the request with this `cookie`.
    pub fn write(&self, output: &mut impl Write, cookie: u64, session: Session) -> io::Result<()> {
        let simple = |error: u32| {
            [
                [SIMPLE_MAGIC, error].map(u32::to_be_bytes).as_flattened(),
                &cookie.to_be_bytes(),
            ]
            .concat()
        };
        let pieces = match self {
            Self::Data(_, pieces) => &pieces[..],
            _ => &[],
        };
        let chunk = |kind: u16, fields: &[u8]| {
            let len = fields.len() + pieces.iter().map(Vec::len).sum::<usize>();
            let len = u32::try_from(len).map_err(io::Error::other)?;
            let words = [FLAG_DONE, kind].map(u16::to_be_bytes);

            io::Result::Ok(
                [
                    &STRUCTURED_MAGIC.to_be_bytes(),
                    words.as_flattened(),
                    &cookie.to_be_bytes(),
                    &len.to_be_bytes(),
                    fields,
                ]
                .concat(),
            )
        };
        let header = match (self, session.has_structured_replies) {
            (Self::Done, _) | (Self::Data(..), false) => simple(0),
            (Self::Failed(failure), false) => simple(*failure as u32),
            (Self::Data(offset, _), true) => chunk(CHUNK_DATA, &offset.to_be_bytes())?,
            // The error is followed by an empty message.
            (Self::Failed(failure), true) => chunk(
                CHUNK_ERROR,
                &[&(*failure as u32).to_be_bytes()[..], &[0; 2]].concat(),
            )?,
            (Self::Extents(extents), _) => {
                let words = extents.iter().flat_map(|extent| {
                    [extent.bytes, if extent.is_hole { HOLE_OF_ZEROS } else { 0 }]
                });
                let fields: Vec<_> = [ALLOCATION_CONTEXT]
                    .into_iter()
                    .chain(words)
                    .flat_map(u32::to_be_bytes)
                    .collect();

                chunk(CHUNK_BLOCK_STATUS, &fields)?
            }
        };

        output.write_all(&header)?;
        pieces.iter().try_for_each(|piece| output.write_all(piece))
    }
}
