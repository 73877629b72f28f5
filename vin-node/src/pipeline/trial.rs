//! The node's own generations, which are neither paid for nor signed.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use vin_core::{ActionRequest, Output, Provenance};
use vin_policies::Policies;

use super::authorized::Authorized;
use super::generation::Generation;
use super::plan::Plan;
use crate::backend::{BackendError, Cause};
use crate::catalogue::Catalogue;
use crate::error::ApiError;
use crate::metrics::Metrics;

/// Generates as for a buyer.
pub(crate) async fn try_out(
    policies: &Policies,
    catalogue: &Catalogue,
    request: Arc<ActionRequest>,
) -> Result<(Output, Provenance), ApiError> {
    let draft = start(Plan::new(policies, catalogue, request)?).finish().await?.into_draft();
    let mut output = Output::plain(draft.clean_text);
    output.text = draft.text.unwrap_or(output.text);
    Ok((output, draft.provenance))
}

/// Has a model write a few tokens. `None` if it has not done so within `limit`.
pub(crate) async fn try_model(
    catalogue: &Catalogue,
    id: &str,
    limit: Duration,
) -> Option<Result<(), BackendError>> {
    let plan = match greeting(catalogue, id) {
        Ok(plan) => plan,
        Err(error) => return Some(Err(BackendError::Failed(Cause::Refused.with(error)))),
    };
    tokio::time::timeout(limit, start(plan).read_rest()).await.ok()
}

/// Under the chat policy, whether or not it is served: there an answer may be empty, or all reasoning.
fn greeting(catalogue: &Catalogue, id: &str) -> anyhow::Result<Plan> {
    let inputs = json!({"messages": [{"role": "user", "content": "Say hello."}]});
    let request = ActionRequest::new(vin_policies::CHAT, "generic", inputs)?
        .with("llm", json!({"model_id": id, "params": {"max_tokens": 16}}))?;
    Plan::new(&Policies::built_in()?, catalogue, Arc::new(request))
        .map_err(|error| anyhow::anyhow!("{}", error.reply().message))
}

fn start(plan: Plan) -> Generation {
    Generation::start(Authorized::trial(plan), false, Arc::new(Metrics::new()))
}
