// SPDX-License-Identifier: GPL-2.0

//! A sparse file in memory.

use optiblk_core::base::units::SECTOR_BYTES;
use optiblk_sim::{Store, StoreError};
use std::rc::Rc;

/// Sectors are shared between clones, and with an equal one written just before, so that a copy
/// is cheap and a whole disc of filler fits in memory.
#[derive(Clone, Default)]
pub struct Memory {
    sectors: Vec<Option<Rc<[u8; SECTOR_BYTES]>>>,
    last: Option<Rc<[u8; SECTOR_BYTES]>>,
    size: u64,
}

/// Cuts `len` bytes at `offset` into (sector, offset in it, offset in the buffer, length).
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (usize, usize, usize, usize)> {
    let offset = usize::try_from(offset).unwrap();
    let mut done = 0;
    std::iter::from_fn(move || {
        let (sector, within) = (
            (offset + done) / SECTOR_BYTES,
            (offset + done) % SECTOR_BYTES,
        );
        let piece = (SECTOR_BYTES - within).min(len - done);
        done += piece;
        (piece > 0).then_some((sector, within, done - piece, piece))
    })
}

impl Store for Memory {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&mut self, offset: u64, buf: &mut [u8]) -> Result<(), StoreError> {
        for (sector, within, at, len) in pieces(offset, buf.len()) {
            match self.sectors.get(sector).and_then(Option::as_ref) {
                Some(data) => buf[at..][..len].copy_from_slice(&data[within..][..len]),
                None => buf[at..][..len].fill(0),
            }
        }
        Ok(())
    }

    fn write_at(&mut self, offset: u64, data: &[u8]) -> Result<(), StoreError> {
        self.size = self.size.max(offset + data.len() as u64);
        for (sector, within, at, len) in pieces(offset, data.len()) {
            if self.sectors.len() <= sector {
                self.sectors.resize(sector + 1, None);
            }
            let (stored, piece) = (&mut self.sectors[sector], &data[at..][..len]);
            if self.last.as_ref().is_some_and(|last| **last == *piece) {
                stored.clone_from(&self.last);
                continue;
            }
            let sector = stored.get_or_insert_with(|| Rc::new([0; SECTOR_BYTES]));
            Rc::make_mut(sector)[within..][..len].copy_from_slice(piece);
            if len == SECTOR_BYTES {
                self.last.clone_from(stored);
            }
        }
        Ok(())
    }
}
