// SPDX-License-Identifier: GPL-2.0

//! Reading a file that other programs may be changing, and writing only the blocks that its copy lacks.

use crate::{
    catalog::{change_time, Entry},
    confined::regular,
    hashing::{hash_pieces, hex, read_pieces},
};
use rustix::fs::{Mode, OFlags};
use sha2::{Digest, Sha256};
use std::{
    fs::File,
    io::{self, ErrorKind},
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
};
use xxhash_rust::xxh64::Xxh64;

/// The file system's largest block, in which a file is compared with its copy.
pub(super) const BLOCK_BYTES: u64 = 4096;
const BLOCK_LEN: usize = 4096;

/// The ctime, unless it is so recent that a further change could leave it as it is.
pub(super) fn trusted_change_time(changed: i64) -> Option<i64> {
    const COARSEST_TICK: i128 = 2_000_000_000;

    Some(changed).filter(|&changed| {
        i128::from(changed) + COARSEST_TICK < jiff::Timestamp::now().as_nanosecond()
    })
}

pub(super) fn has_changed() -> io::Error {
    io::Error::other("it has changed while it was read")
}

/// How some bytes of a source differ from a file on the disc.
pub(super) struct Difference {
    pub(super) bytes: Range<u64>,
    pub(super) sha256: String,
    /// The hash of `bytes`, unless they are all of the source.
    pub(super) part_sha256: Option<String>,
    /// The stretches of the source that have to be written, and a checksum of their data.
    stretches: Vec<Range<u64>>,
    checksum: u64,
}

impl Difference {
    /// The bytes that the file system has to write.
    pub(super) fn cost(&self) -> u64 {
        self.stretches
            .iter()
            .map(|stretch| (stretch.end - stretch.start).next_multiple_of(BLOCK_BYTES))
            .sum()
    }
}

pub(super) struct Source {
    file: File,
    /// As the file was when it was opened, without its hash.
    pub(super) entry: Entry,
    pub(super) changed: i64,
}

impl Source {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let open = |flags| rustix::fs::open(path, flags, Mode::empty());
        let file = regular(
            open(flags | OFlags::NOATIME)
                .or_else(|_| open(flags))?
                .into(),
        )?;
        let metadata = file.metadata()?;

