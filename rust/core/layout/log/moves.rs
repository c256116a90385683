// SPDX-License-Identifier: GPL-2.0

//! The table of moves: where a repair has put the sectors that it has reconstructed.
//!
//! A moved sector keeps its old position in every record and checksum. Only reads of the disc are redirected.

use super::disc::LogDisc;
use crate::{
    base::{
        codec::Decoder,
        host::Host,
        invariant::OrBug,
        list::List,
        units::{count, DiscSector, Sectors, Span, MAX_SECTORS, SECTOR_BYTES},
    },
    device::{self, Fetch, PAIR},
    error::{check, check_interrupt, Result},
    layout::common::source::SectorSource,
    ondisc::{
        record::{Kind, TAG_BYTES},
        superblock::FRAME,
    },
};

/// The most moves in a table.
pub const MAX_MOVES: usize = 1 << 20;

const HEADER_BYTES: usize = 8;
const MOVE_BYTES: usize = 12;

/// The moves in one sector of the table.
pub(crate) const MOVES_IN_SECTOR: usize = (SECTOR_BYTES - HEADER_BYTES - TAG_BYTES) / MOVE_BYTES;

/// Sectors that are to be read elsewhere. All three positions are even.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Move {
    /// The old positions. From [`Move::NOWHERE`] on they are none, and the sectors replace lost parity.
    pub from: Span<DiscSector>,
    /// The new position of the first sector.
    pub to: DiscSector,
}

impl Move {
    /// The first position that no disc has.
    pub const NOWHERE: DiscSector = DiscSector::at(MAX_SECTORS);

    /// The new positions.
    pub fn destination(&self) -> Span<DiscSector> {
        Span::at(self.to, self.from.len())
    }
}

/// Cuts `span` into pieces, each with the position at which it is to be read. The `moves` are in order of
/// their old positions.
pub fn resolve(moves: &[Move], mut span: Span<DiscSector>) -> impl Iterator<Item = Move> + '_ {
    core::iter::from_fn(move || {
        let next = moves.get(moves.partition_point(|entry| entry.from.end <= span.start));
        let (end, to) = match next {
            Some(entry) if entry.from.start <= span.start => {
                (entry.from.end, entry.to + (span.start - entry.from.start))
            }
            Some(entry) => (entry.from.start, span.start),
            None => (span.end, span.start),
        };
        let from = Span::new(span.start, end.min(span.end));

        span.start = from.end;
        (!from.is_empty()).then_some(Move { from, to })
    })
}

/// Reads the sectors that belong `at` a position, from wherever the `moves` have put them.
pub(super) fn read_moved(
    moves: &[Move],
    fetch: &mut Fetch<'_>,
    at: DiscSector,
    out: &mut [u8],
) -> device::Result {
    resolve(moves, Span::at(at, Sectors::in_buffer(out))).try_for_each(|piece| {
        fetch(
            piece.to,
            &mut out[(piece.from.start - at).byte_range(piece.from.len())],
        )
    })
}

/// Encodes the sector of a table that begins with the move of index `first`, without its tag.
#[cfg(feature = "ops")]
pub(crate) fn encode_moves(moves: &[Move], first: usize, sector: &mut [u8]) -> Result {
    crate::base::codec::encode(sector, |out| {
        out.u32(count(moves.len())).u32(count(first));
        for entry in moves.iter().skip(first).take(MOVES_IN_SECTOR) {
            out.u32(entry.from.start.0)
                .u32(entry.from.len().0)
                .u32(entry.to.0);
        }
    })?;
    Ok(())
}

/// Puts the moves of the table's sector `at` in their places in the list, and returns how many are new there.
fn decode_moves<H: Host>(body: &[u8], at: DiscSector, moves: &mut List<H, Move>) -> Result<usize> {
    let mut body = Decoder(body);
    let (all, first, mut new) = (body.u32(), body.u32(), 0);

    check(
        (1..=count(MAX_MOVES)).contains(&all) && first < all,
        at,
        "number of moves",
        all,
    )?;
    if moves.is_empty() {
        moves.reserve(all as usize)?;
        (0..all).try_for_each(|_| moves.push(Move::default()))?;
    }
    check(moves.len() == all as usize, at, "number of moves", all)?;

    for entry in moves.iter_mut().skip(first as usize).take(MOVES_IN_SECTOR) {
        let (from, len, to) = (body.disc(), body.sectors(), body.disc());
        let is_even = [from.offset(), len, to.offset()]
            .iter()
            .all(|&field| (field % PAIR).is_zero());
        let is_in_range =
            to.saturating_add(len) <= at && from.saturating_add(len) < Move::NOWHERE + MAX_SECTORS;

        check(is_even && is_in_range && !len.is_zero(), at, "move", from.0)?;
        new += usize::from(entry.from.is_empty());
        *entry = Move {
            from: Span::at(from, len),
            to,
        };
    }
    Ok(new)
}

impl<H: Host, S: SectorSource> LogDisc<H, S> {
    /// Reads what is left of the table whose sectors lie in `place`, and returns whether that is all of it.
    #[inline(never)]
    pub(super) fn load_moves(&mut self, place: Span<DiscSector>) -> Result<bool> {
        let (mut moves, mut found) = (List::<H, Move>::new(), 0);

        self.moves = List::new();
        for piece in place.split(FRAME) {
            check_interrupt::<H>()?;
            if found > 0 && found == moves.len() {
                break;
            }
            self.load(piece, false)?;
            for at in piece.iter() {
                let sector = self.get(Span::single(at)).unwrap_or_default();

                if let Some(body) =
                    self.superblock
                        .owner
                        .open::<H>(sector, Kind::Moves, at.next())?
                {
                    found += decode_moves(body, at, &mut moves)?;
                }
            }
        }
        let (is_whole, mut kept) = (
            place.is_empty() || (found > 0 && found == moves.len()),
            0usize,
        );

        for index in 0..moves.len() {
            let entry = *moves.get(index).or_bug()?;
            let earlier_end = kept
                .checked_sub(1)
                .map_or(DiscSector(0), |last| moves[last].from.end);

            if !entry.from.is_empty() {
                check(
                    earlier_end <= entry.from.start,
                    place.start,
                    "order of moves",
                    entry.from.start.0,
                )?;
                moves[kept] = entry;
                kept += 1;
            }
        }
        moves.truncate(kept);
        self.moves = moves;
        Ok(is_whole)
    }
}
