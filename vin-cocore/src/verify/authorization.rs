//! The requester's consent to be charged.

use jiff::Timestamp;

use super::records::ReceiptChain;
use crate::codes;
use crate::lexicon::Settlement;
use crate::report::Notes;

pub(super) fn check(
    chain: &ReceiptChain,
    settlement: Option<&Settlement>,
    at: Timestamp,
    notes: &mut Notes,
) {
    let ReceiptChain { receipt, job, authorization: Some(authorization), .. } = chain else {
        return notes.skip("the evidence has no authorization");
    };
    let (owner, requester) = (authorization.owner(), &receipt.requester);
    let message =
        format!("the authorization is {owner}'s, and the receipt is made out to {requester}");
    notes.expect(owner == requester, "authorization-owner-mismatch", message);

    let scope = authorization.scope.as_str();
    notes.expect(
        matches!(scope, "singleJob" | "session"),
        "unknown-scope",
        format!("the scope {scope:?} is unknown"),
    );
    // A refund or a dispute may come long after the charge, of which only the earliest possible time is then known.
    let charged = match settlement {
        Some(settlement) if settlement.is_settled() => settlement.settled_at,
        Some(_) => receipt.completed_at,
        None => at,
    };
    let message = format!(
        "the authorization ended at {}, before the charge at {charged}",
        authorization.expires_at
    );
    notes.expect(charged <= authorization.expires_at, "auth-expired", message);

    let (price, ceiling) = (&receipt.price, &authorization.ceiling);
    let message = format!("the price is {price}, and the authorization's ceiling is {ceiling}");
    notes.expect(price.currency == ceiling.currency, "currency-mismatch-auth", &message);
    notes.expect(price.amount <= ceiling.amount, "price-over-auth-ceiling", &message);
    let asked = &job.price_ceiling;
    let message = format!("the job's ceiling is {asked}, and the authorization's only {ceiling}");
    notes.expect(asked.amount <= ceiling.amount, "job-over-auth-ceiling", message);
    if let Some(budget) = authorization.session_budget.as_ref().filter(|_| scope == "session") {
        let message = format!("the price is {price}, and the whole session's budget is {budget}");
        notes.expect(price.amount <= budget.amount, codes::SESSION_BUDGET_EXCEEDED, message);
    }
    let accepted = job.accepted_exchanges.is_empty()
        || job.accepted_exchanges.contains(&authorization.exchange);
    notes.expect(
        accepted,
        "exchange-not-allowed",
        format!("the job does not accept {}", authorization.exchange),
    );
    notes.done();
}
