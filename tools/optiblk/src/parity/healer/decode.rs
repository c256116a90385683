// SPDX-License-Identifier: GPL-2.0

//! Surveying a disc, and reconstructing its bad sectors.

use super::{Healer, Margin};
use crate::{
    careful_reader::CHUNK,
    parity::{
        code::{add_to, decoder},
        index::{checksum, hash, ABSENT},
        scratch::Scratch,
        search::Search,
    },
    spans::{runs_by, total},
};
use anyhow::Result;
use optiblk_core::{
    base::units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    layout::log::{resolve, Move},
};
use std::{collections::BTreeMap, ops::Range};

/// For each column that has lost sectors, their layers in order.
type Erasures = BTreeMap<u32, Vec<u32>>;

impl Healer {
    /// Reads every covered sector that has not been read yet, and looks for the symbols.
    fn survey(&mut self) -> Result<()> {
        let is_unknown = |at| {
            !self.known.good.contains(at)
                && !self.known.bad.contains(at)
                && self.expected(at).is_some()
        };
        let chunks = self
            .claims
            .iter()
            .flat_map(|claim| claim.place.split(CHUNK));
        let unknown: Vec<_> = chunks
            .flat_map(|chunk| runs_by(chunk, is_unknown))
            .filter_map(|(run, is_unknown)| is_unknown.then_some(run))
            .collect();
        let parity: u64 = self
            .stretches
            .iter()
            .map(|stretch| u64::from(stretch.index.code.parity()))
            .sum();
        let (mut done, all, mut buffer) = (
            0,
            u64::from(total(&unknown)) + parity,
            vec![0; CHUNK.bytes()],
        );

        for run in unknown {
            self.read_covered(run, &mut buffer[..run.len().bytes()])?;
            done += u64::from(run.len());
            (self.progress)(done, all);
        }
        let replacements = self
            .moves
            .iter()
            .filter(|entry| entry.from.start >= Move::NOWHERE)
            .map(Move::destination);
        let mut search = Search::new(&mut self.drive, None)?;

        self.known.symbols.clear();
        for (number, stretch) in self.stretches.iter().enumerate() {
            // The first pages, which gave the header, do not know whether the area has been extended since.
            let (area, next) = (stretch.header.area, self.stretches.get(number + 1));
            let extended = next
                .map_or(self.reader.medium.recorded, |next| next.header.area.start)
                .min(area.end + area.len() + Sectors(1 << 16));
            let places: Vec<_> = [area]
                .into_iter()
                .chain(replacements.clone())
                .chain([Span::new(area.end, extended)])
                .collect();

            self.known
                .symbols
                .push(search.symbols(&stretch.index, &places, &mut || {
                    done += 1;
                    (self.progress)(done, all);
                })?);
        }
        (self.progress)(all, all);
        self.known.margins = (0..self.stretches.len())
            .map(|stretch| self.margin(stretch))
            .collect();
        self.known.is_surveyed = true;
        Ok(())
    }

    /// The sectors of a `stretch` with these `ranks`: where they lie now, and the rank of the first.
    fn places(&self, stretch: usize, ranks: Range<u32>) -> Vec<(Span<DiscSector>, u32)> {
        let pieces = |(run, rank): (Span<DiscSector>, u32)| {
            resolve(&self.moves, run)
                .map(move |piece| (piece.destination(), rank + (piece.from.start - run.start).0))
        };

        self.stretches[stretch]
            .index
            .runs(ranks)
            .flat_map(pieces)
            .collect()
    }

    /// Whether a `stretch` lacks its sector of this `rank`, which lies `at` a position. A later stretch may have
    /// seen a sector when it had rotted already, and then lacks those wrong bytes.
    fn is_erased(&self, stretch: usize, rank: u32, at: DiscSector) -> bool {
        let wanted = self.stretches[stretch].index.checksum(rank);

        wanted != ABSENT && (self.is_lost(at) || self.expected(at) != Some(wanted))
    }

    fn erasures(&self, stretch: usize) -> Erasures {
        let (code, mut erasures) = (self.stretches[stretch].index.code, Erasures::new());

        for (place, rank) in self.places(stretch, 0..code.sectors) {
            for (_, rank) in place
                .iter()
                .zip(rank..)
                .filter(|&(at, rank)| self.is_erased(stretch, rank, at))
            {
                erasures
                    .entry(rank % code.columns)
                    .or_default()
                    .push(rank / code.columns);
            }
        }
        erasures
    }

