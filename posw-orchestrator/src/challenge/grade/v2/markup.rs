//! Rewrites Markdown, LaTeX, tags and the variants of a character as plain text.
//!
//! Characters are told apart by fixed ranges, because the standard library's Unicode tables grow with each release.

use super::thinking::after_tag;

/// Stands for markup that presents the answer.
pub(super) const LABEL: char = '\u{1}';
/// Stands for the start or the end of bold text.
pub(super) const BOLD: char = '\u{2}';

/// The first that matches is used.
const SPELLINGS: &[(&str, &str)] = &[
    ("**", "\u{2}"),
    ("__", "\u{2}"),
    ("<b>", "\u{2}"),
    ("</b>", "\u{2}"),
    ("<br>", "\n"),
    ("<answer>", "\u{1}"),
    ("</answer>", "\n"),
    ("<final_answer>", "\u{1}"),
    ("</final_answer>", "\n"),
    ("<|begin_of_box|>", "\u{1}"),
    ("</s>", "\n"),
    ("<end_of_turn>", "\n"),
    ("{,}", ","),
    ("\\text{,}", ","),
    ("{\\,}", " "),
    ("{.}", "."),
    (",\\,", ","),
    ("\\,", " "),
    ("\\;", " "),
    ("\\:", " "),
    ("\\ ", " "),
    ("\\!", ""),
    ("\\\\", "\n"),
    ("\\(", " "),
    ("\\)", " "),
    ("\\[", " "),
    ("\\]", " "),
    ("&nbsp;", " "),
    ("<->", "↔"),
    ("->", "→"),
    ("=>", "→"),
    ("!=", " not "),
    ("≠", " not "),
    ("答案是", " answer: "),
    ("答案为", " answer: "),
    ("答案", " answer "),
    ("答えは", " answer: "),
    ("答え", " answer "),
    ("不是", " not "),
    ("ではなく", " is not, "),
    ("ではない", " is not "),
    ("ではありません", " is not "),
    ("或者", " or "),
    ("或", " or "),
    ("还是", " or "),
    ("または", " or "),
    ("。", ". "),
];

pub(super) fn plain(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        let is_plain = first.is_ascii_alphanumeric() || first == ' ';
        if let Some((spelling, after)) = (!is_plain).then(|| markup(rest)).flatten() {
            out.push_str(spelling);
            rest = after;
        } else {
            out.extend(character(first));
            rest = rest.strip_prefix(first).unwrap_or_default();
        }
    }
    out
}

/// What the markup at the start of `text` stands for, and the text after it.
fn markup(text: &str) -> Option<(&'static str, &str)> {
    let spelled = SPELLINGS.iter().find_map(|(from, to)| Some((*to, after_tag(text, from)?)));
    spelled.or_else(|| special_token(text)).or_else(|| command(text)).or_else(|| struck_out(text))
}

fn struck_out(text: &str) -> Option<(&'static str, &str)> {
    let (_, rest) = text.strip_prefix("~~")?.split_once("~~")?;
    Some((" ", rest))
}

/// Such as `<|im_end|>`.
fn special_token(text: &str) -> Option<(&'static str, &str)> {
    let name = text.strip_prefix("<|")?;
    let rest = name.trim_start_matches(|it: char| it.is_ascii_alphanumeric() || it == '_');
    Some(("\n", rest.strip_prefix("|>")?))
}

/// A LaTeX command, or a JSON string's line break.
fn command(text: &str) -> Option<(&'static str, &str)> {
    let text = text.strip_prefix('\\')?;
    let (name, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_lowercase).count());
    let spelling = match name {
        "n" => "\n",
        "boxed" | "fbox" => "\u{1}",
        "times" | "cdot" => "*",
        "div" => "/",
        "pm" => "±",
        "neq" | "ne" => " not ",
        "le" | "leq" => "≤",
        "ge" | "geq" => "≥",
        "approx" => "=",
        "to" | "rightarrow" | "implies" => "→",
        "text" | "textbf" | "textit" | "textrm" | "mathbf" | "mathrm" | "mathit" | "boldsymbol"
        | "mbox" | "left" | "right" | "quad" | "qquad" | "displaystyle" | "frac" | "dfrac" => " ",
        _ => return None,
    };
    Some((spelling, rest))
}

fn character(character: char) -> Option<char> {
    let shifted = |from: char, to: char| char::from_u32(character as u32 - from as u32 + to as u32);
    match character {
        '\u{ff01}'..='\u{ff5e}' => shifted('\u{ff01}', '!'),
        '\u{660}'..='\u{669}' => shifted('\u{660}', '0'),
        '\u{6f0}'..='\u{6f9}' => shifted('\u{6f0}', '0'),
        '\u{966}'..='\u{96f}' => shifted('\u{966}', '0'),
        LABEL | BOLD | '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' | '$' => None,
        '\t' | '\r' | '\u{a0}' | '\u{2000}'..='\u{200a}' | '\u{202f}' | '\u{3000}' => Some(' '),
        '‐'..='–' | '−' => Some('-'),
        '‘' | '’' => Some('\''),
        '×' | '·' | '•' => Some('*'),
        '÷' => Some('/'),
        '≈' => Some('='),
        '⇒' | '⟶' => Some('→'),
        '、' => Some(','),
        '✔' | '✅' => Some('✓'),
        '❌' | '✘' => Some('✗'),
        _ => Some(character),
    }
}

/// Letters and digits of any script.
pub(super) fn is_letter(character: char) -> bool {
    match character {
        '²' | '³' | '¹' | 'µ' | '¼'..='¾' | '\u{2070}'..='\u{209f}' | '\u{2150}'..='\u{218f}' => {
            true
        }
        '\u{2460}'..='\u{24ff}' | '々' | '〇' => true,
        '\0'..='\u{bf}' => character.is_ascii_alphanumeric(),
        '،' | '؟' | '।' | '・' | '\u{2000}'..='\u{2bff}' | '\u{3000}'..='\u{303f}' => false,
        '\u{fe00}'..='\u{fe6f}' | '\u{ffe0}'..='\u{ffff}' | '\u{1f000}'..='\u{1faff}' => false,
        _ => true,
    }
}

/// Thai, Japanese and Chinese put no space between words, and Korean none before an ending.
pub(super) fn stands_alone(character: char) -> bool {
    matches!(character, '\u{e00}'..='\u{e7f}' | '\u{3040}'..='\u{9fff}' | '\u{ac00}'..='\u{d7a3}')
}

/// For Latin, Greek, Cyrillic and Armenian, whose capitals are settled.
pub(super) fn lower_case(word: &str) -> String {
    let lower = |character| match character {
        'ς' => 'σ',
        '\0'..='\u{58f}' | '\u{1e00}'..='\u{1fff}' => {
            character.to_lowercase().next().unwrap_or(character)
        }
        _ => character,
    };
    word.chars().map(lower).collect()
}
