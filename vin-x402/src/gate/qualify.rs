//! Whether a header is a payment for this offer, and from whom.

use std::sync::Arc;

use super::answer::{Refusal, no_slot};
use super::call::Call;
use super::sale::Sale;
use super::store::OPEN;
use super::verify::Verified;
use crate::reason::{Fault, Kind, Reason};
use crate::scheme::{self, Payable};

impl Call<'_> {
    fn match_offer(&self) -> Result<Arc<dyn Payable>, Refusal> {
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
        // Asked first, since what is verified while another sale holds the slot is soon outdated.
        if let Some(slot) = payment.exclusive()
            && gate.sales.get(OPEN, slot.as_slice()).await.map_err(Refusal::store)?.is_some()
        {
            return Err(no_slot(payment.as_ref(), gate.config.max_unsettled_per_payer));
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
}
