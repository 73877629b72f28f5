//! The plain way to run flan-t5 on candle: `models::t5` in F32, with its key-value cache on.

use std::path::Path;

use anyhow::{Error, Result};
use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use candle_transformers::models::t5::{Config, T5ForConditionalGeneration};
use tokenizers::Tokenizer;

pub(crate) struct Baseline {
    model: T5ForConditionalGeneration,
    config: Config,
    tokenizer: Tokenizer,
}

impl Baseline {
    pub(crate) fn load(folder: &Path) -> Result<Self> {
        let mut config: Config =
            serde_json::from_slice(&std::fs::read(folder.join("config.json"))?)?;
        config.use_cache = true;
        let weights = std::fs::read(folder.join("model.safetensors"))?;
        let weights = VarBuilder::from_buffered_safetensors(weights, DType::F32, &Device::Cpu)?;
        let tokenizer =
            std::fs::read_to_string(folder.join("tokenizer.json"))?.parse().map_err(Error::msg)?;
        Ok(Self { model: T5ForConditionalGeneration::load(weights, &config)?, config, tokenizer })
    }

    pub(crate) fn generate(&mut self, prompt: &str, max_tokens: usize) -> Result<(String, usize)> {
        let batch = |tokens: &[u32]| Tensor::new(tokens, &Device::Cpu)?.unsqueeze(0);
        self.model.clear_kv_cache();
        let encoded = self
            .model
            .encode(&batch(self.tokenizer.encode(prompt, true).map_err(Error::msg)?.get_ids())?)?;
        let mut token =
            self.config.decoder_start_token_id.unwrap_or(self.config.pad_token_id) as u32;
        let mut answer = Vec::new();
        while answer.len() < max_tokens {
            token = self
                .model
                .decode(&batch(&[token])?, &encoded)?
                .squeeze(0)?
                .argmax(0)?
                .to_scalar()?;
            if token as usize == self.config.eos_token_id {
                break;
            }
            answer.push(token);
        }
        Ok((
            self.tokenizer.decode(&answer, true).map_err(Error::msg)?.trim().to_owned(),
            answer.len(),
        ))
    }
}