    /// The rows in which a `column` still has its symbols.
    fn rows(&self, stretch: usize, column: u32) -> impl Iterator<Item = u32> + '_ {
        let code = self.stretches[stretch].index.code;

        (0..code.rows).filter(move |&row| {
            self.known.symbols[stretch].positions[code.symbol(row, column) as usize].is_some()
        })
    }

    fn margin(&self, stretch: usize) -> Margin {
        let (code, erasures) = (self.stretches[stretch].index.code, self.erasures(stretch));
        let spare = |column| {
            self.rows(stretch, column).count() as i64
                - erasures.get(&column).map_or(0, Vec::len) as i64
        };

        Margin {
            spare: (0..code.columns).map(spare).min().unwrap_or(0),
            symbols: code.rows,
        }
    }

    /// Surveys the disc if that has not been done, and reconstructs all that can be. What one stretch gives back
    /// may bring another within its limit.
    pub(super) fn heal(&mut self) -> Result<()> {
        if !self.known.is_surveyed {
            self.survey()?;
        }
        loop {
            let before = (
                self.known.slots.len(),
                total(&self.known.bad.spans()),
                self.missing_symbols(),
            );

            if before.1.index() == before.0 {
                return Ok(());
            } else if self.known.store.is_none() {
                self.known.store = Some(Scratch::new(before.1)?);
            }
            (0..self.stretches.len()).try_for_each(|stretch| self.decode(stretch))?;
            if before
                == (
                    self.known.slots.len(),
                    total(&self.known.bad.spans()),
                    self.missing_symbols(),
                )
            {
                return Ok(());
            }
        }
    }

    fn missing_symbols(&self) -> usize {
        self.known
            .symbols
            .iter()
            .map(|symbols| symbols.missing().count())
            .sum()
    }

    /// Computes the first `rows` of a `band`, with zeros for the sectors that the stretch lacks.
    fn encode_known(&mut self, stretch: usize, band: Range<u32>, rows: u32) -> Result<Vec<u8>> {
        let code = self.stretches[stretch].index.code;

        code.encode(band, rows, &mut |ranks, out| {
            for (place, rank) in self.places(stretch, ranks.clone()) {
                let out = &mut out[Sectors(rank - ranks.start).byte_range(place.len())];

                self.read_known(place, out)?;
                for ((at, rank), sector) in
                    place.iter().zip(rank..).zip(out.chunks_mut(SECTOR_BYTES))
                {
                    if self.expected(at) != Some(self.stretches[stretch].index.checksum(rank)) {
                        sector.fill(0);
                    }
                }
            }
            Ok(())
        })
    }

    /// Adds the symbols of a `row` in these `columns` to the sums of a `band`. A symbol that can no longer be read
    /// is forgotten, and spoils its column until the next round.
    fn add_symbols(
        &mut self,
        stretch: usize,
        row: u32,
        columns: &[u32],
        band: &Range<u32>,
        sums: &mut [u8],
    ) -> Result<()> {
        let (index, positions) = (
            &self.stretches[stretch].index,
            &mut self.known.symbols[stretch].positions,
        );
        let located =
            |&column: &u32| Some((positions[index.code.symbol(row, column) as usize]?, column));
        let symbols: Vec<_> = columns.iter().filter_map(located).collect();

        for run in symbols.chunk_by(|one, next| one.0.next() == next.0) {
            let mut data = vec![0; run.len() * SECTOR_BYTES];

            self.reader
                .read(&mut self.drive, run[0].0, &mut data, &mut |_, _| {})?;
            for (&(_, column), sector) in run.iter().zip(data.chunks(SECTOR_BYTES)) {
                let symbol = index.code.symbol(row, column);

                add_to(
                    &mut sums[Sectors(column - band.start).byte_range(Sectors::ONE)],
                    sector,
                );
                positions[symbol as usize].take_if(|_| hash(sector) != index.hash(symbol));
            }
        }
        Ok(())
    }

    /// Keeps the `sector` of this `rank`, if it is lost and passes the checksum that it had when it was new.
    fn keep(&mut self, stretch: usize, rank: u32, sector: &[u8]) -> Result<()> {
        for (place, _) in self.places(stretch, rank..rank + 1) {
            let is_wanted =
                self.is_lost(place.start) && self.expected(place.start) == Some(checksum(sector));

            if let Some(store) = self.known.store.as_ref().filter(|_| is_wanted) {
                let slot = Sectors::of_count(self.known.slots.len()).0;

                store.write(slot, sector)?;
                self.known.slots.insert(place.start, slot);
            }
        }
        Ok(())
    }

    /// Reconstructs the lost sectors of each column that has at least as many symbols left.
    fn decode(&mut self, stretch: usize) -> Result<()> {
        let code = self.stretches[stretch].index.code;
        let with_rows = |(column, layers): (u32, Vec<u32>)| {
            let rows: Vec<_> = self.rows(stretch, column).take(layers.len()).collect();

            (rows.len() == layers.len()).then_some((column, (layers, rows)))
        };
        let words: BTreeMap<_, _> = self
            .erasures(stretch)
            .into_iter()
            .filter_map(with_rows)
            .collect();
        let mut done = 0;

        for band in code.bands(words.keys().copied()) {
            let words_in_band = || words.range(band.clone());
            let rows = words_in_band()
                .filter_map(|(_, (_, rows))| rows.last())
                .max()
                .map_or(1, |last| last + 1);
            let (mut sums, width) = (
                self.encode_known(stretch, band.clone(), rows)?,
                band.len() * SECTOR_BYTES,
            );
            let mut solver = None;

            for (row, sums) in (0..).zip(sums.chunks_mut(width)) {
                let columns: Vec<_> = words_in_band()
                    .filter(|(_, (_, rows))| rows.contains(&row))
                    .map(|(&column, _)| column)
                    .collect();

                self.add_symbols(stretch, row, &columns, &band, sums)?;
            }
            for (&column, word) in words_in_band() {
                let ((layers, rows), offset) = (word, Sectors(column - band.start).bytes());
                let inputs: Vec<_> = rows
                    .iter()
                    .map(|&row| &sums[row as usize * width + offset..][..SECTOR_BYTES])
                    .collect();
                let mut sectors = vec![0; layers.len() * SECTOR_BYTES];

                // Neighbouring columns have mostly lost the same layers.
                solver.take_if(|(solved, _)| *solved != word);
                if let (_, Some(matrix)) =
                    solver.get_or_insert_with(|| (word, decoder(layers, rows)))
                {
                    matrix.multiply(
                        &inputs,
                        &mut sectors.chunks_mut(SECTOR_BYTES).collect::<Vec<_>>(),
                    );
                }
                for (layer, sector) in layers.iter().zip(sectors.chunks(SECTOR_BYTES)) {
                    self.keep(stretch, layer * code.columns + column, sector)?;
                }
                done += u64::from(code.sectors / code.columns);
            }
            (self.progress)(
                done,
                words.len() as u64 * u64::from(code.sectors / code.columns),
            );
        }
        Ok(())
    }

    /// Whether the parity of a `stretch` has been burned to its end.
    pub(super) fn is_finished(&self, stretch: usize) -> bool {
        self.protection.is_none_or(|protection| {
            self.stretches[stretch].header.area.start <= protection.covered_end
        })
    }

    /// Computes the symbols that finished parity has lost, as far as their columns are whole again. Returns how
    /// many there are, and the space that holds them.
    pub(crate) fn recompute_lost_symbols(&mut self) -> Result<(Sectors, Scratch)> {
        let (store, mut count) = (
            Scratch::new(Sectors::of_count(self.missing_symbols()))?,
            Sectors::ZERO,
        );

        for stretch in (0..self.known.symbols.len())
            .filter(|&stretch| self.is_finished(stretch))
            .collect::<Vec<_>>()
        {
            let (code, mut missing) = (self.stretches[stretch].index.code, Erasures::new());

            for (row, column) in self.known.symbols[stretch]
                .missing()
                .map(|symbol| code.place_of(symbol))
            {
                missing.entry(column).or_default().push(row);
            }
            for band in code.bands(missing.keys().copied()) {
                let sums = self.encode_known(stretch, band.clone(), code.rows)?;

                for (row, sums) in (0..).zip(sums.chunks(band.len() * SECTOR_BYTES)) {
                    for (&column, _) in missing
                        .range(band.clone())
                        .filter(|(_, rows)| rows.contains(&row))
                    {
                        let symbol = &sums[Sectors(column - band.start).byte_range(Sectors::ONE)];

                        if hash(symbol)
                            == self.stretches[stretch].index.hash(code.symbol(row, column))
                        {
                            store.write(count.0, symbol)?;
                            count += Sectors::ONE;
                        }
                    }
                }
            }
        }
        Ok((count, store))
    }
}
