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
mod trial;

use std::sync::Arc;

use vin_core::ActionRequest;

use self::authorized::Authorized;
use self::free::FreeCall;
pub(crate) use self::generation::Step;
use self::live::Begun;
pub(crate) use self::live::LiveCall;
pub(crate) use self::paid::{Purchase, resume};
use self::plan::Plan;
pub(crate) use self::reply::Reply;
pub(crate) use self::trial::{try_model, try_out};
use crate::error::ApiError;
use crate::node::Node;
use crate::queue::Caller;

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
    let offering = node.offering();
    let plan = Plan::new(&offering.policies, &offering.catalogue, request.clone());
    drop(offering);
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
    let authorized = Authorized::free(plan, Caller::Peer(purchase.peer), &id)?;
    let call = FreeCall::start(node.clone(), authorized, id, is_live);
    if is_live {
        return Ok(Served::Live(LiveCall::Free(Box::new(call))));
    }
    call.issue().await.map(Served::Whole)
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
