// SPDX-License-Identifier: GPL-2.0

//! The code: which sectors form a code word, and the arithmetic over whole sectors.
//!
//! The sectors of a stretch are laid out in *layers*, and the parity in *rows* below them. Each *column* is a code
//! word, so neighbours on the disc belong to different code words.

use anyhow::Result;
use optiblk_core::base::units::{Sectors, SECTOR_BYTES};
use optiblk_gf::{reciprocal, Matrix};
use std::ops::Range;

/// The most sectors in a code word.
const WORD: u32 = 256;

/// The layers that are added to the rows at once, and the bytes of each that stay in the CPU's cache meanwhile.
const GROUP: u32 = 16;
const SLICE: usize = 4096;

/// The memory for the rows and one group of layers, in sectors: 448 MiB. Each band of columns costs a seek for
/// each layer, so wide bands keep the drive streaming.
const BAND_MEMORY: u32 = 448 * 512;

/// Fills a buffer with the sectors of a stretch that have these ranks.
pub(super) type ReadRanks<'a> = dyn FnMut(Range<u32>, &mut [u8]) -> Result<()> + 'a;

/// The element of a Cauchy matrix for two different numbers below 256.
pub(super) fn coefficient(row: usize, column: usize) -> u8 {
    reciprocal((row ^ column).to_le_bytes()[0])
}

fn parity_coefficient(row: usize, layer: usize) -> u8 {
    coefficient(WORD as usize - 1 - row, layer)
}

/// Adds `other` to `sum`.
pub(super) fn add_to(sum: &mut [u8], other: &[u8]) {
    sum.iter_mut()
        .zip(other)
        .for_each(|(sum, other)| *sum ^= other);
}

/// The shape of the code for one stretch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Code {
    /// The sectors in the stretch. The *rank* of a sector is its number among them.
    pub(super) sectors: u32,
    pub(super) columns: u32,
    pub(super) rows: u32,
}

impl Code {
    /// The code with the longest code words that gives these `sectors` at least this much `parity`.
    pub(super) fn with_parity(sectors: Sectors, parity: Sectors) -> Self {
        let share = u64::from(WORD) * u64::from(parity) / u64::from(sectors + parity);
        let rows = u32::try_from(share).unwrap_or(WORD).clamp(1, WORD - 1);
        let columns = parity.0.div_ceil(rows).max(sectors.0.div_ceil(WORD - rows));

        Self {
            sectors: sectors.0,
            columns,
            rows,
        }
    }

    /// Whether a code can have this shape.
    pub(super) fn is_valid(&self) -> bool {
        self.sectors > 0
            && (1..WORD).contains(&self.rows)
            && (1..=self.sectors.max(WORD)).contains(&self.columns)
            && self.layers() <= WORD - self.rows
    }

    fn layers(&self) -> u32 {
        self.sectors.div_ceil(self.columns)
    }

    /// The sectors of parity, which are called *symbols*.
    pub(super) fn parity(&self) -> Sectors {
        Sectors(self.rows * self.columns)
    }

    /// The number of the symbol in a `row` and `column`. The symbols go on in the column after the stretch's last
    /// sector, so a run of damage from the stretch into its parity spreads over the columns evenly.
    pub(super) fn symbol(&self, row: u32, column: u32) -> u32 {
        row * self.columns + (column + self.columns - self.sectors % self.columns) % self.columns
    }

    /// The row and the column of a `symbol`.
    pub(super) fn place_of(&self, symbol: u32) -> (u32, u32) {
        (
            symbol / self.columns,
            (self.sectors % self.columns + symbol) % self.columns,
        )
    }

    /// Groups `columns`, which are in order, into bands that fit into memory.
    pub(super) fn bands(&self, columns: impl Iterator<Item = u32>) -> Vec<Range<u32>> {
        /// Reading past this many columns costs a drive less than a seek.
        const MAX_GAP: u32 = 256;

        let (widest, mut bands) = (BAND_MEMORY / (self.rows + GROUP), Vec::<Range<u32>>::new());

        for column in columns {
            match bands.last_mut() {
                Some(band) if column < band.end + MAX_GAP && column - band.start < widest => {
                    band.end = column + 1
                }
                _ => bands.push(column..column + 1),
            }
        }
        bands
    }

