//! The decoder, which writes one token at a time on the caller's thread.

use super::attention::{Attention, PositionBias};
use super::checkpoint::Checkpoint;
use super::config::Config;
use super::error::CheckpointError;
use super::layers::{FeedForward, Norm};
use super::math::{add, dot, softmax};
use super::matrix::Matrix;

pub(super) struct Decoder {
    blocks: Vec<Block>,
    bias: PositionBias,
    norm: Norm,
    head: Matrix,
}

struct Block {
    to_answer: Attention,
    to_prompt: Attention,
    feed_forward: FeedForward,
}

/// One answer in the making.
#[derive(Clone)]
pub(crate) struct Decoding<'a> {
    decoder: &'a Decoder,
    embedding: &'a Matrix,
    /// For each block, the answer so far and the prompt.
    memories: Vec<(KvCache, KvCache)>,
    tokens: usize,
}

/// The keys and values of tokens already seen, each computed once.
#[derive(Clone, Default)]
struct KvCache {
    keys: Vec<f32>,
    values: Vec<f32>,
}

impl Decoder {
    pub(super) fn take(
        checkpoint: &mut Checkpoint,
        config: &Config,
    ) -> Result<Self, CheckpointError> {
        let mut blocks = Vec::new();
        for block in 0..config.num_decoder_layers.unwrap_or(config.num_layers) {
            let layer = |layer| format!("decoder.block.{block}.layer.{layer}");
            blocks.push(Block {
                to_answer: Attention::take(checkpoint, &layer(0), "SelfAttention", config)?,
                to_prompt: Attention::take(checkpoint, &layer(1), "EncDecAttention", config)?,
                feed_forward: FeedForward::take(checkpoint, &layer(2), config)?,
            });
        }
        Ok(Self {
            blocks,
            bias: PositionBias::take(checkpoint, "decoder", config)?,
            norm: Norm::take(checkpoint, "decoder.final_layer_norm", config)?,
            head: checkpoint.matrix("lm_head", config.vocab_size, config.d_model)?,
        })
    }

    pub(super) fn start<'a>(&'a self, embedding: &'a Matrix, encoded: &[f32]) -> Decoding<'a> {
        let memories = self.blocks.iter().map(|block| {
            let mut prompt = KvCache::default();
            prompt.remember(&block.to_prompt, encoded);
            (KvCache::default(), prompt)
        });
        Decoding { decoder: self, embedding, memories: memories.collect(), tokens: 0 }
    }
}

impl Decoding<'_> {
    /// Takes the newest token, and gives the logits of the next.
    pub(crate) fn step(&mut self, token: u32) -> Vec<f32> {
        self.tokens += 1;
        let biases = self.decoder.bias.backwards(self.tokens);
        let mut hidden = self.embedding.row(token as usize);
        for (block, (answer, prompt)) in self.decoder.blocks.iter().zip(&mut self.memories) {
            let normed = block.to_answer.norm.apply(&hidden);
            answer.remember(&block.to_answer, &normed);
            add(&mut hidden, answer.recall(&block.to_answer, &normed, &biases));

            let normed = block.to_prompt.norm.apply(&hidden);
            add(&mut hidden, prompt.recall(&block.to_prompt, &normed, &[]));

            block.feed_forward.add_to(&mut hidden);
        }
        self.decoder.head.apply(&self.decoder.norm.apply(&hidden))
    }
}

impl KvCache {
    fn remember(&mut self, attention: &Attention, tokens: &[f32]) {
        self.keys.extend(attention.key.apply(tokens));
        self.values.extend(attention.value.apply(tokens));
    }

    /// One token's attention to all that are remembered.
    fn recall(&self, attention: &Attention, token: &[f32], biases: &[Vec<f32>]) -> Vec<f32> {
        let (heads, width) = (attention.heads, attention.head_width);
        let query = attention.query.apply(token);
        let mut mixed = vec![0.0; query.len()];
        for (head, (query, mixed)) in
            query.chunks_exact(width).zip(mixed.chunks_exact_mut(width)).enumerate()
        {
            let keys = self.keys.chunks_exact(width).skip(head).step_by(heads);
            let mut scores: Vec<f32> = keys.map(|key| dot(query, key)).collect();
            add(&mut scores, biases.get(head).into_iter().flatten().copied());
            softmax(&mut scores);
            for (value, share) in
                self.values.chunks_exact(width).skip(head).step_by(heads).zip(scores)
            {
                add(mixed, value.iter().map(|value| value * share));
            }
        }
        attention.output.apply(&mixed)
    }
}
