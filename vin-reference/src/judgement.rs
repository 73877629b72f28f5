//! From the measurements of one node's answers to a verdict.
//!
//! The limits were set on SmolLM2-135M-Instruct at Q8_0. In 1,296 honest answers of up to 64
//! tokens, the highest sum of margins was 3.8. In 20 rounds, an honest node's graded answers
//! summed to 1.3 at most. Cheaper copies are hardest to tell when sampled: Q5_0 had a mean of
//! 0.077 at temperature 0 and 0.039 at 0.8, and Q4_0 had 0.176 and 0.061.

use std::collections::HashSet;

use vin_core::Check;

use crate::measurement::{Finding, Fit, Margins, Measurement};

/// The highest mean margin that matches. The other limits scale with it.
pub const DEFAULT_MARGIN: f64 = 0.03;
/// Less text cannot match. It fails only if it would even with perfect tokens added up to this.
const ENOUGH_TOKENS: usize = 500;
const ENOUGH_OPEN_TOKENS: usize = 100;
/// 64 tokens in a row are suspect if their margins sum to this many times the limit: 5 by default.
const SUSPECT_WINDOW: f64 = 5.0 / DEFAULT_MARGIN;
/// So is a shorter answer with such a mean and such a sum: 0.15 and 0.5 by default.
const SUSPECT_MEAN: f64 = 5.0;
const SUSPECT_SUM: f64 = SUSPECT_WINDOW / 10.0;
/// A few answers together are far off with such a mean and such a sum: 0.06 and 2.5 by default. One
/// name that the reference splits into other tokens stays below that sum.
const FAR_OFF_MEAN: f64 = 2.0;
const FAR_OFF_SUM: f64 = SUSPECT_WINDOW / 2.0;
/// Over so many tokens, a mean above this share of the limit is suspect.
const DRIFT_TOKENS: usize = 2_000;
const DRIFT_SHARE: f64 = 0.5;
/// A mismatch needs this share of its limit in margins that nothing honest explains.
const UNEXPLAINED_SHARE: f64 = 0.5;

/// The verdict on some answers of one node under one model's name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Judgement {
    /// On all of them.
    pub together: Finding,
    /// On each, in the light of the others.
    pub each: Vec<Finding>,
    /// How many different tokens were scored or replayed.
    pub tokens: usize,
    /// The mean margin of those that were scored.
    pub margin: Option<f64>,
    /// Why they may not share the pass of the node's other answers, even if they are too few to fail.
    pub doubt: Option<String>,
}

impl Judgement {
    /// `limit` is the highest mean margin that matches.
    pub fn of(measured: &[Measurement], limit: f64) -> Self {
        let mut seen = HashSet::new();
        let is_measured = |it: &&Measurement| it.fit.why_unchecked().is_none();
        let different = measured.iter().filter(is_measured).filter(|it| seen.insert(it.identity));
        let mut pool = Margins::default();
        let (mut answers, mut replayed_tokens) = (0, 0);
        for measurement in different {
            match measurement.fit {
                Fit::Scored(margins) => {
                    pool = pool.and(margins);
                    answers += 1;
                }
                Fit::Replayed { tokens, .. } => replayed_tokens += tokens,
                Fit::Unchecked(_) | Fit::Failed(_) => {}
            }
        }
        let of_pool = weigh(pool, answers, limit);
        let each: Vec<_> = measured.iter().map(|it| one(&it.fit, &of_pool, limit)).collect();
        let unchecked = measured.iter().find_map(|it| it.fit.why_unchecked()).map(str::to_owned);
        let is_far_off = pool.mean() > FAR_OFF_MEAN * limit && pool.sum >= FAR_OFF_SUM * limit;
        let far_off = is_far_off.then(|| format!("suspect: {}", figures(pool, answers, limit)));
        Self {
            doubt: unchecked.or(far_off),
            together: Finding::worst(each.iter()),
            each,
            tokens: pool.tokens + replayed_tokens,
            margin: (pool.tokens > 0).then(|| pool.mean()),
        }
    }
}

