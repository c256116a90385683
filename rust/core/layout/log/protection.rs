// SPDX-License-Identifier: GPL-2.0

//! What a log knows of its parity and its repairs. Only the tool computes and decodes parity.
//!
//! Parity lies in an *area* of the log that a summary reserves in advance. No data is ever written into
//! that area, so damage there cannot hide a change to the volume.

use crate::{
    base::{
        codec::{Decoder, Encoder},
        units::{DiscSector, Sectors, Span},
    },
    error::{check, Result},
    ondisc::superblock::Superblock,
};

/// The least parity that a stretch gets: 512 KiB.
pub const MIN_PARITY: Sectors = Sectors(256);

/// The longest part of a log in which a table of moves is looked for.
pub(crate) const MAX_TABLE_PLACE: Sectors = Sectors(1 << 16);

/// The fields that each summary passes on to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Protection {
    /// The newest parity area. Its parity is for the recording before its start.
    pub area: Span<DiscSector>,
    /// The start of the newest area whose parity is complete.
    pub covered_end: DiscSector,
    /// The longest run of damage that the recording before `covered_end` survives, wherever the run lies.
    pub longest_run: Sectors,
    /// The positions among which the sectors of the table of moves lie.
    pub moves: Span<DiscSector>,
}

impl Protection {
    /// Whether the parity of the newest area is incomplete.
    pub fn is_unfinished(&self) -> bool {
        self.covered_end < self.area.start
    }

    /// Whether the rest of the log is reserved, as it is for the parity of a seal.
    pub fn ends_log(&self, superblock: &Superblock) -> bool {
        self.area.end >= superblock.end
    }

    /// The part of a log with summaries up to `end` that is yet to be covered.
    pub fn uncovered(&self, end: DiscSector) -> Sectors {
        match self.is_unfinished() {
            true => end.min(self.area.start) - self.covered_end + (end - self.area.end),
            false => end - self.area.end,
        }
    }

    pub(super) fn encode(&self, out: &mut Encoder<'_>) {
        out.u32(self.area.start.0).u32(self.area.end.0);
        out.u32(self.covered_end.0).u32(self.longest_run.0);
        out.u32(self.moves.start.0).u32(self.moves.end.0);
    }

    /// Decodes the fields of the summary `at`.
    pub(super) fn decode(
        raw: &mut Decoder<'_>,
        at: DiscSector,
        superblock: &Superblock,
    ) -> Result<Self> {
        let area = Span::new(raw.disc(), raw.disc());
        let (covered_end, longest_run) = (raw.disc(), raw.sectors());
        let moves = Span::new(raw.disc(), raw.disc());
        let is_aligned =
            area.start.is_multiple(superblock.unit) && area.end.is_multiple(superblock.unit);
        let is_in_log = area.is_empty() || area.start >= superblock.start;

        check(
            is_aligned && is_in_log && area.start <= at && area.end <= superblock.end,
            at,
            "parity area",
            area.end.0,
        )?;
        check(
            covered_end <= area.start,
            at,
            "end of the covered log",
            covered_end.0,
        )?;
        check(
            moves.end <= at && moves.len() <= MAX_TABLE_PLACE,
            at,
            "table of moves",
            moves.end.0,
        )?;
        Ok(Self {
            area,
            covered_end,
            longest_run,
            moves,
        })
    }

    /// How much of the `free` disc can go to writes, on a volume that gets parity automatically and whose
    /// log ends at `end`. The rest pays for the parity of what is not yet covered, and for the parity that
    /// a seal adds over the whole recording.
    pub(super) fn room_for_writes(
        &self,
        free: Sectors,
        end: DiscSector,
        superblock: &Superblock,
    ) -> Sectors {
        const WHOLE: u64 = 1000;

        let Some(permille) = superblock.parity_permille().map(u64::from) else {
            return free;
        };
        // Besides the parity itself, an area has checksums, summaries and an allowance for defects.
        let share = permille + permille / 14 + 8;
        let with_parity = |sectors: u64| sectors * (WHOLE + share) / WHOLE;
        let fixed = u64::from(MIN_PARITY + 40 * superblock.unit);
        let uncovered = u64::from(self.uncovered(end));
        let (recorded, free) = (u64::from(end.offset()), u64::from(free));
        let protected = recorded + with_parity(uncovered) - uncovered + fixed;
        let left = (recorded + free).saturating_sub(with_parity(protected) + fixed);

        (left * WHOLE * WHOLE / (WHOLE + share).pow(2))
            .try_into()
            .map_or(Sectors::ZERO, Sectors)
    }
}
