//! One URL's entry in `nodes.json`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use vin_buyer::BaseUrl;
use vin_core::{Check, NodeKey};
use vin_support::text::excerpt;
use vin_x402::Amount;

use crate::burst::Burst;
use crate::cause::Cause;
use crate::evidence::Scored;
use crate::model_check::Trial;
use crate::outcome::Outcome;
use crate::profile::Profile;
use crate::tally::{Counts, Reason};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeResult {
    pub(crate) url: BaseUrl,
    /// The key that answers for this result: pinned in the list, or proved by a receipt.
    pub(crate) node_pubkey: Option<NodeKey>,
    /// A key that the endpoint only goes by. The result says nothing about it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) claimed_pubkey: Option<NodeKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) same_as: Option<BaseUrl>,
    pub(crate) status: Status,
    pub(crate) rank: Option<usize>,
    #[serde(flatten)]
    pub(crate) counts: Counts,
    pub(crate) confidence: f64,
    pub(crate) latency_p50_us: Option<u64>,
    pub(crate) failures: BTreeMap<Cause, Reason>,
    pub(crate) untested: BTreeMap<Cause, Reason>,
    /// The most that it asked for one challenge.
    pub(crate) price: Option<Amount>,
    pub(crate) spent: Amount,
    pub(crate) at_risk: Amount,
    /// Absent in format 1.
    #[serde(flatten)]
    pub(crate) profile: Option<Profile>,
    /// The model that its tasks ask for.
    #[serde(skip)]
    pub(crate) asked_model: Option<String>,
    #[serde(skip)]
    pub(crate) trial: Option<Box<Trial>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    Tested,
    /// Some of its challenges were not sent.
    Partial,
    Untested,
    /// Another URL stands for its key.
    Duplicate,
}

impl NodeResult {
    /// Why its scored tasks were not passed, failures first.
    pub(crate) fn reasons(&self) -> impl Iterator<Item = (&Cause, &Reason)> {
        self.failures.iter().chain(&self.untested)
    }

    /// The same for the calls of its burst.
    pub(crate) fn burst_reasons(&self) -> impl Iterator<Item = (&Cause, &Reason)> {
        self.burst().into_iter().flat_map(|burst| burst.failures.iter().chain(&burst.untested))
    }

    pub(crate) fn burst(&self) -> Option<&Burst> {
        self.profile.as_ref()?.burst.as_deref()
    }

    pub(crate) fn model_check(&self) -> Check {
        self.profile.as_ref().map_or(Check::NotChecked, |profile| profile.model_check)
    }

    /// Fails for testimony that no orchestrator could honestly give.
    pub(crate) fn set_model_check(&mut self, scored: Scored) -> Result<()> {
        let tried = self.trial.as_ref().zip(self.profile.as_mut());
        let (trial, profile) = tried.context("it offers no referenced model")?;
        trial.allows(&scored)?;
        // A verdict must not stand beside any other name that the node may have signed.
        profile.model = Some(trial.referenced.model.clone());
        profile.model_check = scored.check;
        profile.model_detail = Some(excerpt(&scored.detail, 400));
        profile.model_margin = scored.margin;
        Ok(())
    }

    pub(crate) fn add_costs(&mut self, outcomes: &[Outcome]) {
        for outcome in outcomes {
            self.price = self.price.max(outcome.price);
            self.spent = self.spent.saturating_add(outcome.spent);
            self.at_risk = self.at_risk.saturating_add(outcome.at_risk);
        }
    }
}
