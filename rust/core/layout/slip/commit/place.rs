// SPDX-License-Identifier: GPL-2.0

//! The steps of a commit that write data: to its band, past any flaws, or else to the spares.

use super::{Work, Writer};
use crate::{
    base::{
        host::{Host, Lock},
        invariant::OrBug,
        mask,
        units::{DiscSector, LogicalSector, Sectors, Span},
    },
    cache::Platform,
    device::Drive,
    error::Result,
    layout::{
        common::{map::Place, source::SectorSource, MAX_REQUEST},
        slip::{
            batch::{Item, Piece},
            burn::{recorded_end, BurnOutcome, Obstacle},
            disc::BlockState,
            entry::{Cause, Data, Entry, MAX_RUN},
            tables::Tables,
            Geometry, State,
        },
    },
    ondisc::checksum::Sum,
};

/// The number of blank blocks after a write that are checked for flaws.
const BLOCKS_CHECKED_AHEAD: u32 = 8;

/// Where a block can go in its band.
struct Target {
    /// The free blocks, of which the first is the block's place.
    room: Span<DiscSector>,
    /// The number of known flaws in a row that the block slips past to get there.
    row: u32,
}

impl<H: Host> Tables<H> {
    /// Finds the place of `block` in its band, or else the reason why the block goes to the spares.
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
    /// Offers the next items of the batch, which begin with `sector`, to their band.
    #[inline(never)]
    pub(super) fn place_in_band(&mut self, sector: LogicalSector) -> Result {
        let geometry = self.disc.geometry;
        let (rules, first) = (&geometry.rules, geometry.block_of(sector));
        let band = geometry.band_of(first.start);

        // This block has used up its place in the band, but the write's other blocks may still get theirs.
        if self.tables(|tables| tables.is_any_written(first)) {
            self.send_to_spares(first.end, Cause::Collision);
            return Ok(());
        }
        let Target { room, row } = match self.tables(|tables| tables.target(first)) {
            Ok(target) => target,
            Err(cause) => return self.send_write_to_spares(cause),
        };

        // Take the following blocks too, as long as the batch has data for them and they can stay in line.
        let can_follow = |block: Span<LogicalSector>| {
            let next = self.writer.batch.next_for_band_from(block.start);

            next.is_some_and(|next| block.contains(next))
                && geometry.band_of(block.start) == band
                && !self.tables(|tables| tables.is_any_written(block))
        };
        let mut next = first;
        while next.end - first.start <= room.len() && can_follow(next) {
            next = Span::at(next.end, rules.block);
        }
        let more_follows = can_follow(next);
        let piece = self
            .writer
            .batch
            .piece_for_band(Span::new(first.start, next.start));

        let BurnOutcome { written, obstacle } = self.write_piece(&piece, room.start)?;
        let at = room.start + written;
        let earlier_slips = if written.is_zero() { row } else { 0 };
        match obstacle {
            Some(Obstacle::Occupied) => self.send_write_to_spares(Cause::Collision),
            Some(Obstacle::Bad) if rules.strict && earlier_slips >= rules.row => {
                Err(self.writer.burner.failure(at))
            }
            None if self.writer.batch.has_written(&piece) && !more_follows => {
                self.check_ahead(Span::at(at, BLOCKS_CHECKED_AHEAD * rules.block).intersect(band))
            }
            _ => Ok(()),
        }
    }

    /// Sends the rest of the current write to the spares, with every sector that shares its last block.
    fn send_write_to_spares(&mut self, cause: Cause) -> Result {
        let last = self.writer.batch.end_of_next_write().or_bug()?;

        self.send_to_spares(self.disc.geometry.block_of(last).end, cause);
        Ok(())
    }

    /// Leaves the next items, up to the sector `end`, for the spares. A sector that has been written before
    /// counts as an overwrite, whatever the `cause`.
    fn send_to_spares(&mut self, end: LogicalSector, cause: Cause) {
        let batch = &mut self.writer.batch;

        self.state.with(|state| {
            batch.send_to_spares(end, |sector| match state.tables.place(sector) {
                Place::Unwritten => cause,
                _ => Cause::Overwrite,
            });
        });
    }

    /// Notes the flaws in the blank blocks after a write. The head is there already, so this takes no seek.
    fn check_ahead(&mut self, span: Span<DiscSector>) -> Result {
        let mut rest = self.tables(|tables| tables.free(span));
        while self.disc.optical && !rest.is_empty() {
            let Some((at, BlockState::Unreadable)) =
                self.writer.burner.first_used(self.disc, rest)?
            else {
                break;
            };
            rest.start = at + self.disc.block();
            self.writer
                .map_writer
                .push(Entry::Flaw(Span::new(at, rest.start)))?;
        }
        Ok(())
    }

