//! Attention's weights, and the learned bias that is T5's only sense of position.

use super::checkpoint::Checkpoint;
use super::config::Config;
use super::error::CheckpointError;
use super::layers::Norm;
use super::matrix::Matrix;

pub(super) struct Attention {
    pub(super) norm: Norm,
    pub(super) query: Matrix,
    pub(super) key: Matrix,
    pub(super) value: Matrix,
    pub(super) output: Matrix,
    pub(super) heads: usize,
    pub(super) head_width: usize,
}

impl Attention {
    pub(super) fn take(
        checkpoint: &mut Checkpoint,
        layer: &str,
        kind: &str,
        config: &Config,
    ) -> Result<Self, CheckpointError> {
        let (inner, outer) = (config.d_attention(), config.d_model);
        Ok(Self {
            norm: Norm::take(checkpoint, &format!("{layer}.layer_norm"), config)?,
            query: checkpoint.matrix(&format!("{layer}.{kind}.q"), inner, outer)?,
            key: checkpoint.matrix(&format!("{layer}.{kind}.k"), inner, outer)?,
            value: checkpoint.matrix(&format!("{layer}.{kind}.v"), inner, outer)?,
            output: checkpoint.matrix(&format!("{layer}.{kind}.o"), outer, inner)?,
            heads: config.num_heads,
            head_width: config.d_kv,
        })
    }
}

/// For each bucket of distances, what each head adds to its score.
pub(super) struct PositionBias {
    table: Vec<f32>,
    heads: usize,
    buckets: usize,
    max_distance: usize,
}

impl PositionBias {
    pub(super) fn take(
        checkpoint: &mut Checkpoint,
        stack: &str,
        config: &Config,
    ) -> Result<Self, CheckpointError> {
        let (buckets, heads) = (config.relative_attention_num_buckets, config.num_heads);
        let name = format!("{stack}.block.0.layer.0.SelfAttention.relative_attention_bias");
        let table = checkpoint.exact(&name, &[buckets, heads])?;
        Ok(Self { table, heads, buckets, max_distance: config.relative_attention_max_distance })
    }

    /// For the encoder: each head's biases from the key furthest ahead of a query to the key furthest behind it.
    /// Each direction has half of the buckets.
    pub(super) fn both_ways(&self, tokens: usize) -> Vec<Vec<f32>> {
        let half = self.buckets / 2;
        let ahead =
            (1..tokens).rev().map(|distance| half + bucket(distance, half, self.max_distance));
        let behind = (0..tokens).map(|distance| bucket(distance, half, self.max_distance));
        self.for_each_head(&ahead.chain(behind).collect::<Vec<_>>())
    }

    /// For the decoder: each head's biases from the first token to the newest. It only looks back, with all buckets.
    pub(super) fn backwards(&self, tokens: usize) -> Vec<Vec<f32>> {
        let behind =
            (0..tokens).rev().map(|distance| bucket(distance, self.buckets, self.max_distance));
        self.for_each_head(&behind.collect::<Vec<_>>())
    }

    fn for_each_head(&self, buckets: &[usize]) -> Vec<Vec<f32>> {
        let of_head = |head| {
            buckets
                .iter()
                .filter_map(|bucket| self.table.get(bucket * self.heads + head))
                .copied()
                .collect()
        };
        (0..self.heads).map(of_head).collect()
    }
}

/// Half of the buckets hold one distance each; the others widen logarithmically up to `max_distance`.
fn bucket(distance: usize, buckets: usize, max_distance: usize) -> usize {
    let exact = buckets / 2;
    if distance < exact {
        return distance;
    }
    // Base 2 is exact where a distance falls on the edge of a bucket.
    let reach =
        libm::log2(distance as f64 / exact as f64) / libm::log2(max_distance as f64 / exact as f64);
    (exact + (reach * (buckets - exact) as f64) as usize).min(buckets - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_start_exact_and_then_widen() {
        let distances = [0, 7, 8, 11, 12, 16, 32, 64, 127, 128, 5000];
        assert_eq!(
            distances.map(|distance| bucket(distance, 16, 128)),
            [0, 7, 8, 8, 9, 10, 12, 14, 15, 15, 15]
        );
        assert_eq!(
            distances.map(|distance| bucket(distance, 32, 128)),
            [0, 7, 8, 11, 12, 16, 21, 26, 31, 31, 31]
        );
    }

    #[test]
    fn the_encoder_tells_ahead_from_behind() {
        let bias = PositionBias {
            table: (0..32u8).map(f32::from).collect(),
            heads: 1,
            buckets: 32,
            max_distance: 128,
        };
        assert_eq!(bias.both_ways(3), [[18.0, 17.0, 0.0, 1.0, 2.0]]);
        assert_eq!(bias.backwards(3), [[2.0, 1.0, 0.0]]);
    }
}
