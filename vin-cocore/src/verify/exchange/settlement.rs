//! A settlement, its fee and its refund.

use super::Exchange;
use crate::lexicon::{Authorization, ExchangePolicy, Receipt, Settlement, Typed};
use crate::report::Notes;
use crate::verify::SKEW;
use crate::verify::records::Chain;

impl Exchange<'_> {
    pub(super) fn settlement(&self, chain: Option<&Chain>, notes: &mut Notes) {
        let Some(settlement) = &self.settlement else { return };
        alone_and_for(settlement, chain, notes);
        if !settlement.is_settled() {
            notes
                .warn("not-settled", format!("the settlement's status is {:?}", settlement.status));
        }
        notes.done();
    }

    pub(super) fn refund(&self, chain: Option<&Chain>, notes: &mut Notes) {
        let Some(refund) = &self.refund else { return };
        let message = format!("the refund's status is {:?}", refund.status);
        notes.expect(refund.is_refund(), "not-a-refund", message);
        let Some(original) = &self.settlement else {
            alone_and_for(refund, chain, notes);
            return notes.skip("the settlement that it reverses is not at hand");
        };
        // What holds between the original and the work is the check `settlement`'s to say.
        sums(refund, notes);
        let is_named = refund.refund_of.as_ref().is_some_and(|named| named.names(original.record));
        let is_same_charge = refund.receipt == original.receipt
            && refund.requester_authorization == original.requester_authorization;
        notes.expect(
            is_named && is_same_charge && !original.is_refund(),
            "refund-settlement-mismatch",
            format!("the refund does not reverse {}", original.record.uri),
        );
        let (returned, charged) = (&refund.amount_charged, &original.amount_charged);
        let message = format!("the refund returns {returned} of a charge of {charged}");
        notes.expect(returned.currency == charged.currency, "currency-mismatch", &message);
        notes.expect(returned.amount <= charged.amount, "refund-over-charge", &message);
        let is_in_order = original.settled_at.duration_since(refund.settled_at) <= SKEW;
        notes.expect(
            is_in_order,
            "refunded-before-settled",
            "the refund is dated before the charge",
        );
        notes.done();
    }

    pub(super) fn fee(&self, chain: Option<&Chain>, notes: &mut Notes) {
        let Some(settlement) = &self.settlement else { return };
        let Some(named) = &settlement.policy else {
            return notes.skip("the settlement names no policy");
        };
        let policy = self.policy_of(named, settlement.owner(), notes);
        match policy.zip(chain) {
            _ if !settlement.is_settled() => notes.skip("only a settled charge has a fee"),
            None => notes.skip("the receipt is not at hand"),
            Some((policy, chain)) => follows(policy, settlement, &chain.receipt, notes),
        }
        notes.done();
    }
}

/// The rules of one settlement, and those between it and the work if that is at hand.
fn alone_and_for(settlement: &Typed<Settlement>, chain: Option<&Chain>, notes: &mut Notes) {
    let Some(Chain { receipt, job, authorization, .. }) = chain else {
        sums(settlement, notes);
        return notes.skip("it adds up, but its receipt is not at hand");
    };
    let message = format!("the settlement is for {}", settlement.receipt);
    notes.expect(settlement.receipt.names(receipt.record), "settlement-receipt-mismatch", message);
    notes.expect(
        settlement.requester_authorization == job.payment_authorization,
        "settlement-authorization-mismatch",
        "the settlement draws on another job's authorization",
    );
    notes.expect(
        receipt.completed_at.duration_since(settlement.settled_at) <= SKEW,
        "settled-before-completed",
        "the settlement is dated before the work ended",
    );
    sums(settlement, notes);
    let (amount, price) = (&settlement.amount_charged, &receipt.price);
    if settlement.is_settled() {
        let message = format!("the settlement charges {amount} for a price of {price}");
        notes.expect(amount == price, "amount-vs-price", message);
    } else if settlement.is_refund() {
        let message = format!("the refund returns {amount} of a price of {price}");
        notes.expect(amount.currency == price.currency, "currency-mismatch", &message);
        notes.expect(amount.amount <= price.amount, "refund-over-charge", &message);
    }
    let Some(authorization) = authorization else {
        let exchange = settlement.owner();
        let accepted =
            job.accepted_exchanges.is_empty() || job.accepted_exchanges.contains(exchange);
        notes.expect(accepted, "wrong-exchange", format!("the job does not accept {exchange}"));
        return notes
            .skip("without the authorization, nothing says that this exchange could charge");
    };
    under_authorization(settlement, authorization, notes);
}

