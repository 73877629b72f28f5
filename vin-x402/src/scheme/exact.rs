//! `exact`: one EIP-3009 authorization for the whole price.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;

use super::offer::{Mismatch, Price, exact_offer, mismatch};
use super::payable::{Payable, token_obstacle};
use super::saved::{Domain, Exact, Saved};
use crate::chain::is_wrapped;
use crate::eip3009::{Authorization, Signed};
use crate::payment::Payload;
use crate::reason::Reason;
use crate::{
    Amount, AuthorizationStatus, Chain, ChainError, Payment, Resource, Scheme, Transfer,
    facilitator,
};

impl Exact {
    pub(super) fn accept(signed: &Signed, price: Price<'_>) -> Result<Self, Mismatch> {
        let Signed { signature, authorization } = signed;
        if authorization.value != price.amount {
            let (amount, given) = (price.amount, authorization.value);
            let message = format!("the price is exactly {amount} units, not {given}");
            return mismatch(Reason::WRONG_AMOUNT.code, message);
        }
        Ok(Self {
            transfer: authorization.transfer(price.token),
            domain: Domain::of(price.token),
            valid_after: authorization.valid_after,
            valid_before: authorization.valid_before,
            signature: signature.clone(),
        })
    }

    fn signed(&self) -> Signed {
        let authorization = Authorization {
            from: self.transfer.payer,
            to: self.transfer.pay_to,
            value: self.transfer.amount,
            valid_after: self.valid_after,
            valid_before: self.valid_before,
            nonce: self.transfer.nonce,
        };
        Signed { signature: self.signature.clone(), authorization }
    }
}

#[async_trait]
impl Payable for Exact {
    fn scheme(&self) -> Scheme {
        Scheme::Exact
    }

    fn transfer(&self) -> Transfer {
        self.transfer
    }

    fn validity(&self) -> Range<u64> {
        self.valid_after.seconds()..self.valid_before.seconds()
    }

    fn is_in(&self, header: &Payment) -> bool {
        matches!(&header.payload, Payload::Exact(signed) if *signed == self.signed())
    }

    fn charged(self: Arc<Self>, _: Amount) -> Arc<dyn Payable> {
        self
    }

    fn request(&self, resource: &Resource, offered: u64) -> bytes::Bytes {
        let Transfer { pay_to, amount, .. } = self.transfer;
        let token = &self.domain.token(&self.transfer);
        let offer = exact_offer(Price { token, pay_to, amount }, offered);
        facilitator::request(&self.signed(), &offer, &offer, resource)
    }

    async fn is_signed(&self, chain: Option<&Chain>) -> Result<bool, ChainError> {
        let signed = self.signed();
        let token = self.domain.token(&self.transfer);
        if signed.is_by_payer(&token) {
            return Ok(true);
        }
        let Some(chain) = chain else { return Ok(false) };
        let digest = signed.authorization.digest(&token);
        chain.wallet_signed(self.transfer.payer, digest, &self.signature).await
    }

    async fn usage(&self, chain: &Chain, since: u64) -> Result<AuthorizationStatus, ChainError> {
        chain.usage(&self.transfer, since, self.valid_before.seconds()).await
    }

    async fn obstacle(&self, chain: &Chain) -> Result<Option<Reason>, ChainError> {
        // A wallet that this payment would deploy cannot be asked yet.
        Ok(if !self.is_signed(Some(chain)).await? && !is_wrapped(&self.signature) {
            Some(Reason::BAD_SIGNATURE)
        } else if chain.is_spent(&self.transfer, "latest".into()).await? {
            Some(Reason::SPENT)
        } else {
            token_obstacle(chain, self.transfer, self.transfer.amount).await?
        })
    }

    fn saved(&self) -> Saved {
        Saved::Exact(Box::new(self.clone()))
    }
}
