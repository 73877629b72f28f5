//! Every rule that only a round of format 1 has. Audits of stored rounds run this, so none may change.
//!
//! Such a round showed each question before it learnt the price. It left a refused payment untested,
//! told a dodge from the prices, and had its confidence over the challenges sent. Its results have
//! no [`Profile`](crate::profile::Profile), and no answer of it is cut off.

mod pricing;

use std::cmp::Ordering;

use serde_json::{Map, Value, json};
use vin_core::Estimate;

pub(crate) use self::pricing::Pricing;
use crate::cause::Cause;
use crate::challenge::{Grader, Task};
use crate::evidence::Observed;
use crate::node_result::NodeResult;
use crate::outcome::Outcome;
use crate::rules::Rules;
use crate::tally::Tally;

/// A challenger's own round could hold any other member, which then meant nothing.
pub(crate) fn rules(round: &Value) -> serde_json::Result<Rules> {
    let known = ["format", "seed_commitment", "timeout_ms", "attestation", "money", "nodes"];
    let mut rules = only(&known, round);
    rules.insert("grader".to_owned(), json!(Grader::V1));
    serde_json::from_value(rules.into())
}

pub(crate) fn observed(testimony: &Value) -> serde_json::Result<Observed> {
    let known = ["at", "latency_us", "miss", "price", "payment"];
    serde_json::from_value(only(&known, testimony).into())
}

fn only(keys: &[&str], object: &Value) -> Map<String, Value> {
    keys.iter().filter_map(|key| Some(((*key).to_owned(), object.get(key)?.clone()))).collect()
}

/// A generated question is an `inputs.challenge` under every policy.
pub(crate) fn word(task: &mut Task) {
    task.is_chat = false;
}

pub(crate) fn is_observed(cause: Cause) -> bool {
    cause <= Cause::SettlementPending && cause != Cause::NoFunds
}

pub(crate) fn tally(outcomes: &mut [Outcome]) -> Tally {
    catch_dodges(outcomes);
    Tally::by(|cause| cause <= Cause::RoundOver, outcomes)
}

pub(crate) fn by_merit(one: &NodeResult, other: &NodeResult) -> Ordering {
    other.confidence.total_cmp(&one.confidence)
}

/// A price that was not paid is a failure if the node served another task for less.
fn catch_dodges(outcomes: &mut [Outcome]) {
    let served = outcomes.iter().filter(|outcome| outcome.latency_us.is_some());
    let prices = served.clone().map(|outcome| outcome.price.unwrap_or_default());
    let Some(cheapest) = prices.min() else { return };
    // A tariff excuses nothing unless the node kept to one in every answer.
    let signed =
        served.map(|outcome| outcome.pricing.as_deref().filter(|it| it.signed.is_some()).cloned());
    let signed: Vec<_> = signed.collect::<Option<_>>().unwrap_or_default();
    for outcome in outcomes {
        let is_dearer = outcome.price.is_none_or(|price| price > cheapest);
        let is_dodge = is_dearer && !follows_tariff(outcome, &signed);
        if let Some(miss) = outcome.miss.as_mut().filter(|_| is_dodge)
            && matches!(miss.cause, Cause::NoBudget | Cause::Overpriced | Cause::Unpayable)
        {
            miss.cause = Cause::PriceDodge;
        }
    }
}

/// Whether a higher price is what the node's signed tariffs give for a longer question, or is for a
/// model of which it has signed none.
fn follows_tariff(outcome: &Outcome, served: &[Pricing]) -> bool {
    let Some((price, asked)) = outcome.price.zip(outcome.pricing.as_ref()) else { return false };
    let explains = |served: &Pricing, estimate: Estimate| {
        // The node's own cap, which may be lower, shows in what it signed for a like request.
        let is_like = served.max_tokens == asked.max_tokens;
        let max_tokens = if is_like { estimate.max_tokens } else { asked.max_tokens };
        price.units() <= estimate.tariff.cost(asked.input_estimate, max_tokens)
    };
    let mut of_model = served.iter().filter(|it| it.model == asked.model);
    !served.is_empty() && of_model.all(|it| it.signed.is_some_and(|signed| explains(it, signed)))
}
