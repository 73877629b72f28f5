//! Text for messages: other parties' words made safe to show, and suggestions for typos.

/// The start of a peer's text on one line, safe for a terminal or a log.
pub fn excerpt(text: &str, max_chars: usize) -> String {
    let mut shown: String =
        text.trim().chars().take(max_chars).map(|c| if steers(c) { ' ' } else { c }).collect();
    if text.trim().chars().nth(max_chars).is_some() {
        shown.push('…');
    }
    shown
}

/// A peer's text for a terminal: lines and tabs stay, escape sequences are disarmed.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if steers(c) && !matches!(c, '\n' | '\t') { '\u{fffd}' } else { c })
        .collect()
}

/// Whether a character moves the cursor or reorders the text around it.
fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `; did you mean "x"?` when one of `known` is close to `typed`, else nothing.
pub fn suggestion<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    known
        .into_iter()
        .map(|name| (strsim::jaro_winkler(typed, name), name))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map_or_else(String::new, |(_, name)| format!("; did you mean {name:?}?"))
}

/// Serde's message with a [`suggestion`]. It quotes an unknown name and then the known ones.
pub fn with_suggestion(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let typed = names.next().filter(|_| message.starts_with("unknown "));
    message.to_owned() + &typed.map(|typed| suggestion(typed, names)).unwrap_or_default()
}

/// An error with its causes, outermost first.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    let mut message = error.to_string();
    for cause in
        std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string)
    {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    message
}

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_cannot_drive_the_terminal() {
        assert_eq!(excerpt("a\x1b[2Jb\nc and more", 8), "a [2Jb c…");
        assert_eq!(printable("a\x1b[2J\n\u{202e}b"), "a\u{fffd}[2J\n\u{fffd}b");
    }

    #[test]
    fn only_a_close_name_is_suggested() {
        assert_eq!(suggestion("lisen", ["listen", "price"]), "; did you mean \"listen\"?");
        assert_eq!(suggestion("zebra", ["listen", "price"]), "");
    }
}
