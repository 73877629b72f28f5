//! The layers that encoder and decoder share, attention aside.

use super::checkpoint::Checkpoint;
use super::config::Config;
use super::error::CheckpointError;
use super::math::{add, dot, gelu};
use super::matrix::Matrix;

/// Root-mean-square normalisation.
pub(super) struct Norm {
    gains: Vec<f32>,
    epsilon: f32,
}

impl Norm {
    pub(super) fn take(
        checkpoint: &mut Checkpoint,
        name: &str,
        config: &Config,
    ) -> Result<Self, CheckpointError> {
        Ok(Self {
            gains: checkpoint.exact(name, &[config.d_model])?,
            epsilon: config.layer_norm_epsilon,
        })
    }

    pub(super) fn apply(&self, hidden: &[f32]) -> Vec<f32> {
        let mut normed = Vec::with_capacity(hidden.len());
        for token in hidden.chunks_exact(self.gains.len()) {
            let scale = (dot(token, token) / token.len() as f32 + self.epsilon).sqrt().recip();
            normed.extend(token.iter().zip(&self.gains).map(|(value, gain)| value * scale * gain));
        }
        normed
    }
}

pub(super) struct FeedForward {
    norm: Norm,
    gate: Matrix,
    up: Matrix,
    down: Matrix,
}

impl FeedForward {
    pub(super) fn take(
        checkpoint: &mut Checkpoint,
        layer: &str,
        config: &Config,
    ) -> Result<Self, CheckpointError> {
        Ok(Self {
            norm: Norm::take(checkpoint, &format!("{layer}.layer_norm"), config)?,
            gate: checkpoint.matrix(
                &format!("{layer}.DenseReluDense.wi_0"),
                config.d_ff,
                config.d_model,
            )?,
            up: checkpoint.matrix(
                &format!("{layer}.DenseReluDense.wi_1"),
                config.d_ff,
                config.d_model,
            )?,
            down: checkpoint.matrix(
                &format!("{layer}.DenseReluDense.wo"),
                config.d_model,
                config.d_ff,
            )?,
        })
    }

    pub(super) fn add_to(&self, hidden: &mut [f32]) {
        let normed = self.norm.apply(hidden);
        let mut wide = self.up.apply(&normed);
        wide.iter_mut()
            .zip(&self.gate.apply(&normed))
            .for_each(|(value, gate)| *value *= gelu(*gate));
        add(hidden, self.down.apply(&wide));
    }
}
