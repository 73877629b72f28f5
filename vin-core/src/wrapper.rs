//! Finding and removing C2PA text wrappers: U+FEFF, then one variation selector for each byte.

use std::ops::Range;

const MARK: char = '\u{feff}';

/// The text without its well-formed wrappers. Every other selector stays, and nothing is normalised.
pub fn strip(text: &str) -> String {
    let (mut visible, mut from) = (String::with_capacity(text.len()), 0);
    for (span, _) in wrappers(text) {
        visible += text.get(from..span.start).unwrap_or_default();
        from = span.end;
    }
    visible + text.get(from..).unwrap_or_default()
}

/// Hands the library one run of selectors at a time: given a whole text it rewrites it, and refuses a second wrapper.
pub(crate) fn wrappers(text: &str) -> impl Iterator<Item = (Range<usize>, Vec<u8>)> {
    let is_selector = |c: &char| matches!(c, '\u{fe00}'..='\u{fe0f}' | '\u{e0100}'..='\u{e01ef}');
    text.match_indices(MARK).filter_map(move |(start, mark)| {
        let selectors = text.get(start + mark.len()..)?.chars().take_while(is_selector);
        let span = start..start + mark.len() + selectors.map(char::len_utf8).sum::<usize>();
        let payload = c2pa_text::extract_manifest(text.get(span.clone())?).ok()?.manifest?;
        Some((span, payload))
    })
}
