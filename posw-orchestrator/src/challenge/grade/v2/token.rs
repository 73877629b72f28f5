//! Cuts a text into words, numbers and marks.

use super::lexicon::{Role, Roles};
use super::markup::{self, BOLD, LABEL, is_letter, stands_alone};
use super::number::{self, Notation};

/// The text of a token that names the first option.
pub(super) const RIGHT: &str = "#0";

const PLACES: [(&str, &str); 5] =
    [("1st", "first"), ("2nd", "second"), ("3rd", "third"), ("4th", "fourth"), ("5th", "fifth")];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Word,
    Number,
    /// A number in words.
    Spelled,
    /// A possible answer. A faint one is a number that the question gave, or one in words.
    Value {
        faint: bool,
    },
    Mark,
    /// Markup that presents the answer.
    Label,
    /// The start of a list's item.
    Bullet,
    /// The end of a sentence or a line.
    End,
}

#[derive(Clone, Debug)]
pub(super) struct Token {
    pub(super) kind: Kind,
    /// In lower case.
    pub(super) text: String,
    pub(super) roles: Roles,
    pub(super) capital: bool,
    pub(super) bold: bool,
}

impl Token {
    pub(super) fn new(kind: Kind, text: impl Into<String>) -> Self {
        let text = text.into();
        Self { kind, roles: Roles::of(&text), text, capital: false, bold: false }
    }

    pub(super) fn is(&self, role: Role) -> bool {
        self.roles.has(role)
    }

    pub(super) fn among(&self, texts: &[&str]) -> bool {
        texts.contains(&self.text.as_str())
    }

    /// Numbers and values are words too.
    pub(super) fn is_word(&self) -> bool {
        self.kind == Kind::Word || self.is_number() || self.is_value()
    }

    pub(super) fn is_number(&self) -> bool {
        matches!(self.kind, Kind::Number | Kind::Spelled)
    }

    pub(super) fn is_faint(&self) -> bool {
        self.kind == Kind::Value { faint: true }
    }

    pub(super) fn is_value(&self) -> bool {
        matches!(self.kind, Kind::Value { .. })
    }
}

pub(super) fn words(tokens: &[Token]) -> impl Iterator<Item = &str> {
    tokens.iter().filter(|token| token.is_word()).map(|token| token.text.as_str())
}

pub(super) fn read(text: &str, notation: Notation) -> Vec<Token> {
    let mut reader = Reader { tokens: Vec::new(), notation, bold: false, last_item: 0 };
    for line in markup::plain(text).lines() {
        reader.bold = false;
        let mut rest = reader.line_start(line.trim_ascii());
        while !rest.is_empty() {
            rest = reader.next(rest);
        }
        if reader.tokens.last().is_none_or(|last| last.text != "or") {
            reader.push(Kind::End, "\n");
        }
    }
    reader.tokens
}

/// Each method takes tokens from the start of a text, and returns the rest.
struct Reader {
    tokens: Vec<Token>,
    notation: Notation,
    bold: bool,
    /// The number of the last numbered item.
    last_item: usize,
}

impl Reader {
    fn push(&mut self, kind: Kind, text: impl Into<String>) {
        self.tokens.push(Token { bold: self.bold, ..Token::new(kind, text) });
    }

    /// Joins a sign in words to its number.
    fn push_number(&mut self, kind: Kind, number: String) {
        let before_sign = self.tokens.iter().rev().nth(1);
        let opens =
            before_sign.is_none_or(|it| it.kind == Kind::Label || it.among(&[":", "=", "is"]));
        let sign = self.tokens.pop_if(|it| it.text == "negative" || (it.text == "minus" && opens));
        self.push(kind, if sign.is_some() { format!("-{number}") } else { number });
    }

