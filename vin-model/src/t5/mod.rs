//! The T5 v1.1 network (Raffel et al. 2020, with gated feed-forward layers), which flan-t5 is.
//!
//! Activations are flat slices with one row for each token.
//!
//! Every CPU must give the same bits. So floats meet only the operations that IEEE 754 rounds exactly (`+ - * /` and
//! `sqrt`), in an order that the source fixes, and never the platform's `exp`, `log2` or the like.

mod attention;
mod checkpoint;
mod config;
mod decoder;
mod encoder;
mod error;
mod kernel;
mod layers;
mod math;
mod matrix;
mod self_attention;

use std::io::Read;

use checkpoint::Checkpoint;
pub(crate) use config::Config;
use decoder::Decoder;
pub(crate) use decoder::Decoding;
use encoder::Encoder;
use error::CheckpointError;
pub(crate) use math::exp;
use matrix::Matrix;

pub(crate) struct T5 {
    embedding: Matrix,
    encoder: Encoder,
    decoder: Decoder,
}

impl T5 {
    /// Reads a safetensors file.
    pub(crate) fn read(config: &Config, weights: &mut dyn Read) -> Result<Self, CheckpointError> {
        let checkpoint = &mut Checkpoint::read(weights)?;
        Ok(Self {
            embedding: checkpoint.matrix("shared", config.vocab_size, config.d_model)?,
            encoder: Encoder::take(checkpoint, config)?,
            decoder: Decoder::take(checkpoint, config)?,
        })
    }

    /// Reads the prompt, ready to write the answer.
    pub(crate) fn start(&self, prompt: &[u32]) -> Decoding<'_> {
        let embedded =
            prompt.iter().flat_map(|token| self.embedding.row(*token as usize)).collect();
        self.decoder.start(&self.embedding, &self.encoder.encode(embedded))
    }
}
