//! Whether a header is a payment for this offer, and from whom.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;

use super::answer::channel_busy;
use super::call::Call;
use super::sale::Sale;
use super::store::OPEN;
use super::{Refusal, Stage};
use crate::facilitator::Failure;
use crate::reason::{Fault, Kind, Reason};
use crate::scheme::{self, Payable};

/// A payment that the facilitator would settle now, or a voucher that its channel covers. No sale
/// starts without one.
#[derive(Clone)]
pub(super) struct Verified {
    payment: Arc<dyn Payable>,
    /// What the facilitator was asked, which `/settle` repeats.
    request: Bytes,
}

pub(super) type Verdict = Result<Verified, Reason>;

impl Verified {
    /// For [`Call::verify_voucher`].
    pub(super) fn voucher(payment: Arc<dyn Payable>) -> Self {
        Self { payment, request: Bytes::new() }
    }

    pub(super) fn into_parts(self) -> (Arc<dyn Payable>, Bytes) {
        (self.payment, self.request)
    }
}

impl Call<'_> {
    pub(super) fn match_offer(&self) -> Result<Arc<dyn Payable>, Refusal> {
        if !self.gate.schemes.contains(&self.header.scheme()) {
            return Err(self.gate.ask_for_another_scheme(self.order.resource, self.ceiling));
        }
        let config = &self.gate.config;
        scheme::accept(&self.header, config.asked(self.ceiling), config.channel_terms())
            .map_err(|mismatch| self.decline(mismatch.code, &mismatch.message))
    }

    /// Everything that a new sale needs of its payment.
    pub(super) async fn qualify(&mut self) -> Result<Verified, Refusal> {
        let gate = self.gate;
        let payment = self.match_offer()?;
        // Asked first, since what is verified while another sale holds the place is soon outdated.
        if let Some(place) = payment.exclusive()
            && gate.sales.get(OPEN, place.as_slice()).await.map_err(Refusal::store)?.is_some()
        {
            return Err(no_place(payment.as_ref(), gate.config.max_unsettled_per_payer));
        }
        if let Some(((chain, _), payload)) = gate.config.channels().zip(self.header.channel()) {
            return self.verify_voucher(chain, payload).await;
        }
        self.check_time(payment.as_ref())?;
        match self.verify(payment.clone()).await {
            Ok(verified) => Ok(verified),
            Err(Reason::NO_ALLOWANCE) => Err(Box::pin(self.ask_approval(payment.as_ref())).await),
            Err(reason) => Err(self.refuse(reason)),
        }
    }

    /// With the token's nonce, so that a buyer who cannot read the chain can sign the approval.
    async fn ask_approval(&self, payment: &dyn Payable) -> Refusal {
        let message = "the payer has not let Permit2 take the ceiling; add an approval under the \
                       extension eip2612GasSponsoring; this request charged nothing";
        let refusal = self.decline(Reason::NO_ALLOWANCE.code, message);
        let Some(chain) = &self.gate.config.chain else { return refusal };
        match chain.approval_nonce(&payment.transfer()).await {
            Ok(Some(nonce)) => refusal.with("approval_nonce", nonce),
            Ok(None) | Err(_) => refusal,
        }
    }

    /// It must outlast the work. And it must end, since an unpaid draft is kept until it does.
    fn check_time(&self, payment: &dyn Payable) -> Result<(), Refusal> {
        let config = &self.gate.config;
        let now = config.now();
        let validity = payment.validity();
        let left = validity.end.saturating_sub(now);
        let (reason, problem) = if validity.start > now {
            (Reason::NOT_VALID_YET, "is not valid yet".to_owned())
        } else if left < config.time_needed() {
            let needed = config.time_needed();
            (Reason::EXPIRED, format!("has {left} s left and the work may need {needed} s"))
        } else if left > config.time_allowed() {
            (Reason::EXPIRED, format!("is valid for more than {} s", config.time_allowed()))
        } else {
            return Ok(());
        };
        let offered = config.time_offered();
        let message = format!(
            "the authorization {problem}; sign a new one for the {offered} s that the offer asks. \
             If you just did, your clock is wrong: the seller's shows {now} in Unix seconds"
        );
        Err(self.decline(reason.code, &message))
    }

    async fn verify(&mut self, payment: Arc<dyn Payable>) -> Verdict {
        if let Some(verdict) = &self.verdict {
            return verdict.clone();
        }
        let config = &self.gate.config;
        let request = payment.request(self.order.resource, config.time_offered());
        let asking = self.gate.facilitator.verify(request.clone(), config.verify_timeout);
        let verdict = match config.timed(Stage::Verify, asking).await {
            Ok(()) => Ok(Verified { payment, request }),
            Err(failure) => Err(Box::pin(self.explain(payment.as_ref(), failure)).await),
        };
        self.verdict.insert(verdict).clone()
    }

    /// Why `/verify` failed. Where the facilitator does not say, the chain may.
    pub(super) async fn explain(&self, payment: &dyn Payable, failure: Failure) -> Reason {
        let config = &self.gate.config;
        let shown = match (&config.chain, failure.reason.kind) {
            (Some(chain), Kind::Unexplained) => payment.obstacle(chain).await.ok().flatten(),
            _ => None,
        };
        let reason = shown.unwrap_or(failure.reason);
        config.count_failure(reason);
        if reason.fault() != Fault::Buyer {
            let fault = reason.fault().as_str();
            let detail = failure.detail;
            tracing::warn!(reason = reason.code, fault, detail, "a payment could not be verified");
        }
        reason
    }

    /// Stock clients sign anew when they retry. The new authorization shows who is asking, and is
    /// not settled.
    pub(super) async fn prove_payer(&mut self, sale: &Sale) -> Result<(), Refusal> {
        let payment = self.match_offer()?;
        if let Some(payload) = self.header.channel() {
            return self.prove_by_voucher(payload, payment.as_ref(), sale).await;
        }
        let Err(reason) = self.verify(payment.clone()).await else { return Ok(()) };
        let config = &self.gate.config;
        // The first payment may have emptied the account, and a reply is owed even while the
        // facilitator is down. An old authorization proves nothing, since the chain publishes it.
        let needs_only_a_signature = (matches!(reason.kind, Kind::NoFunds | Kind::NoAllowance)
            || reason.fault() != Fault::Buyer)
            && payment.validity().contains(&config.now());
        if !needs_only_a_signature {
            return Err(self.refuse(reason));
        }
        match payment.is_signed(config.chain.as_ref()).await {
            Ok(true) => Ok(()),
            Ok(false) => Err(self.refuse(reason)),
            Err(error) => {
                tracing::warn!(%error, "a smart wallet could not be asked about its signature");
                Err(Refusal::pending())
            }
        }
    }

    /// The answer to a payment that did not pass `/verify`.
    pub(super) fn refuse(&self, reason: Reason) -> Refusal {
        let code = reason.code;
        let unavailable = |advice: &str| {
            let message = format!("the payment could not be verified ({code}), {advice}");
            Refusal::unavailable("facilitator_unavailable", &message)
        };
        match reason.fault() {
            Fault::Buyer => self.decline(
                code,
                &format!(
                    "the facilitator refused the payment ({code}); this request charged nothing"
                ),
            ),
            Fault::Operator => {
                unavailable("which only the seller can put right; this request charged nothing")
                    .retry_after(30)
            }
            Fault::Outage => unavailable("through no fault of yours; try again"),
        }
    }

    pub(super) fn decline(&self, code: &str, message: &str) -> Refusal {
        self.gate.ask(self.order.resource, self.ceiling, code, message)
    }
}

/// The answer to a payment whose place among the open sales is taken.
pub(super) fn no_place(payment: &dyn Payable, cap: u32) -> Refusal {
    let message = match (payment.voucher(), payment.exclusive()) {
        (Some(_), _) => return channel_busy(),
        (None, Some(_)) => {
            "an approval covers one call, and this payer has one that is not settled; \
                            wait for it, or approve Permit2 on the chain"
                .to_owned()
        }
        (None, None) => format!(
            "this payer already has {cap} calls that are not settled; wait for one to finish"
        ),
    };
    Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too_many_unsettled", &message).retry_after(1)
}