fn one(fit: &Fit, of_pool: &Finding, limit: f64) -> Finding {
    match *fit {
        Fit::Unchecked(ref why) | Fit::Failed(ref why) => Finding::unchecked(why),
        Fit::Replayed { is_same: true, .. } => {
            Finding::new(Check::Pass, "run again, the model writes the same bytes")
        }
        Fit::Replayed { is_same: false, .. } => Finding::new(
            Check::Fail,
            "does not match the reference: run again, the model writes another text",
        ),
        Fit::Scored(own) => {
            let alone = weigh(own, 1, limit);
            // Short of a pass, an honest explanation is the better thing to tell.
            let is_news =
                of_pool.check == Check::Pass || own.unexplained > own.sum * UNEXPLAINED_SHARE;
            match of_pool.check {
                Check::Fail => of_pool.clone(),
                _ if alone.check == Check::Fail => alone,
                _ if is_news && is_suspect(own, limit) => Finding::unchecked(format!(
                    "suspect: in one stretch of an answer the margins sum to {:.1}, which is rare \
                     for the reference's model; judge more answers",
                    own.worst_window
                )),
                _ => of_pool.clone(),
            }
        }
    }
}

/// Whether an answer is too far off to share the others' pass, be it ever so short.
fn is_suspect(own: Margins, limit: f64) -> bool {
    own.worst_window >= SUSPECT_WINDOW * limit
        || own.mean() > SUSPECT_MEAN * limit && own.sum >= SUSPECT_SUM * limit
}

fn weigh(margins: Margins, answers: usize, limit: f64) -> Finding {
    let Margins { tokens, open_tokens, sum, unexplained, excuse, .. } = margins;
    let allowed = limit * tokens.max(ENOUGH_TOKENS) as f64;
    let figures = figures(margins, answers, limit);
    if sum > allowed {
        return match excuse.filter(|_| unexplained <= allowed * UNEXPLAINED_SHARE) {
            Some(excuse) => Finding::unchecked(format!("{figures}; {excuse}")),
            None => Finding::new(Check::Fail, format!("does not match the reference: {figures}")),
        };
    }
    if tokens < ENOUGH_TOKENS {
        return Finding::unchecked(format!(
            "too little text: {tokens} tokens of the {ENOUGH_TOKENS} needed; judge more answers together"
        ));
    }
    if open_tokens < ENOUGH_OPEN_TOKENS {
        return Finding::unchecked(
            "the text is so predictable that another model might write it too; judge more answers together",
        );
    }
    if tokens >= DRIFT_TOKENS && margins.mean() > limit * DRIFT_SHARE {
        return Finding::unchecked(format!(
            "suspect: {figures}, which is high for so much text; a changed prompt or setting does that"
        ));
    }
    Finding::new(Check::Pass, format!("matches the reference: {figures}"))
}

fn figures(margins: Margins, answers: usize, limit: f64) -> String {
    let answers = if answers == 1 { "one answer".to_owned() } else { format!("{answers} answers") };
    format!(
        "a mean margin of {:.3} over {} tokens of {answers}, against a limit of {limit}",
        margins.mean(),
        margins.tokens
    )
}

#[cfg(test)]
mod tests {
    use vin_core::Digest;

    use super::*;
    use crate::margins::summed;

    /// Different answers of 64 tokens, with these sums.
    fn answers(sums: &[f64]) -> Vec<Measurement> {
        let answer = |(sum, number): (&f64, u8)| Measurement {
            fit: Fit::Scored(summed(&[sum / 64.0; 64], 20)),
            ..Measurement::unchecked(Digest::of([number]), "")
        };
        sums.iter().zip(0..).map(answer).collect()
    }

    fn changed(sums: &[f64], change: impl Fn(Margins) -> Margins) -> Vec<Measurement> {
        let mut measured = answers(sums);
        for measurement in &mut measured {
            let Fit::Scored(margins) = &mut measurement.fit else { unreachable!() };
            *margins = change(*margins);
        }
        measured
    }

    fn together(measured: &[Measurement]) -> Check {
        Judgement::of(measured, DEFAULT_MARGIN).together.check
    }

    #[test]
    fn the_mean_of_enough_text_decides() {
        assert_eq!(together(&answers(&[1.8; 8])), Check::Pass);
        assert_eq!(together(&answers(&[2.0; 8])), Check::Fail);
        assert_eq!(Judgement::of(&answers(&[2.0; 8]), 0.04).together.check, Check::Pass);
    }

