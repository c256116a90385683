// SPDX-License-Identifier: GPL-2.0

//! Arithmetic in GF(256), with the polynomial 11Dh, from Intel's ISA-L. Only the tool uses this crate.

use std::ffi::c_int;

#[link(name = "isal")]
extern "C" {
    fn gf_inv(value: u8) -> u8;
    fn gf_invert_matrix(input: *mut u8, output: *mut u8, size: c_int) -> c_int;
    fn ec_init_tables(columns: c_int, rows: c_int, coefficients: *const u8, tables: *mut u8);
    fn ec_encode_data(
        len: c_int,
        columns: c_int,
        rows: c_int,
        tables: *const u8,
        inputs: *const *const u8,
        outputs: *const *mut u8,
    );
}

/// The bytes of ISA-L's tables for one coefficient.
const TABLE_BYTES: usize = 32;

/// The most rows or columns of a matrix.
const MAX_SIZE: usize = 256;

fn int(size: usize) -> c_int {
    size.try_into().expect("a size fits an int")
}

/// The reciprocal of a `value` that is not zero.
pub fn reciprocal(value: u8) -> u8 {
    // SAFETY: The function only looks its argument up in a table of 256 entries.
    unsafe { gf_inv(value) }
}

/// A matrix that is ready to be multiplied with buffers.
///
/// # Invariants
///
/// `tables` is what `ec_init_tables` has made for `rows` and `columns`, which are from 1 to [`MAX_SIZE`].
pub struct Matrix {
    rows: usize,
    columns: usize,
    tables: Vec<u8>,
}

fn coefficients(rows: usize, columns: usize, element: impl Fn(usize, usize) -> u8) -> Vec<u8> {
    assert!((1..=MAX_SIZE).contains(&rows) && (1..=MAX_SIZE).contains(&columns));
    (0..rows * columns)
        .map(|index| element(index / columns, index % columns))
        .collect()
}

impl Matrix {
    /// The matrix that has the `element` for each row and column. Panics unless both sizes are from 1 to 256.
    pub fn new(rows: usize, columns: usize, element: impl Fn(usize, usize) -> u8) -> Self {
        let (coefficients, mut tables) = (
            coefficients(rows, columns, element),
            vec![0; rows * columns * TABLE_BYTES],
        );

        // SAFETY: The function reads `rows * columns` coefficients, and writes at most 32 bytes for each.
        unsafe {
            ec_init_tables(
                int(columns),
                int(rows),
                coefficients.as_ptr(),
                tables.as_mut_ptr(),
            )
        };
        Self {
            rows,
            columns,
            tables,
        }
    }

    /// The inverse of the square matrix with these elements, if it has one. See [`Self::new`].
    pub fn inverse_of(size: usize, element: impl Fn(usize, usize) -> u8) -> Option<Self> {
        let (mut input, mut output) = (coefficients(size, size, element), vec![0; size * size]);
        // SAFETY: The function reads and writes `size * size` bytes of each of two distinct buffers.
        let failed =
            unsafe { gf_invert_matrix(input.as_mut_ptr(), output.as_mut_ptr(), int(size)) };

        (failed == 0).then(|| Self::new(size, size, |row, column| output[row * size + column]))
    }

    /// Sets each of the `outputs` to the sum of the `inputs`, weighted by its row. Panics unless there is an input
    /// for each column and an output for each row, and all have the same length.
    pub fn multiply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert!(inputs.len() == self.columns && outputs.len() == self.rows);
        let len = inputs[0].len();

        assert!(
            inputs.iter().all(|input| input.len() == len)
                && outputs.iter().all(|output| output.len() == len)
        );
        let inputs: Vec<_> = inputs.iter().map(|input| input.as_ptr()).collect();
        let outputs: Vec<_> = outputs
            .iter_mut()
            .map(|output| output.as_mut_ptr())
            .collect();

        // SAFETY: By the invariant, the tables suit these sizes. The function reads `len` bytes of each input and
        // writes `len` bytes of each output, with any alignment. The outputs are borrowed exclusively.
        unsafe {
            ec_encode_data(
                int(len),
                int(self.columns),
                int(self.rows),
                self.tables.as_ptr(),
                inputs.as_ptr(),
                outputs.as_ptr(),
            )
        };
    }
}