    /// Computes the first `rows` of the parity in a `band`, and returns them one after the other.
    pub(super) fn encode(
        &self,
        band: Range<u32>,
        rows: u32,
        read: &mut ReadRanks<'_>,
    ) -> Result<Vec<u8>> {
        let (width, rows) = (band.len() * SECTOR_BYTES, rows as usize);
        let (mut sums, mut products) = (vec![0; rows * width], vec![0; rows * SLICE]);
        let mut inputs = vec![0; GROUP.min(self.layers()) as usize * width];

        for first in (0..self.layers()).step_by(GROUP as usize) {
            let layers = first..self.layers().min(first + GROUP);
            let inputs = &mut inputs[..layers.len() * width];
            let matrix = Matrix::new(rows, layers.len(), |row, layer| {
                parity_coefficient(row, first as usize + layer)
            });

            self.read_layers(layers, &band, inputs, read)?;
            for offset in (0..width).step_by(SLICE) {
                let len = SLICE.min(width - offset);
                let slices: Vec<_> = inputs
                    .chunks(width)
                    .map(|layer| &layer[offset..][..len])
                    .collect();
                let mut outputs: Vec<_> = products
                    .chunks_mut(SLICE)
                    .map(|product| &mut product[..len])
                    .collect();

                matrix.multiply(&slices, &mut outputs);
                for (sum, product) in sums.chunks_mut(width).zip(outputs) {
                    add_to(&mut sum[offset..], product);
                }
            }
        }
        Ok(sums)
    }

    /// Reads the `band` of these `layers`, with zeros after the end of the stretch.
    fn read_layers(
        &self,
        layers: Range<u32>,
        band: &Range<u32>,
        out: &mut [u8],
        read: &mut ReadRanks<'_>,
    ) -> Result<()> {
        // Whole layers follow each other on the disc.
        let is_whole = band.len() == self.columns as usize;
        let step = if is_whole {
            out.len()
        } else {
            band.len() * SECTOR_BYTES
        };

        for (layer, out) in layers.zip(out.chunks_mut(step)) {
            let start = self.sectors.min(layer * self.columns + band.start);
            let ranks = start..self.sectors.min(start + Sectors::in_buffer(out).0);
            let (data, padding) = out.split_at_mut(ranks.len() * SECTOR_BYTES);

            padding.fill(0);
            read(ranks, data)?;
        }
        Ok(())
    }
}

/// The matrix that gives the sectors of the `lost` layers of a column. Its inputs are the differences between as
/// many `rows` of the parity and the same rows as they are computed with zeros in those layers.
pub(super) fn decoder(lost: &[u32], rows: &[u32]) -> Option<Matrix> {
    Matrix::inverse_of(lost.len(), |row, layer| {
        parity_coefficient(rows[row] as usize, lost[layer] as usize)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_and_share_gets_a_valid_code_with_little_more_parity_than_asked_for() {
        for sectors in [1, 2, 255, 256, 257, 3000, 359_000, 62_500_000] {
            for permille in [10, 37, 100, 500, 1000] {
                let parity = Sectors((sectors / 1000 * permille).max(256));
                let code = Code::with_parity(Sectors(sectors), parity);

                assert!(
                    code.is_valid() && (parity..parity + Sectors(256)).contains(&code.parity()),
                    "{code:?} {parity}"
                );
                for symbol in [0, 1, code.parity().0 - 1] {
                    let (row, column) = code.place_of(symbol);

                    assert_eq!(code.symbol(row, column), symbol);
                }
            }
        }
    }

    #[test]
    fn a_band_has_the_same_parity_as_its_columns_have_in_the_whole() {
        let code = Code::with_parity(Sectors(5003), Sectors(500));
        let mut read = |ranks: Range<u32>, out: &mut [u8]| {
            ranks
                .zip(out.chunks_mut(SECTOR_BYTES))
                .for_each(|(rank, sector)| sector.fill((rank * 7 + 1).to_le_bytes()[0]));
            Ok(())
        };
        let whole = code.encode(0..code.columns, code.rows, &mut read).unwrap();
        let band = code
            .encode(3..code.columns - 1, code.rows, &mut read)
            .unwrap();
        let width = code.columns as usize * SECTOR_BYTES;

        for (whole, band) in whole
            .chunks(width)
            .zip(band.chunks(width - 4 * SECTOR_BYTES))
        {
            assert!(
                whole[3 * SECTOR_BYTES..].starts_with(band) && band.iter().any(|&byte| byte != 0)
            );
        }
    }
}
