//! Text to tokens and back, and the prompts that would not survive the trip.

use std::collections::HashSet;

use tokenizers::{Encoding, Tokenizer};

use crate::ModelError;
use crate::t5::Config;

/// The length that T5 was trained on, the end marker included.
pub(crate) const MAX_PROMPT_TOKENS: usize = 512;
/// Far more than that many tokens hold. It bounds the work spent on a prompt that nobody has paid for.
const MAX_PROMPT_BYTES: usize = 16 << 10;
/// The most that is read of someone else's answer, since each token costs more than the last.
const MAX_ANSWER_TOKENS: usize = 2048;
const MAX_ANSWER_BYTES: usize = 64 << 10;

pub(crate) struct Vocabulary {
    tokenizer: Tokenizer,
    /// The text of each token; `None` for markers such as `<unk>` and `<extra_id_0>`, and for unused ids.
    pieces: Vec<Option<Box<str>>>,
    unknown: u32,
    start: u32,
    end: u32,
}

/// Why a `tokenizer.json` does not serve the model.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TokenizerError {
    #[error("not a tokenizer: {0}")]
    Malformed(#[source] tokenizers::Error),
    #[error(transparent)]
    Truncation(tokenizers::Error),
    #[error("this is not a T5 tokenizer: it has no <unk>")]
    NoUnknownToken,
    #[error("it has more tokens than the model's {vocab_size}; is it from another model?")]
    TooManyTokens { vocab_size: usize },
}

impl Vocabulary {
    pub(crate) fn parse_tokenizer(text: &str) -> Result<Tokenizer, TokenizerError> {
        let mut tokenizer: Tokenizer = text.parse().map_err(TokenizerError::Malformed)?;
        // A tokenizer saved after training often has these on, and would cut prompts short without a word.
        tokenizer.with_padding(None).with_truncation(None).map_err(TokenizerError::Truncation)?;
        Ok(tokenizer)
    }

    pub(crate) fn new(tokenizer: Tokenizer, config: &Config) -> Result<Self, TokenizerError> {
        let unknown =
            tokenizer.token_to_id("<unk>").filter(|id| (*id as usize) < config.vocab_size);
        let unknown = unknown.ok_or(TokenizerError::NoUnknownToken)?;
        if tokenizer.id_to_token(config.vocab_size as u32).is_some() {
            return Err(TokenizerError::TooManyTokens { vocab_size: config.vocab_size });
        }
        let added = tokenizer.get_added_tokens_decoder();
        let pieces = (0..config.vocab_size as u32).map(|id| {
            let is_marker = id == unknown
                || id == config.eos_token_id
                || added.get(&id).is_some_and(|token| token.special);
            tokenizer
                .id_to_token(id)
                .filter(|_| !is_marker)
                .map(|piece| piece.replace('▁', " ").into())
        });
        Ok(Self {
            pieces: pieces.collect(),
            tokenizer,
            unknown,
            start: config.decoder_start_token_id,
            end: config.eos_token_id,
        })
    }

    /// The marker that the decoder reads before an answer's first token.
    pub(crate) fn start(&self) -> u32 {
        self.start
    }

    /// The marker that ends a prompt or an answer.
    pub(crate) fn end(&self) -> u32 {
        self.end
    }

    pub(crate) fn piece(&self, token: u32) -> Option<&str> {
        self.pieces.get(token as usize)?.as_deref()
    }

    /// Every token's text, in the order of the logits.
    pub(crate) fn pieces(&self) -> impl Iterator<Item = Option<&str>> {
        self.pieces.iter().map(Option::as_deref)
    }

    pub(crate) fn is_too_long(&self, prompt: &str) -> bool {
        let prompt = prompt.trim();
        let leaves_no_room_for_the_end = |encoding: Encoding| encoding.len() >= MAX_PROMPT_TOKENS;
        prompt.len() > MAX_PROMPT_BYTES
            || self.tokenizer.encode(prompt, false).is_ok_and(leaves_no_room_for_the_end)
    }

    pub(crate) fn encode(&self, prompt: &str) -> Result<Vec<u32>, ModelError> {
        let prompt = prompt.trim();
        if prompt.len() > MAX_PROMPT_BYTES {
            return Err(too_long(prompt.len(), "bytes"));
        }
        let encoding = self.tokenise(prompt)?;
        // A marker typed into a prompt is text that the vocabulary cannot spell, not an instruction to the model.
        let tokens = encoding
            .get_ids()
            .iter()
            .map(|id| if self.piece(*id).is_some() { *id } else { self.unknown });
        let tokens: Vec<u32> = tokens.chain([self.end]).collect();

        if self.is_foreign(prompt, &encoding) {
            return Err(ModelError::Prompt(
                "much of the prompt is in letters that this model cannot read; write it in English, or use another model"
                    .to_owned(),
            ));
        }
        if tokens.iter().filter_map(|token| self.piece(*token)).all(|piece| piece.trim().is_empty())
        {
            return Err(ModelError::Prompt(
                "the prompt holds no text that this model can read".to_owned(),
            ));
        }
        if tokens.len() > MAX_PROMPT_TOKENS {
            return Err(too_long(tokens.len(), "tokens"));
        }
        Ok(tokens)
    }

    /// The tokens that could have written the start of `text`, and the end marker if it ended within that.
    pub(crate) fn encode_answer(
        &self,
        text: &str,
        has_ended: bool,
    ) -> Result<Vec<u32>, ModelError> {
        let text = text.trim();
        let (read, unread) = text.split_at(text.floor_char_boundary(MAX_ANSWER_BYTES));
        let mut tokens = self.tokenise(read)?.get_ids().to_vec();
        tokens.retain(|token| self.piece(*token).is_some());
        if tokens.len() > MAX_ANSWER_TOKENS {
            tokens.truncate(MAX_ANSWER_TOKENS);
        } else if has_ended && unread.is_empty() {
            tokens.push(self.end);
        }
        Ok(tokens)
    }

    fn tokenise(&self, text: &str) -> Result<Encoding, ModelError> {
        self.tokenizer.encode(text, false).map_err(|error| ModelError::Inference(error.to_string()))
    }

    /// Whether over a third of the writing is in letters that the vocabulary lacks.
    ///
    /// Letters count by their bytes, so that a few Chinese characters weigh about as much as they say. All of Cyrillic
    /// counts: the vocabulary has its commonest letters, but the model knows no Russian.
    fn is_foreign(&self, prompt: &str, encoding: &Encoding) -> bool {
        let spans = encoding.get_ids().iter().zip(encoding.get_offsets());
        let unknown = spans
            .filter(|(id, _)| **id == self.unknown)
            .filter_map(|(_, span)| prompt.get(span.0..span.1));
        let lacking: HashSet<char> =
            unknown.flat_map(str::chars).filter(|letter| !letter.is_ascii()).collect();
        let letters = || prompt.chars().filter(|c| c.is_alphanumeric());
        let lost = letters()
            .filter(|letter| lacking.contains(letter) || ('\u{400}'..='\u{4ff}').contains(letter));
        3 * lost.map(char::len_utf8).sum::<usize>() > letters().map(char::len_utf8).sum()
    }
}

fn too_long(length: usize, unit: &str) -> ModelError {
    ModelError::Prompt(format!(
        "the prompt is {length} {unit} long, and this model reads at most {MAX_PROMPT_TOKENS} tokens \
         (about 350 words); shorten it"
    ))
}
