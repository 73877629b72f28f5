//! The part of `config.json` that shapes the network.

use serde::Deserialize;

use super::kernel::GROUP;

#[derive(Debug, Deserialize)]
pub(crate) struct Config {
    pub(crate) vocab_size: usize,
    pub(crate) decoder_start_token_id: u32,
    pub(crate) eos_token_id: u32,
    pub(super) d_model: usize,
    pub(super) d_kv: usize,
    pub(super) d_ff: usize,
    pub(super) num_heads: usize,
    pub(super) num_layers: usize,
    pub(super) num_decoder_layers: Option<usize>,
    pub(super) layer_norm_epsilon: f32,
    pub(super) relative_attention_num_buckets: usize,
    #[serde(default = "usual_max_distance")]
    pub(super) relative_attention_max_distance: usize,
}

fn usual_max_distance() -> usize {
    128
}

/// Read first, so that another kind of model is named as such rather than by a missing field.
#[derive(Deserialize)]
struct Family {
    model_type: Option<String>,
    feed_forward_proj: Option<String>,
    tie_word_embeddings: Option<bool>,
}

/// Why a `config.json` is not that of a model which this engine runs.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(
        "this is not a flan-t5 model (model_type t5, feed_forward_proj gated-gelu, \
         tie_word_embeddings false); serve other models through the openai backend"
    )]
    NotFlanT5,
    #[error("{name} is {size}; it must be a positive multiple of {GROUP}")]
    Width { name: &'static str, size: usize },
    #[error("relative_attention_num_buckets must be from 4 to relative_attention_max_distance")]
    Buckets,
    #[error("decoder_start_token_id and eos_token_id must be below vocab_size")]
    TokenIds,
}

impl Config {
    pub(crate) fn parse(text: &str) -> Result<Self, ConfigError> {
        let family: Family = serde_json::from_str(text)?;
        let family = (
            family.model_type.as_deref(),
            family.feed_forward_proj.as_deref(),
            family.tie_word_embeddings,
        );
        if family != (Some("t5"), Some("gated-gelu"), Some(false)) {
            return Err(ConfigError::NotFlanT5);
        }
        let config: Self = serde_json::from_str(text)?;
        config.check()?;
        Ok(config)
    }

    /// The width of all attention heads together.
    pub(super) fn d_attention(&self) -> usize {
        self.num_heads.saturating_mul(self.d_kv)
    }

    fn check(&self) -> Result<(), ConfigError> {
        for (name, size) in [
            ("d_model", self.d_model),
            ("d_ff", self.d_ff),
            ("num_heads × d_kv", self.d_attention()),
        ] {
            if size == 0 || !size.is_multiple_of(GROUP) {
                return Err(ConfigError::Width { name, size });
            }
        }
        if !(4..=self.relative_attention_max_distance)
            .contains(&self.relative_attention_num_buckets)
        {
            return Err(ConfigError::Buckets);
        }
        if self.decoder_start_token_id.max(self.eos_token_id) as usize >= self.vocab_size {
            return Err(ConfigError::TokenIds);
        }
        Ok(())
    }
}
