//! The payment that a bundle names, held against our own authorization and against the chain.

use serde::Deserialize;
use vin_core::{Bundle, Check, Failure, Verdict, reason};
use vin_x402::{Chain, ChainError, Settlement, Transfer};

use crate::Pending;
use crate::progress::price;

/// Asks the chain for the transfer that a bundle names, and records `settlement` in the bundle's verdict.
///
/// The link stays unchecked if the verdict's `payment` has not passed. An error means that the chain could not tell.
pub async fn confirm_settlement(
    chain: &Chain,
    bundle: &Bundle,
    verdict: &mut Verdict,
) -> Result<(), ChainError> {
    let Some(settlement) = signed_settlement(bundle, verdict) else {
        verdict.note("settlement: the bundle has no verified x402 payment to look up");
        return Ok(());
    };
    let Settlement { transfer, transaction, .. } = settlement;
    let shown =
        Failure::unless(chain.confirms(&settlement).await?, reason::PAYMENT_MISMATCH, || {
            format!("the chain does not show this transfer in the transaction {transaction}")
        });
    if verdict.record("settlement", shown).is_some() {
        verdict.note(format!(
            "settlement: {} paid {} to {}",
            transfer.payer,
            price(&transfer),
            transfer.pay_to
        ));
    }
    Ok(())
}

/// The payment details, only if the node's signature covers them.
pub(crate) fn signed_settlement(bundle: &Bundle, verdict: &Verdict) -> Option<Settlement> {
    Settlement::deserialize(
        bundle.proof("payment").filter(|_| verdict.check("payment") == Check::Pass)?,
    )
    .ok()
}

/// Fails `payment` unless the receipt names the authorization that was sent.
pub(crate) fn check_is_ours(bundle: &Bundle, sent: &Pending, verdict: &mut Verdict) {
    let ours = &sent.payment.transfer;
    let parties =
        |transfer: &Transfer| (transfer.network, transfer.asset, transfer.payer, transfer.pay_to);
    let detail = match signed_settlement(bundle, verdict).map(|settlement| settlement.transfer) {
        Some(named) if named == *ours => return,
        // A request with a chosen id may have been bought before. The node then sends that reply and charges nothing.
        Some(named)
            if sent.order.is_named
                && named.nonce != ours.nonce
                && parties(&named) == parties(ours) =>
        {
            return verdict.note("payment: the receipt names an earlier authorization of yours, not the one just sent");
        }
        Some(_) => "the receipt names another payment than the one that you signed",
        None if bundle.receipt.payment("type") != Some("x402") => {
            "you paid, and the receipt names no x402 payment"
        }
        None if bundle.proof("payment").is_some() => {
            "proof_bundle.payment does not show the payment that you signed"
        }
        None => {
            return verdict.note(
                "payment: the reply has no details to compare with the payment that you signed",
            );
        }
    };
    verdict.record::<()>("payment", Err(Failure::new(reason::PAYMENT_MISMATCH, detail)));
}
