//! `vin.output.v0`, and how a model's text becomes `clean_text`.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;
use unicode_segmentation::UnicodeSegmentation;

use crate::schema::{Fields, SchemaError};
use crate::wrapper;

const SCHEMA: &str = "vin.output.v0";

/// A generated text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Output {
    schema: String,
    format: String,
    /// The text as delivered, which may end in an invisible manifest. For a chat message with tool
    /// calls, reasoning or a refusal, it is the canonical JSON of the whole message.
    pub text: String,
    /// The visible text.
    pub clean_text: String,
}

impl Output {
    /// An output with nothing invisible in it.
    pub fn plain(clean_text: impl Into<String>) -> Self {
        let clean_text = clean_text.into();
        Self {
            schema: SCHEMA.to_owned(),
            format: "plain".to_owned(),
            text: clean_text.clone(),
            clean_text,
        }
    }

    pub(crate) fn from_value(json: &Value) -> Result<Self, SchemaError> {
        let fields = Fields::with_schema("output", json, SCHEMA)?;
        let text = |key| fields.text(key).map(str::to_owned);
        Ok(Self {
            schema: SCHEMA.to_owned(),
            format: text("format")?,
            text: text("text")?,
            clean_text: text("clean_text")?,
        })
    }
}

/// A model's text in NFC, trimmed, without any manifest wrapper, and at most `max_chars` Unicode scalar values long.
///
/// The cut falls at a word boundary where there is one, and never inside a grapheme. Stored bundles are verified with
/// this function, so its results must not change.
pub fn clean_text(raw: &str, max_chars: usize) -> String {
    let stripped = wrapper::strip(raw);
    // ASCII is in NFC already.
    let normal: String = if stripped.is_ascii() { stripped } else { stripped.nfc().collect() };
    cut(normal.trim(), max_chars).trim_end().to_owned()
}

fn cut(text: &str, max_chars: usize) -> &str {
    let Some((limit, _)) = text.char_indices().nth(max_chars) else { return text };
    let graphemes: Vec<usize> =
        text.grapheme_indices(true).map(|(at, _)| at).take_while(|at| *at <= limit).collect();
    let words = text.split_word_bound_indices().map(|(at, _)| at).take_while(|at| *at <= limit);
    let word = words.filter(|at| *at > 0 && graphemes.binary_search(at).is_ok()).last();
    text.get(..word.or(graphemes.last().copied()).unwrap_or(0)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_normalised_and_trimmed() {
        assert_eq!(clean_text(" \nCafe\u{301} ", 4), "Café");
    }

    #[test]
    fn the_cut_falls_between_words() {
        assert_eq!(clean_text("Low tide at six", 10), "Low tide");
        assert_eq!(clean_text("Low tide at six", 11), "Low tide at");
        assert_eq!(clean_text("Unbroken", 3), "Unb");
    }

    #[test]
    fn a_grapheme_is_never_split() {
        let family = "👨\u{200d}👩\u{200d}👧";
        assert_eq!(clean_text(&family.repeat(2), 9), family);
        assert_eq!(clean_text(family, 4), "");
    }
}
