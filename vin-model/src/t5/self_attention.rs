//! The encoder's attention, in which every token attends to every token.
//!
//! Queries go through side by side, one to a lane, and each lane adds its terms from first to last. No sum crosses
//! lanes, so the width of the CPU's vectors cannot change a bit.

use rayon::prelude::*;

use super::attention::Attention;
use super::math::{add, exp};

/// Queries that go through at once.
const LANES: usize = 16;
/// Rows multiplied at once: as many as AVX2 has registers for.
const ROWS: usize = 4;

type Lanes = [f32; LANES];

/// `biases` has a row for each head, from the key furthest ahead of a query to the key furthest behind it.
pub(super) fn attend(attention: &Attention, normed: &[f32], biases: &[Vec<f32>]) -> Vec<f32> {
    let queries = attention.query.apply(normed);
    let keys = attention.key.apply(normed);
    let values = attention.value.apply(normed);
    let width = attention.head_width;

    let of_head = |(head, biases): (usize, &Vec<f32>)| {
        let [queries, keys, values] = [&queries, &keys, &values]
            .map(|all| Vec::from_iter(all.chunks_exact(width).skip(head).step_by(attention.heads)));
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = pulp::x86::V3::try_new() {
            // Only what is inlined into this closure is compiled for AVX2.
            return avx2.vectorize(
                #[inline(always)]
                || attend_with_head(&queries, &keys, &values, width, biases),
            );
        }
        attend_with_head(&queries, &keys, &values, width, biases)
    };
    let heads: Vec<Vec<f32>> = biases.par_iter().enumerate().map(of_head).collect();

    let mut mixed = vec![0.0; queries.len()];
    for (head, tokens) in heads.iter().enumerate() {
        let slots = mixed.chunks_exact_mut(width).skip(head).step_by(attention.heads);
        slots.zip(tokens.chunks_exact(width)).for_each(|(slot, token)| slot.copy_from_slice(token));
    }
    mixed
}

/// Takes and gives a row of `width` values for each token.
#[inline(always)]
fn attend_with_head(
    queries: &[&[f32]],
    keys: &[&[f32]],
    values: &[&[f32]],
    width: usize,
    biases: &[f32],
) -> Vec<f32> {
    let tokens = queries.len();
    let keys: Vec<Vec<[f32; ROWS]>> =
        keys.chunks(ROWS).map(|keys| transpose(keys, width)).collect();
    let values: Vec<_> = (0..width).step_by(ROWS).map(|first| columns(values, first)).collect();
    // The last queries may not fill their lanes.
    let biases = [biases, &[0.0; LANES]].concat();

    let mut mixed = Vec::with_capacity(tokens * width);
    for (tile, queries) in queries.chunks(LANES).enumerate() {
        let mut scores = multiply(&keys, &transpose(queries, width));
        scores.truncate(tokens);
        // The last key is the furthest ahead, and each lane's query is one nearer to it than the lane before.
        let biases = biases.array_windows::<LANES>().skip(tile * LANES);
        for (scores, biases) in scores.iter_mut().rev().zip(biases) {
            add(scores, *biases);
        }
        let totals = weigh(&mut scores);
        let sums = multiply(&values, &scores);
        for (lane, total) in totals.iter().enumerate().take(queries.len()) {
            let sums = sums.iter().take(width).filter_map(|sums| sums.get(lane));
            let share = total.recip();
            mixed.extend(sums.map(|sum| sum * share));
        }
    }
    mixed
}

/// The columns of up to `N` rows, filled up with zeros.
#[inline(always)]
fn transpose<const N: usize>(rows: &[&[f32]], width: usize) -> Vec<[f32; N]> {
    let mut columns = vec![[0.0; N]; width];
    for (index, row) in rows.iter().enumerate() {
        let slots = columns.iter_mut().filter_map(|column| column.get_mut(index));
        slots.zip(*row).for_each(|(slot, value)| *slot = *value);
    }
    columns
}

/// [`ROWS`] neighbouring values of each row, filled up with zeros.
#[inline(always)]
fn columns(rows: &[&[f32]], first: usize) -> Vec<[f32; ROWS]> {
    let of_row =
        |row: &&[f32]| std::array::from_fn(|index| *row.get(first + index).unwrap_or(&0.0));
    rows.iter().map(of_row).collect()
}

/// Each row's dot product with each lane. The rows come in panels, as `[panel][term][row]`.
#[inline(always)]
fn multiply(panels: &[Vec<[f32; ROWS]>], terms: &[Lanes]) -> Vec<Lanes> {
    let mut products = Vec::with_capacity(panels.len() * ROWS);
    for panel in panels {
        let mut sums = [[0.0; LANES]; ROWS];
        for (factors, lanes) in panel.iter().zip(terms) {
            for (sums, factor) in sums.iter_mut().zip(factors) {
                for (sum, lane) in sums.iter_mut().zip(lanes) {
                    *sum += factor * lane;
                }
            }
        }
        products.extend(sums);
    }
    products
}

/// Softmax down each lane, but for the division: gives the totals to divide by.
#[inline(always)]
fn weigh(scores: &mut [Lanes]) -> Lanes {
    let mut best = [f32::NEG_INFINITY; LANES];
    for scores in scores.iter() {
        for (best, score) in best.iter_mut().zip(scores) {
            *best = if *score > *best { *score } else { *best };
        }
    }
    let mut totals = [0.0; LANES];
    for scores in scores {
        for ((score, best), total) in scores.iter_mut().zip(&best).zip(&mut totals) {
            *score = exp(*score - best);
            *total += *score;
        }
    }
    totals
}

#[cfg(test)]
mod tests {
    use super::super::math::{dot, softmax};
    use super::*;

    fn noise(count: usize, step: f32) -> Vec<f32> {
        (0..count).map(|index| (index as f32 * step).sin()).collect()
    }

    #[test]
    fn a_head_attends_as_the_plain_formula_does_at_any_size() {
        for (tokens, width) in [(1, 1), (3, 6), (LANES, 8), (2 * LANES + 3, 64)] {
            let all = [0.37, 1.91, 0.73].map(|step| noise(tokens * width, step));
            let [queries, keys, values] =
                all.each_ref().map(|all| Vec::from_iter(all.chunks(width)));
            let biases = noise(2 * tokens - 1, 2.3);
            let mixed = attend_with_head(&queries, &keys, &values, width, &biases);
            assert_eq!(mixed.len(), tokens * width);
            for (query, mixed) in mixed.chunks(width).enumerate() {
                let score = |key| dot(queries[query], keys[key]) + biases[tokens - 1 + query - key];
                let mut shares: Vec<f32> = (0..tokens).map(score).collect();
                softmax(&mut shares);
                for (column, got) in mixed.iter().enumerate() {
                    let expected: f32 = values
                        .iter()
                        .zip(&shares)
                        .map(|(value, share)| value[column] * share)
                        .sum();
                    assert!((got - expected).abs() < 1e-4, "{got} is not {expected}");
                }
            }
        }
    }
}
