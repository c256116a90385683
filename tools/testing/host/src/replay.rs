// SPDX-License-Identifier: GPL-2.0

//! A drive that answers from a record which `samples/qualify-drive` has made.
//!
//! The commands that change the disc must come as they are recorded, and in that order. Between two of
//! them, the driver may ask what it likes, so that a record outlives changes to its queries. A query gets
//! the recorded replies to the same command in turn, and then the last of them again. A record has the
//! contents of no sector, so a read returns what the replay has written there.

use crate::{bytes, TestHost};
use optiblk_core::{
    base::{time::Duration, units::Sectors},
    device::{
        mmc::{Data, Transport},
        sense::Sense,
        DriveError, Result,
    },
};
use std::{cell::RefCell, collections::HashMap, rc::Rc};

const READ: u8 = 0x28;
const WRITE: u8 = 0x2a;

/// FORMAT UNIT, WRITE, WRITE AND VERIFY, SYNCHRONIZE CACHE, RESERVE TRACK, REPAIR TRACK, CLOSE and BLANK.
const CHANGES_DISC: [u8; 8] = [0x04, WRITE, 0x2e, 0x35, 0x53, 0x58, 0x5b, 0xa1];

fn from_hex(text: &str) -> Vec<u8> {
    let digits = text
        .as_bytes()
        .chunks(2)
        .map(|pair| std::str::from_utf8(pair).unwrap());

    digits
        .map(|pair| u8::from_str_radix(pair, 16).unwrap())
        .collect()
}

/// One line of a record.
struct Exchange {
    cdb: Vec<u8>,
    microseconds: u64,
    result: Result<usize>,
    data: Vec<u8>,
    is_used: bool,
}

impl Exchange {
    fn parse(line: &str) -> Self {
        let fields: Vec<_> = line.split(' ').collect();
        let result = match fields[2].split_once(':').unwrap_or((fields[2], "")) {
            ("ok", moved) => Ok(moved.parse().unwrap()),
            ("sense", sense) => Err(DriveError::Sense(Sense::parse(&from_hex(sense)).unwrap())),
            ("reset", _) => Err(DriveError::Reset),
            ("busy", _) => Err(DriveError::Busy),
            ("changed", _) => Err(DriveError::Changed),
            _ => Err(DriveError::NoAnswer),
        };

        Self {
            cdb: from_hex(fields[0]),
            microseconds: fields[1].parse().unwrap(),
            result,
            data: fields
                .get(3)
                .filter(|&&data| data != "zeros")
                .map_or(vec![], |data| from_hex(data)),
            is_used: false,
        }
    }

    fn changes_disc(&self) -> bool {
        CHANGES_DISC.contains(&self.cdb[0])
    }
}

#[derive(Default)]
struct State {
    exchanges: Vec<Exchange>,
    /// The index after the last command that has changed the disc.
    position: usize,
    sectors: HashMap<u32, Vec<u8>>,
}

impl State {
    /// The recorded exchange that answers `cdb` now.
    fn find(&mut self, cdb: &[u8]) -> Option<&Exchange> {
        let rest = &self.exchanges[self.position..];
        let queries = rest
            .iter()
            .position(Exchange::changes_disc)
            .unwrap_or(rest.len());
        let matches = || (0..queries).filter(|&index| rest[index].cdb == cdb);
        let index = if CHANGES_DISC.contains(&cdb[0]) {
            assert_eq!(
                rest.get(queries).map(|next| &*next.cdb),
                Some(cdb),
                "the record has another command here"
            );
            queries
        } else {
            matches()
                .find(|&index| !rest[index].is_used)
                .or(matches().next_back())?
        };
        let exchange = &mut self.exchanges[self.position + index];

        exchange.is_used = true;
        if exchange.changes_disc() {
            self.position += index + 1;
        }
        Some(exchange)
    }
}

/// The drive. A clone is the same drive.
#[derive(Clone, Default)]
pub struct Replay(Rc<RefCell<State>>);

impl Replay {
    /// Has the drive answer from the lines of `record` that begin with `> `. What was written stays.
    pub fn load(&self, record: &str) {
        let state = &mut *self.0.borrow_mut();

        state.exchanges = record
            .lines()
            .filter_map(|line| line.strip_prefix("> "))
            .map(Exchange::parse)
            .collect();
        state.position = 0;
    }

    /// Whether every recorded command that changes the disc has been sent.
    pub fn is_finished(&self) -> bool {
        let state = self.0.borrow();

        !state.exchanges[state.position..]
            .iter()
            .any(Exchange::changes_disc)
    }
}

impl Transport for Replay {
    fn execute(&mut self, cdb: &[u8], data: &mut Data<'_>, _timeout: Duration) -> Result<usize> {
        let state = &mut *self.0.borrow_mut();
        let address = u32::from_be_bytes(*cdb[2..].first_chunk().unwrap());
        let Some(exchange) = state.find(cdb) else {
            return Err(DriveError::Sense(Sense::new(5, 0x20, 0)));
        };
        let result = exchange.result;

        TestHost::spend(exchange.microseconds);
        match (cdb[0], data) {
            (READ, Data::In(buffer)) => {
                for (sector, at) in buffer.chunks_mut(bytes(1)).zip(address..) {
                    sector.copy_from_slice(
                        state.sectors.get(&at).map_or(&[0; bytes(1)], Vec::as_slice),
                    );
                }
            }
            (_, Data::In(buffer)) => buffer[..exchange.data.len()].copy_from_slice(&exchange.data),
            (WRITE, Data::Out(data)) => state
                .sectors
                .extend((address..).zip(data.chunks(bytes(1)).map(Vec::from))),
            _ => {}
        }
        result
    }

    /// As in the tool.
    fn max_sectors(&self) -> Sectors {
        Sectors(32)
    }

    fn foreign_errors(&self) -> u32 {
        0
    }
}
