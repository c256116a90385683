// SPDX-License-Identifier: GPL-2.0

//! What a map shows, however it is drawn.
//!
//! A ring of the picture has hundreds of turns, so areas appear as rings. Defects are too few to
//! colour a ring, and are drawn where they lie.

use super::surface::{cell, Spot, Surface, OUTER};
use crate::{output, size};
use anyhow::Result;
use optiblk::archive::{Archive, AreaMap};
use optiblk_core::{
    base::units::{DiscSector, NonZeroSectors, Sectors, Span},
    layout::common::{history::NamedPoint, survey::Use},
};

/// Longer runs go round the disc many times, and count as areas.
const MAX_DEFECT: Sectors = Sectors(256);

/// The newest marks that are shown.
const MARKS: usize = 12;

/// How one kind of sector is drawn.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Ink {
    pub(super) name: &'static str,
    pub(super) colour: [u8; 3],
    pub(super) letter: char,
}

const fn ink(name: &'static str, colour: [u8; 3], letter: char) -> Ink {
    Ink {
        name,
        colour,
        letter,
    }
}

pub(super) const SKIPPED: Ink = ink("skipped or replaced", [0xf5, 0xa0, 0x1e], 's');
pub(super) const UNREADABLE: Ink = ink("unreadable", [0xd7, 0x19, 0x28], 'X');

pub(super) const REPAIRABLE: Ink = ink("damaged, and repairable", [0xe8, 0x5d, 0xc8], 'r');

const INKS: [(Use, Ink); 8] = [
    (Use::Live, ink("live", [0x24, 0x68, 0xa8], '#')),
    (Use::Superseded, ink("superseded", [0xa8, 0xc2, 0xdb], '-')),
    (
        Use::Records,
        ink("head and tables", [0x55, 0x59, 0x60], '='),
    ),
    (Use::Parity, ink("parity", [0x7a, 0x5c, 0xb8], 'p')),
    (Use::Spared, ink("spares in use", [0x2a, 0x96, 0x68], '+')),
    (Use::Spare, ink("free spares", [0xc4, 0xe6, 0xd4], ':')),
    (Use::Free, ink("free", [0xee, 0xee, 0xea], '.')),
    (Use::Skipped, SKIPPED),
];

/// The sectors of a ring, for each of [`INKS`].
#[derive(Clone, Copy, Default)]
pub(super) struct Ring([u64; INKS.len()]);

impl Ring {
    pub(super) fn shares(&self) -> impl Iterator<Item = (Ink, u64)> + '_ {
        INKS.iter()
            .map(|&(_, ink)| ink)
            .zip(self.0)
            .filter(|&(_, sectors)| sectors > 0)
    }
}

pub(super) struct Picture {
    pub(super) title: String,
    pub(super) notes: Vec<String>,
    pub(super) legend: Vec<(Ink, String)>,
    /// Each with the place that the log had reached.
    pub(super) marks: Vec<(NamedPoint, Spot)>,
    pub(super) surface: Surface,
    plan: AreaMap,
    disc: Span<DiscSector>,
    unreadable: Vec<Span<DiscSector>>,
    repairable: Vec<Span<DiscSector>>,
}

impl Picture {
    /// Without a list of `unreadable` sectors, nobody has looked for them.
    pub(super) fn new(
        archive: &mut Archive,
        unreadable: Option<Vec<Span<DiscSector>>>,
        repairable: Vec<Span<DiscSector>>,
    ) -> Result<Self> {
        let (plan, medium, status) = (archive.plan()?, archive.medium, archive.status());
        let volume = status.outline().map(|volume| volume.superblock);
        let disc = Span::new(
            DiscSector(0),
            volume
                .map_or(medium.capacity, |volume| volume.end)
                .max(plan.end()),
        );
        let surface = Surface::new(&medium, disc.end);
        let kind = format!(
            "{} on {}",
            volume.map_or("plain", |volume| volume.layout.name()),
            medium.name
        );
        let label = volume
            .map(|volume| output::plain(volume.label.as_str()))
            .filter(|label| !label.is_empty());

        let sum = |wanted| {
            plan.within(disc)
                .filter(|&(_, purpose)| purpose == wanted)
                .map(|(area, _)| area.len())
                .sum::<Sectors>()
        };
        let mut legend: Vec<_> = INKS
            .iter()
            .map(|&(purpose, ink)| (ink, sum(purpose)))
            .filter(|&(_, sectors)| !sectors.is_zero())
            .collect();
        legend.extend(
            (!repairable.is_empty()).then(|| (REPAIRABLE, optiblk::spans::total(&repairable))),
        );
        legend.extend(
            unreadable
                .iter()
                .map(|spans| (UNREADABLE, spans.iter().map(|span| span.len()).sum())),
        );
        let notes = [
            (
                unreadable.is_none(),
                "The disc was not read for unreadable sectors.".into(),
            ),
            (
                surface.rim < OUTER - 4.0,
                format!(
                    "It ends at {:.1} of {OUTER} mm, and is stretched to the rim.",
                    surface.rim
                ),
            ),
        ];
        let mut marks = archive.points().unwrap_or_default();
        marks.retain(|NamedPoint(_, name)| !name.as_str().is_empty());
        let marks = marks.split_off(marks.len().saturating_sub(MARKS));
        Ok(Self {
            title: label.map_or(kind.clone(), |label| format!("{label}: {kind}")),
            notes: notes
                .into_iter()
                .filter_map(|(applies, note)| applies.then_some(note))
                .collect(),
            legend: legend
                .into_iter()
                .map(|(ink, sectors)| (ink, size::human(sectors.size())))
                .collect(),
            marks: marks
                .into_iter()
                .map(|named| (named, surface.locate(named.0.end)))
                .collect(),
            surface,
            plan,
            disc,
            unreadable: unreadable.unwrap_or_default(),
            repairable,
        })
    }

    /// One layer in this many rings, from the hub outward.
    pub(super) fn rings(&self, layer: u32, count: usize) -> Vec<Ring> {
        let mut rings = vec![Ring::default(); count];
        let step = Sectors::of_count(self.disc.len().index() / count / 64);
        let step = NonZeroSectors::new(step).unwrap_or(NonZeroSectors::ONE);
        for (area, purpose) in self.plan.within(self.disc) {
            let index = INKS
                .iter()
                .position(|&(known, _)| known == purpose)
                .unwrap_or_default();
            for piece in area
                .split(step)
                .filter(|_| purpose != Use::Skipped || area.len() > MAX_DEFECT)
            {
                let spot = self.surface.locate(piece.start);
                rings[cell(spot.radius, count)].0[index] +=
                    u64::from(piece.len()) * u64::from(spot.layer == layer);
            }
        }
        rings
    }

    /// The defects of one kind in a layer, counted into `cells` by `index`.
    pub(super) fn defects(
        &self,
        (layer, ink): (u32, Ink),
        cells: usize,
        index: impl Fn(Spot) -> usize,
    ) -> Vec<u32> {
        let skipped = self
            .plan
            .within(self.disc)
            .filter(|&(area, purpose)| purpose == Use::Skipped && area.len() <= MAX_DEFECT);
        let spans = if ink == UNREADABLE {
            self.unreadable.clone()
        } else if ink == REPAIRABLE {
            self.repairable.clone()
        } else {
            skipped.map(|(area, _)| area).collect()
        };
        let mut counts = vec![0; cells];
        let spots = spans
            .into_iter()
            .flat_map(Span::iter)
            .map(|at| self.surface.locate(at));
        spots
            .filter(|spot| spot.layer == layer)
            .for_each(|spot| counts[index(spot)] += 1);
        counts
    }
}