    #[test]
    fn little_text_never_passes_and_fails_only_beyond_rescue() {
        assert_eq!(together(&[]), Check::NotChecked);
        assert_eq!(together(&answers(&[0.0; 7])), Check::NotChecked);
        assert_eq!(together(&answers(&[14.0])), Check::NotChecked);
        assert_eq!(together(&answers(&[16.0])), Check::Fail);
    }

    #[test]
    fn an_answer_is_called_suspect_even_alone_unless_something_honest_explains_it() {
        let said = |measured: &[Measurement]| Judgement::of(measured, 0.03).together.detail;
        assert!(said(&answers(&[14.0])).starts_with("suspect"));
        assert!(said(&answers(&[1.0])).starts_with("too little text"));
        assert!(said(&changed(&[14.0], |it| it.excused("why"))).starts_with("too little text"));
    }

    #[test]
    fn one_answer_given_many_times_counts_once() {
        for sum in [0.0, 4.0] {
            assert_eq!(together(&vec![answers(&[sum]).remove(0); 20]), Check::NotChecked);
        }
    }

    #[test]
    fn good_answers_do_not_hide_a_bad_one() {
        for (bad, check) in [(6.0, Check::NotChecked), (20.0, Check::Fail)] {
            let judged = Judgement::of(&answers(&[vec![0.1; 40], vec![bad]].concat()), 0.03);
            assert_eq!(judged.together.check, check);
            assert_eq!(judged.each[40].check, check);
            assert_eq!(judged.each[0].check, Check::Pass);
        }
    }

    #[test]
    fn a_short_answer_that_is_far_off_does_not_share_a_pass() {
        for (each, check) in [([1.0, 0.0, 0.0], Check::NotChecked), ([0.2, 0.1, 0.0], Check::Pass)]
        {
            let mut measured = answers(&[0.1; 9]);
            measured[8].fit = Fit::Scored(summed(&each, 1));
            let judged = Judgement::of(&measured, DEFAULT_MARGIN);
            assert_eq!([judged.each[0].check, judged.each[8].check], [Check::Pass, check]);
        }
    }

    #[test]
    fn a_few_short_answers_are_in_doubt_if_several_are_far_off_or_one_is_unchecked() {
        let doubt = |margins: &[[f64; 3]]| {
            let mut measured = answers(&vec![0.0; margins.len()]);
            for (measurement, each) in measured.iter_mut().zip(margins) {
                measurement.fit = Fit::Scored(summed(each, 1));
            }
            Judgement::of(&measured, DEFAULT_MARGIN).doubt
        };
        assert_eq!(doubt(&[]), None);
        assert_eq!(doubt(&[[1.0, 1.0, 0.0], [0.0; 3]]), None);
        assert!(doubt(&[[1.0, 0.0, 0.0]; 3]).unwrap().starts_with("suspect"));
        assert_eq!(Judgement::of(&answers(&[3.5; 2]), DEFAULT_MARGIN).doubt, None);
        assert!(Judgement::of(&answers(&[4.0; 2]), DEFAULT_MARGIN).doubt.is_some());

        let unchecked = [answers(&[0.0]), vec![Measurement::unchecked(Digest::of(""), "why")]];
        assert_eq!(Judgement::of(&unchecked.concat(), DEFAULT_MARGIN).doubt.unwrap(), "why");
    }

    #[test]
    fn predictable_text_and_a_steady_drift_do_not_pass() {
        let predictable = changed(&[0.0; 8], |it| Margins { open_tokens: 5, ..it });
        assert_eq!(together(&predictable), Check::NotChecked);
        assert_eq!(together(&answers(&[1.3; 32])), Check::NotChecked);
    }

    #[test]
    fn what_has_an_honest_explanation_can_pass_but_not_fail() {
        assert_eq!(together(&changed(&[0.1; 8], |it| it.excused("why"))), Check::Pass);
        let judged = Judgement::of(&changed(&[30.0; 8], |it| it.excused("why")), 0.03);
        assert_eq!(judged.together.check, Check::NotChecked);
        assert!(judged.together.detail.ends_with("; why"));
    }
}
