//! The one way through the node, which every generating route takes.
//!
//! ```text
//! request → Plan → Authorized → Generation → Finished → Settled → Issued
//! ```
//!
//! Each step's type is made from the one before. A free call settles nothing. A paid one shows its
//! generation before it is issued only where the gate allows that.

mod authorized;
mod finished;
mod free;
mod generation;
mod live;
mod paid;
mod params;
mod plan;
mod reply;
mod tokens;

use std::sync::Arc;

use vin_core::{ActionRequest, Output, Provenance};
use vin_policies::Policies;

use self::authorized::Authorized;
use self::free::FreeCall;
use self::generation::Generation;
pub(crate) use self::generation::Step;
use self::live::Begun;
pub(crate) use self::live::LiveCall;
pub(crate) use self::paid::{Purchase, resume};
use self::plan::Plan;
pub(crate) use self::reply::Reply;
use crate::catalogue::Catalogue;
use crate::error::ApiError;
use crate::metrics::Metrics;
use crate::node::Node;

const MAX_REQUEST_ID_BYTES: usize = 256;

pub(crate) enum Served {
    Whole(Reply),
    Live(LiveCall),
}

/// Generates, for a payment if the node takes one. `wants_live` is granted where it can be.
pub(crate) async fn serve(
    node: &Arc<Node>,
    request: Arc<ActionRequest>,
    purchase: Purchase<'_>,
    wants_live: bool,
) -> Result<Served, ApiError> {
    check_id(request.request_id())?;
    if purchase.is_named {
        node.request_ids.check_named(request.request_id())?;
    }
    let plan = Plan::new(&node.policies, &node.catalogue, request.clone());
    // Any other policy cuts and trims the text, which cannot be done to what has been sent.
    let is_live = wants_live && plan.as_ref().is_ok_and(|plan| plan.task.is_verbatim);
    if let Some(gate) = &node.gate {
        // Boxed, so that a free call holds no room for a sale.
        return Ok(
            match Box::pin(paid::sell(node, gate, &request, plan, purchase, is_live)).await? {
                Begun::Ended(reply) => Served::Whole(reply),
                Begun::Live(call) => Served::Live(call),
            },
        );
    }
    let plan = plan?;
    let id = node.request_ids.reserve(purchase.id).await?;
    let call = FreeCall::start(node.clone(), Authorized::free(plan, &id)?, id, is_live);
    if is_live {
        return Ok(Served::Live(LiveCall::Free(Box::new(call))));
    }
    call.issue().await.map(Served::Whole)
}

/// Generates as for a buyer, but without a payment, a record or a receipt.
pub(crate) async fn try_out(
    policies: &Policies,
    catalogue: &Catalogue,
    request: Arc<ActionRequest>,
) -> Result<(Output, Provenance), ApiError> {
    let authorized = Authorized::trial(Plan::new(policies, catalogue, request)?)?;
    let generation = Generation::start(authorized, false, Arc::new(Metrics::new()));
    let draft = generation.finish().await?.into_draft();
    let mut output = Output::plain(draft.clean_text);
    output.text = draft.text.unwrap_or(output.text);
    Ok((output, draft.provenance))
}

fn check_id(id: &str) -> Result<(), ApiError> {
    if id.len() > MAX_REQUEST_ID_BYTES || id.chars().any(char::is_control) {
        return Err(ApiError::invalid(format!(
            "request_id must be at most {MAX_REQUEST_ID_BYTES} bytes, with no control characters"
        )));
    }
    tracing::Span::current().record("request_id", id);
    Ok(())
}
