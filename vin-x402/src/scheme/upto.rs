//! `upto`: a Permit2 permit for a ceiling, of which one transfer takes what was used.
//!
//! A charge of nothing is not settled, so the facilitator can use that permit until it expires. A
//! signed approval covers one call and replaces any other, so a payer who sends one has a single
//! open sale, and gets 429 for a second.

use std::ops::Range;
use std::sync::Arc;

use alloy_primitives::{B256, keccak256};
use async_trait::async_trait;
use serde_json::json;

use super::offer::{Mismatch, Price, mismatch, upto_offer};
use super::payable::{Payable, token_obstacle};
use super::saved::{Domain, Saved, Upto};
use crate::payment::Payload;
use crate::permit2::{Approval, GAS_SPONSORING, PERMIT2, PROXY, SignedPermit};
use crate::reason::Reason;
use crate::{
    Amount, AuthorizationStatus, Chain, ChainError, Payment, Resource, Scheme, Transfer,
    facilitator, signing,
};

impl Upto {
    /// Which facilitator it names is for the facilitator to judge, since that may have several
    /// accounts.
    pub(super) fn accept(
        signed: &SignedPermit,
        approval: Option<&Approval>,
        Price { token, pay_to, amount }: Price<'_>,
    ) -> Result<Self, Mismatch> {
        let permit = &signed.permit;
        if permit.spender != PROXY {
            return mismatch("invalid_permit2_spender", format!("the spender must be {PROXY}"));
        }
        if permit.permitted.amount != amount {
            let given = permit.permitted.amount;
            let message = format!("the ceiling is exactly {amount} units, not {given}");
            return mismatch(Reason::WRONG_CEILING.code, message);
        }
        if approval.is_some_and(|approval| approval.deadline < permit.deadline) {
            return mismatch(
                Reason::APPROVAL_EXPIRED.code,
                "the approval must last as the permit does",
            );
        }
        let transfer = Transfer {
            network: token.network,
            asset: token.address,
            pay_to,
            amount,
            payer: permit.from,
            nonce: permit.nonce.0.into(),
        };
        let approval = approval.cloned();
        Ok(Self { transfer, domain: Domain::of(token), permit: signed.clone(), approval })
    }

    /// Facilitators try the whole ceiling, whatever is charged.
    fn whole(&self) -> Transfer {
        Transfer { amount: self.permit.permit.permitted.amount, ..self.transfer }
    }

    async fn is_allowed(&self, chain: &Chain) -> Result<bool, ChainError> {
        let whole = self.whole();
        let Some(nonce) = chain.approval_nonce(&whole).await? else { return Ok(true) };
        Ok(self.approval.as_ref().is_some_and(|approval| {
            let digest = approval.digest(&self.domain.token(&whole));
            (approval.nonce.seconds(), approval.spender) == (nonce, PERMIT2)
                && approval.amount.0 == whole.amount.units()
                && signing::signer(digest, &approval.signature) == Some(whole.payer)
        }))
    }
}

#[async_trait]
impl Payable for Upto {
    fn scheme(&self) -> Scheme {
        Scheme::Upto
    }

    fn transfer(&self) -> Transfer {
        self.transfer
    }

    fn validity(&self) -> Range<u64> {
        let permit = &self.permit.permit;
        permit.witness.valid_after.seconds()..permit.deadline.seconds().saturating_add(1)
    }

    fn is_in(&self, header: &Payment) -> bool {
        matches!(&header.payload, Payload::Upto(signed, _) if **signed == self.permit)
    }

    fn charged(self: Arc<Self>, used: Amount) -> Arc<dyn Payable> {
        let transfer = Transfer { amount: used.min(self.whole().amount), ..self.transfer };
        Arc::new(Self { transfer, ..Arc::unwrap_or_clone(self) })
    }

    /// Approvals that are signed side by side have one nonce, so only the first would settle.
    fn exclusive(&self) -> Option<B256> {
        self.approval.as_ref().map(|_| keccak256(self.transfer.payer))
    }

    fn request(&self, resource: &Resource, offered: u64) -> bytes::Bytes {
        let token = self.domain.token(&self.transfer);
        let facilitator = self.permit.permit.witness.facilitator;
        let [accepted, required] =
            [self.whole(), self.transfer].map(|Transfer { pay_to, amount, .. }| {
                upto_offer(Price { token: &token, pay_to, amount }, offered, facilitator)
            });
        let approved = self.approval.as_ref();
        let approved =
            approved.map(|info| resource.extended(GAS_SPONSORING, json!({ "info": info })));
        let resource = approved.as_ref().unwrap_or(resource);
        facilitator::request(&self.permit, &accepted, &required, resource)
    }

    async fn is_signed(&self, chain: Option<&Chain>) -> Result<bool, ChainError> {
        let Transfer { network, payer, .. } = self.transfer;
        if self.permit.is_by_payer(network) {
            return Ok(true);
        }
        let Some(chain) = chain else { return Ok(false) };
        chain.wallet_signed(payer, self.permit.permit.digest(network), &self.permit.signature).await
    }

    async fn usage(&self, chain: &Chain, since: u64) -> Result<AuthorizationStatus, ChainError> {
        let transfer = &self.transfer;
        chain.permit_usage_from(transfer.amount, transfer, since, self.validity().end).await
    }

    async fn obstacle(&self, chain: &Chain) -> Result<Option<Reason>, ChainError> {
        Ok(if !self.is_signed(Some(chain)).await? {
            Some(Reason::BAD_SIGNATURE)
        } else if chain.is_permit_spent(&self.transfer, json!("latest")).await? {
            Some(Reason::SPENT)
        } else if !self.is_allowed(chain).await? {
            Some(Reason::NO_ALLOWANCE)
        } else {
            token_obstacle(chain, self.transfer, self.whole().amount).await?
        })
    }

    fn saved(&self) -> Saved {
        Saved::Upto(Box::new(self.clone()))
    }
}
