//! Choosing the next token from the model's logits.

use std::collections::BTreeMap;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::ModelError;
use crate::t5::exp;

/// How an answer is drawn. The default is greedy.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Sampling {
    /// 0 takes the likeliest token every time; more gives more variety.
    pub temperature: f64,
    /// Draws only from the likeliest tokens that together have this probability, from 0 to 1.
    pub top_p: f64,
    /// The same seed, prompt and parameters give the same text, on every CPU.
    pub seed: u64,
    /// The most tokens to write; at least 1.
    pub max_tokens: usize,
}

impl Default for Sampling {
    fn default() -> Self {
        Self { temperature: 0.0, top_p: 1.0, seed: 0, max_tokens: 128 }
    }
}

impl Sampling {
    /// Refuses what [`Model::generate`](crate::Model::generate) would refuse.
    pub fn check(&self) -> Result<(), ModelError> {
        let fault = if !(0.0..f64::INFINITY).contains(&self.temperature) {
            "temperature must be 0 or more"
        } else if !(0.0..=1.0).contains(&self.top_p) {
            "top_p must be from 0 to 1"
        } else if self.max_tokens == 0 {
            "max_tokens must be at least 1"
        } else {
            return Ok(());
        };
        Err(ModelError::Sampling(fault.to_owned()))
    }
}

/// The logit of a token that may not be chosen.
pub(crate) const BANNED: f32 = f32::NEG_INFINITY;

#[derive(Clone)]
pub(crate) struct Sampler {
    sampling: Sampling,
    random: ChaCha8Rng,
}

impl Sampler {
    pub(crate) fn new(sampling: Sampling) -> Self {
        Self { sampling, random: ChaCha8Rng::seed_from_u64(sampling.seed) }
    }

    /// `None` if no token has a finite logit.
    pub(crate) fn pick(&mut self, logits: &[f32]) -> Option<u32> {
        let allowed = (0..).zip(logits.iter().copied()).filter(|(_, logit)| logit.is_finite());
        let (likeliest, best) =
            allowed.reduce(|best, next| if next.1 > best.1 { next } else { best })?;
        let Sampling { temperature, top_p, .. } = self.sampling;
        if temperature == 0.0 {
            return Some(likeliest);
        }
        // Every logit is weighed, banned or not, so that the loop is vectorised.
        let weigh = |logit: &f32| exp((f64::from(logit - best) / temperature) as f32);
        let weights: Vec<f32> = logits.iter().map(weigh).collect();
        let mut candidates = Vec::with_capacity(logits.len());
        for (token, (logit, weight)) in (0..).zip(logits.iter().zip(weights)) {
            if logit.is_finite() {
                candidates.push((token, f64::from(weight)));
            }
        }
        if top_p < 1.0 {
            keep_nucleus(&mut candidates, top_p);
        }
        let mut left =
            total(&candidates) * f64::from(self.random.next_u32()) / (f64::from(u32::MAX) + 1.0);
        let drawn = candidates.into_iter().find(|(_, weight)| {
            left -= weight;
            left < 0.0
        });
        Some(drawn.map_or(likeliest, |(token, _)| token))
    }
}

fn total(candidates: &[(u32, f64)]) -> f64 {
    candidates.iter().map(|(_, weight)| weight).sum()
}

/// Keeps the fewest candidates that hold `top_p` of the weight.
fn keep_nucleus(candidates: &mut Vec<(u32, f64)>, top_p: f64) {
    let whole = total(candidates);
    // All candidates this light together weigh less than what is to be dropped, so they need no sorting.
    let negligible = whole * (1.0 - top_p) / candidates.len() as f64;
    candidates.retain(|(_, weight)| *weight >= negligible);
    candidates.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut held = 0.0;
    let last = candidates.iter().position(|(_, weight)| {
        held += weight;
        held >= whole * top_p
    });
    candidates.truncate(last.map_or(usize::MAX, |last| last + 1));
}

/// The tokens that would make the answer repeat itself.
///
/// A run of three tokens may appear once, or as often as the prompt has it. That ends every loop, and leaves the model
/// free to copy from a passage, even one that repeats itself.
pub(crate) fn repeats(prompt: &[u32], answer: &[u32]) -> Vec<u32> {
    let mut spare: BTreeMap<u32, isize> = BTreeMap::new();
    let followers = |tokens: &[u32]| {
        let runs = tokens
            .array_windows()
            .filter(|[first, second, _]| answer.ends_with(&[*first, *second]));
        runs.map(|[.., third]| *third).collect::<Vec<u32>>()
    };
    for token in followers(answer) {
        *spare.entry(token).or_default() -= 1;
    }
    for token in followers(prompt) {
        spare.entry(token).and_modify(|spare| *spare += 1);
    }
    spare.into_iter().filter(|(_, spare)| *spare <= 0).map(|(token, _)| token).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of draws that go to each of four tokens, of probability 0.1, 0.6, none and 0.3.
    fn shares(temperature: f64, top_p: f64) -> [f64; 4] {
        let logits = [0.1f32.ln(), 0.6f32.ln(), BANNED, 0.3f32.ln()];
        let mut sampler = Sampler::new(Sampling { temperature, top_p, ..Sampling::default() });
        let mut counts = [0.0; 4];
        (0..100_000).for_each(|_| counts[sampler.pick(&logits).unwrap() as usize] += 1.0);
        counts.map(|count: f64| (count / 1000.0).round() / 100.0)
    }

    #[test]
    fn temperature_shapes_the_draw() {
        assert_eq!(shares(0.0, 1.0), [0.0, 1.0, 0.0, 0.0]);
        assert_eq!(shares(1e-300, 1.0), [0.0, 1.0, 0.0, 0.0]);
        assert_eq!(shares(0.5, 1.0), [0.02, 0.78, 0.0, 0.2]);
        assert_eq!(shares(1.0, 1.0), [0.1, 0.6, 0.0, 0.3]);
    }

    #[test]
    fn top_p_drops_the_tail() {
        assert_eq!(shares(1.0, 0.8), [0.0, 0.67, 0.0, 0.33]);
        assert_eq!(shares(1.0, 0.0), [0.0, 1.0, 0.0, 0.0]);
    }

    #[test]
    fn broken_logits_give_no_token() {
        assert_eq!(Sampler::new(Sampling::default()).pick(&[f32::NAN, BANNED]), None);
    }

    #[test]
    fn a_loop_is_cut_unless_the_prompt_has_it_too() {
        assert_eq!(repeats(&[9], &[1, 2, 3, 1, 2]), [3]);
        assert_eq!(repeats(&[9], &[7, 7, 7]), [7]);
        assert_eq!(repeats(&[1, 2, 3], &[1, 2, 3, 1, 2]), [3]);
        assert!(repeats(&[1, 2, 3, 1, 2, 3], &[1, 2, 3, 1, 2]).is_empty());
        assert!(repeats(&[9], &[1, 2, 3, 1]).is_empty());
    }
}
