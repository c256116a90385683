// SPDX-License-Identifier: GPL-2.0

//! Reading files in large pieces, and their SHA-256.

use sha2::{Digest, Sha256};
use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

const PIECE_BYTES: u64 = 1 << 20;

/// Calls `f` with the offset and the data of each piece of these `bytes` of a file.
pub(crate) fn read_pieces(
    file: &File,
    bytes: Range<u64>,
    mut f: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let len_at = |offset: u64| {
        usize::try_from(bytes.end.saturating_sub(offset).min(PIECE_BYTES)).unwrap_or(0)
    };
    let (mut buffer, mut offset) = (vec![0; len_at(bytes.start)], bytes.start);

    while offset < bytes.end {
        let piece = &mut buffer[..len_at(offset)];

        file.read_exact_at(piece, offset)?;
        f(offset, piece)?;
        offset += PIECE_BYTES;
    }
    Ok(())
}

pub(crate) fn hex(hasher: Sha256) -> String {
    format!("{:x}", hasher.finalize())
}

/// Does [`read_pieces`], and returns the hash of the bytes.
pub(crate) fn hash_pieces(
    file: &File,
    bytes: Range<u64>,
    mut f: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<String> {
    let mut hasher = Sha256::new();

    read_pieces(file, bytes, |offset, piece| {
        hasher.update(piece);
        f(offset, piece)
    })?;
    Ok(hex(hasher))
}

/// Whether these `bytes` of a file can be read, and have this hash.
pub(crate) fn has_hash(file: &File, bytes: Range<u64>, sha256: &str) -> bool {
    hash_pieces(file, bytes, |_, _| Ok(())).is_ok_and(|found| found == sha256)
}
