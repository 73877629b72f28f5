//! A loaded model, and the loop that writes an answer.

#[cfg(test)]
mod tests;

use std::fmt;
use std::fs::File;

use crate::answer::Answer;
use crate::files::{CONFIG, Hashing, TOKENIZER, WEIGHTS};
use crate::margins::margins;
use crate::sampling::Sampler;
use crate::t5::{Config, T5};
use crate::vocabulary::{MAX_PROMPT_TOKENS, Vocabulary};
use crate::{ModelError, ModelFiles, Sampling};

/// Names all that lies between the files and the text: the rounding, the sampler, and the rules for what may be written.
/// Receipts cite it, so whoever changes one bit of any answer changes this name.
const ARITHMETIC: &str = "w8a16-g64-v2";

/// A model in memory. Any number of threads may generate with it at once.
pub struct Model {
    id: String,
    weights_sha256: [u8; 32],
    tokenizer_sha256: [u8; 32],
    config_sha256: [u8; 32],
    vocabulary: Vocabulary,
    network: T5,
}

/// An answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Generation {
    /// Trimmed, and empty only if `keep_going` stopped it before the first word.
    pub text: String,
    /// The tokens read, as [`Model::check_prompt`] counts them.
    pub prompt_tokens: usize,
    /// The tokens written, without the end marker.
    pub completion_tokens: usize,
    /// Why it ends where it does.
    pub finish: Finish,
}

/// Why a generation ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Finish {
    /// The model had said all it had to say.
    End,
    /// It reached [`Sampling::max_tokens`].
    MaxTokens,
    /// `keep_going` returned false.
    Stopped,
}

impl Model {
    /// Reads the files and, for a built-in model, checks their digests. This blocks.
    pub fn load(files: &ModelFiles) -> Result<Self, ModelError> {
        let (config, config_sha256) = files.parse(CONFIG, Config::parse)?;
        let (weights, tokenizer) = rayon::join(
            || read_weights(files, &config),
            || files.parse(TOKENIZER, Vocabulary::parse_tokenizer),
        );
        let (network, weights_sha256) = weights?;
        let (tokenizer, tokenizer_sha256) = tokenizer?;
        let vocabulary = Vocabulary::new(tokenizer, &config)
            .map_err(|cause| ModelError::file(&files.folder.join(TOKENIZER), cause))?;
        Ok(Self {
            id: files.id.clone(),
            weights_sha256,
            tokenizer_sha256,
            config_sha256,
            vocabulary,
            network,
        })
    }

    /// A built-in model's full name, such as `google/flan-t5-small`, or else the name of the model's folder.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The SHA-256 of `model.safetensors`, taken from the very bytes that were loaded.
    pub fn weights_sha256(&self) -> [u8; 32] {
        self.weights_sha256
    }

    /// The SHA-256 of `tokenizer.json`, likewise.
    pub fn tokenizer_sha256(&self) -> [u8; 32] {
        self.tokenizer_sha256
    }

    /// The SHA-256 of `config.json`, likewise.
    pub fn config_sha256(&self) -> [u8; 32] {
        self.config_sha256
    }

    /// The engine's name for how it computes. With the same name, files, prompt and [`Sampling`], every CPU writes
    /// the same text.
    pub fn arithmetic(&self) -> &'static str {
        ARITHMETIC
    }

    /// Counts a prompt's tokens, or refuses it as [`generate`](Self::generate) would, without running the model.
    pub fn check_prompt(&self, prompt: &str) -> Result<usize, ModelError> {
        Ok(self.vocabulary.encode(prompt)?.len())
    }

    /// How many tokens a prompt may have.
    pub fn context(&self) -> usize {
        MAX_PROMPT_TOKENS
    }

    /// Whether a prompt has more than that.
    pub fn is_too_long(&self, prompt: &str) -> bool {
        self.vocabulary.is_too_long(prompt)
    }

    /// Answers a prompt. This blocks. Before each token, `keep_going` gets the text so far and may end the answer.
    ///
    /// Each text that it gets is the start of the answer. It is not asked part of the way through a word that would
    /// be obscene if it ended there.
    pub fn generate(
        &self,
        prompt: &str,
        sampling: &Sampling,
        keep_going: &dyn Fn(&str) -> bool,
    ) -> Result<Generation, ModelError> {
        sampling.check()?;
        let prompt = self.vocabulary.encode(prompt)?;
        let mut answer = Answer::start(&self.network, &self.vocabulary, &prompt);
        let mut sampler = Sampler::new(*sampling);
        let finish = loop {
            if answer.token_count() == sampling.max_tokens {
                break Finish::MaxTokens;
            }
            if answer.may_be_shown() && !keep_going(answer.text()) {
                break Finish::Stopped;
            }
            let token = answer.choose(&mut sampler, sampling.max_tokens)?;
            if token == self.vocabulary.end() {
                break Finish::End;
            }
            answer.push(token);
        };
        Ok(Generation {
            text: answer.text().to_owned(),
            prompt_tokens: prompt.len(),
            completion_tokens: answer.token_count(),
            finish,
        })
    }

    /// Scores a text that is said to be these weights' greedy answer to `prompt`, on any engine. This blocks.
    ///
    /// For each token, and for the end marker if `has_ended`, it gives the best logit minus that token's: a finite
    /// number, 0 or more. Another engine need not share this one's rules for what may be written, so a margin is
    /// the smaller of that with the rules and that without. This engine's own greedy answer gives zeros, unless its
    /// text splits into other tokens than those that wrote it.
    ///
    /// What the vocabulary cannot spell is skipped. Of a text beyond 2,048 tokens or 64 KiB only that much is scored,
    /// without the end marker. A prompt is refused as [`generate`](Self::generate) would refuse it.
    pub fn margins(
        &self,
        prompt: &str,
        text: &str,
        has_ended: bool,
    ) -> Result<Vec<f32>, ModelError> {
        let prompt = self.vocabulary.encode(prompt)?;
        let tokens = self.vocabulary.encode_answer(text, has_ended)?;
        margins(Answer::start(&self.network, &self.vocabulary, &prompt), &tokens)
    }
}

impl fmt::Debug for Model {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Model").field("id", &self.id).finish_non_exhaustive()
    }
}

fn read_weights(files: &ModelFiles, config: &Config) -> Result<(T5, [u8; 32]), ModelError> {
    let path = files.folder.join(WEIGHTS);
    let mut source =
        Hashing::new(File::open(&path).map_err(|error| ModelError::file(&path, error))?);
    let network = T5::read(config, &mut source);
    let digest = source.finish().map_err(|error| ModelError::file(&path, error))?;
    // The digest comes first: "damaged" explains whatever else is wrong with a cached file.
    files.check(WEIGHTS, &digest)?;
    Ok((network.map_err(|cause| ModelError::file(&path, cause))?, digest))
}
