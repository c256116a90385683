// SPDX-License-Identifier: GPL-2.0

//! The code of an index. It is burned as three times as many pages as it fills, and almost any third of them
//! gives it back. Plain copies would not do, since scattered damage hits all copies of some part of a large index.

use super::code::coefficient;
use optiblk_core::{
    base::units::{NonZeroSectors, Sectors},
    ops::parity_page::{Page, PageHeader, PAYLOAD_BYTES},
};
use optiblk_gf::Matrix;
use std::collections::{BTreeMap, HashMap};
use xxhash_rust::xxh64::xxh64;

/// The most layers of an index, and the rows after which the pages repeat.
const MAX_LAYERS: usize = 64;
const ROWS: usize = 256;

/// The places in an area that get pages: its start, its middle and its end.
pub(super) const PLACES: u32 = 3;

/// Even a short index gets this many write units in each place.
const MIN_UNITS: u32 = 4;

/// An index in layers of pages. Each column is a code word, whose first rows are the layers themselves.
#[derive(Clone, Copy)]
struct Shape {
    columns: usize,
    layers: usize,
}

impl Shape {
    fn of(bytes: usize) -> Self {
        let pages = bytes.div_ceil(PAYLOAD_BYTES).max(1);
        let columns = pages.div_ceil(MAX_LAYERS);

        Self {
            columns,
            layers: pages.div_ceil(columns),
        }
    }

    fn row_and_column(self, number: u32) -> (usize, usize) {
        (
            number as usize / self.columns % ROWS,
            number as usize % self.columns,
        )
    }

    fn element(self, row: usize, layer: usize) -> u8 {
        if row < self.layers {
            (row == layer).into()
        } else {
            coefficient(row, layer)
        }
    }
}

/// The pages that one place gets of an index of this many `bytes`.
pub(super) fn pages_in_place(bytes: usize, unit: NonZeroSectors) -> Sectors {
    let Shape { columns, layers } = Shape::of(bytes);

    Sectors::of_count(columns * layers)
        .max(MIN_UNITS * unit)
        .ceil(unit)
}

/// Computes the payloads of an index's pages, a row at a time.
pub(super) struct PageEncoder<'a> {
    index: &'a [u8],
    shape: Shape,
    /// The last layer, padded with zeros.
    last_layer: Vec<u8>,
    row: (Option<usize>, Vec<u8>),
}

impl<'a> PageEncoder<'a> {
    pub(super) fn new(index: &'a [u8]) -> Self {
        let shape = Shape::of(index.len());
        let width = shape.columns * PAYLOAD_BYTES;
        let mut last_layer = index[(shape.layers - 1) * width..].to_vec();

        last_layer.resize(width, 0);
        Self {
            index,
            shape,
            last_layer,
            row: (None, vec![0; width]),
        }
    }

    pub(super) fn payload(&mut self, number: u32) -> &[u8] {
        let (shape, (row, column), (cached, data)) =
            (self.shape, self.shape.row_and_column(number), &mut self.row);

        if cached.replace(row) != Some(row) {
            let layers: Vec<_> = self
                .index
                .chunks(data.len())
                .take(shape.layers - 1)
                .chain([&self.last_layer[..]])
                .collect();

            match layers.get(row) {
                Some(layer) => data.copy_from_slice(layer),
                None => Matrix::new(1, shape.layers, |_, layer| shape.element(row, layer))
                    .multiply(&layers, &mut [data]),
            }
        }
        &data[column * PAYLOAD_BYTES..][..PAYLOAD_BYTES]
    }
}

/// The pages of one index that have been read so far.
pub(super) struct PageDecoder {
    pub(super) header: PageHeader,
    shape: Shape,
    /// For each column, its payloads by row. A forged header can claim any size, so this grows with what is read.
    columns: HashMap<usize, BTreeMap<usize, Vec<u8>>>,
    complete_columns: usize,
}

impl PageDecoder {
    pub(super) fn new(header: PageHeader) -> Self {
        Self {
            header,
            shape: Shape::of(header.bytes as usize),
            columns: HashMap::new(),
            complete_columns: 0,
        }
    }

    /// Takes a page, if it belongs to this index.
    pub(super) fn add(&mut self, page: &Page<'_>) {
        let identity = |header: &PageHeader| {
            (
                header.credentials,
                header.area.start,
                header.bytes,
                header.digest,
            )
        };

        if identity(&page.header) != identity(&self.header) {
            return;
        }
        let (row, column) = self.shape.row_and_column(page.number);
        let rows = self.columns.entry(column).or_default();

        self.header.area.end = self.header.area.end.max(page.header.area.end);
        if rows.len() < self.shape.layers && rows.insert(row, page.payload.into()).is_none() {
            self.complete_columns += usize::from(rows.len() == self.shape.layers);
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.complete_columns == self.shape.columns
    }

    /// The index, if the pages are enough and give its digest.
    pub(super) fn finish(self) -> Option<Vec<u8>> {
        let (shape, width) = (self.shape, self.shape.columns * PAYLOAD_BYTES);
        let mut index = self.is_complete().then(|| vec![0; shape.layers * width])?;

        for (column, payloads) in self.columns {
            let (rows, inputs): (Vec<_>, Vec<_>) = payloads
                .iter()
                .map(|(&row, payload)| (row, &payload[..]))
                .unzip();
            let mut outputs: Vec<_> = index
                .chunks_mut(width)
                .map(|layer| &mut layer[column * PAYLOAD_BYTES..][..PAYLOAD_BYTES])
                .collect();

            if rows.iter().all(|&row| row < shape.layers) {
                outputs
                    .into_iter()
                    .zip(inputs)
                    .for_each(|(output, input)| output.copy_from_slice(input));
            } else {
                Matrix::inverse_of(shape.layers, |row, layer| shape.element(rows[row], layer))?
                    .multiply(&inputs, &mut outputs);
            }
        }
        index.truncate(self.header.bytes as usize);
        (xxh64(&index, 0) == self.header.digest).then_some(index)
    }
}
