//! Weight matrices rounded to 8 bits, and their products with activations.
//!
//! Writing one token reads every weight of the decoder once, so its speed is set by the size of the weights. Reading a
//! prompt uses each weight for every token, so there the tokens go through in tiles, on all cores.

use rayon::prelude::*;

use super::error::TensorError;
use super::kernel::{Activations, GROUP, Kernel, PANEL, Portable, Weights};
use super::math::{largest_magnitude, nearest};

/// Tokens multiplied at once: as many as AVX2 has registers for.
const TILE: usize = 4;

#[repr(align(64))]
struct Block {
    weights: Weights,
    scales: [f32; PANEL],
}

#[derive(Clone)]
struct Tile<const T: usize> {
    activations: Activations<T>,
    scales: [f32; T],
}

pub(super) struct Matrix {
    rows: usize,
    columns: usize,
    /// Panel after panel, each from left to right: the order in which a product reads them.
    blocks: Vec<Block>,
}

impl Matrix {
    /// Builds a matrix from its rows, given [`PANEL`] at a time.
    pub(super) fn round(
        columns: usize,
        panels: impl Iterator<Item = Result<Vec<f32>, TensorError>>,
    ) -> Result<Self, TensorError> {
        let mut matrix = Self { rows: 0, columns, blocks: Vec::new() };
        for panel in panels {
            matrix.push(&panel?);
        }
        matrix.blocks.shrink_to_fit();
        Ok(matrix)
    }

    fn push(&mut self, panel: &[f32]) {
        self.rows += panel.len() / self.columns;
        for group in 0..self.groups() {
            let mut block = Block { weights: [[[0; 2]; PANEL]; GROUP / 2], scales: [0.0; PANEL] };
            let rows =
                panel.chunks_exact(self.columns).filter_map(|row| row.as_chunks().0.get(group));
            for (row, (values, scale)) in rows.zip(&mut block.scales).enumerate() {
                let pairs;
                (pairs, *scale) = round_group(values, i8::MAX.into());
                for (slot, [a, b]) in
                    block.weights.iter_mut().filter_map(|slots| slots.get_mut(row)).zip(pairs)
                {
                    *slot = [a as i8, b as i8];
                }
            }
            self.blocks.push(block);
        }
    }

    fn groups(&self) -> usize {
        self.columns / GROUP
    }

    /// One row, as an embedding is looked up.
    pub(super) fn row(&self, row: usize) -> Vec<f32> {
        let panel = self.blocks.chunks_exact(self.groups()).nth(row / PANEL).unwrap_or_default();
        let mut values = Vec::with_capacity(self.columns);
        for (block, scale) in
            panel.iter().filter_map(|block| Some((block, block.scales.get(row % PANEL)?)))
        {
            let weights = block.weights.iter().filter_map(|pairs| pairs.get(row % PANEL)).flatten();
            values.extend(weights.map(|weight| f32::from(*weight) * scale));
        }
        values
    }

    /// Multiplies each token's row of `input` by this matrix.
    pub(super) fn apply(&self, input: &[f32]) -> Vec<f32> {
        let mut output = vec![0.0; input.len() / self.columns * self.rows];
        if input.len() == self.columns {
            self.dispatch::<1>(input, &mut output);
        } else {
            let tiles =
                input.par_chunks(TILE * self.columns).zip(output.par_chunks_mut(TILE * self.rows));
            tiles.for_each(|(input, output)| self.dispatch::<TILE>(input, output));
        }
        output
    }

    fn dispatch<const T: usize>(&self, input: &[f32], output: &mut [f32]) {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = pulp::x86::V3::try_new() {
            // Only what is inlined into this closure is compiled for AVX2.
            return avx2.vectorize(
                #[inline(always)]
                || self.multiply::<T>(avx2, input, output),
            );
        }
        self.multiply::<T>(Portable, input, output);
    }

    /// The product for up to `T` tokens.
    #[inline(always)]
    fn multiply<const T: usize>(&self, kernel: impl Kernel, input: &[f32], output: &mut [f32]) {
        let tiles = self.tiles::<T>(input);
        let mut output: Vec<_> =
            output.chunks_exact_mut(self.rows).map(|token| token.chunks_mut(PANEL)).collect();
        for panel in self.blocks.chunks_exact(self.groups()) {
            let mut totals = [[0.0; PANEL]; T];
            for (block, tile) in panel.iter().zip(&tiles) {
                let sums = kernel.dot(&block.weights, &tile.activations);
                for ((totals, sums), token_scale) in totals.iter_mut().zip(&sums).zip(&tile.scales)
                {
                    for ((total, sum), row_scale) in totals.iter_mut().zip(sums).zip(&block.scales)
                    {
                        *total += *sum as f32 * (row_scale * token_scale);
                    }
                }
            }
            for (slots, totals) in output.iter_mut().filter_map(Iterator::next).zip(&totals) {
                slots.copy_from_slice(totals.split_at(slots.len()).0);
            }
        }
    }

