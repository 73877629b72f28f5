//! What was written around a signed text, such as a hashtag after a post.

use std::fmt;

use vin_core::clean_text;
use vin_core::manifest::Manifest;

/// How many words at either end are tried. Each try may cost a signature check.
const MAX_WORDS: usize = 16;
/// A longer text is no post, and is not searched.
const MAX_BYTES: usize = 64 << 10;
const SHOWN_CHARS: usize = 80;

pub(crate) struct Additions {
    before: String,
    after: String,
}

impl Additions {
    /// What surrounds the part of a text that `is_signed`, if such a part is found.
    pub(crate) fn find(text: &str, is_signed: impl Fn(&str) -> bool) -> Option<Self> {
        if text.len() > MAX_BYTES {
            return None;
        }
        let text = text.replace("\r\n", "\n");
        let (head, tail) = text.split_at(manifest_start(&text).unwrap_or(text.len()));
        let head = clean_text(head, usize::MAX);
        let tail = clean_text(tail, usize::MAX);

        // An editor's cursor may stand on either side of the invisible manifest.
        let gaps = Vec::from_iter(head.match_indices(char::is_whitespace).map(|(at, _)| at));
        let shortened = gaps.iter().rev().take(MAX_WORDS).map(|end| (0, *end));
        let begun_later = gaps.iter().take(MAX_WORDS).map(|start| (*start, head.len()));
        let mut spans = [(0, head.len())].into_iter().chain(shortened).chain(begun_later);
        let (start, end) = spans
            .find(|(start, end)| head.get(*start..*end).is_some_and(|it| is_signed(it.trim())))?;
        let after = format!("{} {tail}", head.get(end..)?);
        Some(Self { before: head.get(..start)?.trim().to_owned(), after: after.trim().to_owned() })
    }
}

fn manifest_start(text: &str) -> Option<usize> {
    let mut marks = text.rmatch_indices('\u{feff}').map(|(at, _)| at).take(MAX_WORDS);
    marks.find(|at| text.get(*at..).is_some_and(|rest| !Manifest::find(rest).is_empty()))
}

impl fmt::Display for Additions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sides = [(&self.before, "comes before it"), (&self.after, "follows it")];
        let shown =
            sides.into_iter().filter(|(words, _)| !words.is_empty()).map(|(words, side)| {
                let start = String::from_iter(words.chars().take(SHOWN_CHARS));
                let cut = if start.len() < words.len() { "…" } else { "" };
                format!("{start:?}{cut} {side}")
            });
        formatter.write_str(&Vec::from_iter(shown).join(", and "))
    }
}