fn sums(settlement: &Typed<Settlement>, notes: &mut Notes) {
    let (amount, payout, fee) =
        (&settlement.amount_charged, &settlement.provider_payout, &settlement.exchange_fee);
    let message = format!("the settlement splits {amount} into {payout} and {fee}");
    let is_one_currency = [payout, fee].iter().all(|part| part.currency == amount.currency);
    notes.expect(is_one_currency, "currency-mismatch", &message);
    let parts = payout.amount.checked_add(fee.amount);
    // A refund is all in `amountCharged`: nobody is paid out of it.
    let adds_up = parts == Some(amount.amount) || (settlement.is_refund() && parts == Some(0));
    notes.expect(adds_up, "split-mismatch", &message);
    if settlement.is_refund() {
        let own = &settlement.record.uri;
        let is_linked = settlement.refund_of.as_ref().is_some_and(|named| {
            named.uri.did() == own.did()
                && named.uri.collection() == own.collection()
                && named.uri != *own
        });
        notes.expect(
            is_linked,
            "refund-unlinked",
            "the refund names no settlement of this exchange",
        );
    }
}

/// That the requester let this exchange charge this much.
pub(crate) fn under_authorization(
    settlement: &Typed<Settlement>,
    authorization: &Authorization,
    notes: &mut Notes,
) {
    let (exchange, charged, ceiling) =
        (settlement.owner(), &settlement.amount_charged, &authorization.ceiling);
    let message =
        format!("{exchange} settled, and the requester authorized {}", authorization.exchange);
    notes.expect(*exchange == authorization.exchange, "wrong-exchange", message);
    let message = format!("the settlement charges {charged}, and the ceiling is {ceiling}");
    notes.expect(charged.currency == ceiling.currency, "currency-mismatch", &message);
    notes.expect(charged.amount <= ceiling.amount, "over-ceiling", &message);
}

fn follows(
    policy: &ExchangePolicy,
    settlement: &Settlement,
    receipt: &Typed<Receipt>,
    notes: &mut Notes,
) {
    let price = &receipt.price;
    notes.expect(
        policy.supported_currencies.contains(&price.currency),
        "currency-not-supported",
        format!("the exchange's policy does not list {}", price.currency),
    );
    match &policy.token_rate {
        Some(rate) if rate.currency != price.currency => {
            notes.skip(format!("the exchange's token rate is not in {}", price.currency));
        }
        Some(rate) => notes.expect(
            rate.covers(receipt),
            "price-over-rate",
            format!("{price} is more than the exchange's token rate asks"),
        ),
        None => {}
    }
    let due = match (*receipt.owner() == receipt.requester, policy.self_loop.fee_waived) {
        (true, true) => 0,
        (true, false) => policy.self_loop.min_minor.unwrap_or(0).into(),
        (false, _) => (u128::from(price.amount) * u128::from(policy.fee.bps) / 10_000)
            .max(policy.fee.min_minor.into()),
    };
    // A floor never takes more than the price, so pro bono work owes nothing.
    let due = due.min(price.amount.into());
    let message =
        format!("the exchange took {}, and its policy gives {due}", settlement.exchange_fee);
    notes.expect(due == u128::from(settlement.exchange_fee.amount), "fee-mismatch", message);
}
