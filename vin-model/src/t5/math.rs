//! Element-wise arithmetic, written without branches or library calls so that the compiler vectorises it.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI, LN_2, LOG2_E};

/// The nearest integer, for magnitudes below 2²².
#[inline(always)]
pub(super) fn nearest(value: f32) -> i32 {
    // Floats of this size are one apart, so the addition does the rounding and the low bits hold the result.
    const SHIFT: f32 = (3 << 22) as f32;
    (value + SHIFT).to_bits().wrapping_sub(SHIFT.to_bits()) as i32
}

/// NaN if any value is.
#[inline(always)]
pub(super) fn largest_magnitude(values: &[f32]) -> f32 {
    // Floats without their sign are in the same order as their bits.
    let mut largest = 0;
    for value in values {
        largest = largest.max(value.abs().to_bits() as i32);
    }
    f32::from_bits(largest as u32)
}

/// eˣ to five digits, held within e^±60 so that later products are neither infinite nor subnormal.
#[inline(always)]
pub(crate) fn exp(x: f32) -> f32 {
    let x = x.clamp(-60.0, 60.0);
    let doublings = nearest(x * LOG2_E);
    let r = x - doublings as f32 * LN_2;
    let series = 1.0
        + r * (1.0
            + r * (0.5
                + r * (1.0 / 6.0 + r * (1.0 / 24.0 + r * (1.0 / 120.0 + r * (1.0 / 720.0))))));
    series * f32::from_bits((doublings.wrapping_add(127) as u32) << 23)
}

/// The tanh form of GELU, by ½(1 + tanh u) = 1 / (1 + e⁻²ᵘ).
#[inline(always)]
pub(super) fn gelu(x: f32) -> f32 {
    let u = FRAC_2_SQRT_PI * FRAC_1_SQRT_2 * (x + 0.044_715 * x * x * x);
    x / (1.0 + exp(-2.0 * u))
}

pub(super) fn softmax(scores: &mut [f32]) {
    let best = scores.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    scores.iter_mut().for_each(|score| *score = exp(*score - best));
    let share = scores.iter().sum::<f32>().recip();
    scores.iter_mut().for_each(|score| *score *= share);
}

#[inline]
pub(super) fn dot(left: &[f32], right: &[f32]) -> f32 {
    let ((left, left_rest), (right, right_rest)) = (left.as_chunks::<8>(), right.as_chunks::<8>());
    let mut lanes = [0.0; 8];
    for (left, right) in left.iter().zip(right) {
        for ((lane, left), right) in lanes.iter_mut().zip(left).zip(right) {
            *lane += left * right;
        }
    }
    lanes.iter().sum::<f32>()
        + left_rest.iter().zip(right_rest).map(|(left, right)| left * right).sum::<f32>()
}

#[inline(always)]
pub(super) fn add(totals: &mut [f32], values: impl IntoIterator<Item = f32>) {
    totals.iter_mut().zip(values).for_each(|(total, value)| *total += value);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_and_gelu_match_the_standard_library() {
        for x in (-5000..5000).map(|step| step as f32 / 100.0) {
            assert!((exp(x) / x.exp() - 1.0).abs() < 1e-5, "exp({x})");
            let expected = 0.5 * x * (1.0 + (0.797_884_6 * (x + 0.044_715 * x.powi(3))).tanh());
            assert!((gelu(x) - expected).abs() < 1e-5, "gelu({x})");
        }
    }

    #[test]
    fn softmax_survives_huge_scores() {
        let mut scores = [1e9, 1e9, -1e9];
        softmax(&mut scores);
        assert!(scores[..2] == [0.5, 0.5]);
        assert!(scores[2] < 1e-20);
    }
}
