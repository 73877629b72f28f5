//! Text for messages: other parties' words made safe to show, and suggestions for typos.

use std::collections::BTreeSet;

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

/// JSON for a terminal: the same value, with an escape for each character that could steer one.
pub fn printable_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        // Within a string, JSON has escaped all below a space already. Outside one, it is layout.
        match c >= ' ' && steers(c) {
            true => escaped += &format!("\\u{:04x}", u32::from(c)),
            false => escaped.push(c),
        }
    }
    escaped
}

/// Whether a character moves the cursor or reorders the text around it.
fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `; did you mean "x"?` when one of `known` is a [`near_miss`] or merely like `typed`, else nothing.
pub fn suggestion<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known = Vec::from_iter(known);
    let likest = || {
        let likeness = |name| strsim::jaro_winkler(&typed.to_lowercase(), &str::to_lowercase(name));
        let rated = known.iter().map(|name| (likeness(name), *name));
        let alike = rated.filter(|(likeness, _)| *likeness > 0.8);
        alike.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
    };
    let meant = near_miss(typed, &known).or_else(likest);
    meant.map_or_else(String::new, |name| format!("; did you mean {name:?}?"))
}

/// The known name that `typed` misses only by case, separators or a typo. It is sure enough to
/// refuse a file that may also hold keys of its writer's own.
pub fn near_miss<'a>(typed: &str, known: &[&'a str]) -> Option<&'a str> {
    if known.contains(&typed) {
        return None;
    }
    let typed = letters(typed);
    let misses = known.iter().filter_map(|name| Some((typos(&typed, &letters(name))?, *name)));
    misses.min_by_key(|(typos, _)| *typos).map(|(_, name)| name)
}

fn letters(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// How many slips of the hand turn `meant` into `typed`, unless it is likelier another word.
fn typos(typed: &str, meant: &str) -> Option<usize> {
    let distance = strsim::osa_distance(typed, meant);
    let allowed = match meant.len() {
        // One more letter makes another word of a short one: "speed" is not "seed".
        ..=4 => {
            let has_its_letters = BTreeSet::from_iter(typed.chars()) == meant.chars().collect();
            usize::from(has_its_letters || typed.strip_suffix('s') == Some(meant))
        }
        // Two more at either end make a name of its own, as "expected_by" is.
        8.. if !typed.contains(meant) && typed.chars().next() == meant.chars().next() => 2,
        _ => 1,
    };
    (distance <= allowed).then_some(distance)
}

/// Serde's message with a [`suggestion`]. It quotes an unknown name and then the known ones.
///
/// Serde's errors have no kinds or fields, so this goes by their words.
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

    #[test]
    fn serdes_words_for_an_unknown_name_are_known() {
        let unknown = "unknown field `lisen`, expected `listen` or `price`";
        assert_eq!(with_suggestion(unknown), format!("{unknown}; did you mean \"listen\"?"));
        assert_eq!(with_suggestion("missing field `listen`"), "missing field `listen`");
    }

    #[test]
    fn a_near_miss_is_told_from_another_word() {
        let known = ["max_chars", "temperature", "seed", "expected", "tasks", "top_p", "top_k"];
        for (typed, meant) in [
            ("maxChars", "max_chars"),
            ("MAX-CHARS ", "max_chars"),
            ("temprature", "temperature"),
            ("expect", "expected"),
            ("taks", "tasks"),
            ("seeds", "seed"),
            ("topK", "top_k"),
        ] {
            assert_eq!(near_miss(typed, &known), Some(meant));
            assert_eq!(suggestion(typed, known), format!("; did you mean {meant:?}?"));
        }
        for own in ["top_k", "speed", "tags", "expected_by", "unexpected", "template", "", "_"] {
            assert_eq!(near_miss(own, &known), None, "{own}");
        }
    }

    #[test]
    fn json_keeps_its_layout_and_cannot_drive_the_terminal() {
        let escaped = printable_json("[\n\t\"é\u{9b}\u{7f}\u{202e}\"]");
        assert_eq!(escaped, "[\n\t\"é\\u009b\\u007f\\u202e\"]");
    }
}