    /// Activations get 16 bits because T5's have outliers that would leave nothing of their neighbours in 8.
    #[inline(always)]
    fn tiles<const T: usize>(&self, input: &[f32]) -> Vec<Tile<T>> {
        let mut tiles =
            vec![Tile { activations: [[[0; 2]; T]; GROUP / 2], scales: [0.0; T] }; self.groups()];
        for (token, values) in input.chunks_exact(self.columns).enumerate() {
            for (tile, values) in tiles.iter_mut().zip(values.as_chunks().0) {
                let Some(scale) = tile.scales.get_mut(token) else { continue };
                let pairs;
                (pairs, *scale) = round_group(values, i16::MAX);
                for (slot, pair) in
                    tile.activations.iter_mut().filter_map(|slots| slots.get_mut(token)).zip(pairs)
                {
                    *slot = pair;
                }
            }
        }
        tiles
    }
}

/// Integers within `±limit`, and the scale that turns them back into the values.
#[inline(always)]
fn round_group(values: &[f32; GROUP], limit: i16) -> ([[i16; 2]; GROUP / 2], f32) {
    let scale = (largest_magnitude(values) / f32::from(limit)).max(f32::MIN_POSITIVE);
    let inverse = scale.recip();
    let mut pairs = [[0; 2]; GROUP / 2];
    for (rounded, value) in pairs.as_flattened_mut().iter_mut().zip(values) {
        *rounded = nearest(value * inverse) as i16;
    }
    (pairs, scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    const COLUMNS: usize = 3 * GROUP;
    /// Not a whole number of panels.
    const ROWS: usize = 2 * PANEL + 5;

    fn noise(count: usize, step: f32) -> Vec<f32> {
        (0..count).map(|index| (index as f32 * step).sin() * (1 + index % 7) as f32).collect()
    }

    fn matrix(weights: &[f32]) -> Matrix {
        Matrix::round(COLUMNS, weights.chunks(PANEL * COLUMNS).map(|panel| Ok(panel.to_vec())))
            .unwrap()
    }

    #[test]
    fn a_row_comes_back_within_half_a_step() {
        let weights = noise(ROWS * COLUMNS, 0.37);
        let matrix = matrix(&weights);
        let rounded: Vec<f32> = (0..ROWS).flat_map(|row| matrix.row(row)).collect();
        assert_eq!(rounded.len(), weights.len());
        assert!(
            weights
                .iter()
                .zip(rounded)
                .all(|(weight, rounded)| (weight - rounded).abs() <= 3.5 / 127.0)
        );
    }

    #[test]
    fn a_product_is_that_of_the_rounded_weights_for_any_number_of_tokens() {
        let matrix = matrix(&noise(ROWS * COLUMNS, 0.37));
        for tokens in 1..=2 * TILE + 1 {
            let input = noise(tokens * COLUMNS, 1.91);
            let output = matrix.apply(&input);
            assert_eq!(output.len(), tokens * ROWS);
            for (index, got) in output.iter().enumerate() {
                let token = &input[index / ROWS * COLUMNS..];
                let expected: f32 =
                    matrix.row(index % ROWS).iter().zip(token).map(|(w, x)| w * x).sum();
                assert!((got - expected).abs() < 0.03, "{got} is not {expected}");
            }
        }
    }

    #[test]
    fn every_instruction_set_gives_the_same_bits() {
        let matrix = matrix(&noise(ROWS * COLUMNS, 0.37));
        let input = noise(TILE * COLUMNS, 1.91);
        let mut portable = vec![0.0; TILE * ROWS];
        matrix.multiply::<TILE>(Portable, &input, &mut portable);
        assert_eq!(matrix.apply(&input), portable);
        assert_eq!(matrix.apply(&input[..COLUMNS]), portable[..ROWS]);
    }

    #[test]
    fn the_largest_values_do_not_overflow_and_zeros_stay_zero() {
        let matrix = matrix(&[-3.0; COLUMNS]);
        let expected = -3e6 * COLUMNS as f32;
        assert!((matrix.apply(&[1e6; COLUMNS])[0] / expected - 1.0).abs() < 1e-5);
        assert_eq!(matrix.apply(&[0.0; COLUMNS]), [0.0]);
    }
}
