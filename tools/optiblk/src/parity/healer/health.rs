// SPDX-License-Identifier: GPL-2.0

//! What a survey says of a protected disc.

use super::Healer;
use crate::spans::{runs_by, tidy, within, without};
use anyhow::Result;
use optiblk_core::base::units::{DiscSector, Sectors, Span};

/// The most unreadable units in a row that pass for defects, or for the tear of a power cut, in an unfinished area.
const MAX_DEFECTIVE_UNITS: u32 = 4;

/// How a code word stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Margin {
    /// How many more sectors it can lose. This is negative if it has lost too many.
    pub spare: i64,
    /// How many it could lose when it was new.
    pub symbols: u32,
}

impl Margin {
    /// The margin that is left, in thousandths of that of a new code word.
    pub fn permille(self) -> i64 {
        self.spare * 1000 / i64::from(self.symbols)
    }
}

/// The state of all that parity covers, and of the parity itself. Each list is tidy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// Covered sectors that are unreadable or wrong, and that have been reconstructed.
    pub reconstructed: Vec<Span<DiscSector>>,
    /// Covered sectors that are unreadable or wrong, beyond what parity can give back.
    pub lost: Vec<Span<DiscSector>>,
    /// Those of both kinds that cannot be read at all.
    pub unreadable: Vec<Span<DiscSector>>,
    /// The parity that has rotted.
    pub lost_parity: Sectors,
    /// The unreadable sectors of the areas in which parity has rotted.
    pub unreadable_parity: Vec<Span<DiscSector>>,
    /// A part of the recording is no longer covered, because the index of its parity is lost.
    pub lost_index: bool,
    /// The newest parity has not been burned to its end, or that end is lost.
    pub is_unfinished: bool,
    /// The worst code word. Where two stretches cover a sector, the better of them counts.
    pub margin: Option<Margin>,
}

impl Health {
    /// Whether anything has rotted.
    pub fn is_damaged(&self) -> bool {
        !(self.reconstructed.is_empty() && self.lost.is_empty() && self.lost_parity.is_zero())
            || self.lost_index
    }
}

impl Healer {
    /// The part of the recording that each stretch is for.
    fn ranges(&self) -> Vec<Span<DiscSector>> {
        self.stretches
            .iter()
            .map(|stretch| Span::new(stretch.index.from, stretch.header.area.start))
            .collect()
    }

    fn worst_margin(&self) -> Option<Margin> {
        let ranges = self.ranges();
        let best_at = |at: DiscSector| {
            let covering = (0..ranges.len()).filter(|&stretch| ranges[stretch].contains(at));

            covering
                .map(|stretch| self.known.margins[stretch])
                .max_by_key(|margin| margin.permille())
        };

        ranges
            .iter()
            .flat_map(|range| [range.start, range.end])
            .filter_map(best_at)
            .min_by_key(|margin| margin.permille())
    }

    /// Reads all that has not been read yet, and reconstructs what can be.
    pub fn health(&mut self) -> Result<Health> {
        self.check()?;
        self.heal()?;
        let (mut health, mut ranges) = (
            Health {
                margin: self.worst_margin(),
                unreadable: self.known.unreadable.spans(),
                ..Health::default()
            },
            self.ranges(),
        );

        for (run, is_lost) in self
            .known
            .bad
            .spans()
            .into_iter()
            .flat_map(|span| runs_by(span, |at| self.is_lost(at)))
        {
            if is_lost {
                &mut health.lost
            } else {
                &mut health.reconstructed
            }
            .push(run);
        }
        for (stretch, symbols) in self.known.symbols.iter().enumerate() {
            let missing = Sectors::of_count(symbols.missing().count());
            let mut unreadable = symbols.unreadable.clone();

            tidy(&mut unreadable);
            let unreadable: Vec<_> =
                within(&unreadable, self.stretches[stretch].header.area).collect();
            let has_ring = unreadable
                .iter()
                .any(|run| run.len() > MAX_DEFECTIVE_UNITS * self.reader.medium.unit);

            if !missing.is_zero() && (self.is_finished(stretch) || has_ring) {
                health.lost_parity += missing;
                health.unreadable_parity.extend(unreadable);
            }
        }
        tidy(&mut ranges);
        tidy(&mut health.unreadable_parity);
        if let Some(protection) = self.protection {
            health.is_unfinished = protection.is_unfinished();
            health.lost_index =
                !without(&[Span::new(DiscSector(0), protection.covered_end)], &ranges).is_empty();
        }
        Ok(health)
    }
}
