// SPDX-License-Identifier: GPL-2.0

//! Changing the records of a disc or a cache, and giving them good checksums again.

use crate::input::Input;
use optiblk_core::base::{host::Host, units::SECTOR_BYTES};
use optiblk_testing::{bytes, TestHost};
use std::collections::BTreeMap;

const TAG_BYTES: usize = 40;
const MAX_CHANGES: usize = 12;

/// Where the key lies in a superblock and in a cache's header.
const KEY_OFFSETS: [(u8, usize); 2] = [(b'V', 32), (b'C', 24)];

/// Records that differ only in their tags, each with its first sector.
type Twins = Vec<(u32, Vec<u8>)>;

fn body(record: &[u8]) -> &[u8] {
    &record[..record.len() - TAG_BYTES]
}

/// The records of a disc or a cache.
#[derive(Clone, Default)]
pub struct Records {
    kinds: BTreeMap<u8, Vec<Twins>>,
    key: u64,
}

impl Records {
    /// Searches these sectors. `peek` reads some.
    pub fn find(sectors: impl Iterator<Item = u32>, peek: impl Fn(u32, u32) -> Vec<u8>) -> Self {
        let mut records = Self::default();
        for last in sectors {
            let Some(tag) = peek(last, 1)[SECTOR_BYTES - TAG_BYTES..]
                .strip_prefix(b"OPTIBLK")
                .map(<[u8]>::to_vec)
            else {
                continue;
            };
            let (kind, len) = (tag[0], u32::from(u16::from_le_bytes([tag[3], tag[4]])));
            let (start, record) = (last + 1 - len, peek(last + 1 - len, len));
            if let Some(&(_, offset)) = KEY_OFFSETS.iter().find(|(keyed, _)| *keyed == kind) {
                records.key = u64::from_le_bytes(*record[offset..].first_chunk().unwrap());
            }
            let known = records.kinds.entry(kind).or_default();
            match known
                .iter_mut()
                .find(|twins| body(&twins[0].1) == body(&record))
            {
                Some(twins) => twins.push((start, record)),
                None => known.push(vec![(start, record)]),
            }
        }
        records
    }

    fn seal(&self, kind: u8, record: &mut [u8]) {
        let keyless = KEY_OFFSETS.iter().any(|&(keyed, _)| keyed == kind);
        let (covered, checksum) = record.split_last_chunk_mut().unwrap();
        *checksum = TestHost::xxh64(covered, if keyless { 0 } else { self.key }).to_le_bytes();
    }

    /// Has `change` alter every record of this `kind`, given its first sector, and `poke` store it.
    pub fn forge_all(&self, kind: u8, change: impl Fn(u32, &mut [u8]), poke: impl Fn(u32, &[u8])) {
        for (start, mut record) in self.kinds[&kind].iter().flatten().cloned() {
            change(start, &mut record);
            self.seal(kind, &mut record);
            poke(start, &record);
        }
    }

    /// Makes the changes that `input` asks for. `poke` stores a record, and `lose` makes one unreadable.
    pub(crate) fn forge(
        &self,
        input: &mut Input<'_>,
        poke: impl Fn(u32, &[u8]),
        lose: impl Fn(u32),
    ) {
        let kinds: Vec<_> = self.kinds.iter().collect();
        let mut changed = BTreeMap::new();
        for _ in 0..MAX_CHANGES {
            if input.is_empty() {
                break;
            }
            let &(&kind, all) = input.pick(&kinds);
            // The newest records matter most.
            let (how, newest) = (input.byte(), &all[all.len().saturating_sub(4)..]);
            let twins = input.pick(if how & 0x80 == 0 { newest } else { all });
            let (first, model) = &twins[0];
            let offset = field(input, model);
            let old = changed.get(first).unwrap_or(model)[offset..]
                .first_chunk()
                .copied();
            let new = input.change(u32::from_le_bytes(old.unwrap())).to_le_bytes();
            let other = &all[offset / 4 % all.len()][0].1;
            for (start, record) in
                twins
                    .iter()
                    .take(if how & 0x70 == 0x70 { 1 } else { usize::MAX })
            {
                let record = changed.entry(*start).or_insert_with(|| record.clone());
                match how & 0xf {
                    15 => lose(start + u32::try_from(offset / bytes(1)).unwrap()),
                    14 if other.len() == record.len() => {
                        record[..body(other).len()].copy_from_slice(body(other))
                    }
                    _ => record[offset..][..4].copy_from_slice(&new),
                }
                self.seal(kind, record);
                poke(*start, record);
            }
        }
    }
}

/// Picks four bytes: mostly in a header or a footer, or where the last sector has something.
fn field(input: &mut Input<'_>, record: &[u8]) -> usize {
    let words = record.len() / 4 - 2;
    let is_used = |word: &usize| record[(word * 4).saturating_sub(4)..][..8] != [0; 8];
    let candidates: Vec<_> = match input.byte() % 8 {
        0 | 1 => (0..16).collect(),
        2 | 3 => (words - 80..words).collect(),
        4 | 5 => (words + 2 - SECTOR_BYTES / 4..words)
            .filter(is_used)
            .collect(),
        6 => (0..words).filter(is_used).collect(),
        _ => (0..words).collect(),
    };
    4 * input.pick(&candidates)
}
