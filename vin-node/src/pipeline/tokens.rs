//! A number of tokens that a prompt surely has, without the model's tokenizer.
//!
//! A token seldom spans two words or 16 bytes of one. Three quarters of that count leave room for
//! those that do. Ordinary text has 1.5 to 3 times as many tokens, so only a gross excess shows.

use vin_core::Usage;
use vin_policies::Prompt;

/// A count with no more bytes than this for each token is believed, which spares counting words.
const PLAUSIBLE_BYTES: usize = 6;
const BYTES_IN_A_TOKEN: usize = 16;
/// A prompt below this is never cut, whatever a server counts.
const SMALLEST_CONTEXT: usize = 256;

/// True only if the prompt has more than `tokens`, whatever the tokenizer.
pub(super) fn is_surely_over(prompt: &Prompt, tokens: u32) -> bool {
    let texts = || prompt.messages().iter().map(|turn| turn.content.as_bytes());
    let bytes: usize = texts().map(<[u8]>::len).sum();
    bytes / PLAUSIBLE_BYTES > tokens as usize && floor(texts()) > tokens as usize
}

/// Whether a backend counted too few tokens to have read the whole prompt. That is the only trace
/// of a server that cuts a prompt to its context without a word.
pub(super) fn was_cut(prompt: &Prompt, usage: Usage) -> bool {
    // Some servers leave what they had cached out of the count, and some count nothing.
    let cached = usage.cached_tokens.filter(|cached| *cached > usage.prompt_tokens);
    let read = usage.prompt_tokens.saturating_add(cached.unwrap_or(0));
    read > 0 && is_surely_over(prompt, read.max(SMALLEST_CONTEXT as u32))
}

fn floor<'a>(texts: impl Iterator<Item = &'a [u8]>) -> usize {
    let words =
        texts.flat_map(|text| text.split(|byte| byte.is_ascii() && !byte.is_ascii_alphanumeric()));
    words.map(|word| word.len().div_ceil(BYTES_IN_A_TOKEN)).sum::<usize>() * 3 / 4
}