        Ok(Self {
            entry: Entry::of(&metadata).unwrap_or_default(),
            changed: change_time(&metadata),
            file,
        })
    }

    /// Passes on the `result` of reading the file, unless the file has changed since it was opened.
    fn checked<T>(&self, result: io::Result<T>) -> io::Result<T> {
        let metadata = self.file.metadata()?;

        match result {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(has_changed()),
            Ok(_)
                if change_time(&metadata) != self.changed || metadata.len() != self.entry.size =>
            {
                Err(has_changed())
            }
            result => result,
        }
    }

    pub(super) fn hash(&self) -> io::Result<String> {
        self.checked(hash_pieces(&self.file, 0..self.entry.size, |_, _| Ok(())))
    }

    /// Reads all of the file, and compares these `bytes` with an `old` copy that has this length. Beyond the
    /// copy's end, zeros need no write. `bytes` begin at a multiple of the block size.
    pub(super) fn compare(
        &self,
        bytes: Range<u64>,
        old: Option<(&File, u64)>,
    ) -> io::Result<Difference> {
        let mut part = (bytes != (0..self.entry.size)).then(Sha256::new);
        let (mut stretches, mut checksum) = (Vec::<Range<u64>>::new(), Xxh64::new(0));
        let differs = |offset: u64, block: &[u8]| {
            let mut found = [0; BLOCK_LEN];
            let is_read = old.is_none_or(|(file, len)| {
                let len = usize::try_from(len.saturating_sub(offset))
                    .map_or(block.len(), |len| len.min(block.len()));

                file.read_exact_at(&mut found[..len], offset).is_ok()
            });

            !is_read || found[..block.len()] != *block
        };
        let sha256 = self.checked(hash_pieces(
            &self.file,
            0..self.entry.size,
            |start, piece| {
                for (block, offset) in piece
                    .chunks(BLOCK_LEN)
                    .zip((start..).step_by(BLOCK_LEN))
                    .filter(|(_, offset)| bytes.contains(offset))
                {
                    part.iter_mut().for_each(|part| part.update(block));
                    if differs(offset - bytes.start, block) {
                        let end = offset + block.len() as u64;

                        checksum.update(block);
                        match stretches.last_mut() {
                            Some(last) if last.end == offset => last.end = end,
                            _ => stretches.push(offset..end),
                        }
                    }
                }
                Ok(())
            },
        ))?;

        Ok(Difference {
            bytes,
            sha256,
            part_sha256: part.map(hex),
            stretches,
            checksum: checksum.digest(),
        })
    }

    /// Brings the `copy` that was compared up to date. The outer error is the copy's, and the inner the source's.
    pub(super) fn write(
        &self,
        difference: &Difference,
        copy: &File,
        mut progress: impl FnMut(u64),
    ) -> io::Result<io::Result<()>> {
        let (mut checksum, mut written) = (Xxh64::new(0), Ok(()));
        let read = difference.stretches.iter().try_for_each(|stretch| {
            read_pieces(&self.file, stretch.clone(), |offset, piece| {
                checksum.update(piece);
                progress(piece.len() as u64);
                written = copy.write_all_at(piece, offset - difference.bytes.start);
                written
                    .as_ref()
                    .map(|&()| ())
                    .map_err(|error| error.kind().into())
            })
        });

        written?;
        copy.set_len(difference.bytes.end - difference.bytes.start)?;
        // Equal data makes the copy exactly what was hashed, whatever has become of the source since.
        Ok(match read {
            Ok(()) if checksum.digest() == difference.checksum => Ok(()),
            read => self.checked(read).and(Err(has_changed())),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    /// Brings a copy with the `old` bytes up to date, and returns the cost.
    fn update(old: &[u8], new: &[u8], between_passes: impl FnOnce(&Path)) -> io::Result<u64> {
        let folder = tempfile::tempdir().unwrap();
        let (source_path, copy_path) = (folder.path().join("source"), folder.path().join("copy"));

        fs::write(&source_path, new).unwrap();
        fs::write(&copy_path, old).unwrap();
        let (source, copy) = (
            Source::open(&source_path).unwrap(),
            File::options()
                .read(true)
                .write(true)
                .open(&copy_path)
                .unwrap(),
        );
        let difference = source
            .compare(0..new.len() as u64, Some((&copy, old.len() as u64)))
            .unwrap();

        between_passes(&source_path);
        source.write(&difference, &copy, |_| {}).unwrap()?;
        assert!(fs::read(copy_path).unwrap() == new);
        Ok(difference.cost())
    }

    #[test]
    fn only_the_blocks_that_differ_are_written() {
        let old = vec![7; (3 << 20) + 100];
        let mut edited = old.clone();

        edited[1 << 20..][..4096].fill(0);
        for (new, cost) in [
            (&old[..], 0),
            (&old[..5000], 0),
            (&edited, 4096),
            (&[&old, &[8; 5000][..]].concat(), 8192),
            (&[&old, &[0; 50_000][..]].concat(), 0),
        ] {
            assert_eq!(update(&old, new, |_| {}).unwrap(), cost);
        }
    }

    #[test]
    fn a_source_that_changes_after_it_was_hashed_is_refused_and_one_that_vanishes_is_not() {
        for text in ["NEW", "n"] {
            let error = update(b"old", b"new", |path| fs::write(path, text).unwrap()).unwrap_err();

            assert_eq!(error.to_string(), has_changed().to_string());
        }
        update(b"old", b"new", |path| fs::remove_file(path).unwrap()).unwrap();
    }
}
