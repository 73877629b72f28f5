//! A call on a paid node. Text leaves before its payment has settled only where the gate allows it.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode};
use serde_json::json;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use vin_chat::{Finish, Head};
use vin_core::{ActionRequest, Digest};
use vin_support::now;
use vin_x402::{Admission, Amount, Gate, Order, Payment, Resource};

use super::authorized::Authorized;
use super::finished::{AnswerError, Finished};
use super::generation::Generation;
use super::live::{Begun, PaidCall, Progress, relay};
use super::plan::Plan;
use super::reply::Reply;
use crate::backend::BackendError;
use crate::error::ApiError;
use crate::failure_limiter::{Buyer, Outcome};
use crate::node::Node;
use crate::queue::Caller;
use crate::tee::Tee;

/// What tells one purchase from another, beside the request.
#[derive(Clone, Copy)]
pub(crate) struct Purchase<'a> {
    /// They hold the payment.
    pub(crate) headers: &'a HeaderMap,
    pub(crate) peer: IpAddr,
    pub(crate) route: &'static str,
    pub(crate) resource: &'a Resource,
    /// What the purchase is recorded under: the request's id, unless that is one which every caller may use.
    pub(crate) id: &'a str,
    /// Whether the caller chose that id.
    pub(crate) is_named: bool,
}

/// A generation that the gate has admitted.
struct Work {
    authorized: Authorized,
    buyer: Buyer,
    is_metered: bool,
    /// Where its words go while they are written.
    listener: Option<UnboundedSender<Progress>>,
}

impl<'a> Purchase<'a> {
    fn order(self, request: &ActionRequest) -> Order<'a> {
        let id = self.id;
        if self.is_named {
            return Order::new(id, *request.fingerprint().as_bytes(), self.resource);
        }
        if id != request.request_id() {
            return Order::unnamed(id, *request.fingerprint().as_bytes(), self.resource);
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
    wants_live: bool,
) -> Result<Begun, ApiError> {
    // Before the gate, so that a full node asks for no payment, verifies none and takes no deposit.
    let with_room = |plan: Plan| {
        // Unverified, so it may only decide about this very request.
        let signer = || Payment::claimed_signer(purchase.headers);
        plan.source.queue.check(|| signer().map_or(Caller::Unknown, Caller::Payer))?;
        Ok(plan)
    };
    let plan = match plan.and_then(with_room) {
        Ok(plan) => plan,
        // It may have been sold before the node filled up or its offer changed, and is then still owed.
        Err(refusal) => {
            return Box::pin(resume(gate, request, purchase))
                .await
                .ok_or(refusal)?
                .map(Begun::Ended);
        }
    };
    if !wants_live {
        return run(node, gate, plan, purchase, None).await.map(Begun::Ended);
    }
    let head = Head { nonce: plan.task.nonce, created: now(), model: plan.task.model.clone() };
    let (listener, progress) = unbounded_channel();
    // The stream outlives this call, so it owns what it needs.
    let Purchase { peer, route, is_named, .. } = purchase;
    let (node, gate) = (node.clone(), gate.clone());
    let (headers, resource) = (purchase.headers.clone(), purchase.resource.clone());
    let id = purchase.id.to_owned();
    let sale = async move {
        let purchase =
            Purchase { headers: &headers, peer, route, resource: &resource, id: &id, is_named };
        run(&node, &gate, plan, purchase, Some(listener)).await
    };
    PaidCall::begin(Box::pin(sale), progress, head).await
}

async fn run(
    node: &Arc<Node>,
    gate: &Gate,
    plan: Plan,
    purchase: Purchase<'_>,
    listener: Option<UnboundedSender<Progress>>,
) -> Result<Reply, ApiError> {
    let (request, estimate) = (plan.task.request.clone(), plan.estimate);
    let ceiling = estimate.map_or(gate.config().price, |it| Amount::from_units(it.ceiling));
    let order = purchase.order(&request).priced(ceiling).live(listener.is_some());
    let start = |mut admission: Admission| {
        check_report(node)?;
        let buyer = admit_buyer(node, &admission)?;
        let listener = listener.filter(|_| admission.is_live);
        if let Some((listener, header)) = listener.as_ref().zip(admission.header.take()) {
            let _caller_left = listener.send(Progress::PaymentResponse(header));
        }
        let is_metered = !admission.scheme.is_exact();
        let authorized = Authorized::paid(plan, Caller::Payer(buyer.payer))?;
        let work = Work { authorized, buyer, is_metered, listener };
        // Boxed, because the gate's futures would each hold a copy of this large one.
        Ok(Box::pin(draft(node.clone(), work)))
    };
    let sold = gate.sell_metered(purchase.headers, order, start).await;
    sold.map(Reply::sold).map_err(|error| ApiError::from(error).quoting(estimate))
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
fn admit_buyer(node: &Node, admission: &Admission) -> Result<Buyer, ApiError> {
    let buyer = Buyer { payer: admission.signer, nonce: admission.nonce };
    node.failure_limiter.admit(buyer, now()).map_err(|wait| {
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
async fn generate(node: &Node, work: Work) -> Result<Finished, ApiError> {
    let Work { authorized, buyer, listener, .. } = work;
    let record = |outcome| node.failure_limiter.record(buyer, outcome, now());
    let mut generation = Generation::start(authorized, listener.is_some(), node.metrics.clone());
    let read = match &listener {
        Some(listener) => relay(&mut generation, listener).await,
        None => generation.read_rest().await,
    };
    read.inspect_err(|error| match error {
        BackendError::RateLimited(_) | BackendError::Busy(_) => {}
        BackendError::TooLong(_) | BackendError::Refused { .. } => record(Outcome::Refused),
        BackendError::Failed(_) => record(Outcome::Broke),
    })?;
    let finished = generation.finish().await.and_then(|finished| match finished.finish {
        // A buyer is not charged for an answer that was withheld.
        Finish::ContentFilter => Err(ApiError::generation_failed(AnswerError::Filtered)),
        _ => Ok(finished),
    });
    record(if finished.is_ok() { Outcome::Answered } else { Outcome::Wasted });
    finished
}

/// What the gate stores and hands to the issuer once it is paid, and what that costs.
async fn draft(node: Arc<Node>, work: Work) -> Result<(Vec<u8>, Amount), ApiError> {
    let is_metered = work.is_metered;
    let finished = generate(&node, work).await?;
    // The report may have been renewed meanwhile, and the receipt will name the new one.
    check_report(&node)?;
    let (draft, charge) = finished.into_bill(is_metered);
    let draft = serde_json::to_vec(&draft).map_err(ApiError::generation_failed)?;
    Ok((draft, Amount::from_units(charge)))
}

fn check_report(node: &Node) -> Result<(), ApiError> {
    node.issuer.tee.as_deref().map_or(Ok(()), Tee::check_fit_to_sell).map_err(|cause| {
        let message = format!("{cause}, so it sells nothing for now; nothing was charged");
        ApiError::unavailable("attestation_unavailable", message)
    })
}
