//! Whether a header is a payment for this offer, and from whom.

use std::sync::Arc;

use bytes::Bytes;

use super::call::Call;
use super::{Refusal, Stage};
use crate::facilitator::Failure;
use crate::reason::{Fault, Kind, Reason};
use crate::scheme::{self, Scheme};

/// A payment that the facilitator would settle now. Only [`Call::verify`] makes one, and no sale
/// starts without it.
#[derive(Clone)]
pub(super) struct Verified {
    payment: Arc<dyn Scheme>,
    /// What the facilitator was asked, which `/settle` repeats.
    request: Bytes,
}

pub(super) type Verdict = Result<Verified, Reason>;

impl Verified {
    pub(super) fn into_parts(self) -> (Arc<dyn Scheme>, Bytes) {
        (self.payment, self.request)
    }
}

impl Call<'_> {
    pub(super) fn match_offer(&self) -> Result<Arc<dyn Scheme>, Refusal> {
        scheme::accept(&self.header, self.gate.config.asked())
            .map_err(|mismatch| self.decline(mismatch.code, &mismatch.message))
    }

    /// It must outlast the work. And it must end, since an unpaid draft is kept until it does.
    pub(super) fn check_time(&self, payment: &dyn Scheme) -> Result<(), Refusal> {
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

    pub(super) async fn verify(&mut self, payment: Arc<dyn Scheme>) -> Verdict {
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
    async fn explain(&self, payment: &dyn Scheme, failure: Failure) -> Reason {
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
    pub(super) async fn prove_payer(&mut self) -> Result<(), Refusal> {
        let payment = self.match_offer()?;
        let Err(reason) = self.verify(payment.clone()).await else { return Ok(()) };
        let config = &self.gate.config;
        // The first payment may have emptied the account, and a reply is owed even while the
        // facilitator is down. An old authorization proves nothing, since the chain publishes it.
        let needs_only_a_signature = (reason.kind == Kind::NoFunds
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

    fn decline(&self, code: &str, message: &str) -> Refusal {
        self.gate.reject(self.gate.ask(self.order.resource, code, message))
    }
}
