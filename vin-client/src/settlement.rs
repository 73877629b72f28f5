//! The payment that a bundle names, held against our own authorization and against the chain.

use vin_core::{Bundle, Check, Failure, Verdict, link, reason};
use vin_summary::{price, signed_payment, signed_provenance};
use vin_x402::{Chain, ChainError, Settlement, Transfer, Voucher};

use crate::Pending;

/// How far the buyer's clock may be ahead of the node's, in seconds.
const MAX_CLOCK_LEAD: u64 = 300;

/// Asks the chain for the transfer that a bundle names, and records `settlement` in the bundle's verdict.
///
/// The link stays unchecked if the verdict's `payment` has not passed, and for a voucher, of which the chain
/// has only its channel's totals. An error means that the chain could not tell.
pub async fn confirm_settlement(
    chain: &Chain,
    bundle: &Bundle,
    verdict: &mut Verdict,
) -> Result<(), ChainError> {
    let Some(settlement) = signed_payment(bundle, verdict) else {
        verdict.note("settlement: the bundle has no verified x402 payment to look up");
        return Ok(());
    };
    let Settlement { transfer, transaction, .. } = settlement;
    if let Some(voucher) = settlement.voucher {
        return note_channel(chain, &transfer, &voucher, verdict).await;
    }
    if transaction.is_zero() && transfer.amount.units() == 0 {
        verdict.note("settlement: nothing was charged, so there is no transfer to look up");
        return Ok(());
    }
    let shown =
        Failure::unless(chain.confirms(&settlement).await?, reason::PAYMENT_MISMATCH, || {
            format!("the chain does not show this transfer in the transaction {transaction}")
        });
    if verdict.record(link::SETTLEMENT, shown).is_some() {
        verdict.note(format!(
            "settlement: {} paid {} to {}",
            transfer.payer,
            price(&transfer),
            transfer.pay_to
        ));
    }
    Ok(())
}

async fn note_channel(
    chain: &Chain,
    transfer: &Transfer,
    voucher: &Voucher,
    verdict: &mut Verdict,
) -> Result<(), ChainError> {
    let channel = &voucher.channel;
    let is_of_these = (channel.payer, channel.receiver, channel.token)
        == (transfer.payer, transfer.pay_to, transfer.asset);
    if !(is_of_these && voucher.is_genuine(transfer.network)) {
        let detail = "the voucher is not signed for a channel between these parties";
        verdict.record::<()>(link::SETTLEMENT, Err(Failure::new(reason::PAYMENT_MISMATCH, detail)));
        return Ok(());
    }
    let shown = chain.escrowed(transfer.network, voucher.channel_id).await?;
    verdict.note(format!(
        "settlement: the channel's key signed the voucher. By the node, this call brought the \
         channel to {} units; the escrow holds {} for it, of which {} are claimed",
        voucher.total, shown.balance, shown.claimed
    ));
    Ok(())
}

/// Fails `payment` unless the receipt names the authorization that was sent.
pub(crate) fn check_is_ours(bundle: &Bundle, sent: &Pending, verdict: &mut Verdict) {
    let ours = &sent.payment.transfer;
    let parties =
        |transfer: &Transfer| (transfer.network, transfer.asset, transfer.payer, transfer.pay_to);
    let detail = match signed_payment(bundle, verdict) {
        Some(named) if is_of(sent, &named) => {
            check_dated_after(bundle, sent, verdict);
            return check_quoted(bundle, sent, &named, verdict);
        }
        // A request with a chosen id may have been bought before. The node then sends that reply and charges nothing.
        Some(named)
            if sent.order.is_named
                && named.transfer.nonce != ours.nonce
                && parties(&named.transfer) == parties(ours) =>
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
        None if !sent.payment.scheme.is_exact() => "the reply does not say what was charged",
        None => {
            check_dated_after(bundle, sent, verdict);
            return verdict.note(
                "payment: the reply has no details to compare with the payment that you signed",
            );
        }
    };
    verdict.record::<()>(link::PAYMENT, Err(Failure::new(reason::PAYMENT_MISMATCH, detail)));
}

/// Fails `time` if the receipt is older than the payment that it answers.
fn check_dated_after(bundle: &Bundle, sent: &Pending, verdict: &mut Verdict) {
    let early = sent.payment.signed_at.saturating_sub(bundle.receipt.iat());
    if early > MAX_CLOCK_LEAD {
        let detail = format!(
            "the receipt is dated {early} s before you signed its payment; check both clocks"
        );
        verdict.record::<()>(link::TIME, Err(Failure::new(reason::PAYMENT_MISMATCH, detail)));
    }
}

fn is_of(sent: &Pending, named: &Settlement) -> bool {
    sent.payment.is_settled_by(named)
        && named.voucher.map(|voucher| voucher.channel_id) == sent.payment.channel_id()
}

/// Fails `charge` if a metered call cost more than the tariff that came with its quote.
fn check_quoted(bundle: &Bundle, sent: &Pending, paid: &Settlement, verdict: &mut Verdict) {
    let Some(tariff) = sent.tariff.filter(|_| !paid.scheme.is_exact()) else { return };
    let signed = signed_provenance(bundle, verdict).and_then(|provenance| provenance.charge);
    let signed = signed.filter(|_| verdict.check(link::CHARGE) == Check::Pass);
    let detail = match signed.map(|it| tariff.cost(it.input_tokens, it.output_tokens)) {
        Some(due) if paid.transfer.amount.units() <= due => return,
        Some(due) => {
            format!("{} units are charged, and the quoted tariff gives {due}", paid.transfer.amount)
        }
        None => "the node quoted a tariff, and signed no charge by it".to_owned(),
    };
    verdict.record::<()>(link::CHARGE, Err(Failure::new(reason::CHARGE_MISMATCH, detail)));
}
