//! The money: the requester's authorization, and the exchange's settlement.

use jiff::Timestamp;

use super::{Chain, SKEW};
use crate::report::Notes;

pub(super) fn authorization(chain: &Chain, at: Timestamp, notes: &mut Notes) {
    let Chain { receipt, job, authorization: Some(authorization), settlement, .. } = chain else {
        return;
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
        Some(settlement) if settlement.status == "settled" => settlement.settled_at,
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
    if let Some(budget) = authorization.session_budget.as_ref().filter(|_| scope == "session") {
        let message = format!("the price is {price}, and the whole session's budget is {budget}");
        notes.expect(price.amount <= budget.amount, "session-budget-exceeded", message);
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

pub(super) fn settlement(chain: &Chain, notes: &mut Notes) {
    let Chain { receipt, job, authorization, settlement: Some(settlement), .. } = chain else {
        return;
    };
    let message =
        format!("the settlement is for {} ({})", settlement.receipt.uri, settlement.receipt.cid);
    notes.expect(settlement.receipt.names(receipt.record), "settlement-receipt-mismatch", message);
    let same = settlement.requester_authorization == job.payment_authorization;
    notes.expect(
        same,
        "settlement-authorization-mismatch",
        "the settlement draws on another job's authorization",
    );
    let in_order = receipt.completed_at.duration_since(settlement.settled_at) <= SKEW;
    notes.expect(
        in_order,
        "settled-before-completed",
        "the settlement is dated before the work ended",
    );

    let (charged, payout, fee) =
        (&settlement.amount_charged, &settlement.provider_payout, &settlement.exchange_fee);
    let message = format!("the settlement splits {charged} into {payout} and {fee}");
    notes.expect(
        [payout, fee].iter().all(|part| part.currency == charged.currency),
        "currency-mismatch",
        &message,
    );
    notes.expect(
        payout.amount.checked_add(fee.amount) == Some(charged.amount),
        "split-mismatch",
        &message,
    );
    if settlement.status == "settled" {
        let message = format!("the settlement charges {charged} for a price of {}", receipt.price);
        notes.expect(*charged == receipt.price, "amount-vs-price", message);
    } else {
        notes.warn("not-settled", format!("the settlement's status is {:?}", settlement.status));
    }

    let exchange = settlement.owner();
    let Some(authorization) = authorization else {
        let accepted =
            job.accepted_exchanges.is_empty() || job.accepted_exchanges.contains(exchange);
        // Without the authorization nothing says that this exchange could charge, so the check stays open.
        return notes.expect(
            accepted,
            "wrong-exchange",
            format!("the job does not accept {exchange}"),
        );
    };
    let message =
        format!("{exchange} settled, and the requester authorized {}", authorization.exchange);
    notes.expect(*exchange == authorization.exchange, "wrong-exchange", message);
    let message =
        format!("the settlement charges {charged}, and the ceiling is {}", authorization.ceiling);
    notes.expect(charged.currency == authorization.ceiling.currency, "currency-mismatch", &message);
    notes.expect(charged.amount <= authorization.ceiling.amount, "over-ceiling", &message);
    notes.done();
}

pub(super) fn fee(chain: &Chain, notes: &mut Notes) {
    let Chain { receipt, settlement: Some(settlement), policy: Some(policy), .. } = chain else {
        return;
    };
    let named = settlement.policy.as_ref().is_some_and(|named| named.names(policy.record));
    notes.expect(named, "policy-mismatch", "the settlement does not name this exchange policy");
    let own = policy.owner() == settlement.owner() && policy.exchange == *settlement.owner();
    notes.expect(own, "policy-owner-mismatch", "the policy is another exchange's");
    if settlement.status != "settled" {
        return;
    }
    let price = &receipt.price;
    let message = format!("the exchange's policy does not list {}", price.currency);
    notes.expect(
        policy.supported_currencies.contains(&price.currency),
        "currency-not-supported",
        message,
    );
    let fair = policy.token_rate.as_ref().is_none_or(|rate| rate.covers(receipt));
    notes.expect(
        fair,
        "price-over-rate",
        format!("{price} is more than the exchange's token rate asks"),
    );

    let due = match (*receipt.owner() == receipt.requester, policy.self_loop.fee_waived) {
        (true, true) => 0,
        (true, false) => policy.self_loop.min_minor.into(),
        (false, _) => (u128::from(price.amount) * u128::from(policy.fee.bps) / 10_000)
            .max(policy.fee.min_minor.into()),
    };
    // A floor never takes more than the price, so pro bono work owes nothing.
    let due = due.min(price.amount.into());
    let message =
        format!("the exchange took {}, and its policy gives {due}", settlement.exchange_fee);
    notes.expect(due == u128::from(settlement.exchange_fee.amount), "fee-mismatch", message);
    notes.done();
}
