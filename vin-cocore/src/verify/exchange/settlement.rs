//! A settlement and its refund.

use super::records::Exchange;
use crate::codes;
use crate::lexicon::{Authorization, Receipt, Settlement, Typed};
use crate::report::Notes;
use crate::verify::records::ReceiptChain;
use crate::verify::time::SKEW;

impl Exchange<'_> {
    pub(super) fn settlement(&self, chain: Option<&ReceiptChain>, notes: &mut Notes) {
        let Some(settlement) = &self.settlement else { return };
        self.against_work(settlement, chain, notes);
        if !settlement.is_settled() {
            notes
                .warn("not-settled", format!("the settlement's status is {:?}", settlement.status));
        }
        notes.done();
    }

    pub(super) fn refund(&self, chain: Option<&ReceiptChain>, notes: &mut Notes) {
        let Some(refund) = &self.refund else { return };
        let message = format!("the refund's status is {:?}", refund.status);
        notes.expect(refund.is_refund(), "not-a-refund", message);
        let Some(original) = &self.settlement else {
            self.against_work(refund, chain, notes);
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
        notes.expect(returned.currency == charged.currency, codes::CURRENCY_MISMATCH, &message);
        notes.expect(returned.amount <= charged.amount, codes::REFUND_OVER_CHARGE, &message);
        let is_in_order = original.settled_at.duration_since(refund.settled_at) <= SKEW;
        notes.expect(
            is_in_order,
            "refunded-before-settled",
            "the refund is dated before the charge",
        );
        notes.done();
    }

    /// The rules of one settlement, and those between it and as much of the work as is at hand.
    fn against_work(
        &self,
        settlement: &Typed<Settlement>,
        chain: Option<&ReceiptChain>,
        notes: &mut Notes,
    ) {
        let receipt = chain.map(|chain| &chain.receipt).or(self.settled_receipt.as_ref());
        let authorization = chain.and_then(|chain| chain.authorization.as_ref());
        let authorization = authorization.or(self.settled_authorization.as_ref());
        let named = &settlement.requester_authorization;
        if let Some(receipt) = receipt {
            let message = format!("the settlement is for {}", settlement.receipt);
            notes.expect(
                settlement.receipt.names(receipt.record),
                "settlement-receipt-mismatch",
                message,
            );
        }
        let is_jobs = match chain {
            Some(chain) => *named == chain.job.payment_authorization,
            None => receipt.is_none_or(|receipt| receipt.requester == *named.uri.did()),
        };
        notes.expect(
            is_jobs
                && self
                    .settled_authorization
                    .as_ref()
                    .is_none_or(|given| named.names(given.record)),
            codes::SETTLEMENT_AUTHORIZATION_MISMATCH,
            "the settlement draws on another job's authorization",
        );
        sums(settlement, notes);
        match receipt {
            Some(receipt) => for_price(settlement, receipt, notes),
            None => notes.skip("it adds up, but its receipt is not at hand"),
        }
        match authorization {
            Some(authorization) => under_authorization(settlement, authorization, notes),
            None => notes
                .skip("without the authorization, nothing says that this exchange could charge"),
        }
        let Some(ReceiptChain { job, .. }) = chain else {
            return notes.skip("it fits its receipt, whose job or attestation is not at hand");
        };
        let exchange = settlement.owner();
        let is_accepted =
            job.accepted_exchanges.is_empty() || job.accepted_exchanges.contains(exchange);
        // With an authorization, its own check holds it to the job's list.
        let message = format!("the job does not accept {exchange}");
        notes.expect(is_accepted || authorization.is_some(), codes::WRONG_EXCHANGE, message);
    }
}

fn for_price(settlement: &Settlement, receipt: &Receipt, notes: &mut Notes) {
    notes.expect(
        receipt.completed_at.duration_since(settlement.settled_at) <= SKEW,
        "settled-before-completed",
        "the settlement is dated before the work ended",
    );
    let (amount, price) = (&settlement.amount_charged, &receipt.price);
    if settlement.is_refund() {
        let message = format!("the refund returns {amount} of a price of {price}");
        notes.expect(amount.currency == price.currency, codes::CURRENCY_MISMATCH, &message);
        return notes.expect(amount.amount <= price.amount, codes::REFUND_OVER_CHARGE, &message);
    }
    let message = format!("the settlement charges {amount} for a price of {price}");
    if settlement.is_settled() || (settlement.is_disputed() && amount.amount >= price.amount) {
        notes.expect(amount == price, "amount-vs-price", message);
    } else {
        notes.skip(format!("{message}, under the status {:?}", settlement.status));
    }
}

fn sums(settlement: &Typed<Settlement>, notes: &mut Notes) {
    let (amount, payout, fee) =
        (&settlement.amount_charged, &settlement.provider_payout, &settlement.exchange_fee);
    let message = format!("the settlement splits {amount} into {payout} and {fee}");
    let is_one_currency = [payout, fee].iter().all(|part| part.currency == amount.currency);
    notes.expect(is_one_currency, codes::CURRENCY_MISMATCH, &message);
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
    notes.expect(*exchange == authorization.exchange, codes::WRONG_EXCHANGE, message);
    let message = format!("the settlement charges {charged}, and the ceiling is {ceiling}");
    notes.expect(charged.currency == ceiling.currency, codes::CURRENCY_MISMATCH, &message);
    notes.expect(charged.amount <= ceiling.amount, "over-ceiling", &message);
}
