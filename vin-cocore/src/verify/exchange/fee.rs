//! A settlement under the policy that it names.

use super::records::Exchange;
use crate::lexicon::{ExchangePolicy, Receipt, Settlement};
use crate::report::Notes;
use crate::verify::records::ReceiptChain;

impl Exchange<'_> {
    pub(super) fn fee(&self, chain: Option<&ReceiptChain>, notes: &mut Notes) {
        let Some(settlement) = &self.settlement else { return };
        let Some(named) = &settlement.policy else {
            return notes.skip("the settlement names no policy");
        };
        let Some(policy) = self.policy_of(named, settlement.owner(), notes) else { return };
        if !settlement.is_settled() {
            return notes.skip("only a settled charge has a fee");
        }
        let currency = &settlement.amount_charged.currency;
        let message = format!("the exchange's policy does not list {currency}");
        notes.expect(
            policy.supported_currencies.contains(currency),
            "currency-not-supported",
            message,
        );
        let receipt = chain.map(|chain| &chain.receipt).or(self.settled_receipt.as_ref());
        match receipt {
            Some(receipt) => rate(policy, receipt, notes),
            None => notes.skip("the fee is the policy's, but the price needs the receipt"),
        }
        let requester =
            receipt.map_or(settlement.requester_authorization.uri.did(), |it| &it.requester);
        share(policy, settlement, settlement.receipt.uri.did() == requester, notes);
        notes.done();
    }
}

fn rate(policy: &ExchangePolicy, receipt: &Receipt, notes: &mut Notes) {
    let price = &receipt.price;
    match policy.token_rate() {
        None => {}
        Some(None) => notes.skip("the exchange's token rate is of an unknown form"),
        Some(Some(rate)) if rate.currency != price.currency => {
            notes.skip(format!("the exchange's token rate is not in {}", price.currency));
        }
        Some(Some(rate)) => notes.expect(
            rate.covers(receipt),
            "price-over-rate",
            format!("{price} is more than the exchange's token rate asks"),
        ),
    }
}

fn share(policy: &ExchangePolicy, settlement: &Settlement, is_self_loop: bool, notes: &mut Notes) {
    let charged = u128::from(settlement.amount_charged.amount);
    let due = match (is_self_loop, policy.self_loop.fee_waived) {
        (true, true) => 0,
        (true, false) => policy.self_loop.min_minor.unwrap_or(0).into(),
        (false, _) => {
            (charged * u128::from(policy.fee.bps) / 10_000).max(policy.fee.min_minor.into())
        }
    };
    // A floor never takes more than the price, so pro bono work owes nothing.
    let due = due.min(charged);
    let message =
        format!("the exchange took {}, and its policy gives {due}", settlement.exchange_fee);
    notes.expect(due == u128::from(settlement.exchange_fee.amount), "fee-mismatch", message);
}
