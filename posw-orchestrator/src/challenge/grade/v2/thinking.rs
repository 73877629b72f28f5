//! Takes a reasoning model's thinking out of its reply.

/// What opens a block of thinking, and what closes it.
const BLOCKS: [(&str, &str); 11] = [
    ("<think>", "</think>"),
    ("<thinking>", "</thinking>"),
    ("<thought>", "</thought>"),
    ("<reasoning>", "</reasoning>"),
    ("<scratchpad>", "</scratchpad>"),
    ("<seed:think>", "</seed:think>"),
    ("[think]", "[/think]"),
    ("◁think▷", "◁/think▷"),
    ("<|begin_of_thought|>", "<|end_of_thought|>"),
    ("<|channel>thought", "<channel|>"),
    ("<|channel|>analysis", "<|channel|>final"),
];
/// Harmony's last channel, from a server that drops special tokens.
const BARE_FINAL: &str = "assistantfinal";

/// A block that never closes runs to the end. One that never opens began in the prompt, so it runs from the start.
pub(super) fn remove(text: &str) -> String {
    let mut thinking = opens_with_channel(text, "analysis").is_some();
    let mut rest = opens_with_channel(text, "final").unwrap_or(text);
    let mut visible = String::with_capacity(text.len());
    loop {
        let mut closers = BLOCKS.iter().map(|(_, closer)| *closer).chain([BARE_FINAL]);
        if let Some(after) = closers.find_map(|closer| after_tag(rest, closer)) {
            if !thinking {
                visible.clear();
            }
            visible.push('\n');
            (thinking, rest) = (false, after);
        } else if let Some(after) = BLOCKS.iter().find_map(|(opener, _)| after_tag(rest, opener)) {
            (thinking, rest) = (true, after);
        } else {
            let Some(first) = rest.chars().next() else { return visible };
            let next_tag = rest.char_indices().skip(1).find(|(_, it)| "<[◁a".contains(*it));
            let end = next_tag.map_or(rest.len(), |(at, _)| at).max(first.len_utf8());
            let (plain, after) = rest.split_at(end);
            visible.push_str(if thinking { "" } else { plain });
            rest = after;
        }
    }
}

/// The text after a tag at its start, in any case.
pub(super) fn after_tag<'a>(text: &'a str, tag: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(tag.len())?;
    start.eq_ignore_ascii_case(tag).then_some(rest)
}

/// Without its markers, a channel's name runs into the text: "analysisWe need", "finalAnswer: 4".
fn opens_with_channel<'a>(text: &'a str, channel: &str) -> Option<&'a str> {
    let text = text.trim_ascii_start();
    let rest = text.strip_prefix("assistant").unwrap_or(text).strip_prefix(channel)?;
    let begins_text = |it: char| it.is_ascii_uppercase() || it.is_ascii_digit() || it == '*';
    rest.trim_ascii_start().starts_with(begins_text).then_some(rest)
}
