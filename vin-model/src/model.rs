//! A loaded model, and the loop that writes an answer.

use std::fmt;
use std::fs::File;

use crate::files::{CONFIG, Hashing, TOKENIZER, WEIGHTS};
use crate::sampling::{BANNED, Sampler, repeats};
use crate::t5::{ARITHMETIC, Config, T5};
use crate::vocabulary::{MAX_PROMPT_TOKENS, Vocabulary};
use crate::{ModelError, ModelFiles, Sampling};

/// A model in memory. Any number of threads may generate with it at once.
pub struct Model {
    id: String,
    weights_sha256: [u8; 32],
    config: Config,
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
        let config = files.parse(CONFIG, Config::parse)?;
        let (weights, tokenizer) = rayon::join(
            || read_weights(files, &config),
            || files.parse(TOKENIZER, Vocabulary::parse_tokenizer),
        );
        let (network, weights_sha256) = weights?;
        let vocabulary = Vocabulary::new(tokenizer?, &config)
            .map_err(|cause| ModelError::file(&files.folder.join(TOKENIZER), cause))?;
        Ok(Self { id: files.id.clone(), weights_sha256, config, vocabulary, network })
    }

    /// A built-in model's full name, such as `google/flan-t5-small`, or else the name of the model's folder.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The SHA-256 of `model.safetensors`, taken from the very bytes that were loaded.
    pub fn weights_sha256(&self) -> [u8; 32] {
        self.weights_sha256
    }

    /// How the weights are rounded to run. `w8a16-g64` is 8-bit weights and 16-bit activations, scaled in groups of 64.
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
    pub fn generate(
        &self,
        prompt: &str,
        sampling: &Sampling,
        keep_going: &dyn Fn(&str) -> bool,
    ) -> Result<Generation, ModelError> {
        sampling.check()?;
        let prompt = self.vocabulary.encode(prompt)?;
        let mut decoding = self.network.start(&prompt)?;
        let mut sampler = Sampler::new(*sampling);
        let (mut answer, mut text) = (Vec::new(), String::new());
        let finish = loop {
            if answer.len() == sampling.max_tokens {
                break Finish::MaxTokens;
            }
            if !keep_going(text.trim()) {
                break Finish::Stopped;
            }
            let mut logits =
                decoding.step(answer.last().copied().unwrap_or(self.config.decoder_start_token_id));
            self.ban_debris(&mut logits, &text, answer.len() + 1 == sampling.max_tokens);
            for token in repeats(&prompt, &answer) {
                logits.get_mut(token as usize).into_iter().for_each(|logit| *logit = BANNED);
            }
            let token = sampler
                .pick(&logits)
                .ok_or_else(|| ModelError::Inference("no logit is finite".to_owned()))?;
            // The end marker is the only token without text that is ever allowed.
            let Some(piece) = self.vocabulary.piece(token) else { break Finish::End };
            text.push_str(if text.ends_with(' ') { piece.trim_start() } else { piece });
            answer.push(token);
        };
        let text = text.trim().to_owned();
        Ok(Generation {
            text,
            prompt_tokens: prompt.len(),
            completion_tokens: answer.len(),
            finish,
        })
    }

    /// Bans markers, runs of spaces, and every way to end without having said anything.
    fn ban_debris(&self, logits: &mut [f32], text: &str, is_last: bool) {
        let is_silent = text.trim().is_empty();
        let allow_space = !(text.ends_with(' ') || is_silent && is_last);
        for (token, (logit, piece)) in (0..).zip(logits.iter_mut().zip(self.vocabulary.pieces())) {
            let allowed = match piece {
                Some(piece) => allow_space || !piece.trim().is_empty(),
                None => token == self.config.eos_token_id && !is_silent,
            };
            if !allowed {
                *logit = BANNED;
            }
        }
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
