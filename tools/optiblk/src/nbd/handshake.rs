// SPDX-License-Identifier: GPL-2.0

//! The negotiation with which a connection begins. There is one export, and any name selects it.

use super::{
    malformed, read_bytes, read_u16, read_u32, read_u64, Export, Session, ALLOCATION_CONTEXT,
    BLOCK_BYTES, MAX_PAYLOAD,
};
use std::io::{self, Read, Write};

const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 2;

const OPTION_EXPORT_NAME: u32 = 1;
const OPTION_ABORT: u32 = 2;
const OPTION_LIST: u32 = 3;
const OPTION_INFO: u32 = 6;
const OPTION_GO: u32 = 7;
const OPTION_STRUCTURED_REPLY: u32 = 8;
const OPTION_LIST_META_CONTEXT: u32 = 9;
const OPTION_SET_META_CONTEXT: u32 = 10;

const REPLY_ACK: u32 = 1;
const REPLY_SERVER: u32 = 2;
const REPLY_INFO: u32 = 3;
const REPLY_META_CONTEXT: u32 = 4;
const REPLY_UNSUPPORTED: u32 = (1 << 31) + 1;
const REPLY_INVALID: u32 = (1 << 31) + 3;

const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

/// The longest option. A name has at most 4 KiB.
const MAX_OPTION_BYTES: u32 = 64 * 1024;

/// A client that sends more options than this is not negotiating.
const MAX_OPTIONS: u32 = 256;

/// The buffer takes writes of any size, so no larger unit is preferred to a page.
const PREFERRED_BYTES: u32 = 4096;

const ALLOCATION: &[u8] = b"base:allocation";

/// The type and the data of each reply to an option.
type Replies = Vec<(u32, Vec<u8>)>;

/// Greets a client and answers its options. Returns `None` if the client does not want the export.
pub fn negotiate(
    input: &mut impl Read,
    output: &mut impl Write,
    export: Export,
) -> io::Result<Option<Session>> {
    let (offered, mut session) = (FIXED_NEWSTYLE | NO_ZEROES, Session::default());

    output.write_all(
        &[
            b"NBDMAGIC",
            &OPTION_MAGIC.to_be_bytes()[..],
            &offered.to_be_bytes(),
        ]
        .concat(),
    )?;
    let flags = read_u32(input)?;

    if flags & !u32::from(offered) != 0 {
        return Err(malformed("the client has unknown flags"));
    }
    for _ in 0..MAX_OPTIONS {
        let (magic, option, len) = (read_u64(input)?, read_u32(input)?, read_u32(input)?);

        if magic != OPTION_MAGIC {
            return Err(malformed("an option has the wrong magic number"));
        } else if len > MAX_OPTION_BYTES {
            return Err(malformed("an option is too long"));
        }
        let data = read_bytes(input, len)?;

        if option == OPTION_EXPORT_NAME {
            let padding = if flags & u32::from(NO_ZEROES) == 0 {
                124
            } else {
                0
            };

            output.write_all(&[describe(export), vec![0; padding]].concat())?;
            return Ok(Some(session));
        }
        let replies = answer(option, &data, export, &mut session)
            .unwrap_or_else(|_| vec![(REPLY_INVALID, Vec::new())]);

        for (kind, data) in &replies {
            let header = [
                option,
                *kind,
                u32::try_from(data.len()).map_err(io::Error::other)?,
            ]
            .map(u32::to_be_bytes);

            output
                .write_all(&[&REPLY_MAGIC.to_be_bytes(), header.as_flattened(), data].concat())?;
        }
        match (option, replies.last()) {
            (OPTION_GO, Some((REPLY_ACK, _))) => return Ok(Some(session)),
            (OPTION_ABORT, _) => return Ok(None),
            _ => {}
        }
    }
    Err(malformed("the client has sent too many options"))
}

fn describe(export: Export) -> Vec<u8> {
    [
        &export.bytes.to_be_bytes()[..],
        &export.flags().to_be_bytes(),
    ]
    .concat()
}

fn read_string(data: &mut &[u8]) -> io::Result<Vec<u8>> {
    let len = read_u32(data)?;

    read_bytes(data, len)
}

/// The replies to an option. An error means that the option's `data` is invalid.
fn answer(
    option: u32,
    mut data: &[u8],
    export: Export,
    session: &mut Session,
) -> io::Result<Replies> {
    let mut replies = match option {
        OPTION_ABORT => Vec::new(),
        OPTION_LIST => vec![(REPLY_SERVER, vec![0; 4])],
        OPTION_STRUCTURED_REPLY => {
            session.has_structured_replies |= data.is_empty();
            Vec::new()
        }
        OPTION_INFO | OPTION_GO => {
            read_string(&mut data)?;
            // A client that has not asked for the block sizes needs them all the same.
            for _ in 0..read_u16(&mut data)? {
                read_u16(&mut data)?;
            }
            let sizes = [BLOCK_BYTES, PREFERRED_BYTES, MAX_PAYLOAD].map(u32::to_be_bytes);

            vec![
                (
                    REPLY_INFO,
                    [&INFO_EXPORT.to_be_bytes()[..], &describe(export)].concat(),
                ),
                (
                    REPLY_INFO,
                    [&INFO_BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()].concat(),
                ),
            ]
        }
        OPTION_LIST_META_CONTEXT | OPTION_SET_META_CONTEXT => {
            match_contexts(&mut data, option == OPTION_SET_META_CONTEXT, session)?
        }
        _ => return Ok(vec![(REPLY_UNSUPPORTED, Vec::new())]),
    };

    if !data.is_empty() {
        return Err(malformed("an option has bytes left over"));
    }
    replies.push((REPLY_ACK, Vec::new()));
    Ok(replies)
}

/// Lists the metadata contexts that the queries in `data` match, and perhaps `selects` them.
fn match_contexts(data: &mut &[u8], selects: bool, session: &mut Session) -> io::Result<Replies> {
    session.has_block_status &= !selects;
    if selects && !session.has_structured_replies {
        return Err(malformed("block status needs structured replies"));
    }
    read_string(data)?;
    let queries = read_u32(data)?;
    let mut is_match = queries == 0 && !selects;

    for _ in 0..queries {
        let query = read_string(data)?;

        is_match |= query == ALLOCATION || (query == b"base:" && !selects);
    }
    session.has_block_status |= is_match && selects && data.is_empty();
    let id = if selects { ALLOCATION_CONTEXT } else { 0 };

    Ok(is_match
        .then(|| (REPLY_META_CONTEXT, [&id.to_be_bytes(), ALLOCATION].concat()))
        .into_iter()
        .collect())
}
