//! Whether a node's answers match the reference for its model. A round and its audit both get it from here.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use vin_core::Check;
use vin_reference::{Claim, Finding, Judgement, Reference, prompts};

use crate::challenge::SampleKey;
use crate::evidence::Scored;
use crate::outcome::Outcome;

/// Of each answer. It bounds what a node can make the reference spend.
pub(crate) const SCORED_TOKENS: usize = 128;
/// An exact replay needs little text, but a few tokens could be guessed.
const LEAST_TOKENS: usize = 48;

/// A model that a round had a reference for. Where that ran is the challenger's own business.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Referenced {
    pub(crate) model: String,
    /// The highest mean margin that matches.
    pub(crate) margin: f64,
}

/// The answers of a node that offers such a model.
#[derive(Clone, Debug)]
pub(crate) struct Trial {
    pub(crate) referenced: Referenced,
    /// To some of its generated tasks, lest a script solve those in front of the right model.
    graded: Vec<Claim>,
    /// To the open-ended tasks. `None` until those have been put.
    open: Option<Vec<Claim>>,
    /// Why one of those has no valid answer.
    gap: Option<String>,
}

impl Trial {
    pub(crate) fn new(referenced: &Referenced, scored: &mut [Outcome]) -> Self {
        let mut graded: Vec<_> = claims(scored).collect();
        graded.sort_by_key(|(sample_key, _)| *sample_key);
        let graded = graded.into_iter().take(prompts::ANSWERS).map(|(_, claim)| claim).collect();
        Self { referenced: referenced.clone(), graded, open: None, gap: None }
    }

    pub(crate) fn add_open(&mut self, outcomes: &mut [Outcome]) {
        let miss = outcomes.iter().find_map(|outcome| outcome.miss.as_ref());
        self.gap =
            miss.map(|miss| format!("an open-ended task went unanswered: {}", miss.cause.code()));
        self.open = Some(claims(outcomes).map(|(_, claim)| claim).collect());
    }

    pub(crate) fn was_put(&self) -> bool {
        self.open.is_some()
    }

    /// A node could leave out the answers that would give it away, so a gap rules out a pass.
    pub(crate) async fn score(&self, reference: &Reference) -> Scored {
        let claims = self.open.as_deref().unwrap_or_default();
        let open = reference.measure(claims, || {}).await;
        let graded = reference.measure(&self.graded, || {}).await;
        let [of_open, of_graded] =
            [&open, &graded].map(|it| Judgement::of(it, self.referenced.margin));
        let Judgement { together: found, margin, tokens, .. } = of_open;
        let doubt = match &self.gap {
            Some(gap) => Some(gap.as_str()),
            None if claims.len() < prompts::ANSWERS => {
                Some("an answer is far longer than was asked")
            }
            None => reference.outage(),
        };
        let in_graded = |detail: &str| format!("{detail} (in its graded tasks)");
        let (mut found, margin) = match (found.check, doubt) {
            (Check::Fail, _) => (found, margin),
            _ if of_graded.together.check == Check::Fail => {
                let detail = in_graded(&of_graded.together.detail);
                (Finding { check: Check::Fail, detail }, of_graded.margin)
            }
            (_, Some(doubt)) => (Finding::unchecked(doubt), margin),
            (Check::Pass, _) if tokens < LEAST_TOKENS => {
                (Finding::unchecked(format!("too little text: {tokens} tokens")), margin)
            }
            (Check::Pass, _) if let Some(doubt) = &of_graded.doubt => {
                (Finding::unchecked(in_graded(doubt)), of_graded.margin.or(margin))
            }
            _ => (found, margin),
        };
        let usage = Finding::worst(open.iter().map(|it| &it.usage));
        if usage.check == Check::Fail {
            found.detail += &format!("; its token counts are too high: {}", usage.detail);
        }
        let rounded = |figure: f64| (figure * 1e4).round() / 1e4;
        Scored {
            check: found.check,
            detail: found.detail,
            margin: margin.map(rounded),
            sums: open.iter().map(|it| it.margin_sum().map(rounded)).collect(),
        }
    }

    /// Fails for testimony that no orchestrator could honestly give.
    pub(crate) fn allows(&self, scored: &Scored) -> Result<()> {
        match scored.check {
            Check::NotChecked => {}
            Check::Fail => ensure!(self.was_put(), "its model fails, but was not tried"),
            Check::Pass => ensure!(
                self.was_put() && self.gap.is_none(),
                "its model passes without a valid answer to each open-ended task"
            ),
        }
        Ok(())
    }
}

fn claims(outcomes: &mut [Outcome]) -> impl Iterator<Item = (SampleKey, Claim)> {
    outcomes.iter_mut().filter_map(|outcome| outcome.claim.take()).map(|drawn| *drawn)
}
