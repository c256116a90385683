// SPDX-License-Identifier: GPL-2.0

//! Recording a repair. The tool reconstructs the sectors, and appends them first.

use super::append::Appender;
use crate::{
    base::units::{Sectors, Span, SECTOR_BYTES},
    cache::Platform,
    error::{Error, Result},
    layout::log::{encode_moves, Move, Protection, MAX_MOVES, MAX_TABLE_PLACE, MOVES_IN_SECTOR},
    ondisc::record::Kind,
};

/// The copies of a table of moves that have to read back.
const TABLE_COPIES: u32 = 3;

/// The sectors of a table that are written, and if need be written again, at once.
const STEP: usize = 32;

impl<H: Platform> Appender<'_, H> {
    /// The disc that [`Self::record_moves`] takes for this many `moves`, without defects.
    pub fn cost_of_moves(&self, moves: usize) -> Sectors {
        let steps = moves.div_ceil(MOVES_IN_SECTOR * STEP);

        Sectors::of_count(steps * STEP) * TABLE_COPIES + 8 * self.medium().unit
    }

    /// Appends a table with all `moves` of the log, in order of their old positions, and closes the log with it.
    pub fn record_moves(&mut self, moves: &[Move]) -> Result {
        if moves.len() > MAX_MOVES {
            return Err(Error::BadPlan(
                "the damage is too scattered to be repaired in place; use 'optiblk copy'",
            ));
        }
        let (status, start) = (self.status(), self.next_position()?);
        let sectors = moves.len().div_ceil(MOVES_IN_SECTOR);

        for first in (0..TABLE_COPIES).flat_map(|_| (0..sectors).step_by(STEP)) {
            let (mut image, mut is_bad) =
                (H::zeros(STEP.min(sectors - first) * SECTOR_BYTES)?, true);

            while core::mem::take(&mut is_bad) {
                let at = self.next_position()?;

                if at - start > MAX_TABLE_PLACE / 2 {
                    return Err(Error::WriteFailed { at, cause: None });
                }
                for (index, sector) in image.chunks_mut(SECTOR_BYTES).enumerate() {
                    encode_moves(moves, (first + index) * MOVES_IN_SECTOR, sector)?;
                    status.condition.superblock.owner.write_tag::<H>(
                        sector,
                        Kind::Moves,
                        at + Sectors::of_count(index),
                    )?;
                }
                self.append(&image, &mut |_| is_bad = true)?;
            }
        }
        let end = self.next_position()?.min(start + MAX_TABLE_PLACE);

        self.set_protection(Protection {
            moves: Span::new(start, end),
            ..status.protection
        })?;
        self.commit()
    }
}
