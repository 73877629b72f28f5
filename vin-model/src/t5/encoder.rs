//! The encoder, which reads all tokens of the prompt at once.

use candle_core::{Device, Tensor};

use super::attention::{Attention, PositionBias};
use super::checkpoint::Checkpoint;
use super::config::Config;
use super::layers::{FeedForward, Norm};
use super::math::{add, softmax};

pub(super) struct Encoder {
    blocks: Vec<(Attention, FeedForward)>,
    bias: PositionBias,
    norm: Norm,
    width: usize,
}

impl Encoder {
    pub(super) fn take(checkpoint: &mut Checkpoint, config: &Config) -> Result<Self, String> {
        let mut blocks = Vec::new();
        for block in 0..config.num_layers {
            blocks.push((
                Attention::take(
                    checkpoint,
                    &format!("encoder.block.{block}.layer.0"),
                    "SelfAttention",
                    config,
                )?,
                FeedForward::take(checkpoint, &format!("encoder.block.{block}.layer.1"), config)?,
            ));
        }
        Ok(Self {
            blocks,
            bias: PositionBias::take(checkpoint, "encoder", config)?,
            norm: Norm::take(checkpoint, "encoder.final_layer_norm", config)?,
            width: config.d_model,
        })
    }

    pub(super) fn encode(&self, mut hidden: Vec<f32>) -> candle_core::Result<Vec<f32>> {
        let tokens = hidden.len() / self.width;
        let biases = self.bias.both_ways(tokens);
        for (attention, feed_forward) in &self.blocks {
            let mixed = attend(attention, &attention.norm.apply(&hidden), tokens, &biases)?;
            add(&mut hidden, attention.output.apply(&mixed));
            feed_forward.add_to(&mut hidden);
        }
        Ok(self.norm.apply(&hidden))
    }
}

/// Every token attends to every token. Both factors are activations here, so the products are candle's, in F32.
fn attend(
    attention: &Attention,
    normed: &[f32],
    tokens: usize,
    biases: &[Vec<f32>],
) -> candle_core::Result<Vec<f32>> {
    let by_head = |values: Vec<f32>| {
        Tensor::from_vec(values, (tokens, attention.heads, attention.head_width), &Device::Cpu)?
            .transpose(0, 1)
    };
    let queries = by_head(attention.query.apply(normed))?;
    let keys = by_head(attention.key.apply(normed))?;
    let values = by_head(attention.value.apply(normed))?;

    let mut scores: Vec<f32> = queries.matmul(&keys.t()?)?.flatten_all()?.to_vec1()?;
    for (scores, biases) in scores.chunks_exact_mut(tokens * tokens).zip(biases) {
        // The first query has every key ahead of it, so it takes the last window.
        for (scores, biases) in scores.chunks_exact_mut(tokens).zip(biases.windows(tokens).rev()) {
            add(scores, biases.iter().copied());
            softmax(scores);
        }
    }
    let shares = Tensor::from_vec(scores, (attention.heads, tokens, tokens), &Device::Cpu)?;
    shares.matmul(&values)?.transpose(0, 1)?.flatten_all()?.to_vec1()
}
