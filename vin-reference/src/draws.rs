//! Following llama.cpp's seeded draws through a sampled answer.
//!
//! It takes one number from a Mersenne Twister for each token, and walks down the candidates until
//! their shares reach it. A token's margin is its gap to the one that this walk finds on the reference.

use std::collections::BTreeMap;

use rand_mt::Mt;

use crate::margins::{self, CAP, Candidate, Position};
use crate::measurement::Margins;
use crate::sampler::Seeded;

/// The cost of getting back in step, after a word that the server wrote in other tokens than the
/// reference splits it into.
const SLIP: f64 = 2.0;
/// How far an honest server's logprobs may lie from the reference's.
const ROUNDING: f64 = 0.5;
/// Honest margins grow by this many times those of temperature 0, for each unit of temperature.
const GROWTH: f64 = 5.0;

pub(crate) fn follow(seeded: Seeded, positions: &[Position]) -> Margins {
    let mut twister = Mt::new(seeded.seed);
    let mut draw = || {
        let low = f64::from(twister.next_u32());
        (low + f64::from(twister.next_u32()) * 2f64.powi(32)) / 2f64.powi(64)
    };
    let draws: Vec<f64> = (0..2 * positions.len() + 2).map(|_| draw()).collect();
    // Releases differ in whether a lone candidate uses up a draw.
    let [sparing, always] = [0, 1].map(|for_one| walk(seeded, positions, &draws, for_one));
    let is_sparing = sparing.iter().sum::<f64>() <= always.iter().sum();
    let mut each = if is_sparing { sparing } else { always };
    each.iter_mut().for_each(|margin| *margin /= 1.0 + GROWTH * seeded.temperature);
    margins::summed(&each, positions.iter().filter(|it| it.is_open()).count())
}

/// What each token adds to the cheapest way of pairing the tokens with the draws.
fn walk(seeded: Seeded, positions: &[Position], draws: &[f64], for_one: usize) -> Vec<f64> {
    // The least cost so far, by the number of draws used.
    let mut costs = BTreeMap::from([(0_usize, 0.0)]);
    let mut each = Vec::with_capacity(positions.len());
    for position in positions {
        let mut next = BTreeMap::new();
        for kept in ways_to_cut(seeded, &position.candidates) {
            let used_here = if kept.len() == 1 { for_one } else { 1 };
            for (used, cost) in &costs {
                for (slip, extra) in [(0, 0.0), (-1, SLIP), (1, SLIP)] {
                    let Some(index) = used.checked_add_signed(slip) else { continue };
                    let drawn = draws.get(index).and_then(|it| pick(seeded, kept, *it));
                    let gap = drawn.map_or(CAP, |it| (it.logprob - position.logprob()).abs());
                    let least = next.entry(index + used_here).or_insert(f64::INFINITY);
                    *least = (cost + extra + gap.min(CAP)).min(*least);
                }
            }
        }
        let added = next.values().copied().reduce(f64::min).unwrap_or_default();
        next.values_mut().for_each(|cost| *cost -= added);
        next.retain(|_, cost| *cost <= 3.0 * SLIP);
        each.push(added);
        costs = next;
    }
    each
}

/// The candidates that the cut-offs leave. Where rounding decides whether one is left alone, and so
/// whether a draw is used, both ways are given.
fn ways_to_cut(seeded: Seeded, candidates: &[Candidate]) -> Vec<&[Candidate]> {
    let [exact, fewer, more] = [0.0, -ROUNDING, ROUNDING].map(|it| kept(seeded, candidates, it));
    let other = match exact {
        1 => Some(2).filter(|_| more > 1),
        _ => Some(1).filter(|_| fewer == 1),
    };
    std::iter::once(exact).chain(other).filter_map(|count| candidates.get(..count)).collect()
}

/// How many candidates are left, if all but the best are moved by `shift`.
fn kept(seeded: Seeded, candidates: &[Candidate], shift: f64) -> usize {
    let best = candidates.first().map_or(0.0, |it| it.logprob);
    let others = candidates.iter().take(seeded.top_k).skip(1);
    let weights: Vec<f64> = others.map(|it| (it.logprob + shift - best).exp()).collect();
    let wanted = seeded.top_p * (1.0 + weights.iter().sum::<f64>());
    let mut held = 1.0;
    let is_kept = |weight: &&f64| {
        let is_wanted = held < wanted || seeded.top_p >= 1.0;
        held += **weight;
        is_wanted && **weight >= seeded.min_p
    };
    1 + weights.iter().take_while(is_kept).count()
}

fn pick(seeded: Seeded, kept: &[Candidate], draw: f64) -> Option<&Candidate> {
    let best = kept.first()?.logprob;
    let weight = |it: &Candidate| ((it.logprob - best) / seeded.temperature).exp();
    let mut left = draw * kept.iter().map(weight).sum::<f64>();
    let found = kept.iter().find(|it| {
        left -= weight(it);
        left <= 0.0
    });
    found.or(kept.last())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::margins::tests::position;

    const SEEDED: Seeded = Seeded { top_k: 40, top_p: 1.0, min_p: 0.05, temperature: 1.0, seed: 9 };
    /// Shares of 3 to 1.
    const OPEN: [f64; 2] = [-0.287_682, -1.386_294];

    /// 200 tokens, drawn as llama.cpp would. The high word alone decides a share this coarse.
    fn answer(seed: u32) -> Vec<Position> {
        let mut twister = Mt::new(seed);
        let mut draw = || (twister.next_u32(), twister.next_u32()).1;
        (0..200).map(|_| position(Some(u32::from(draw() > 3 << 30)), &OPEN)).collect()
    }

    fn raw_sum(positions: &[Position]) -> f64 {
        (follow(SEEDED, positions).sum * (1.0 + GROWTH)).round()
    }

    #[test]
    fn only_the_signed_seed_gives_the_answer() {
        assert_eq!(raw_sum(&answer(9)), 0.0);
        assert!(raw_sum(&answer(10)) > 40.0);
        assert!(raw_sum(&vec![position(Some(0), &OPEN); 200]) > 30.0);
    }

    #[test]
    fn a_token_more_or_less_costs_one_slip() {
        let (mut shorter, mut longer) = (answer(9), answer(9));
        shorter.remove(50);
        longer.insert(50, position(Some(0), &OPEN));
        assert_eq!([raw_sum(&shorter), raw_sum(&longer)], [SLIP; 2]);
    }

    #[test]
    fn a_lone_candidate_may_or_may_not_use_a_draw() {
        let lone = position(Some(0), &[0.0, -9.0]);
        let (mut sparing, mut always) = (answer(9), answer(9));
        for index in (0..200).step_by(10) {
            sparing.insert(index, lone.clone());
            always[index] = lone.clone();
        }
        assert_eq!([raw_sum(&sparing), raw_sum(&always)], [0.0; 2]);
    }
}