    fn line_start<'a>(&mut self, line: &'a str) -> &'a str {
        let is_number = |rest: &&str| rest.trim_ascii().replace(',', "").parse::<f64>().is_ok();
        if let Some(rest) = line.strip_prefix("####").filter(is_number) {
            self.push(Kind::Label, "");
            return rest;
        }
        let text = line.trim_start_matches(['#', '>', ' ', BOLD]);
        let (marker, rest) = text.split_once(' ').unwrap_or_default();
        let number = marker.trim_end_matches(BOLD).strip_suffix(['.', ')']);
        // "42. That is all." is no item, since no list has come that far.
        let number = number.and_then(|it| it.parse().ok());
        let number = number.filter(|it| *it == 1 || *it == self.last_item + 1);
        if number.is_none() && !["-", "*"].contains(&marker) {
            return line.trim_start_matches(['>', ' ']);
        }
        self.last_item = number.unwrap_or(self.last_item);
        self.bold = line.starts_with(BOLD) && !marker.ends_with(BOLD);
        self.push(Kind::Bullet, "");
        rest
    }

    fn next<'a>(&mut self, text: &'a str) -> &'a str {
        let mut characters = text.chars();
        let first = characters.next().unwrap_or(' ');
        let rest = characters.as_str();
        let before_digit = rest.starts_with(|it: char| it.is_ascii_digit());
        let previous = self.tokens.last();
        let after_operand = previous.is_some_and(|it| it.is_number() || it.text == ")");
        match first {
            '0'..='9' => return self.number("", text),
            '-' if before_digit && !after_operand => return self.number("-", rest),
            _ if stands_alone(first) && is_letter(first) => self.push(Kind::Word, first),
            _ if is_letter(first) => return self.word(text),
            BOLD => self.bold = !self.bold,
            LABEL => self.push(Kind::Label, ""),
            '.' if previous.is_some_and(|it| it.is(Role::Abbreviation)) => {}
            '.' if before_digit && !previous.is_some_and(Token::is_number) => {
                return self.number("0", text);
            }
            '.' if rest.starts_with('.') => {
                self.push(Kind::Mark, '…');
                return rest.trim_start_matches('.');
            }
            '.' if rest.starts_with(|it: char| it.is_ascii_lowercase()) => {}
            '.' | '!' | '?' => self.push(Kind::End, first),
            ' ' | '"' | '\'' | '“' | '”' | '`' | '{' | '\\' | '_' | '#' | '&' => {}
            _ => self.push(Kind::Mark, first),
        }
        rest
    }

    /// `prefix` is a sign, or the zero that ".5" leaves out.
    fn number<'a>(&mut self, prefix: &str, text: &'a str) -> &'a str {
        let place = PLACES.iter().find_map(|(short, long)| Some((long, text.strip_prefix(short)?)));
        if let Some((place, rest)) = place {
            self.push(Kind::Word, *place);
            return rest;
        }
        let (number, rest) = self.notation.read(text);
        let before_digit = |letter| {
            rest.strip_prefix(letter).filter(|it| it.starts_with(|it: char| it.is_ascii_digit()))
        };
        // 5e3, 5² and 5k are not 5.
        let is_scaled = before_digit('e').is_some()
            || rest.strip_prefix(['²', '³', 'k']).is_some_and(|it| !it.starts_with(is_letter));
        match is_scaled {
            true => self.push(Kind::Word, format!("{prefix}{number}×")),
            false => self.push_number(Kind::Number, format!("{prefix}{number}")),
        }
        // The "x" of 14x54 begins no word.
        before_digit('x').inspect(|_| self.push(Kind::Mark, '*')).unwrap_or(rest)
    }

    fn word<'a>(&mut self, text: &'a str) -> &'a str {
        let end = text.find(|it| !is_letter(it) || stands_alone(it)).unwrap_or(text.len());
        let (word, rest) = text.split_at(end);
        if let Some((number, rest)) = number::read_words(text) {
            self.push_number(Kind::Spelled, number);
            return rest;
        }
        let mut lower = markup::lower_case(word);
        // A "second guess" is a hedge, and no place in a race.
        if self.tokens.pop_if(|it| lower == "guess" && it.among(&["second", "other"])).is_some() {
            lower = "maybe".to_owned();
        }
        // "None other than Tom" is Tom.
        if let [before @ .., none, other] = self.tokens.as_slice()
            && lower == "than"
            && other.text == "other"
            && none.among(&["none", "no", "nobody"])
        {
            self.tokens.truncate(before.len());
            return rest;
        }
        let denial = rest.strip_prefix("'t").or((lower == "cannot").then_some(rest));
        if let Some(rest) = denial {
            // Which verb it was does not matter.
            self.push(Kind::Word, "does");
            self.push(Kind::Word, "not");
            return rest;
        }
        let capital = word.starts_with(|it: char| it.is_ascii_uppercase());
        self.tokens.push(Token { capital, bold: self.bold, ..Token::new(Kind::Word, lower) });
        let ending =
            ["'s", "'d", "'ll", "'m", "'re", "'ve"].iter().find_map(|it| rest.strip_prefix(it));
        if let Some(rest) = ending.filter(|rest| !rest.starts_with(is_letter)) {
            self.push(Kind::Word, "s");
            return rest;
        }
        // The hyphen of "B-52" is no minus sign.
        rest.strip_prefix('-').filter(|rest| rest.starts_with(is_letter)).unwrap_or(rest)
    }
}
