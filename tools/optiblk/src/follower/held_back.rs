// SPDX-License-Identifier: GPL-2.0

//! The room that a file system does not get, so that its disc can still be published and sealed when it is full.

use crate::status::Report;
use std::{fs::File, os::unix::fs::FileExt, path::Path};

const MIB: u64 = 1 << 20;

/// What publishing takes for one file or folder: a sector for its entry, twice the longest name for its
/// share of a folder's blocks, and a sixteenth for defects.
const BYTES_PER_FILE: u64 = 2816;

/// What publishing takes for any tree: the disc's guide, the file set and the log's own records.
const BYTES_PER_TREE: u64 = MIB / 2;

/// The rule for one volume.
#[derive(Clone, Copy, Default)]
pub(crate) struct HeldBack {
    fixed: u64,
    per_file: u64,
}

impl HeldBack {
    /// For a `disc` of this size on which a further `session` costs so much. If the disc `is_published`, the
    /// driver itself holds back one session.
    pub(super) fn new(disc: u64, session: u64, is_published: bool) -> Self {
        // A publish and a later seal take three sessions. Where those are dear, as on a CD, there is room
        // only for the one session of 'seal --publish'.
        let affordable = (disc / 32).max(16 * MIB).min(disc / 4);
        let sessions = if 3 * session <= affordable { 3 } else { 1 };

        Self {
            fixed: (sessions - u64::from(is_published)) * session + BYTES_PER_TREE,
            per_file: BYTES_PER_FILE,
        }
    }

    /// Nothing is held back on a volume that cannot be published.
    pub(crate) fn of(report: &Report) -> Self {
        match report.number("publish_cost_bytes") {
            0 => Self::default(),
            two_sessions => Self::new(
                report.number("disc_bytes"),
                two_sessions / 2,
                report.number("published") > 0,
            ),
        }
    }

    /// The bytes for a file system with this many `files` and folders.
    pub(crate) fn bytes(self, files: u64) -> u64 {
        self.fixed
            .saturating_add(self.per_file.saturating_mul(files))
    }
}

/// The inodes in use in the ext4 or XFS file system on the device `node`, which is not mounted. Other file
/// systems have no follower, and give `None`.
pub(crate) fn files_on(node: &Path) -> Option<u64> {
    let mut start = [0; 2048];

    File::open(node).ok()?.read_exact_at(&mut start, 0).ok()?;
    let little = |offset: usize| {
        start[offset..]
            .first_chunk()
            .map(|bytes| u32::from_le_bytes(*bytes))
    };
    let big = |offset: usize| {
        start[offset..]
            .first_chunk()
            .map(|bytes| u64::from_be_bytes(*bytes))
    };

    // Both superblocks have the number of all inodes, and that of the free ones.
    if start.starts_with(b"XFSB") {
        Some(big(128)?.saturating_sub(big(136)?))
    } else if start[1080..].starts_with(&[0x53, 0xef]) {
        Some(little(1024)?.saturating_sub(little(1040)?).into())
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dvd_keeps_three_sessions_and_a_cd_one() {
        let sessions = |disc, session| {
            (HeldBack::new(disc * MIB, session * MIB, false).bytes(0) >> 20) / session
        };

        assert_eq!(
            [sessions(4482, 20), sessions(4482, 5), sessions(703, 23)],
            [3, 3, 1]
        );
    }
}
