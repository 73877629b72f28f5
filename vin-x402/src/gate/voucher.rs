//! Whether a voucher pays for a call. The facilitator is needed only for a deposit.
//!
//! A voucher has no nonce, and bundles and claims publish it. If it was charged less than its
//! ceiling, a stranger could spend the rest on a smaller call. So each signature buys one sale.
//!
//! A used signature is known for as long as the ledger keeps its sale. A deposit must be signed by
//! EIP-3009. It is settled before the work, so a failed generation leaves it in the channel.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use vin_store::StoreError;

use super::accounts::Account;
use super::answer::Refusal;
use super::call::Call;
use super::config::Stage;
use super::sale::Sale;
use super::shared::Shared;
use super::store::SALES;
use super::verify::Verified;
use crate::escrow::{ChannelPayload, SignedVoucher};
use crate::reason::{Fault, Reason};
use crate::scheme::{Payable, VoucherPayment};
use crate::{Amount, Chain, Resource};

/// How many amounts in a row may have been used before a buyer is refused.
const MAX_SKIPPED: u32 = 32;
/// The endpoint may be a block or two behind the facilitator's, so it is asked this often.
const LOOKS: u32 = 8;
const BETWEEN_LOOKS: Duration = Duration::from_millis(500);

impl Call<'_> {
    pub(super) async fn verify_voucher(
        &self,
        chain: &Chain,
        payload: &ChannelPayload,
    ) -> Result<Verified, Refusal> {
        let gate = self.gate;
        let ChannelPayload { channel, voucher, .. } = *payload;
        self.check_voucher_signature(payload)?;
        let stored = gate.stored_account(voucher.channel_id).await.map_err(Refusal::store)?;
        let is_enough = |it: &Account| gate.is_current(it) && voucher.max <= it.covered();
        let mut account = match stored.map(|record| record.account).filter(is_enough) {
            Some(account) => account,
            None => Box::pin(gate.read_channel(chain, channel)).await?.account,
        };
        let due = account.total.saturating_add(self.ceiling);
        if self.is_voucher_used || voucher.max != due {
            let unused = gate.unused_from(&account, due).await.map_err(Refusal::store)?;
            if self.is_voucher_used || voucher.max != unused {
                // Stock clients would sign the same amount alike, so they are told a total that
                // gives a new one. They are charged from the true total all the same.
                account.total = unused.saturating_sub(self.ceiling);
                let message = format!("sign a new voucher, for {unused} units");
                return Err(self.correct(account, &message));
            }
        }
        let config = &gate.config;
        let payment =
            VoucherPayment::accept(payload, config.asked(self.ceiling), config.channel_terms());
        let payment = payment.map_err(|mismatch| self.decline(mismatch.code, &mismatch.message))?;
        // One that is not needed is left alone: it may repeat a deposit whose answer was lost.
        let missing = voucher.max.saturating_sub(account.covered());
        let deposit = payload.deposit.as_ref().map_or(Amount::ZERO, |deposit| deposit.amount);
        if missing != Amount::ZERO && missing <= deposit {
            Box::pin(self.deposit(chain, payload, &payment)).await?;
        } else if missing != Amount::ZERO {
            let message = match account.escrowed.withdrawing_since {
                0 => format!("the channel lacks {missing} units; add a deposit"),
                _ => "the channel is being withdrawn; call again with another".to_owned(),
            };
            return Err(self.correct(account, &message));
        }
        Ok(Verified::voucher(Arc::new(payment.after(account.total))))
    }

    /// A voucher for another request shows who asks, if its key is the payer's or the sale's.
    pub(super) async fn prove_by_voucher(
        &self,
        payload: &ChannelPayload,
        payment: &dyn Payable,
        sale: &Sale,
    ) -> Result<(), Refusal> {
        self.check_voucher_signature(payload)?;
        let earlier = sale.payment.voucher().map(|it| it.channel.payer_authorizer);
        if earlier == Some(payload.channel.payer_authorizer)
            || payment.is_signed(None).await.unwrap_or(false)
        {
            return Ok(());
        }
        Err(Refusal::replay("this request was paid for with another key; choose a new request id"))
    }

    fn check_voucher_signature(&self, payload: &ChannelPayload) -> Result<(), Refusal> {
        self.gate.check_voucher(payload, self.order.resource, self.ceiling)
    }

    fn correct(&self, account: Account, message: &str) -> Refusal {
        self.gate.correct(&account, self.order.resource, self.ceiling, message)
    }

    /// Funds the channel before any work. Whatever the facilitator answers, the chain decides.
    async fn deposit(
        &self,
        chain: &Chain,
        payload: &ChannelPayload,
        payment: &VoucherPayment,
    ) -> Result<(), Refusal> {
        let gate = self.gate;
        let config = &gate.config;
        let request = payment.request(self.order.resource, config.time_offered());
        let verifying = gate.facilitator.verify(request.clone(), config.verify_timeout);
        if let Err(failure) = config.timed(Stage::Verify, verifying).await {
            return Err(self.refuse(self.explain(payment, failure).await));
        }
        let settling = gate.facilitator.settle(request, config.settle_wait);
        let failure = config.timed(Stage::Settle, settling).await.err();
        for look in 1..=LOOKS {
            let account = gate.read_channel(chain, payload.channel).await?.account;
            if payload.voucher.max <= account.covered() {
                return Ok(());
            }
            if failure.is_some() || look == LOOKS {
                break;
            }
            tokio::time::sleep(BETWEEN_LOOKS.min(config.reconcile_every)).await;
        }
        if let Some(failure) = failure {
            let is_refusal = failure.is_refusal();
            let reason = self.explain(payment, failure).await;
            if is_refusal || reason.fault() == Fault::Operator {
                return Err(self.refuse(reason));
            }
        }
        let message = "the chain does not show the deposit yet; nothing was charged; send the \
                       same request again";
        Err(Refusal::unavailable("deposit_pending", message))
    }
}

impl Shared {
    pub(super) fn check_voucher(
        &self,
        payload: &ChannelPayload,
        resource: &Resource,
        ceiling: Amount,
    ) -> Result<(), Refusal> {
        if payload.voucher.is_of(&payload.channel, self.config.token.network) {
            return Ok(());
        }
        let message = "the voucher must name this channel's id, and be signed by the plain key \
                       that is its payerAuthorizer";
        Err(self.ask(resource, ceiling, Reason::BAD_VOUCHER.code, message))
    }

    /// The 402 from which a buyer learns where its channel stands.
    pub(super) fn correct(
        &self,
        account: &Account,
        resource: &Resource,
        ceiling: Amount,
        message: &str,
    ) -> Refusal {
        self.ask_with(resource, ceiling, Reason::WRONG_TOTAL.code, message, |offer| {
            let extra = offer.extra.get_or_insert_default();
            extra.channel_state = Some(account.state());
            extra.voucher_state = account.voucher.map(|SignedVoucher { max, signature, .. }| {
                json!({ "signedMaxClaimable": max, "signature": signature })
            });
        })
    }

    /// The first amount from `max` on for which no voucher has bought a sale.
    async fn unused_from(&self, account: &Account, mut max: Amount) -> Result<Amount, StoreError> {
        for _ in 0..MAX_SKIPPED {
            let prefix = SignedVoucher::nonce_prefix(account.id, max);
            let prefix = [account.config.payer.as_slice(), prefix.as_slice()].concat();
            if account.voucher.is_none_or(|highest| highest.max < max)
                || self.sales.scan(SALES, &prefix, None, 1).await?.is_empty()
            {
                break;
            }
            max = max.saturating_add(Amount::from_units(1));
        }
        Ok(max)
    }
}
