//! A call on a paid node. No text leaves before its payment has settled.

use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode};
use serde_json::json;
use vin_chat::Finish;
use vin_core::{ActionRequest, Digest};
use vin_support::now;
use vin_x402::{Gate, Order, Payment, Resource};

use super::authorized::Authorized;
use super::finished::{FILTERED, Finished};
use super::generation::Generation;
use super::plan::Plan;
use super::reply::Reply;
use crate::backend::BackendError;
use crate::error::ApiError;
use crate::node::Node;
use crate::strikes::{Buyer, Outcome};
use crate::tee::Tee;

/// What tells one purchase from another, beside the request.
#[derive(Clone, Copy)]
pub(crate) struct Purchase<'a> {
    /// They hold the payment.
    pub(crate) headers: &'a HeaderMap,
    pub(crate) route: &'static str,
    pub(crate) resource: &'a Resource,
    /// Whether the caller chose the request's id.
    pub(crate) is_named: bool,
}

impl<'a> Purchase<'a> {
    fn order(self, request: &'a ActionRequest) -> Order<'a> {
        let id = request.request_id();
        if self.is_named {
            return Order::new(id, *request.fingerprint().as_bytes(), self.resource);
        }
        // The id is ours and new on each try, so it must not make a retry look like another purchase.
        let llm = request.as_json().get("llm");
        let content = match request.policy_id() {
            // The form in which releases without the chat policy stored their sales.
            vin_policies::GENERIC => json!([self.route, request.inputs(), llm]),
            policy => json!([self.route, policy, request.inputs_commitment(), llm]),
        };
        Order::unnamed(id, *Digest::of_json(&content).as_bytes(), self.resource)
    }
}

pub(super) async fn sell(
    node: &Arc<Node>,
    gate: &Gate,
    request: &ActionRequest,
    plan: Result<Plan, ApiError>,
    purchase: Purchase<'_>,
) -> Result<Reply, ApiError> {
    let plan = match plan {
        Ok(plan) => plan,
        // It may have been sold before the model or the policies changed, and is then still owed.
        Err(refusal) => return Box::pin(resume(gate, request, purchase)).await.ok_or(refusal)?,
    };
    let start = || {
        check_report(node)?;
        let buyer = admit_buyer(node, purchase.headers)?;
        // Boxed, because the gate's futures would each hold a copy of this large one.
        Ok(Box::pin(draft(node.clone(), Authorized::paid(plan)?, buyer)))
    };
    Ok(Reply::sold(gate.sell(purchase.headers, purchase.order(request), start).await?))
}

/// The reply of an earlier sale of this very request, if there is one. It starts no sale.
pub(crate) async fn resume(
    gate: &Gate,
    request: &ActionRequest,
    purchase: Purchase<'_>,
) -> Option<Result<Reply, ApiError>> {
    let sold = gate.resume(purchase.headers, purchase.order(request)).await?;
    Some(sold.map(Reply::sold).map_err(ApiError::from))
}

/// The gate has verified the payment by now, so nobody can run up another payer's count.
fn admit_buyer(node: &Node, headers: &HeaderMap) -> Result<Buyer, ApiError> {
    let payment = Payment::from_headers(headers).ok().flatten();
    let payment = payment.ok_or_else(|| ApiError::invalid("the payment header is malformed"))?;
    let buyer = Buyer { payer: payment.payer(), nonce: payment.nonce() };
    node.strikes.admit(buyer, now()).map_err(|wait| {
        tracing::warn!(payer = %buyer.payer, wait, "a payer waits after too many failed generations");
        node.metrics.payment("throttled");
        let message = format!(
"generations for this payer keep failing, uncharged; the next may start in {wait} s"
);
ApiError::new(StatusCode::TOO_MANY_REQUESTS, "too_many_failures", message).retry_after(wait)
    })?;
    Ok(buyer)
}

/// An answer that may be charged for.
async fn generate(node: &Node, authorized: Authorized, buyer: Buyer) -> Result<Finished, ApiError> {
    let record = |outcome| node.strikes.record(buyer, outcome, now());
    let mut generation = Generation::start(authorized, false, node.metrics.clone());
    generation.read_rest().await.inspect_err(|error| match error {
        BackendError::RateLimited(_) | BackendError::Busy(_) => {}
        BackendError::TooLong(_) | BackendError::Refused { .. } => record(Outcome::Refused),
        BackendError::Failed(_) => record(Outcome::Broke),
    })?;
    let finished = generation.finish().await.and_then(|finished| match finished.finish {
        // A buyer is not charged for an answer that was withheld.
        Finish::ContentFilter => Err(ApiError::generation_failed(FILTERED)),
        _ => Ok(finished),
    });
    record(if finished.is_ok() { Outcome::Answered } else { Outcome::Wasted });
    finished
}

/// What the gate stores, and hands to the issuer once it is paid.
async fn draft(node: Arc<Node>, authorized: Authorized, buyer: Buyer) -> Result<Vec<u8>, ApiError> {
    let finished = generate(&node, authorized, buyer).await?;
    // The report may have been renewed meanwhile, and the receipt will name the new one.
    check_report(&node)?;
    serde_json::to_vec(&finished.into_draft()).map_err(ApiError::generation_failed)
}

fn check_report(node: &Node) -> Result<(), ApiError> {
    node.issuer.tee.as_deref().map_or(Ok(()), Tee::check_fit_to_sell).map_err(|cause| {
        let message = format!("{cause}, so it sells nothing for now; nothing was charged");
        ApiError::unavailable("attestation_unavailable", message)
    })
}
