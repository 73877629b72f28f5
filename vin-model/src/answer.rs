//! An answer in the making, and the rules for what may come next.

use crate::ModelError;
use crate::obscenity::{WordFilter, is_between_words, last_word};
use crate::sampling::{BANNED, Sampler, repeats};
use crate::t5::{Decoding, T5};
use crate::vocabulary::Vocabulary;

/// The most tokens in which a word that starts as an obscenity may turn out to be something else.
const MAX_LOOKAHEAD: usize = 8;

#[derive(Clone)]
pub(crate) struct Answer<'a> {
    vocabulary: &'a Vocabulary,
    prompt: &'a [u32],
    filter: WordFilter,
    decoding: Decoding<'a>,
    tokens: Vec<u32>,
    text: String,
}

impl<'a> Answer<'a> {
    /// Reads the prompt.
    pub(crate) fn start(network: &'a T5, vocabulary: &'a Vocabulary, prompt: &'a [u32]) -> Self {
        // The prompt as the model sees it: normalised, and without what the vocabulary lacks.
        let seen: String =
            prompt.iter().map(|token| vocabulary.piece(*token).unwrap_or(" ")).collect();
        Self {
            vocabulary,
            prompt,
            filter: WordFilter::new(&seen),
            decoding: network.start(prompt),
            tokens: Vec::new(),
            text: String::new(),
        }
    }

    pub(crate) fn text(&self) -> &str {
        self.text.trim()
    }

    pub(crate) fn token_count(&self) -> usize {
        self.tokens.len()
    }

    /// False part of the way through a word such as "Dickens".
    pub(crate) fn may_be_shown(&self) -> bool {
        self.filter.is_clean(last_word(&self.text))
    }

    /// Runs the network for the next token. Call it once before each [`push`](Self::push).
    pub(crate) fn logits(&mut self) -> Vec<f32> {
        self.decoding.step(self.tokens.last().copied().unwrap_or(self.vocabulary.start()))
    }

    pub(crate) fn push(&mut self, token: u32) {
        let piece = self.vocabulary.piece(token).unwrap_or_default();
        self.text.push_str(if self.text.ends_with(' ') { piece.trim_start() } else { piece });
        self.tokens.push(token);
    }

    /// Runs the network and draws the next token, which may be the end marker.
    pub(crate) fn choose(
        &mut self,
        sampler: &mut Sampler,
        max_tokens: usize,
    ) -> Result<u32, ModelError> {
        let mut logits = self.logits();
        self.ban(&mut logits, max_tokens);
        let token = pick(sampler, &logits)?;
        if self.is_clean_with(token)
            || self.clone().ends_its_word_cleanly(token, sampler.clone(), max_tokens)?
        {
            return Ok(token);
        }
        self.pick_clean(sampler, &mut logits)
    }

    /// Bans markers, runs of spaces, repetition, and every way to end without having said anything.
    pub(crate) fn ban(&self, logits: &mut [f32], max_tokens: usize) {
        let is_silent = self.text().is_empty();
        let is_last = self.tokens.len() + 1 == max_tokens;
        let allow_space = !(self.text.ends_with(' ') || is_silent && is_last);
        for (token, (logit, piece)) in (0..).zip(logits.iter_mut().zip(self.vocabulary.pieces())) {
            let allowed = match piece {
                Some(piece) => allow_space || !piece.trim().is_empty(),
                None => token == self.vocabulary.end() && !is_silent,
            };
            if !allowed {
                *logit = BANNED;
            }
        }
        repeats(self.prompt, &self.tokens).into_iter().for_each(|token| ban_token(logits, token));
    }

    /// Draws until a token spells no obscenity, and bans those that do.
    pub(crate) fn pick_clean(
        &self,
        sampler: &mut Sampler,
        logits: &mut [f32],
    ) -> Result<u32, ModelError> {
        loop {
            let token = pick(sampler, logits)?;
            if self.is_clean_with(token) {
                return Ok(token);
            }
            ban_token(logits, token);
        }
    }

    fn is_clean_with(&self, token: u32) -> bool {
        let piece = self.vocabulary.piece(token).unwrap_or_default();
        self.filter.is_clean(&[last_word(&self.text), piece].concat())
    }

    /// Writes on from `token`, in a copy, to the end of its word.
    ///
    /// The sampler is a copy too, so an answer that takes `token` goes on to write exactly the word that was judged.
    fn ends_its_word_cleanly(
        mut self,
        mut token: u32,
        mut sampler: Sampler,
        max_tokens: usize,
    ) -> Result<bool, ModelError> {
        let start = self.text.len() - last_word(&self.text).len();
        for _ in 0..MAX_LOOKAHEAD {
            self.push(token);
            let is_clean = self.filter.is_clean(self.text.get(start..).unwrap_or_default());
            if self.tokens.len() == max_tokens && !is_clean {
                return Ok(false);
            }
            let mut logits = self.logits();
            self.ban(&mut logits, max_tokens);
            token = pick(&mut sampler, &logits)?;
            if self.vocabulary.piece(token).is_none_or(|piece| piece.starts_with(is_between_words))
            {
                return Ok(is_clean);
            }
        }
        Ok(false)
    }
}

fn pick(sampler: &mut Sampler, logits: &[f32]) -> Result<u32, ModelError> {
    sampler.pick(logits).ok_or_else(|| ModelError::Inference("no logit is finite".to_owned()))
}

fn ban_token(logits: &mut [f32], token: u32) {
    if let Some(logit) = logits.get_mut(token as usize) {
        *logit = BANNED;
    }
}
