//! Paying a challenge in `upto` or by voucher.
//!
//! The scheme is a preference. Where it cannot be used, the challenge is paid in `exact`, so that
//! no node goes untested because of the challenger's own channels.

use std::sync::{Arc, Once};

use anyhow::Result;
use bytes::Bytes;
use tokio::sync::{Mutex, OwnedMutexGuard};
use vin_buyer::BaseUrl;
use vin_buyer::channels::{ChannelError, Channels, HeldChannel, RecordedVoucher, VoucherRequest};
use vin_client::transport::PaymentChallenge;
use vin_core::{ActionRequest, Bundle, Check, link};
use vin_verify::{At, Verifier};
use vin_x402::{Amount, Chain, Payer, Quote, Settlement, SignedPayment};

/// A payment that is on record, with what it holds until its challenge has ended.
pub(crate) struct OpenPayment {
    pub(crate) payment: SignedPayment,
    pub(super) channel: Option<HeldChannel>,
    /// What it takes from the wallet: a voucher's deposit, or else its amount.
    pub(super) outlay: Amount,
    /// What a voucher's channel holds once that deposit has landed.
    pub(super) funded: Amount,
    pub(super) approval_lock: Option<OwnedMutexGuard<()>>,
}

pub(super) struct Metered {
    channels: Channels,
    max_deposit: Amount,
    verifier: Verifier,
    /// Gasless approvals that are signed side by side have one nonce, and each replaces the last.
    approving: Arc<Mutex<()>>,
    capped: Once,
}

impl Metered {
    pub(super) fn new(channels: Channels, max_deposit: Amount) -> Result<Self> {
        Ok(Self {
            channels,
            max_deposit,
            verifier: Verifier::new()?,
            approving: Arc::default(),
            capped: Once::new(),
        })
    }

    /// Waits until no other payment may be approving, unless the chain shows that Permit2 may take the whole budget.
    pub(super) async fn lock_approvals(
        &self,
        chain: Option<&Chain>,
        payer: &Payer,
        quote: &Quote,
        budget: Amount,
    ) -> Option<OwnedMutexGuard<()>> {
        if let Some(chain) = chain
            && chain
                .allowance(quote.token().address, payer.address())
                .await
                .is_ok_and(|it| it >= budget)
        {
            return None;
        }
        Some(self.approving.clone().lock_owned().await)
    }

    /// A voucher, unless the cap on deposits is reached or the node has miscounted a channel that
    /// it has not refunded.
    pub(super) fn sign_voucher(
        &self,
        node: &BaseUrl,
        quote: &Quote,
        payer: &Payer,
    ) -> Result<Option<RecordedVoucher>> {
        let known = self.channels.list(Some(node))?;
        if known.iter().any(|it| it.is_disputed && it.channel.left() != Amount::ZERO) {
            return Ok(None);
        }
        let wanted =
            VoucherRequest { node, quote, payer, max_deposit: self.max_deposit, replacing: None };
        match self.channels.sign_voucher(wanted, None, |_| false) {
            Err(ChannelError::OverCap { .. }) => {
                let warn =
                    || tracing::warn!("--max-deposit is reached, so calls are paid in exact");
                self.capped.call_once(warn);
                Ok(None)
            }
            voucher => Ok(Some(voucher?)),
        }
    }

    /// Books a voucher's charge, if the reply signs one that follows from its tariff.
    pub(super) fn book(&self, paying: OpenPayment, request: &Bytes, reply: &[u8]) -> Result<()> {
        let Some(held) = paying.channel else { return Ok(()) };
        let signed = self.signed_charge(request, reply);
        match signed.filter(|paid| paying.payment.is_settled_by(paid)) {
            Some(paid) => undisputed(held.conclude(|channel| channel.book(&paid))).map(drop),
            None => Ok(()),
        }
    }

    fn signed_charge(&self, request: &Bytes, reply: &[u8]) -> Option<Settlement> {
        let request = ActionRequest::from_value(vin_core::json::parse(request).ok()?).ok()?;
        let bundle = Bundle::from_reply(request, vin_core::json::parse(reply).ok()?).ok()?;
        let verdict = self.verifier.verify_bundle(&bundle, None, At::Issued);
        let holds =
            [link::OUTPUT, link::CHARGE].iter().all(|name| verdict.check(name) == Check::Pass);
        serde_json::from_value(bundle.proof("payment").filter(|_| holds)?.clone()).ok()
    }
}

impl OpenPayment {
    /// Takes in the 402 that refused a voucher, and says whether another payment may do.
    pub(crate) fn correct(&mut self, refusal: &PaymentChallenge) -> Result<bool> {
        let Some(held) = self.channel.take() else { return Ok(false) };
        // The challenger's own withdrawal must not count against the node.
        let read = held.conclude(|channel| Ok(refusal.correct(channel)? || channel.is_withdrawing));
        Ok(undisputed(read)?.unwrap_or(true))
    }

    pub(crate) fn is_voucher(&self) -> bool {
        self.channel.is_some()
    }
}

/// A dispute is the node's fault and ends only that channel. Any other error is the challenger's.
fn undisputed<T>(result: Result<T, ChannelError>) -> Result<Option<T>> {
    match result {
        Err(error @ ChannelError::Disputed { .. }) => {
            tracing::warn!("{error}");
            Ok(None)
        }
        result => Ok(Some(result?)),
    }
}
