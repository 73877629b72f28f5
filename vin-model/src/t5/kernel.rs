//! The innermost loop: 8-bit weights times 16-bit activations, summed exactly in 32 bits.
//!
//! Integer sums do not depend on their order, so every instruction set gives the same result.

/// Columns that share one scale. A sum of this many products cannot overflow: 64 × 127 × 32,767 < 2³¹.
pub(super) const GROUP: usize = 64;
/// Rows of weights that are multiplied side by side.
pub(super) const PANEL: usize = 16;

/// One group of columns from one panel of rows, as `[pair of columns][row][column of the pair]`.
pub(super) type Weights = [[[i8; 2]; PANEL]; GROUP / 2];
/// The same columns of `T` tokens, as `[pair of columns][token][column of the pair]`.
pub(super) type Activations<const T: usize> = [[[i16; 2]; T]; GROUP / 2];

pub(super) trait Kernel: Copy {
    /// Each token's dot product with each row.
    fn dot<const T: usize>(
        self,
        weights: &Weights,
        activations: &Activations<T>,
    ) -> [[i32; PANEL]; T];
}

/// Plain loops, for the compiler to vectorise with what every CPU of the target has (SSE2, NEON).
#[derive(Clone, Copy)]
pub(super) struct Portable;

impl Kernel for Portable {
    #[inline(always)]
    fn dot<const T: usize>(
        self,
        weights: &Weights,
        activations: &Activations<T>,
    ) -> [[i32; PANEL]; T] {
        let mut sums = [[0; PANEL]; T];
        for (rows, tokens) in weights.iter().zip(activations) {
            for (sums, [x, y]) in sums.iter_mut().zip(tokens) {
                for (sum, [a, b]) in sums.iter_mut().zip(rows) {
                    *sum += i32::from(*a) * i32::from(*x) + i32::from(*b) * i32::from(*y);
                }
            }
        }
        sums
    }
}

/// AVX2, which multiplies 16 pairs and adds neighbours in one instruction.
#[cfg(target_arch = "x86_64")]
impl Kernel for pulp::x86::V3 {
    #[inline(always)]
    fn dot<const T: usize>(
        self,
        weights: &Weights,
        activations: &Activations<T>,
    ) -> [[i32; PANEL]; T] {
        use pulp::{cast, i8x16};

        let mut sums = [[self.splat_i32x8(0); 2]; T];
        for (rows, tokens) in weights.iter().zip(activations) {
            let [upper, lower]: [i8x16; 2] = cast(*rows);
            let (upper, lower) =
                (self.convert_i8x16_to_i16x16(upper), self.convert_i8x16_to_i16x16(lower));
            for ([upper_sums, lower_sums], pair) in sums.iter_mut().zip(tokens) {
                let pair = cast(self.splat_i32x8(cast(*pair)));
                *upper_sums = self.wrapping_add_i32x8(
                    *upper_sums,
                    self.multiply_wrapping_add_adjacent_i16x16(upper, pair),
                );
                *lower_sums = self.wrapping_add_i32x8(
                    *lower_sums,
                    self.multiply_wrapping_add_adjacent_i16x16(lower, pair),
                );
            }
        }
        sums.map(cast)
    }
}
