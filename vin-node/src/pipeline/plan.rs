//! Every refusal by the policy, the catalogue or the backend, so that it comes before any payment.

use std::sync::Arc;

use serde_json::Value;
use vin_chat::{Conversation, RequestError};
use vin_core::{ActionRequest, Digest, Estimate, Nonce, Tariff};
use vin_policies::Policies;

use super::{params, tokens};
use crate::backend::{Abilities, Task};
use crate::catalogue::{Catalogue, Health, Source};
use crate::error::ApiError;

/// A request that the node can serve. Only [`Plan::new`] makes one.
pub(super) struct Plan {
    pub(super) task: Arc<Task>,
    /// What buyers call the model.
    pub(super) model_id: String,
    pub(super) health: Arc<Health>,
    pub(super) source: Arc<Source>,
    pub(super) policy_hash: Digest,
    pub(super) has_manifest: bool,
    /// On a paid node.
    pub(super) estimate: Option<Estimate>,
    /// Quotes from before a reload with the same ceiling. A payment does not say which it answers,
    /// so the charge is the least that any gives.
    pub(super) alike: Vec<Estimate>,
}

impl Plan {
    pub(super) fn new(
        policies: &Policies,
        catalogue: &Catalogue,
        request: Arc<ActionRequest>,
    ) -> Result<Self, ApiError> {
        let policy = policies.for_request(&request)?;
        params::check_places(&request)?;
        let job = policy.admit(&request)?;
        let model = catalogue.find(request.llm("model_id"))?;
        let source = model.source.clone();
        if policy.is_verbatim() {
            check_abilities(Conversation::of(request.inputs()), &source.abilities)?;
        }
        let chosen = params::choose(&request, policy, &source)?;
        let mut task = Task {
            job,
            is_verbatim: policy.is_verbatim(),
            model: model.upstream.to_owned(),
            params: chosen.params,
            is_capped_by_node: chosen.is_capped_by_node,
            nonce: Nonce::random().map_err(ApiError::generation_failed)?,
            request,
        };
        source.backend.admit(&mut task)?;
        if let Some(context) = source.abilities.context
            && tokens::is_surely_over(&task.job.prompt, context)
        {
            return Err(ApiError::too_long(format!("this model reads at most {context} tokens")));
        }
        let (policy_hash, has_manifest) = (policy.hash(), policy.has_manifest());
        let limit = task.params.get("max_tokens").and_then(Value::as_u64).unwrap_or_default();
        let quote = |tariff: Tariff| tariff.estimate(task.request.inputs(), limit);
        let estimate = source.tariff.map(quote);
        let is_alike = |former: &Estimate| estimate.is_some_and(|it| it.ceiling == former.ceiling);
        let alike = catalogue.former_tariffs(model.id).map(quote).filter(is_alike).collect();
        Ok(Self {
            task: Arc::new(task),
            model_id: model.id.to_owned(),
            health: model.health.clone(),
            source,
            policy_hash,
            has_manifest,
            estimate,
            alike,
        })
    }
}

fn check_abilities(conversation: Conversation<'_>, able: &Abilities) -> Result<(), RequestError> {
    let (param, problem) = if !able.tools && conversation.uses_tools() {
        let ignored =
            "would be ignored, and so would their calls and results; this model takes none";
        ("tools", able.why_no_tools.unwrap_or(ignored))
    } else if !able.response_format && conversation.response_format().is_some() {
        ("response_format", "would be ignored; this model takes none")
    } else if !able.images && conversation.images() > 0 {
        ("messages", "hold an image; this model takes none")
    } else if !able.any_turn && !conversation.has_plain_turns() {
        ("messages", "must end with the user's turn and have no name, for this model")
    } else {
        return Ok(());
    };
    Err(RequestError::new(param, problem))
}
