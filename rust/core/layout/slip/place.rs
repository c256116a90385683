// SPDX-License-Identifier: GPL-2.0

//! Where data goes: to its band, past any flaws, or else to the spares.

use super::{
    burn::{recorded_end, Burnt, Obstacle},
    commit::{Piece, Progress, Work, Writer},
    disc::BlockState,
    entry::{Cause, Entry},
    tables::Tables,
    Rules, State,
};
use crate::{
    base::{
        host::{Host, Lock},
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::{Error, Result},
    layout::common::{map::Place, MAX_REQUEST},
};

/// Blocks behind a write that are checked after it.
const FOLLOWING: u32 = 8;

/// Where a block can go in its band.
struct Target {
    /// The free blocks from there on.
    room: Span<DiscSector>,
    /// The slips in a row that lead there.
    row: u32,
}

impl<H: Host> Tables<H> {
    fn target(&self, block: Span<LogicalSector>) -> core::result::Result<Target, Cause> {
        let (rules, band) = (&self.geometry.rules, self.geometry.band_of(block.start));
        let intended = self.intended(block);
        let at = self.flaws.next_usable(intended);
        let row = (at - intended) / rules.block;
        let room = self.free(Span::at(at, MAX_REQUEST).intersect(band));
        if row > rules.row {
            Err(Cause::Row)
        } else if at >= band.end || (row > 0 && self.slips(Span::new(band.start, at)) > rules.slips)
        {
            Err(Cause::Band)
        } else if room.is_empty() {
            Err(Cause::Collision)
        } else {
            Ok(Target { room, row })
        }
    }
}

impl<H: Platform, D: Drive, L: Lock<State<H>>> Work<'_, H, D, L> {
    /// The index of the first item from `index` on that lies at or after `sector`.
    fn item_from(&self, index: usize, sector: LogicalSector) -> usize {
        index + self.writer.items[index..].partition_point(|item| item.logical < sector)
    }

    /// Sends the rest of the write at hand to the spares, with all that shares a block with it.
    fn divert(&mut self, cause: Cause) {
        let (start, items) = (self.writer.progress.banded, &self.writer.items);
        let following = items[start + 1..]
            .iter()
            .take_while(|item| !item.first)
            .count();
        let end = self
            .disc
            .geometry
            .block_of(items[start + following].logical)
            .end;
        self.give_up(self.item_from(start, end), cause);
    }

    /// Leaves the items up to `end` for the spares.
    fn give_up(&mut self, end: usize, cause: Cause) {
        let Writer {
            items, progress, ..
        } = &mut *self.writer;
        self.state.with(|state| {
            for item in &mut items[progress.banded..end] {
                let fresh = state.tables.place(item.logical) == Place::Unwritten;
                item.cause = Some(if fresh { cause } else { Cause::Overwrite });
            }
        });
        progress.banded = end;
    }

    /// Offers the next items to their band.
    #[inline(never)]
    pub(super) fn place_in_band(&mut self) -> Result {
        let (geometry, start) = (self.disc.geometry, self.writer.progress.banded);
        let Rules {
            block,
            strict,
            row: most,
            ..
        } = geometry.rules;
        let first = geometry.block_of(self.writer.items[start].logical);
        // The block has had its place, and what else is in the write may still get its own.
        if self.tables(|tables| tables.is_any_written(first)) {
            self.give_up(self.item_from(start, first.end), Cause::Collision);
            return Ok(());
        }
        let Target { room, row } = match self.tables(|tables| tables.target(first)) {
            Ok(target) => target,
            Err(cause) => {
                self.divert(cause);
                return Ok(());
            }
        };

        let (mut end, mut next) = (start, first);
        let is_next = |index: usize, next: Span<LogicalSector>| {
            self.writer
                .items
                .get(index)
                .is_some_and(|item| next.contains(item.logical))
                && geometry.band_of(next.start) == geometry.band_of(first.start)
                && !self.tables(|tables| tables.is_any_written(next))
        };
        while next.end - first.start <= room.len() && is_next(end, next) {
            (end, next) = (self.item_from(end, next.end), Span::at(next.end, block));
        }
        let goes_on = is_next(end, next);
        let piece = Piece {
            items: start..end,
            first: Some(first.start),
        };
        let (sectors, obstacle) =
            self.write_piece(&piece, room.start, |progress| &mut progress.banded)?;
        let at = room.start + sectors;
        match obstacle {
            Some(Obstacle::Occupied) => self.divert(Cause::Collision),
            Some(Obstacle::Bad) if strict && if sectors.is_zero() { row } else { 0 } >= most => {
                return Err(self.writer.burner.failure(at))
            }
            None if self.writer.progress.banded == end && !goes_on => {
                self.check_following(
                    Span::at(at, FOLLOWING * block).intersect(geometry.band_of(first.start)),
                )?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes what it can of a piece, notes that and any flaw, and moves the `cursor` on.
    fn write_piece(
        &mut self,
        piece: &Piece,
        at: DiscSector,
        cursor: fn(&mut Progress) -> &mut usize,
    ) -> Result<Burnt> {
        let staged = self.fill_stage(piece);
        let Writer { burner, stage, .. } = &mut *self.writer;
        let (sectors, obstacle) = burner.burn(self.disc, at, &stage[..staged.bytes()], false)?;
        *cursor(&mut self.writer.progress) = self.describe(piece, at, sectors)?;
        if obstacle == Some(Obstacle::Bad) {
            self.add_entry(Entry::Flaw(Span::at(at + sectors, self.disc.block())))?;
        }
        Ok((sectors, obstacle))
    }

    /// Notes the flaws in the blank blocks behind a write, while the head is there.
    fn check_following(&mut self, span: Span<DiscSector>) -> Result {
        let mut rest = self.tables(|tables| tables.free(span));
        while self.disc.optical && !rest.is_empty() {
            let Some((at, BlockState::Unreadable)) =
                self.writer.burner.first_used(self.disc, rest)?
            else {
                break;
            };
            rest.start = at + self.disc.block();
            self.add_entry(Entry::Flaw(Span::new(at, rest.start)))?;
        }
        Ok(())
    }

    /// Writes the next items that are bound for the spares.
    #[inline(never)]
    pub(super) fn place_in_spares(&mut self) -> Result {
        let (
            spares,
            Rules {
                block, row: most, ..
            },
        ) = (self.disc.geometry.spares, self.disc.geometry.rules);
        let room = self.tables(|tables| {
            tables.next_spare = tables.flaws.next_usable(tables.next_spare).min(spares.end);
            tables.free(Span::at(tables.next_spare, MAX_REQUEST).intersect(spares))
        });
        let items = &self.writer.items;
        let mut bound = (self.writer.progress.spared..items.len())
            .filter(|&index| items[index].cause.is_some());
        let Some(start) = bound.next() else {
            self.writer.progress.spared = items.len();
            return Ok(());
        };
        let more = room.len().checked_sub(Sectors::ONE).ok_or(Error::Full)?;
        let end = bound.take(more.index()).last().unwrap_or(start) + 1;
        let piece = Piece {
            items: start..end,
            first: None,
        };
        let (sectors, obstacle) =
            self.write_piece(&piece, room.start, |progress| &mut progress.spared)?;
        let at = room.start + sectors;
        let next = match obstacle {
            None => at,
            Some(Obstacle::Bad) => at + block,
            // A crash has left them.
            Some(Obstacle::Occupied) => recorded_end(self.disc, Span::new(at, spares.end))?,
        };
        self.tables(|tables| tables.next_spare = next);
        let row = &mut self.writer.progress.row;
        if !sectors.is_zero() || obstacle == Some(Obstacle::Occupied) {
            *row = 0;
        }
        *row += u32::from(obstacle == Some(Obstacle::Bad));
        if *row > most {
            return Err(self.writer.burner.failure(at));
        }
        Ok(())
    }
}
