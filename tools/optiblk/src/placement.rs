// SPDX-License-Identifier: GPL-2.0

//! Where the sectors of one state of a volume lie on the disc.

use crate::spans::{add, tidy, within};
use optiblk_core::{
    base::units::{DiscSector, LogicalSector, Sectors, Span},
    layout::log::{resolve, Move},
};

/// Where the sectors of a volume lie on its disc. A sector that lies nowhere reads as zeros.
#[derive(Clone, Default)]
pub struct Placement(Vec<(Span<LogicalSector>, DiscSector)>);

impl Placement {
    /// Adds sectors that begin `at` a position. They must follow all that have been added.
    pub fn push(&mut self, span: Span<LogicalSector>, at: DiscSector) {
        self.0.push((span, at));
    }

    /// The runs of sectors in the order of the volume, each with its position.
    pub fn extents(&self) -> impl Iterator<Item = (Span<LogicalSector>, DiscSector)> + '_ {
        self.0.iter().copied()
    }

    /// The placement after a repair has made these `moves`.
    pub(crate) fn moved(&self, moves: &[Move]) -> Self {
        let pieces = |(span, at): (Span<LogicalSector>, DiscSector)| {
            resolve(moves, Span::at(at, span.len())).map(move |piece| {
                (
                    Span::at(span.start + (piece.from.start - at), piece.from.len()),
                    piece.to,
                )
            })
        };

        Self(self.extents().flat_map(pieces).collect())
    }

    /// The sectors of the volume that lie in these `places`, which are a tidy list.
    pub fn addresses_in(&self, places: &[Span<DiscSector>]) -> Vec<Span<LogicalSector>> {
        let mut addresses = Vec::new();

        for (span, at) in self.extents() {
            within(places, Span::at(at, span.len())).for_each(|part| {
                add(
                    &mut addresses,
                    Span::at(span.start + (part.start - at), part.len()),
                )
            });
        }
        addresses
    }

    /// The sectors that lie elsewhere than in an `earlier` placement, or have had no place there.
    pub(crate) fn changes_since(&self, earlier: &Self) -> Self {
        let mut changes = Self::default();

        for (span, at) in self.extents() {
            let mut offset = Sectors::ZERO;

            earlier.pieces(span, &mut |before, sectors| {
                let len = sectors.try_into().map_or(Sectors::ZERO, Sectors);

                if before != Some(at + offset) && !len.is_zero() {
                    changes.push(Span::at(span.start + offset, len), at + offset);
                }
                offset += len;
            });
        }
        changes
    }

    /// The sectors that have a place, as a tidy list.
    pub(crate) fn addresses(&self) -> Vec<Span<LogicalSector>> {
        let mut addresses = Vec::new();

        self.extents()
            .for_each(|(span, _)| add(&mut addresses, span));
        addresses
    }

    /// The sectors of the disc that hold any of the `spans`, as a tidy list.
    pub fn locate_all(&self, spans: &[Span<LogicalSector>]) -> Vec<Span<DiscSector>> {
        let mut places = spans.iter().flat_map(|&span| self.locate(span)).collect();

        tidy(&mut places);
        places
    }

    /// The sectors of the disc that hold `span`.
    pub fn locate(&self, span: Span<LogicalSector>) -> Vec<Span<DiscSector>> {
        let mut places = Vec::new();

        self.pieces(span, &mut |at, sectors| {
            places.extend(
                at.zip(sectors.try_into().ok())
                    .map(|(at, sectors)| Span::at(at, Sectors(sectors))),
            )
        });
        places
    }

    /// Calls `f` on the position and the length of each piece of `span`.
    pub(crate) fn pieces(
        &self,
        mut span: Span<LogicalSector>,
        f: &mut impl FnMut(Option<DiscSector>, u64),
    ) {
        let first = self
            .0
            .partition_point(|(placed, _)| placed.end <= span.start);

        for &(placed, at) in self.0[first..]
            .iter()
            .take_while(move |(placed, _)| placed.start < span.end)
        {
            let piece = placed.intersect(span);

            f(None, (piece.start - span.start).into());
            f(Some(at + (piece.start - placed.start)), piece.len().into());
            span.start = piece.end;
        }
        f(None, span.len().into());
    }
}
