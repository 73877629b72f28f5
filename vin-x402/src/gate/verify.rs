//! Asking the facilitator's `/verify` about a payment, and answering one that fails it.

use std::sync::Arc;

use bytes::Bytes;

use super::answer::Refusal;
use super::call::Call;
use super::config::Stage;
use crate::facilitator::Failure;
use crate::reason::{Fault, Kind, Reason};
use crate::scheme::Payable;

/// A payment that the facilitator would settle now, or a voucher that its channel covers. No sale
/// starts without one.
pub(super) struct Verified {
    payment: Arc<dyn Payable>,
    /// What the facilitator was asked, which `/settle` repeats.
    request: Bytes,
}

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
    /// `payment` is the one in this call's header.
    pub(super) async fn verify(&mut self, payment: Arc<dyn Payable>) -> Result<Verified, Reason> {
        let verdict = match self.verdict.clone() {
            Some(verdict) => verdict,
            None => self.ask_to_verify(payment.as_ref()).await,
        };
        self.verdict = Some(verdict.clone());
        verdict.map(|request| Verified { payment, request })
    }

    async fn ask_to_verify(&self, payment: &dyn Payable) -> Result<Bytes, Reason> {
        let config = &self.gate.config;
        let request = payment.request(self.order.resource, config.time_offered());
        let asking = self.gate.facilitator.verify(request.clone(), config.verify_timeout);
        match config.timed(Stage::Verify, asking).await {
            Ok(()) => Ok(request),
            Err(failure) => Err(Box::pin(self.explain(payment, failure)).await),
        }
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
}
