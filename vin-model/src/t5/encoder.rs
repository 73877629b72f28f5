//! The encoder, which reads all tokens of the prompt at once.

use super::attention::{Attention, PositionBias};
use super::checkpoint::Checkpoint;
use super::config::Config;
use super::error::CheckpointError;
use super::layers::{FeedForward, Norm};
use super::math::add;
use super::self_attention::attend;

pub(super) struct Encoder {
    blocks: Vec<(Attention, FeedForward)>,
    bias: PositionBias,
    norm: Norm,
    width: usize,
}

impl Encoder {
    pub(super) fn take(
        checkpoint: &mut Checkpoint,
        config: &Config,
    ) -> Result<Self, CheckpointError> {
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

    pub(super) fn encode(&self, mut hidden: Vec<f32>) -> Vec<f32> {
        let biases = self.bias.both_ways(hidden.len() / self.width);
        for (attention, feed_forward) in &self.blocks {
            let mixed = attend(attention, &attention.norm.apply(&hidden), &biases);
            add(&mut hidden, attention.output.apply(&mixed));
            feed_forward.add_to(&mut hidden);
        }
        self.norm.apply(&hidden)
    }
}
