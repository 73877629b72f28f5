//! The T5 v1.1 network (Raffel et al. 2020, with gated feed-forward layers), which flan-t5 is.
//!
//! Activations are flat slices with one row for each token.

mod attention;
mod checkpoint;
mod config;
mod decoder;
mod encoder;
mod kernel;
mod layers;
mod math;
mod matrix;

use std::io::Read;

use checkpoint::Checkpoint;
pub(crate) use config::Config;
use decoder::Decoder;
pub(crate) use decoder::Decoding;
use encoder::Encoder;
use matrix::Matrix;

use crate::ModelError;

/// Names the rounding done in [`matrix`]. Whoever changes the rounding changes this name, since receipts cite it.
pub(crate) const ARITHMETIC: &str = "w8a16-g64";

pub(crate) struct T5 {
    embedding: Matrix,
    encoder: Encoder,
    decoder: Decoder,
}

impl T5 {
    /// Reads a safetensors file.
    pub(crate) fn read(config: &Config, weights: &mut dyn Read) -> Result<Self, String> {
        let checkpoint = &mut Checkpoint::read(weights)?;
        Ok(Self {
            embedding: checkpoint.matrix("shared", config.vocab_size, config.d_model)?,
            encoder: Encoder::take(checkpoint, config)?,
            decoder: Decoder::take(checkpoint, config)?,
        })
    }

    /// Reads the prompt, ready to write the answer.
    pub(crate) fn start(&self, prompt: &[u32]) -> Result<Decoding<'_>, ModelError> {
        let embedded =
            prompt.iter().flat_map(|token| self.embedding.row(*token as usize)).collect();
        let encoded = self
            .encoder
            .encode(embedded)
            .map_err(|error| ModelError::Inference(error.to_string()))?;
        Ok(self.decoder.start(&self.embedding, &encoded))
    }
}
