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

impl Config {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let family: Family = serde_json::from_str(text).map_err(|error| error.to_string())?;
        let family = (
            family.model_type.as_deref(),
            family.feed_forward_proj.as_deref(),
            family.tie_word_embeddings,
        );
        if family != (Some("t5"), Some("gated-gelu"), Some(false)) {
            return Err(
                "this is not a flan-t5 model (model_type t5, feed_forward_proj gated-gelu, \
                        tie_word_embeddings false); serve other models through the openai backend"
                    .to_owned(),
            );
        }
        let config: Self = serde_json::from_str(text).map_err(|error| error.to_string())?;
        config.check()?;
        Ok(config)
    }

    /// The width of all attention heads together.
    pub(super) fn d_attention(&self) -> usize {
        self.num_heads.saturating_mul(self.d_kv)
    }

    fn check(&self) -> Result<(), String> {
        for (name, size) in [
            ("d_model", self.d_model),
            ("d_ff", self.d_ff),
            ("num_heads × d_kv", self.d_attention()),
        ] {
            if size == 0 || !size.is_multiple_of(GROUP) {
                return Err(format!("{name} is {size}; it must be a positive multiple of {GROUP}"));
            }
        }
        if !(4..=self.relative_attention_max_distance)
            .contains(&self.relative_attention_num_buckets)
        {
            return Err(
                "relative_attention_num_buckets must be from 4 to relative_attention_max_distance"
                    .to_owned(),
            );
        }
        if self.decoder_start_token_id.max(self.eos_token_id) as usize >= self.vocab_size {
            return Err(
                "decoder_start_token_id and eos_token_id must be below vocab_size".to_owned()
            );
        }
        Ok(())
    }
}
