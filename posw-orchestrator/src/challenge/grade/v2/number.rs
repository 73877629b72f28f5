//! Reads numbers into one spelling: no separators, and no zeros at the end of a fraction.

const UNITS: &str = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen \
                     fifteen sixteen seventeen eighteen nineteen";
const TENS: &str = "twenty thirty forty fifty sixty seventy eighty ninety";
/// Each with its number of zeros.
const SCALES: [(&str, u32); 4] = [("hundred", 2), ("thousand", 3), ("million", 6), ("billion", 9)];

/// How to read the separators that mean different things in different countries.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Notation {
    /// `80.787` is a whole number.
    point_groups: bool,
    /// `3,5` is one number.
    comma_fractions: bool,
}

impl Notation {
    /// The reading under which a number can be of the same sort as these.
    pub(super) fn suiting(numbers: &[&str]) -> Self {
        let has_fraction = numbers.iter().any(|number| number.contains('.'));
        let is_large = |number: &&str| number.trim_start_matches('-').len() > 3;
        Self {
            point_groups: !has_fraction && numbers.iter().any(is_large),
            comma_fractions: has_fraction,
        }
    }

    /// The number at the start of `text`, and the text after it.
    pub(super) fn read(self, text: &str) -> (String, &str) {
        let (first, mut rest) = digits(text);
        let mut number = first.to_owned();
        let mut separator = None;
        while let Some((mark, group, after)) = next_group(rest) {
            let next = next_group(after);
            let fits = match (mark, group.len()) {
                ('.', 3) if separator.is_none() => {
                    self.point_groups
                        || next.is_some_and(|(mark, group, _)| {
                            (mark, group.len()) == ('.', 3) || (mark, group.len()) == (',', 2)
                        })
                }
                // India writes 1,23,456.
                (',', 2) => next.is_some_and(|(mark, group, _)| (mark, group.len()) == (',', 3)),
                (_, length) => length == 3,
            };
            if !fits
                || !(1..=3).contains(&first.len())
                || first.starts_with('0')
                || separator.is_some_and(|it| it != mark)
            {
                break;
            }
            number.push_str(group);
            (separator, rest) = (Some(mark), after);
        }
        let fraction = next_group(rest).filter(|(mark, group, _)| match mark {
            ',' => self.comma_fractions || separator == Some('.') || *group == "00",
            _ => *mark == '.',
        });
        let (fraction, rest) = fraction.map_or(("", rest), |(_, group, after)| (group, after));
        let (word, after_word) = next_word(rest);
        let (zeros, rest) = scale(word).map_or((0, rest), |zeros| (zeros, after_word));
        let mut fraction = fraction.trim_end_matches('0').chars();
        number.extend((0..zeros).map(|_| fraction.next().unwrap_or('0')));
        if !fraction.as_str().is_empty() {
            number.extend([".", fraction.as_str()]);
        }
        (number, rest)
    }
}

/// The number in English words at the start of `text`, and the text after it.
pub(super) fn read_words(text: &str) -> Option<(String, &str)> {
    let (mut total, mut group) = (0_u64, 0_u64);
    // Each part must be smaller than this, so that "one two" stays two numbers.
    let mut room = 100;
    let mut last_scale = u32::MAX;
    let mut end = None;
    loop {
        let (mut word, mut after) = next_word(end.unwrap_or(text));
        if word.eq_ignore_ascii_case("and") && end.is_some() && room == 100 {
            (word, after) = next_word(after);
        }
        match (small(word), scale(word)) {
            (Some(value), _) if value < room => {
                group += value;
                room = if value < 20 { 0 } else { 10 };
            }
            (_, Some(2)) if (1..100).contains(&group) => (group, room) = (group * 100, 100),
            (_, Some(zeros @ 3..)) if group > 0 && zeros < last_scale => {
                total += group * 10_u64.pow(zeros);
                (group, room, last_scale) = (0, 100, zeros);
                after = after.strip_prefix(',').unwrap_or(after);
            }
            _ => return end.map(|rest| ((total + group).to_string(), rest)),
        }
        end = Some(after);
    }
}

fn small(word: &str) -> Option<u64> {
    let units = UNITS.split(' ').zip(0..);
    let tens = TENS.split(' ').zip((20..).step_by(10));
    units.chain(tens).find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, value)| value)
}

fn scale(word: &str) -> Option<u32> {
    SCALES.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, zeros)| *zeros)
}

/// The next word, if it can be the name of a number.
fn next_word(text: &str) -> (&str, &str) {
    const LONGEST: usize = "seventeen".len();
    let text = text.strip_prefix([' ', '-']).unwrap_or(text);
    let length = text.bytes().take(LONGEST).take_while(u8::is_ascii_alphabetic).count();
    let (word, rest) = text.split_at(length);
    if rest.starts_with(super::markup::is_letter) { ("", text) } else { (word, rest) }
}

fn digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

/// A separator, the digits after it, and the rest.
fn next_group(text: &str) -> Option<(char, &str, &str)> {
    let mark = text.chars().next().filter(|mark| ",.' _".contains(*mark))?;
    let (group, rest) = digits(text.strip_prefix(mark)?);
    (!group.is_empty()).then_some((mark, group, rest))
}