    /// Writes the next items that no band has taken.
    #[inline(never)]
    pub(super) fn place_in_spares(&mut self) -> Result {
        let Geometry { spares, rules, .. } = self.disc.geometry;
        let room = self.tables(|tables| {
            tables.next_spare = tables.flaws.next_usable(tables.next_spare).min(spares.end);
            tables.free(Span::at(tables.next_spare, MAX_REQUEST).intersect(spares))
        });
        let Some(piece) = self.writer.batch.piece_for_spares(room.len())? else {
            return Ok(());
        };

        let BurnOutcome { written, obstacle } = self.write_piece(&piece, room.start)?;
        let at = room.start + written;
        let next_spare = match obstacle {
            None => at,
            Some(Obstacle::Bad) => at + rules.block,
            // These spares were written before a crash, and their entries never reached the map.
            Some(Obstacle::Occupied) => recorded_end(self.disc, Span::new(at, spares.end))?,
        };
        self.tables(|tables| tables.next_spare = next_spare);

        if !written.is_zero() || obstacle == Some(Obstacle::Occupied) {
            self.writer.spare_slips = 0;
        }
        if obstacle == Some(Obstacle::Bad) {
            self.writer.spare_slips += 1;
        }
        if self.writer.spare_slips > rules.row {
            return Err(self.writer.burner.failure(at));
        }
        Ok(())
    }

    /// Writes as much of `piece` as the disc takes from `at` on, and adds the entries for that data and for
    /// any flaw that has stopped the write.
    fn write_piece(&mut self, piece: &Piece, at: DiscSector) -> Result<BurnOutcome> {
        let staged = self.fill_stage(piece);
        let Writer { burner, stage, .. } = &mut *self.writer;
        let outcome = burner.burn(self.disc, at, &stage[..staged.bytes()], false)?;
        let written = Span::at(at, outcome.written);
        let end = self.add_data_entries(piece, written)?;

        self.writer.batch.advance(piece, end);
        // A cache may have zeros for these sectors, from when they were blank.
        self.disc.io.distrust(written);
        if outcome.obstacle == Some(Obstacle::Bad) {
            let flaw = Span::at(written.end, self.disc.block());

            self.writer.map_writer.push(Entry::Flaw(flaw))?;
        }
        Ok(outcome)
    }

    /// Copies the data of `piece` into the stage, pads it with zeros to whole blocks, and returns its length.
    fn fill_stage(&mut self, piece: &Piece) -> Sectors {
        let Writer { batch, stage, .. } = &mut *self.writer;
        let last = batch.members(piece).last();
        let end = last.map_or(Sectors::ZERO, |(_, offset)| offset + Sectors::ONE);
        let sectors = end.ceil(self.disc.block());

        stage[..sectors.bytes()].fill(0);
        self.state.with(|state| {
            for (index, offset) in batch.members(piece) {
                state
                    .buffer
                    .data()
                    .copy_to(batch.items()[index].slot, &mut stage[mask::sector(offset)]);
            }
        });
        sectors
    }

    /// Adds the entries for the start of the stage, which now lies in `written` on the disc. Returns the
    /// index of the first item of `piece` that has not been written.
    fn add_data_entries(&mut self, piece: &Piece, written: Span<DiscSector>) -> Result<usize> {
        let Writer {
            batch,
            stage,
            map_writer,
            ..
        } = &mut *self.writer;
        let items = batch.items();
        let mut members = batch
            .members(piece)
            .take_while(|&(_, offset)| offset < written.len())
            .peekable();
        let previous_version =
            |item: &Item| match self.state.with(|state| state.tables.place(item.logical)) {
                Place::Data(at) => Some(at),
                _ => None,
            };
        // One entry covers sectors of one write that are neighbours, as their previous versions were.
        let continues = |data: &Data, item: &Item| {
            let len = data.sectors();
            let is_same_write =
                !item.first && item.logical == data.logical + len && item.cause == data.cause;

            is_same_write
                && !(data.at + len).is_multiple(MAX_RUN)
                && previous_version(item) == data.previous.map(|start| start + len)
        };
        let mut end = piece.start();

        while let Some((index, offset)) = members.next() {
            let item = &items[index];
            let mut data = Data {
                logical: item.logical,
                at: written.start + offset,
                len: 1,
                previous: previous_version(item),
                sum: Sum::ZERO,
                first: item.first,
                last: item.last,
                cause: item.cause,
            };
            while let Some((index, _)) =
                members.next_if(|&(index, _)| continues(&data, &items[index]))
            {
                data.len += 1;
                data.last = items[index].last;
            }
            data.sum = Sum::of::<H>(
                &self.disc.superblock,
                data.at,
                &stage[offset.byte_range(data.sectors())],
            );
            map_writer.push(Entry::Data(data))?;
            end = index + usize::from(data.len);
        }
        Ok(end)
    }
}
