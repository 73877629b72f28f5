//! How far each signed token lies below the one that the reference would have written.
//!
//! Writing an answer again and comparing the texts would accuse most honest servers, because they
//! round differently and so part ways at near ties. Each signed token is scored in place instead.

use std::collections::HashSet;

use crate::measurement::Margins;

/// No token counts for more, so that one that was split differently cannot decide a verdict.
pub(crate) const CAP: f64 = 1.0;
/// A choice is open if the runner-up is this close to the best token.
const OPEN_WITHIN: f64 = 1.0;
/// The stretch over which a part-time substitute would show.
const WINDOW: usize = 64;

pub(crate) type Token = u32;

/// One place in an answer, as the reference sees it.
#[derive(Clone, Debug)]
pub(crate) struct Position {
    /// `None` is the end of the answer.
    pub(crate) written: Option<Token>,
    /// The likeliest tokens, best first.
    pub(crate) candidates: Vec<Candidate>,
}

#[derive(Clone, Debug)]
pub(crate) struct Candidate {
    pub(crate) token: Token,
    pub(crate) logprob: f64,
    /// Empty for a marker, such as the end of a turn.
    pub(crate) text: Vec<u8>,
}

impl Position {
    /// The logprob of what was written. Of a token beyond the candidates, only a bound is known.
    pub(crate) fn logprob(&self) -> f64 {
        let is_written = |it: &&Candidate| match self.written {
            Some(token) => it.token == token,
            // Servers and policies trim the blanks before the end.
            None => it.text.trim_ascii().is_empty(),
        };
        let found = self.candidates.iter().find(is_written).or(self.candidates.last());
        found.map_or(0.0, |it| it.logprob)
    }

    /// How far it lies below the best of the `eligible` candidates.
    fn margin(&self, eligible: impl Fn(&Candidate) -> bool) -> f64 {
        let best = self.candidates.iter().find(|it| eligible(it));
        best.map_or(0.0, |best| (best.logprob - self.logprob()).clamp(0.0, CAP))
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(&*self.candidates, [best, next, ..] if best.logprob - next.logprob < OPEN_WITHIN)
    }
}

/// The margins of an answer at temperature 0. Unless its sampler `is_fixed`, no blame falls on
/// passing over a token that has been seen before, since a repeat penalty does just that.
pub(crate) fn greedy(prompt: &[Token], positions: &[Position], is_fixed: bool) -> Margins {
    let each: Vec<f64> = positions.iter().map(|it| it.margin(|_| true)).collect();
    let margins = summed(&each, positions.iter().filter(|it| it.is_open()).count());
    if is_fixed {
        return margins;
    }
    let mut seen: HashSet<Token> = prompt.iter().copied().collect();
    let mut unexplained = 0.0;
    for position in positions {
        unexplained += position.margin(|it| !seen.contains(&it.token));
        seen.extend(position.written);
    }
    let excuse = "a repeat penalty on the node's server would explain that";
    Margins { unexplained, excuse: Some(excuse), ..margins }
}

/// From each token's margin, on the scale of temperature 0.
pub(crate) fn summed(each: &[f64], open_tokens: usize) -> Margins {
    let sum = each.iter().sum();
    let windows = each.windows(WINDOW).map(|window| window.iter().sum());
    Margins {
        tokens: each.len(),
        open_tokens,
        sum,
        worst_window: windows.reduce(f64::max).unwrap_or(sum),
        unexplained: sum,
        excuse: None,
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// Tokens 0, 1, … with these logprobs. Token 3 is a marker.
    pub(crate) fn position(written: Option<Token>, logprobs: &[f64]) -> Position {
        let candidate = |(token, logprob): (Token, &f64)| Candidate {
            token,
            logprob: *logprob,
            text: if token == 3 { Vec::new() } else { b"a".to_vec() },
        };
        Position { written, candidates: (0..).zip(logprobs).map(candidate).collect() }
    }

    #[test]
    fn a_margin_is_the_gap_to_the_best_token_and_is_capped() {
        let logprobs = [-1.0, -1.25, -1.5, -1.75, -9.0];
        let margin = |written| greedy(&[], &[position(written, &logprobs)], true).sum;
        let margins = [Some(0), Some(1), None, Some(4), Some(77)].map(margin);
        assert_eq!(margins, [0.0, 0.25, 0.75, 1.0, 1.0]);
    }

    #[test]
    fn passing_over_a_repeated_token_is_explained_unless_the_sampler_is_fixed() {
        let positions = [position(Some(2), &[-1.0, -1.5, -1.75])];
        assert_eq!(greedy(&[0], &positions, true).unexplained, 0.75);
        assert_eq!(greedy(&[0], &positions, false).unexplained, 0.25);
        assert_eq!(greedy(&[0, 1], &positions, false).unexplained, 0.0);
    }

    #[test]
    fn a_bad_stretch_shows_in_a_long_answer() {
        let each = [vec![0.0; 500], vec![0.5; 20], vec![0.0; 500], vec![0.5; 4]].concat();
        assert_eq!(summed(&each, 0).worst_window, 10.0);
    }
}
